"""The one way to a model's standard errors and intervals, and the rules on when there are none."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from em_coordinator.data.dataset import WEIGHTS, Dataset
from em_coordinator.data.rows import Facts, Rows, held
from em_coordinator.engine.advice import say_cost
from em_coordinator.executors.base import Executor
from em_coordinator.executors.blas import single_threaded_blas
from em_coordinator.fitting.fit import steps_on
from em_coordinator.fitting.settings import ModelSpec, Settings
from em_coordinator.fitting.subsets import Subsets
from em_coordinator.fitting.uncertainty.bootstrap import Bootstrap, replicate_seconds
from em_coordinator.fitting.uncertainty.information import by_information
from em_coordinator.fitting.uncertainty.maximum import first_state, rises_from
from em_coordinator.fitting.uncertainty.reasons import Reasons, Spread
from em_coordinator.fitting.uncertainty.result import (
    USUAL_LEVEL,
    Interval,
    Intervals,
    Tracker,
    check_request,
    untracked,
)
from em_coordinator.model.model import Model
from em_shared.bounds import NU_MAX
from em_shared.errors import DegenerateError, InputError
from em_shared.families import Constraints, Parameter
from em_shared.messages import Message, Setting, Term, listed, recovered
from em_shared.mixture import Mixture
from em_shared.steps.iterates import State, Steps
from em_shared.wire.limits import MAX_ROW_NUMBER
from em_shared.work import m_step_seconds, row_seconds

Method = Callable[[State, Steps, Reasons, float, Tracker], Spread]

_MOST_PARAMETERS = 4000  # the information and its factors then take about 1 GB
_PASS_SECONDS = 1e-3  # of Python, around one pass
_OPEN_NU = "The rows allow normal tails, so nu has no upper limit, or no useful standard error."


def intervals(
    model: Model,
    dataset: Dataset,
    executor: Executor,
    level: float = USUAL_LEVEL,
    bootstrap: int | None = None,
    *,
    seed: int = 0,
    track: Tracker = untracked,
) -> Intervals:
    """`dataset` has the rows of the fit, with their weights and labels, in the model's columns.

    What has no valid number gets a reason in its place. Only bad input raises.
    """
    check_request(level, bootstrap)
    if model.study is not None:  # It is refused below, for a better reason than its shifts.
        dataset = replace(dataset, samples=None)
    settings, rows = Settings(seed=seed), dataset.pooled().counted.rows
    order = _order_of_classes(model, dataset.classes)
    constraints = model.fitted_constraints
    reasons = Reasons(_as_fitted(model.mixture.select(np.array(order)), constraints), constraints)
    reasons.of_the_model()
    refusal = _refusal(model, rows.facts, bootstrap)
    with single_threaded_blas():
        try:
            if refusal is None:
                steps = _steps(reasons, rows, executor, settings)
                start = first_state(reasons.mixture, steps)
                doubts = tuple(_differences(model, rows.facts, start))
                refusal = _off_maximum(model, doubts) if rises_from(start, steps) else None
            if refusal is None:
                reasons.of_the_counts(start.latest.sums.counts)
                method = _method(reasons, rows, executor, bootstrap, seed)
                with np.errstate(invalid="ignore"):  # A fixed nu may be inf.
                    spread = method(start, steps, reasons, level, track)
                spread = replace(spread, warnings=(*_of_other_rows(doubts), *spread.warnings))
        except DegenerateError as error:
            text = "The model breaks down on these rows: {}. Give the rows of its fit."
            refusal = Message(text, recovered(str(error)))
    if refusal is not None:
        spread = replace(reasons.withhold_all(refusal), warnings=(refusal,))
        bootstrap = bootstrap and 0
    found = tuple(_rows(reasons, spread, model.columns, order))
    return Intervals(found, level, bootstrap, spread.failed, spread.warnings)


def _refusal(model: Model, facts: Facts, bootstrap: int | None) -> Message | None:
    """Why a model gets no number at all, whatever its likelihood. Any new such case goes here."""
    shape = model.mixture.shape
    parameters = model.constraints.count_parameters(*shape)
    if model.tree is not None:
        return Message(
            "This model is a clustering: its components are stopped early on purpose, and only "
            "their groups mean anything. For intervals, fit a mixture with {}.",
            Term("`em-coordinator fit`", "FiniteMixture"),
        )
    if model.study is not None:
        return Message(
            "This model is of a study. Its unit is the sample, and errors that count rows would be "
            "far too small. Compare the samples' frequencies, or fit one sample alone."
        )
    if not parameters:
        return Message("Every parameter was held fixed. Fit again with fewer in {fix}.")
    if facts.total_weight <= parameters:
        remedy = Message("Fit a smaller {skew_rank} or {components}, or a simpler {covariance}.")
        if facts.total_weight < facts.n:
            text = "{} count as repeats, so multiply them to add up to the number of observations."
            remedy = Message(text, Term("Weights", "The values of sample_weight"))
        text = "There are {:,} parameters for {:g} observations, too few to tell any error. {}"
        return Message(text, parameters, facts.total_weight, remedy)
    if bootstrap is None and shape.sampled:
        return Message(
            "With q = {} the integral is sampled, and its noise would swamp the information. "
            "Give {bootstrap}, or fit with a {skew_rank} of 3 or less.",
            shape.q,
        )
    if bootstrap is None and parameters > _MOST_PARAMETERS:
        return Message(
            "The information of {:,} parameters would take {:,} passes over the rows and {:,.0f} "
            "GB. The limit is {:,} parameters. Give {bootstrap}, or fit a simpler model.",
            parameters,
            2 * parameters,
            64 * parameters**2 / 1e9,
            _MOST_PARAMETERS,
        )
    if bootstrap is not None and facts.total_weight > MAX_ROW_NUMBER:
        text = "The weights stand for {:g} observations, too many to draw. Leave out {bootstrap}."
        return Message(text, facts.total_weight)
    return None


def _order_of_classes(model: Model, labels: tuple[str, ...] | None) -> list[int]:
    """The model's components, with that of class k in place k."""
    g, classes = model.mixture.g, model.classes or labels or ()
    if strangers := [name for name in labels or () if name not in classes[:g]]:
        text = "The model has no component for {} of {labels}. Give the labels of its fit."
        raise InputError(Message(text, listed(strangers)))
    known = [classes.index(name) for name in labels or ()]
    return known + [k for k in range(g) if k not in known]


