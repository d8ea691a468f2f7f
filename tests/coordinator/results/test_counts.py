import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from em_coordinator.data.excerpt import Excerpt
from em_coordinator.fitting.scoring import Scored
from em_coordinator.results.counts import ClusterCounts, counts_by_class


def test_agreement_matches_scikit_learn_and_skips_unknown_classes():
    rng = np.random.default_rng(0)
    codes = rng.integers(-1, 3, 300)
    found = np.where(rng.random(300) < 0.8, (codes + 1) % 3, 3)
    excerpt = Excerpt(np.zeros((300, 1)), codes={"truth": codes})
    scored = Scored(excerpt, np.zeros(300), np.eye(4)[found], np.zeros(300))
    agreement = ClusterCounts.of(counts_by_class(3, excerpt, scored), ("a", "b", "c")).agreement
    known = codes >= 0
    assert agreement.adjusted_rand_index == pytest.approx(
        adjusted_rand_score(codes[known], found[known])
    )
    assert agreement.misclassified == (found[known] == 3).sum()
