"""The one way to fit. Every rule about classes, starts and flat data is here or below."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, runtime_checkable

from em_coordinator.data.dataset import Dataset
from em_coordinator.engine.advice import advice
from em_coordinator.engine.guess import Guess
from em_coordinator.engine.ridge import search_with_ridge
from em_coordinator.executors.base import Executor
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
    flatness: str = ""  # why a ridge was added that nobody asked for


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
    watch: Watcher | None = None,
    journals: Journals | None = None,
) -> Fitted:
    """With `mends_flatness`, flat rows get a small ridge, where they would otherwise be refused."""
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
    try:
        result, flatness = search(dataset, settings, place, mends_flatness, watch, journals)
    except Interrupted as stop:
        so_far = None if stop.result is None else fitted_of(stop.result, dataset, classes)
        raise FitInterrupted(so_far) from None
    return replace(fitted_of(result, dataset, classes), flatness=flatness)


def search(
    dataset: Dataset,
    settings: Settings,
    place: Executor | Remote,
    mends_flatness: bool,
    watch: Watcher | None,
    journals: Journals | None,
) -> tuple[SearchResult, str]:
    """Also the cause, if the rows were given a ridge."""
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
