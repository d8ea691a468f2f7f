from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from em_shared.block import Block, Piece
from em_shared.errors import DegenerateError, InputError
from em_shared.families import FAMILIES
from em_shared.forms import FULL
from em_shared.integral import MAX_POINTS, MAX_SKEW_RANK, Lattice
from em_shared.mixture import MAX_COLUMNS, MAX_COMPACT_COLUMNS
from em_shared.steps.iterates import Finish
from em_shared.steps.jobs import EStep
from em_shared.wire import limits, validation
from em_shared.wire.rpcs import RPCS
from tests.shared.wire.cases import KINDS, case, mixture, regularised_case

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
CASES = *KINDS, *(f"{kind}-VEI" for kind in KINDS), "MStep-VVE", "Start-VVE"


def check_request(job, item):
    """What a worker does before it calls the job."""
    for block in getattr(job, "block", None), getattr(item, "block", None):
        if block is not None:
            validation.check_block(block)
    RPCS[type(job)].check_job(job)
    RPCS[type(job)].check_item(job, item)


def array_paths(value, prefix=()):
    if isinstance(value, np.ndarray):
        return [prefix]
    names = [field.name for field in fields(value)] if is_dataclass(value) else []
    return [path for name in names for path in array_paths(getattr(value, name), (*prefix, name))]


def changed(value, path, change):
    if not path:
        return change(value)
    return replace(value, **{path[0]: changed(getattr(value, path[0]), path[1:], change)})


def full_case(kind):
    """A job and an item with every optional array."""
    kind, _, form = kind.partition("-")
    job, items = regularised_case(kind, form) if form else case(kind)
    item = items[-1]
    if isinstance(item, Piece):
        block = replace(item.block, weights=np.ones(20), labels=np.arange(20) % 3 - 1)
        item = Piece(block, 1, np.zeros((20, 2)))
    elif kind == "Start":
        job = replace(job, block=replace(job.block, weights=np.ones(120)))
    return job, item


@st.composite
def damaged(draw, value):
    """The value with one of its arrays given another shape, or a number that is not finite."""
    path = draw(st.sampled_from(array_paths(value)))

    def damage(array):
        # The last axis of delta is left alone: with another q it is another sound mixture.
        axis = draw(st.integers(0, min(array.ndim - 1, 1 if path[-1] == "delta" else 2)))
        how = draw(st.sampled_from(["shorter", "longer", "deeper", "value"]))
        if how == "value" and array.dtype == np.float64:
            # A row may hold NaN, and nu may be infinite.
            bad = {"rows": [np.inf], "nu": [np.nan]}.get(path[-1], [np.nan, np.inf])
            array = array.copy()
            array.flat[draw(st.integers(0, array.size - 1))] = draw(
                st.sampled_from([*bad, -np.inf])
            )
            return array
        if how == "shorter":
            return np.delete(array, 0, axis)
        return np.insert(array, 0, 1, axis) if how == "longer" else array[..., None]

    return changed(value, path, damage)


@pytest.mark.parametrize("kind", CASES)
def test_sound_requests_and_results_pass(kind):
    job, item = full_case(kind)
    check_request(job, item)
    result = job(item)
    RPCS[type(job)].check_result(job, item, result)
    assert isinstance(result, RPCS[type(job)].result)


@pytest.mark.parametrize("kind", CASES)
def test_a_request_with_any_damaged_array_is_refused(kind):
    job, item = full_case(kind)
    requests = st.tuples(st.just(job), damaged(item))
    if array_paths(job):
        requests |= st.tuples(damaged(job), st.just(item))

    @seeded
    @given(requests)
    def check(request):
        with pytest.raises((InputError, DegenerateError)):
            check_request(*request)

    check()


@pytest.mark.parametrize("kind", CASES)
def test_a_result_with_any_damaged_array_is_refused(kind):
    job, item = full_case(kind)

    @seeded
    @given(damaged(job(item)))
    def check(result):
        with pytest.raises(InputError):
            RPCS[type(job)].check_result(job, item, result)

    check()


