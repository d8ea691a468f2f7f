"""The fit that gives `cluster` its components: a search on few rows, a tracing on ample ones."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import HeldRows, gather
from em_coordinator.data.subsets import weighty
from em_coordinator.engine.predict import clusters
from em_coordinator.fitting.settings import Settings
from em_coordinator.grouping.background import tree_with_background
from em_coordinator.grouping.cells import balanced_sample, grain
from em_coordinator.grouping.merging import Moments
from em_coordinator.grouping.tree import Tree
from em_shared.arrays import Array
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.forms import FORMS, FULL, Form
from em_shared.logs import get_logger
from em_shared.messages import Message, counted
from em_shared.mixture import Mixture

_log = get_logger(__name__)

# With so many rows for each column, or in all, many components can trace any shape. With fewer,
# the form of sigma must be chosen with care.
_AMPLE_ROWS_PER_COLUMN, _AMPLE_ROWS = 100, 1000
_SEARCHED_COMPONENTS, _SPARE_COMPONENTS = 9, 3  # at most; or so many beyond the clusters
_COMPONENTS, _COMPONENTS_PER_CLUSTER, _ROWS_PER_COMPONENT = 80, 2, 20
_ITERATIONS = 12  # More trace the density more closely, and find no other groups.
_SAMPLE_ROWS, _SAMPLE_SHARE, _MOST_SAMPLE_CELLS = 10_000, 0.1, 5_000_000
_WIDEST_SEARCHED, _WIDEST_FULL = 40, 100  # columns; beyond, a full sigma costs too much


@dataclass(frozen=True, eq=False)
class ClusterSettings:
    """What is empty or None is chosen from the data."""

    mixture: Settings  # but for the two below
    count: int | None = None  # of the clusters
    forms: tuple[Form, ...] = ()
    max_iter: int | None = None

    def __post_init__(self) -> None:
        if self.count is not None and self.count < 1:
            raise InputError(Message("{clusters} is {}. Give a number from 1.", self.count))


@dataclass(frozen=True, eq=False)
class ClusterPlan:
    dataset: Dataset
    settings: Settings
    reason: str
    boosts: Array | None = None  # of the rows, as part of their weights

    def grouped(self, mixture: Mixture, n: float) -> tuple[Mixture, Tree]:
        """The mixture that this plan gave for n rows, without any boosts; and its tree."""
        draw, boosts, plain = self.dataset.preview, None, mixture
        components = cache(partial(clusters, mixture, draw.rows, 1))
        if self.boosts is not None and draw.weights is not None:
            real, total, boosted = (
                np.bincount(components(), draw.weights * self.boosts**power, mixture.g) + 1e-300
                for power in (-1, 0, 1)
            )
            n, boosts = n * total.sum() / real.sum(), boosted / total
            weights = mixture.weights * real / total
            plain = replace(mixture, weights=weights / weights.sum())
        tree, is_thin = tree_with_background(Moments.of(mixture, n, boosts), draw.rows, components)
        reasons = [self.reason]
        if share := plain.weights[is_thin].sum():
            reasons.append(
                f"{share:.1%} of the rows are strewn among the rest, and make one branch."
            )
        return plain, replace(tree, reasons=tuple(reasons))


def plan_for(dataset: Dataset, wanted: ClusterSettings) -> ClusterPlan:
    n, p, least = dataset.rows.facts.n, len(dataset.columns), wanted.count or 1
    if (g := max(wanted.mixture.components, default=least)) < least:
        text = "{components} is {}, but each cluster needs a component. The mixture gets {}."
        _log.warning(Message(text, g, least))
        wanted = replace(wanted, mixture=replace(wanted.mixture, components=(least,)))
    if n < 2:
        raise InputError(f"The data has {counted(n, 'sample')}. Clusters need more rows.")
    is_ample = n >= min(_AMPLE_ROWS_PER_COLUMN * p, _AMPLE_ROWS)
    plan = (tracing if is_ample else _search)(dataset, wanted)
    return replace(
        plan, reason=f"With {counted(n, 'row')} of {counted(p, 'column')}, {plan.reason}"
    )


def _search(dataset: Dataset, wanted: ClusterSettings) -> ClusterPlan:
    block, given, least = gather(dataset.rows, weighty), wanted.mixture, wanted.count or 1
    n, p = block.rows.shape
    distinct = len(np.unique(np.nan_to_num(block.rows, nan=np.inf), axis=0))
    _check_count(least, distinct)
    most = min(max(_SEARCHED_COMPONENTS, least + _SPARE_COMPONENTS), max(distinct // 2, least))
    may_be_full = p <= min(_WIDEST_SEARCHED, n // 2)
    forms = tuple(form for form in FORMS.values() if may_be_full or form.is_diagonal)
    settings = replace(
        given,
        components=tuple(g for g in given.components or range(1, most + 1) if g >= least),
        forms=wanted.forms or (forms if p > 1 else (FULL, FORMS["tied"])),
        # So few components will not follow the steps, and the rounding's own variance serves.
        ridge=given.ridge or tuple((grain(block.rows) / 3).tolist()),
        max_iter=Settings.max_iter if wanted.max_iter is None else wanted.max_iter,
    )
    reason = "the shape and the number of the components were searched for."
    return ClusterPlan(_held(dataset, block), settings, reason)


def tracing(dataset: Dataset, wanted: ClusterSettings) -> ClusterPlan:
    n, p, given, least = (
        dataset.rows.facts.n,
        len(dataset.columns),
        wanted.mixture,
        wanted.count or 1,
    )
    usual = max(min(_COMPONENTS, n // _ROWS_PER_COMPONENT), _COMPONENTS_PER_CLUSTER * least)
    cells = max(given.components, default=min(usual, n))
    size = max(_SAMPLE_ROWS, min(int(_SAMPLE_SHARE * n), _MOST_SAMPLE_CELLS // p))
    samples = dataset.samples if dataset.samples and dataset.samples.is_study else None
    draw, boosts = balanced_sample(
        dataset.rows, cells, max(size, _ROWS_PER_COMPONENT * cells), given.seed, samples
    )
    assert draw.labels is not None
    _check_count(least, g := int(draw.labels.max()) + 1)
    settings = replace(
        given,
        components=(g,),
        forms=wanted.forms or (FULL if p <= _WIDEST_FULL else FORMS["diag"],),
        ridge=given.ridge or tuple(grain(draw.rows).tolist()),
        max_iter=_ITERATIONS if wanted.max_iter is None else wanted.max_iter,
    )
    if wanted.max_iter is None:
        settings = replace(settings, tol=0, accelerate=False)
    reason = "many small components trace the density."
    if len(draw) < n:
        reason += f" They were fitted to {len(draw):,} rows, drawn so as to keep the rare ones."
    fitted = replace(_held(dataset, replace(draw, labels=None)), partition=HeldRows(draw))
    return ClusterPlan(fitted, settings, reason, boosts if (boosts > 1).any() else None)


def _held(dataset: Dataset, block: Block) -> Dataset:
    """Weights that stand for under a row each would leave the criterion and the prior no scale."""
    return Dataset(dataset.columns, HeldRows(dataset.rows.facts.in_rows(block)))


def _check_count(count: int, distinct: int) -> None:
    if count > distinct:
        text = "{clusters} is {}, but the data has only {}. Ask for fewer clusters."
        raise InputError(Message(text, count, counted(distinct, "distinct row")))
