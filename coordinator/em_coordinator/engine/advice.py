"""What a user should hear before waiting for a fit with the default skewness, q = p."""

from collections.abc import Iterator

from em_coordinator.data.rows import Facts
from em_coordinator.fitting.settings import Settings
from em_shared.families import Skew
from em_shared.messages import Message, Setting
from em_shared.work import row_seconds

_LEAST_ROWS_PER_PARAMETER = 2
_USUAL_PASSES = 150  # over all rows, in a fit with many skew directions and its race
_LONG_SECONDS = 120


def advice(facts: Facts, settings: Settings) -> Iterator[Message]:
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