@pytest.mark.parametrize(
    ("kind", "path", "value", "words"),
    [
        ("EStep", "job.lattice.points", 2 * MAX_POINTS, "points"),
        ("EStep", "job.lattice.points", 8, "points"),
        ("EStep", "job.lattice.points", 100, "power of two"),
        ("EStep", "job.lattice.seed", -1, "seed"),
        ("EStep", "job.total_weight", np.nan, "total_weight"),
        ("EStep", "job.mixture", mixture(q=MAX_SKEW_RANK + 1), "q is"),
        ("EStep", "job.mixture", mixture(limits.MAX_COMPONENTS + 1), "g is"),
        ("EStep", "item.component", 2, "component"),
        ("EStep", "item.component", -1, "component"),
        ("EStep", "item.log_joint", None, "without log_joint"),
        ("EStep", "item.block", Block(np.zeros((1, MAX_COMPACT_COLUMNS + 1))), "p is"),
        ("Start", "job.block", Block(np.zeros((1, MAX_COLUMNS + 1))), "p is"),
        ("EStep", "item.block", Block(np.zeros((0, 3))), "number of rows"),
        ("EStep", "item.block.first_row", -1, "first_row"),
        ("EStep", "item.block.weights", np.full(20, -1.0), "negative"),
        ("EStep", "item.block.labels", np.full(20, 2), "label"),
        ("EStep", "item.block.labels", np.full(20, -2), "label"),
        ("Score", "job.standard_error", 0.0, "standard_error"),
        ("MStep", "job.total_count", 0.0, "total_count"),
        ("MStep", "job.constraints.family", FAMILIES["skew-t"], "family"),
        ("MStep", "item.sums.log_likelihood", np.inf, "log-likelihood"),
        ("Start", "job.g", 0, "g is"),
        ("Start", "job.nu", -1.0, "nu"),
        ("Start", "job.iterations", limits.MAX_BURN_IN + 1, "burn_in"),
        ("Start", "job.resolution", np.zeros(3), "resolution"),
        ("Start", "job.block.labels", np.full(120, 2), "label"),
        ("Start", "item.number", -1, "number"),
        ("Start", "job.regroupings", -1, "regroupings"),
        ("Start", "job.regroupings", limits.MAX_REGROUPINGS + 1, "regroupings"),
        ("Start", "job.compact", True, "p > q"),
        ("EStep", "job.mixture.sigma", np.ones((2, 3)), "p > q"),
        ("Start-VEI", "job.constraints.form", FULL, "its form is full"),
        ("Start-VEI", "item.initial", mixture(q=1), "pooled"),
        ("MStep-VEI", "job.constraints.form", FULL, "its form is full"),
        ("MStep-VEI", "job.constraints.regularisation.pooled", None, "pooled"),
        ("MStep-VEI", "job.constraints.regularisation.pooled", np.eye(3), "pooled"),
        ("MStep-VEI", "job.constraints.regularisation.prior_rows", -1.0, "prior_rows"),
        ("MStep-VEI", "job.constraints.regularisation.ridge", np.zeros(3), "ridge"),
        ("MStep-VEI", "job.constraints.regularisation.floor", -np.ones(3), "floor"),
    ],
)
def test_a_value_out_of_range_is_named(kind, path, value, words):
    request = dict(zip(["job", "item"], full_case(kind), strict=True))
    side, *rest = path.split(".")
    request[side] = changed(request[side], rest, lambda _: value)
    with pytest.raises(InputError, match=words):
        check_request(**request)


def test_sigma_must_be_positive_definite_even_if_omega_is():
    sound = mixture(q=3)
    unsound = replace(sound, sigma=-0.1 * sound.sigma, delta=np.stack([3 * np.eye(3)] * 2))
    assert np.isfinite(unsound.omega_root).all()
    with pytest.raises(DegenerateError, match="positive definite"):
        EStep(unsound, Lattice(), 1.0)(full_case("EStep")[1])


@pytest.mark.parametrize("finish", [Finish(None, None, "", 0), Finish(mixture(), None, "x", 0)])
def test_half_a_finish_is_refused(finish):
    with pytest.raises(InputError, match="neither"):
        validation.check_finish(*full_case("Start"), finish)


@pytest.mark.parametrize(("weight", "gain"), [(1e-9, 1.0), (1e300, 1.0), (1.0, 0.0), (1.0, np.nan)])
def test_a_bootstrap_needs_a_number_of_observations_and_a_gain(weight, gain):
    job, items = case("Start")
    block = replace(job.block, weights=np.full(120, weight))
    with pytest.raises(InputError, match=r"cannot be resampled|settled_gain"):
        check_request(replace(job, block=block, resamples=True, settled_gain=gain), items[-1])
