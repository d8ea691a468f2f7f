"""The one way to compare numbers of components: by the criteria, and by a bootstrap test."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from scipy.special import entr

from em_coordinator.data.dataset import WEIGHTS, Dataset
from em_coordinator.data.rows import Rows, held
from em_coordinator.engine import fit as engine
from em_coordinator.engine.advice import say_cost
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.fit import Watcher
from em_coordinator.fitting.scoring import Precision, score_rows
from em_coordinator.fitting.settings import Settings
from em_coordinator.fitting.uncertainty.likelihood_ratio import (
    NullModel,
    p_value,
    ratio_of,
    replicate_bytes,
    simulated_ratios,
)
from em_coordinator.fitting.uncertainty.maximum import ThinParts
from em_coordinator.fitting.uncertainty.result import (
    FEWEST_TO_REJECT,
    MOST_REPLICATES,
    USUAL_REPLICATES,
    Comparison,
    Tracker,
    untracked,
)
from em_coordinator.model.model import Model
from em_coordinator.model.record import CandidateRecord
from em_shared.errors import InputError
from em_shared.logs import get_logger
from em_shared.machine import usable_memory_bytes
from em_shared.messages import Message, Setting, joined

_log = get_logger(__name__)

_USUAL_COUNT = 4  # of the numbers of components


def compare(
    dataset: Dataset,
    settings: Settings,
    executor: Executor,
    bootstrap: int = USUAL_REPLICATES,
    *,
    watch: Watcher | None = None,
    track: Tracker = untracked,
) -> tuple[Comparison, ...]:
    """Each number of components is tested against the next. One alone is joined by one more."""
    samples, dataset = dataset.samples, dataset.pooled()
    if samples is not None and samples.is_study and len(samples.names) > 1:
        _log.warning("The samples are pooled: the test knows nothing of how they differ.")
    settings, rows = _with_components(settings, dataset), dataset.counted.rows
    _check(settings, rows, bootstrap)
    like = held(rows, Setting.BOOTSTRAP) if bootstrap else None
    fitted = engine.fit(dataset, settings, executor, watch=watch)
    records = fitted.model.record.candidates or ()
    models = [None if r.failure else m for r, m in zip(records, fitted.candidates, strict=True)]
    lines = [_line(*pair, rows, executor) for pair in zip(records, models, strict=True)]
    pairs = list(pairwise(models))
    costs = [
        _seconds(smaller) + _seconds(larger) for smaller, larger in pairs if smaller and larger
    ]
    say_cost(f"{2 * bootstrap * len(costs):,} fits of the replicates", bootstrap * sum(costs))
    for i, (smaller, larger) in enumerate(pairs):
        line, other = lines[i : i + 2]
        if smaller and larger:
            statistic = ratio_of(line.log_likelihood, other.log_likelihood)
            lines[i] = line = replace(line, against=other.components, statistic=statistic)
        if like is None or smaller is None:
            continue
        if reason := _refusal(smaller, larger):
            lines[i] = _noted(line, reason)
        else:
            pair = replace(settings, components=(line.components, other.components))
            null = NullModel(smaller.mixture, dataset.columns, like, pair)
            lines[i] = _tested(line, bootstrap, *simulated_ratios(null, bootstrap, executor, track))
    return tuple(lines)


def _with_components(settings: Settings, dataset: Dataset) -> Settings:
    least = len(dataset.classes or ()) or 1
    counts = sorted(settings.components) or [*range(least, least + _USUAL_COUNT)]
    return replace(settings, components=(*counts, *[counts[0] + 1] * (len(counts) == 1)))


def _check(settings: Settings, rows: Rows, bootstrap: int) -> None:
    if not replace(settings, components=(1,)).is_single:
        text = (
            "The test compares numbers of components within one kind of model. "
            "Give one {family}, {covariance} and {skew_rank}."
        )
        raise InputError(Message(text))
    if not settings.max_iter:
        raise InputError(Message("The test needs fitted models. Give a {max_iter} above 0."))
    if not 0 <= bootstrap <= MOST_REPLICATES:
        text = "{bootstrap} is {}. Give up to {:,} replicates, such as 99, or 0 for no test."
        raise InputError(Message(text, bootstrap, MOST_REPLICATES))
    facts = rows.facts
    if bootstrap and replicate_bytes(facts.total_weight, facts.p) > usable_memory_bytes():
        text = (
            "A replicate of {:,.0f} observations does not fit in memory. Give fewer rows or "
            "smaller {}, or {} for the criteria alone."
        )
        raise InputError(Message(text, facts.total_weight, WEIGHTS, Setting.BOOTSTRAP.at(0)))
    if 0 < bootstrap < FEWEST_TO_REJECT:
        text = "With {}, no p-value can be below {:.2f}. Give at least {}."
        given = Setting.BOOTSTRAP.at(bootstrap)
        _log.warning(Message(text, given, 1 / (bootstrap + 1), FEWEST_TO_REJECT))


def _line(
    record: CandidateRecord, model: Model | None, rows: Rows, executor: Executor
) -> Comparison:
    if model is None:
        return Comparison(record.g, note=record.failure)
    likelihood, bic, icl, _ = (math.nan if each is None else each for each in record.figures)
    note = "" if record.converged else Message("The fit has not converged. Raise {max_iter}.")
    entropy = sum(_entropies(model, rows, executor))
    return Comparison(record.g, likelihood, record.n_parameters, bic, icl, entropy, note=note)


def _entropies(model: Model, rows: Rows, executor: Executor) -> Iterator[float]:
    """Of each block."""
    for scored in score_rows(executor, model.mixture, rows, Precision.FIT):
        own, weights = entr(scored.posterior).sum(axis=1), scored.block.weights
        yield float((own if weights is None else own * weights).sum())


def _seconds(model: Model) -> float:
    """What its fit took. It only informs the user, and decides nothing."""
    return sum((model.record.seconds or {}).get(stage, 0) for stage in ("start", "em", "evaluate"))


def _refusal(smaller: Model, larger: Model | None) -> Message | None:
    """Why these cannot be tested against each other."""
    if larger is None:
        return Message("There is no test, as the next model has no sound fit. Try {prior}.")
    if any(ThinParts(m.mixture, m.fitted_constraints).components.any() for m in (smaller, larger)):
        return Message(
            "There is no test: a floor or {ridge} holds a component on equal values, which "
            "simulated rows do not have. Leave out the tied column, or those rows."
        )
    return None


def _tested(line: Comparison, count: int, ratios: list[float], failed: int) -> Comparison:
    line = replace(line, replicates=len(ratios), failed=failed)
    if len(ratios) < count:
        text = (
            "There is no test: {:,} of {:,} replicates had no sound fit. "
            "Add {prior}, or choose a simpler {family} or {covariance}."
        )
        return _noted(line, Message(text, failed, failed + len(ratios)))
    return replace(line, p_value=p_value(line.statistic, ratios))


def _noted(line: Comparison, note: str) -> Comparison:
    return replace(line, note=joined(" ", filter(None, [line.note, note])))
