"""The compiled loop against the Python one, and against itself when it has to start over."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pytest

from em_shared.block import Block, Piece
from em_shared.families import FAMILIES, UNREGULARISED, Constraints, Parameter, Regularisation
from em_shared.forms import FORMS
from em_shared.integral import Lattice
from em_shared.kernels import scratch
from em_shared.kernels.compiling import Entry
from em_shared.steps import acceleration
from em_shared.steps import em as loops
from em_shared.steps.burn_in import BurnIn, Start
from em_shared.steps.em import Plan, em, short_run
from em_shared.steps.iterates import Iterate, State, Steps
from em_shared.steps.jobs import EStep
from em_shared.steps.m_step import m_step
from tests.shared.wire.cases import bits
from tests.support.cases import random_mixture, simulate, with_holes
from tests.support.steps import of_form

LATTICE, RESOLUTION = Lattice(16, 3), np.full(3, 1e-6)
EXTRAS = {
    "plain": UNREGULARISED,
    "ridge": Regularisation(ridge=np.array([0.1, 0.02, 0.3])),
    "prior": Regularisation(prior_rows=5.0),
    "floor": Regularisation(floor=np.full(3, 0.7)),
    "all": Regularisation(np.full(3, 0.05), 5.0, floor=np.full(3, 0.7)),
}


@dataclass
class Counted:
    """The stop rule of a short run that never settles."""

    max_iter: int

    def judged(self, _before, after):
        return replace(after, plain_steps_due=max(after.plain_steps_due - 1, 0))


def problem(family, form="full", q=None, holes=0.0, extra="plain", fixed=()):
    truth = random_mixture(family, 3, 3, q, gap=2.5)
    rows = with_holes(simulate(truth, 120)[0], holes)
    start = of_form(replace(truth, mu=truth.mu + 0.5), FORMS[form])
    start = replace(start, sigma=8 * start.sigma)  # above the floor
    rules = Constraints(FAMILIES[family], FORMS[form], frozenset(fixed), 0.0, EXTRAS[extra])
    return Block(rows), start.compacted(), rules


def compiled(block, start, constraints, iterations=14, accelerate=True):
    plan = Plan(iterations, 2, accelerate, 0.0, -math.inf)
    return short_run(block, start, constraints, RESOLUTION, LATTICE, plan)


def assert_loops_agree(block, start, constraints, iterations=14, accelerate=True):
    def e_step(mixture, _points=None):
        return EStep(mixture, LATTICE, block.total_weight)(Piece(block))

    def maximise(mixture, sums, rules):
        return m_step(mixture, sums, rules, sums.total_count)

    first = State.first(Iterate(start, e_step(start)), accelerate, LATTICE.points, 1)
    steps = Steps(e_step, maximise, constraints, RESOLUTION, accelerate)
    *_, last = em(replace(first, plain_steps_due=2), steps, Counted(iterations))
    finish = compiled(block, start, constraints, iterations, accelerate)
    assert (finish.failure, finish.e_steps) == (last.failure, last.e_steps)
    assert bits([finish.mixture, finish.sums]) == bits([last.latest.mixture, last.latest.sums])
    return last


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("holes", [0.0, 0.2])
@pytest.mark.parametrize(("family", "q"), [*((name, 2) for name in FAMILIES), ("cfust", 4)])
def test_every_family(family, q, holes, accelerate):
    last = assert_loops_agree(*problem(family, q=q, holes=holes), accelerate=accelerate)
    assert last.iterations == 14
    assert (last.latest.plain_steps < 14) == accelerate


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("family", ["t", "skew-t"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_with_its_ridge_prior_and_floor(form, family, extra):
    assert assert_loops_agree(*problem(family, form, holes=0.1, extra=extra)).iterations == 14


@pytest.mark.parametrize("held", Parameter)
def test_a_held_parameter(held):
    block, start, constraints = problem("skew-t", fixed=[held])
    end, at = assert_loops_agree(block, start, constraints).latest.mixture, [*Parameter].index(held)
    unmoved = [np.array_equal(*pair) for pair in zip(start.arrays, end.arrays, strict=True)]
    assert unmoved == [number == at for number in range(5)]


def test_more_iterations_than_the_accelerator_remembers(monkeypatch):
    monkeypatch.setattr(acceleration, "pairs_kept", lambda _: 3)
    assert assert_loops_agree(*problem("skew-t")).latest.memory.pairs.shape[1] == 3


def test_a_collapse_has_the_same_words_and_the_same_last_mixture():
    block, start, constraints = problem("normal")
    rows = block.rows.copy()
    rows[:30] = start.mu[2] + [6, 6, 6]
    assert "collapsed" in assert_loops_agree(Block(rows), start, constraints, 60).failure


def test_looking_for_a_cancellation_after_each_iteration_changes_nothing(monkeypatch):
    whole = compiled(*problem("skew-t", extra="prior"))
    monkeypatch.setattr(loops, "_UNINTERRUPTED_SECONDS", 0.0)
    assert bits(compiled(*problem("skew-t", extra="prior"))) == bits(whole)


RESTARTED = [
    ("skew-t", "full", 1, 0.0, "plain"),
    ("cfust", "VVE", 3, 0.2, "all"),
    ("cfust", "VEV", 4, 0.0, "ridge"),
    ("skew-normal", "EVI", 1, 0.2, "all"),
    ("t", "full", 0, 0.0, "prior"),
]


def race(*case):
    """From fresh values, since blocks and mixtures keep what was worked out for them."""
    block, start, constraints = problem(*case)
    job = BurnIn(block, constraints, 3, start.q, None, RESOLUTION, 7, True, LATTICE)
    finishes = [*map(replace(job, compact=start.is_compact), (Start(2), Start(3), Start(0, start)))]
    assert not any(finish.failure for finish in finishes)
    return bits(finishes)


@pytest.mark.parametrize("case", RESTARTED, ids=str)
def test_neither_the_length_nor_the_content_of_the_scratch_matters(case, monkeypatch):
    expected, buffer, sizes = race(*case), scratch._buffer, []

    def soiled(size):
        sizes.append(size)
        (work := buffer(size)).fill(np.nan)
        return work

    monkeypatch.setattr(scratch, "_buffer", soiled)
    monkeypatch.setattr(scratch, "_KEPT_SIZE", 0)
    for first in 8, 40, 56:  # Doubling, each runs out at other places.
        monkeypatch.setattr(scratch, "_FIRST_SIZE", first)
        with ThreadPoolExecutor(1) as new_thread:
            assert new_thread.submit(race, *case).result() == expected
    assert max(sizes) > 1000 > min(sizes)


@pytest.mark.parametrize("case", RESTARTED, ids=str)
def test_a_call_that_stops_to_load_a_kernel_gives_the_same_bits(case, monkeypatch):
    expected, loads = race(*case), []
    addresses = {each: each._address.value for each in Entry._named.values() if each._code}

    def load(entry):
        loads.append(entry._name.rpartition(".")[2])
        entry._address.value = addresses[entry]

    monkeypatch.setattr(Entry, "load", load)
    try:
        for entry in addresses:
            entry._address.value = None
        assert race(*case) == expected
    finally:
        for entry, address in addresses.items():
            entry._address.value = address
    assert "move" in loads  # It comes midway through an iteration, after the memory has changed.