def _as_fitted(mixture: Mixture, constraints: Constraints) -> Mixture:
    """As a fit keeps it, which a file need not."""
    is_compact = constraints.form.is_compact(mixture.p, mixture.q)
    mixture = mixture.compacted() if is_compact else mixture.expanded()
    if constraints.frees(Parameter.NU):
        return replace(mixture, nu=np.minimum(mixture.nu, NU_MAX))
    return mixture


def _steps(reasons: Reasons, rows: Rows, executor: Executor, settings: Settings) -> Steps:
    spec = ModelSpec(reasons.mixture.shape, reasons.constraints, None)
    resolution = Subsets(rows).for_race(spec.shape, settings.seed).resolution
    return steps_on(executor, rows, spec, settings, resolution)


def _differences(model: Model, facts: Facts, start: State) -> Iterator[Message]:
    """The first sign that these are not the rows of the fit, if there is one."""
    record = model.record
    value, weight = start.trace[0], record.total_weight or record.n_rows
    slack = 0.01 + 1e-9 * abs(value) + 5 * (start.error + (record.log_likelihood_error or 0))
    if weight and not math.isclose(weight, facts.total_weight, rel_tol=1e-9):
        text = "The fit had {:,.10g} observations, and these are {:,.10g}."
        yield Message(text, weight, facts.total_weight)
    elif record.log_likelihood is not None and abs(value - record.log_likelihood) > slack:
        text = "The fit had a log-likelihood of {:.2f}, and these rows give {:.2f}."
        yield Message(text, record.log_likelihood, value)


def _of_other_rows(differences: tuple[Message, ...]) -> Iterator[Message]:
    text = "{} The intervals are for these rows. If the fit had {} or {labels}, give them too."
    return (Message(text, each, WEIGHTS) for each in differences)


def _off_maximum(model: Model, differences: tuple[Message, ...]) -> Message:
    if differences:
        text = "{} Give the rows of the fit, with the same {}, {labels} and {missing}."
        remedy = Message(text, differences[0], WEIGHTS)
    elif model.record.converged:
        remedy = Message("Fit on from it with {init} and a smaller {tol}.")
    else:
        remedy = Message("Fit on from it with {init}, and a {max_iter} that lets it converge.")
    return Message("The model is not at a maximum of these rows' likelihood. {}", remedy)


def _method(
    reasons: Reasons, rows: Rows, executor: Executor, bootstrap: int | None, seed: int
) -> Method:
    mixture = reasons.mixture
    if bootstrap is not None:
        block = held(rows, Setting.BOOTSTRAP)
        say_cost(f"{bootstrap:,} replicates", bootstrap * replicate_seconds(mixture, block))
        return Bootstrap(executor, block, bootstrap, seed)
    shape, is_compact = mixture.shape, mixture.is_compact
    passes = 2 * reasons.constraints.count_parameters(*shape)
    each = rows.facts.n * row_seconds(shape, is_compact) + 4 * m_step_seconds(shape, is_compact)
    work = f"{passes:,} passes over the rows, two for each parameter,"
    say_cost(work, passes * (each + _PASS_SECONDS))
    return by_information


def _rows(
    reasons: Reasons, spread: Spread, columns: tuple[str, ...], order: list[int]
) -> Iterator[Interval]:
    places = reasons.layout.places(columns)
    figures = np.where(reasons.codes > 0, np.nan, [spread.errors, *spread.ends])
    for component, k in enumerate(np.argsort(order)):
        line = reasons.codes[k].tolist(), reasons.values[k].tolist(), *figures[:, k].tolist()
        for place, code, estimate, error, lower, upper in zip(places, *line, strict=False):
            quantity, row, column = place
            is_open = not code and (upper == math.inf or math.isnan(error))
            note = _OPEN_NU if is_open else reasons.texts[code]
            yield Interval(component, quantity, row, column, estimate, error, lower, upper, note)
