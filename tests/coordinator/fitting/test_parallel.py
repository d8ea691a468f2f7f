"""The paper's parallel algorithms: who computes what must not change the answer."""

import numpy as np
import pytest

from em_coordinator.executors.cluster import ClusterExecutor
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.settings import Split
from em_shared.errors import InputError
from em_shared.steps.jobs import EStep
from tests.support.cases import assert_same_bits, bundled, fitted, random_mixture, simulate
from tests.support.workers import addresses

pytest_plugins = ["tests.support.workers"]

FAMILY_AND_P = [
    ("normal", 3),
    ("skew-t", 3),
    ("unrestricted-skew-t", 2),
    ("cfusn", 3),
    ("cfust", 5),
]


class Recording(ThreadExecutor):
    def __init__(self):
        super().__init__(1)
        self.calls = []

    def map(self, job, items):
        self.calls.append((job, items))
        return super().map(job, items)


@pytest.mark.parametrize(("family", "p"), FAMILY_AND_P)
def test_threads_and_workers_give_the_same_bits(family, p, shared_workers):
    rows = simulate(random_mixture(family, p=p), 300)[0]
    names = addresses(shared_workers)
    assert len(names) == 3
    fits = []
    for kind, size in (
        (ThreadExecutor, 1),
        (ThreadExecutor, 2),
        (ClusterExecutor, names[:1]),
        (ClusterExecutor, names),
    ):
        with kind(size) as executor:
            fits.append(fitted(rows, 2, family, executor, starts=3, blocks=5, max_iter=25))
    for other in fits[1:]:
        assert_same_bits(other.mixture, fits[0].mixture)
        assert (other.trace, other.log_likelihood) == (fits[0].trace, fits[0].log_likelihood)


@pytest.mark.parametrize(("family", "p"), FAMILY_AND_P)
def test_every_m_and_split_give_the_same_fit(family, p):
    rows = simulate(random_mixture(family, p=p), 60)[0]
    options = {"starts": 1, "burn_in": 0, "max_iter": 10, "tol": 0}
    whole = fitted(rows, 2, family, blocks=1, **options)
    for m, split in (
        (7, "rows"),
        (60, "rows"),
        (61, "rows"),
        (120, "rows"),
        (2, "components"),
        (9, "components"),
    ):
        fit = fitted(rows, 2, family, blocks=m, split=Split(split), **options)
        for got, expected in zip(fit.mixture.arrays, whole.mixture.arrays, strict=True):
            np.testing.assert_allclose(got, expected, rtol=1e-9)
        np.testing.assert_allclose(fit.trace, whole.trace, rtol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_failed_trials_of_the_acceleration_do_not_depend_on_the_blocks(seed):
    rows = simulate(random_mixture("skew-t", p=3, seed=seed), 60)[0]
    options = {"starts": 1, "burn_in": 0, "max_iter": 25, "tol": 0}
    whole, cut = (fitted(rows, 2, "skew-t", blocks=m, **options) for m in (1, 7))
    assert_same_bits(cut.mixture, whole.mixture)


def test_more_blocks_than_rows_times_components_are_refused():
    with pytest.raises(InputError, match="at most 544"):
        fitted(bundled("faithful"), 2, "normal", blocks=545)


def test_the_multi_em_gives_each_component_its_own_tasks():
    with Recording() as executor:
        fitted(
            bundled("faithful"),
            2,
            "t",
            executor,
            split=Split.COMPONENTS,
            blocks=2,
            max_iter=1,
            accelerate=False,
        )
    items = {type(job).__name__: items for job, items in executor.calls[:-1]}
    assert [piece.component for piece in items["EStep"]] == [0, 1]
    assert [part.mixture.g for part in items["MStep"]] == [1, 1]


@pytest.mark.parametrize("burn_in", [0, 3])
def test_the_largest_likelihood_wins_and_its_e_step_is_not_repeated(burn_in):
    with Recording() as executor:
        fit = fitted(
            bundled("iris"),
            3,
            "t",
            executor,
            starts=9,
            burn_in=burn_in,
            max_iter=4,
            tol=0,
            accelerate=False,
        )
    values = [start.log_likelihood for start in fit.race]
    assert len(set(values)) > 3
    assert fit.trace[0] == values[fit.winner] == pytest.approx(max(values), abs=1e-6)
    passes = [job for job, _ in executor.calls if isinstance(job, EStep) and job.mixture.p == 4]
    assert len(passes) == fit.e_steps == 4


def test_more_starts_never_give_a_worse_race():
    rows = bundled("ais", ["Fe", "SSF", "Ht"])
    fits = [fitted(rows, 5, "normal", starts=starts, max_iter=0) for starts in (1, 2, 3, 6, 12, 24)]
    values = [fit.log_likelihood for fit in fits]
    assert np.diff(values).min() > -1e-6
    assert values[-1] > values[0]
    assert values[-1] == pytest.approx(fits[-1].race[fits[-1].winner].log_likelihood)
