"""What a user should hear before a long wait."""

from collections.abc import Iterator

from em_coordinator.data.rows import Facts
from em_coordinator.fitting.settings import Settings
from em_shared.families import Skew
from em_shared.logs import get_logger
from em_shared.messages import Message, Setting
from em_shared.work import row_seconds

_log = get_logger(__name__)

_LEAST_ROWS_PER_PARAMETER = 2
_USUAL_PASSES = 150  # over all rows, in a fit with many skew directions and its race
_LONG_SECONDS = 120
_NOTABLE_SECONDS = 30  # of intervals or a test, on one core


def advice(facts: Facts, settings: Settings) -> Iterator[Message]:
    """On a fit with the default skewness, q = p."""
    is_default = not settings.skew_ranks and not settings.q_rises and settings.init is None
    if not is_default or not settings.max_iter or facts.p < 2:
        return
    specs = [
        spec
        for g in settings.components or (settings.upward_from,)
        for spec in settings.specs(g, facts.p)
        if spec.constraints.family.skew is Skew.FREE
    ]
    if not specs:
        return
    auto, one = Setting.SKEW_RANK.at("auto"), Setting.SKEW_RANK.at(1)
    rows = max(facts.total_weight, facts.n - facts.n_weightless)
    fewest = min(spec.constraints.count_parameters(*spec.shape) for spec in specs)
    if rows < _LEAST_ROWS_PER_PARAMETER * fewest:
        text = (
            "With q = {}, the model has {:,} parameters for {:,.0f} rows. {} would be sounder: it "
            "takes only the skew directions that the data supports."
        )
        yield Message(text, facts.p, fewest, rows, auto)
    passes = min(_USUAL_PASSES, settings.max_iter)
    seconds = passes * facts.n * sum(row_seconds(spec.shape, spec.is_compact) for spec in specs)
    if seconds > _LONG_SECONDS:
        quick = sum(row_seconds(spec.with_q(1).shape) for spec in specs)
        text = (
            "With q = {}, this may take {:,.0f} minutes on one core. With {}, a pass over the rows "
            "is about {:,.0f} times as quick."
        )
        yield Message(text, facts.p, seconds / 60, one, seconds / (passes * facts.n * quick))


def say_cost(work: str, seconds: float) -> None:
    if seconds > _NOTABLE_SECONDS:
        length = f"{seconds / 60:,.0f} minutes" if seconds > 90 else "a minute"
        text = "The {} may take {} on one core. More {threads} or {workers} share the work."
        _log.warning(Message(text, work, length))
