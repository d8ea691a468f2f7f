import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from em_coordinator.report.data_sections import confusion
from em_coordinator.results.counts import Agreement


def test_agreement_matches_scikit_learn_and_skips_unknown_classes():
    rng = np.random.default_rng(0)
    codes = rng.integers(-1, 3, 300)
    found = np.where(rng.random(300) < 0.8, (codes + 1) % 3, 3)
    agreement = Agreement(("a", "b", "c"), confusion(codes, found, 3, 4))
    known = codes >= 0
    assert agreement.adjusted_rand_index == pytest.approx(
        adjusted_rand_score(codes[known], found[known])
    )
    assert agreement.misclassified == (found[known] == 3).sum()
