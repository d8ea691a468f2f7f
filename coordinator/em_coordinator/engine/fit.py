"""The one way to fit. Every rule about classes, starts and flat data is here or below."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, runtime_checkable

from em_coordinator.data.dataset import Dataset
from em_coordinator.engine.advice import advice
from em_coordinator.engine.alignment import aligned
from em_coordinator.engine.guess import Guess
from em_coordinator.engine.ridge import search_with_ridge
from em_coordinator.engine.study import as_the_model_sees, even_draw, for_samples, jointly
from em_coordinator.executors.base import Executor, Reducing
from em_coordinator.executors.blas import single_threaded_blas
from em_coordinator.executors.choice import open_executor
from em_coordinator.fitting.fit import Watcher
from em_coordinator.fitting.result import Fit, Interrupted, SearchResult
from em_coordinator.fitting.scoring import Scored
from em_coordinator.fitting.search import Journals, run_search
from em_coordinator.fitting.settings import Settings
from em_coordinator.model.model import Model
from em_coordinator.model.record import Record
from em_shared.errors import InputError
from em_shared.logs import get_logger
from em_shared.messages import Message
from em_shared.mixture import MAX_COLUMNS

_log = get_logger(__name__)


@runtime_checkable
class Remote(Protocol):
    """A coordinator service, which runs the whole search."""

    def search(
        self, dataset: Dataset, settings: Settings, watch: Watcher | None
    ) -> SearchResult: ...


@dataclass(frozen=True, eq=False)
class Fitted:
    model: Model
    candidates: tuple[Model | None, ...]  # one for each that the model's record lists
    scored: tuple[Scored, ...] | None = None  # the rows under the model, if they were kept
    flatness: str = ""  # the warning, if a ridge was added that nobody asked for


class FitInterrupted(KeyboardInterrupt):
    """A KeyboardInterrupt that carries the best models so far, if there are any."""

    def __init__(self, fitted: Fitted | None) -> None:
        super().__init__()
        self.fitted = fitted


def fit(
    dataset: Dataset,
    settings: Settings,
    place: Executor | Remote,
    start: Model | Guess | None = None,
    *,
    mends_flatness: bool = False,
    threads: int | None = None,
    watch: Watcher | None = None,
    journals: Journals | None = None,
) -> Fitted:
    """With `mends_flatness`, flat rows get a small ridge, where they would otherwise be refused.

    `threads` are for what a study runs in this process beside a service or Dask.
    """
    classes = dataset.classes
    if isinstance(start, Model):
        start = start.arranged_for(classes).over(dataset.columns)
        classes, settings = start.classes, replace(settings, init=start.mixture)
    settings = _with_components(settings, dataset)
    _check_width(settings, len(dataset.columns))
    if isinstance(start, Guess):
        settings = replace(settings, init=start.completed(dataset, settings))
    for each in advice(dataset.rows.facts, settings):
        _log.warning(each)

    def searched(rows: Dataset, where: Executor | Remote) -> tuple[Fitted, Fit]:
        try:
            result, flatness = search(rows, settings, where, mends_flatness, watch, journals)
        except Interrupted as stop:
            so_far = None if stop.result is None else fitted_of(stop.result, dataset, classes)
            raise FitInterrupted(so_far) from None
        return replace(fitted_of(result, dataset, classes), flatness=flatness), result.best

    if dataset.samples is None or not dataset.samples.is_study:
        return searched(dataset, place)[0]
    used, watch = dataset.counted, watch or (lambda _: None)
    with places(place, used, threads) as (executor, for_draws):
        if settings.init is None or settings.init.p != len(used.columns):
            pooled = aligned(used, settings.seed, threads, watch)
        else:  # It is what the samples are shifted from.
            given = Model(settings.families[0], used.columns, settings.init)
            pooled = as_the_model_sees(for_samples(given, used, executor, watch), used)
        fitted, best = searched(even_draw(pooled, settings.seed), for_draws)
        try:
            model = jointly(fitted.model, best, settings, used, executor, watch)
        except KeyboardInterrupt:
            raise FitInterrupted(replace(fitted, scored=None)) from None
    return replace(fitted, model=model, scored=None)


@contextmanager
def places(
    place: Executor | Remote, dataset: Dataset, threads: int | None
) -> Iterator[tuple[Executor, Executor | Remote]]:
    """Where to pass over all the rows, and where to fit a draw of them that is held here.

    A service runs only searches, and Dask pays only for the rows that it holds.
    """
    with single_threaded_blas(), ExitStack() as stack:
        if isinstance(place, Remote):
            yield stack.enter_context(open_executor((), threads, rows=dataset.rows)), place
        elif isinstance(place, Reducing):
            yield place, stack.enter_context(open_executor((), threads))
        else:
            yield place, place


def search(
    dataset: Dataset,
    settings: Settings,
    place: Executor | Remote,
    mends_flatness: bool,
    watch: Watcher | None,
    journals: Journals | None,
) -> tuple[SearchResult, str]:
    """Also a warning, if the rows were given a ridge."""
    searcher = partial(_search, place, journals)
    return search_with_ridge(searcher, dataset, settings, mends_flatness, watch)


def _with_components(settings: Settings, dataset: Dataset) -> Settings:
    """If they are not given, the start or the known classes give their number."""
    if not settings.components:
        classes = dataset.class_names.get("init-labels") or dataset.classes or ()
        implied = settings.init.g if settings.init else len(classes)
        settings = replace(settings, components=(implied,) if implied else ())
    if len(dataset.classes or ()) > settings.least_g:
        text = "{labels} has {} classes, but {components} is {}. Raise {components}."
        raise InputError(Message(text, len(dataset.classes or ()), settings.least_g))
    return settings


def _check_width(settings: Settings, p: int) -> None:
    """Before anything is read or sent. A search goes on if any of its candidates can."""
    if p > MAX_COLUMNS:
        specs = settings.specs(settings.least_g, p)
        max(specs, key=lambda spec: spec.is_compact).check_width()


def _search(
    place: Executor | Remote,
    journals: Journals | None,
    dataset: Dataset,
    settings: Settings,
    watch: Watcher | None,
) -> SearchResult:
    if not isinstance(place, Remote):
        return run_search(dataset, settings, place, watch, journals)
    settings.check_start()
    return place.search(dataset, settings, watch)


def fitted_of(
    result: SearchResult, dataset: Dataset, classes: tuple[str, ...] | None = None
) -> Fitted:
    def model_of(fit: Fit) -> Model:
        record = Record.of(fit, dataset.read_seconds)
        family, steps = fit.constraints.family, dataset.preprocessing
        return Model(family, dataset.columns, fit.mixture, steps, classes, record, dataset.markers)

    best = model_of(result.best)
    best = replace(best, record=best.record.among(result))
    others = result.candidates if best.record.candidates else ()
    return Fitted(
        best, tuple(model_of(each.fit) if each.fit else None for each in others), result.best.scored
    )
