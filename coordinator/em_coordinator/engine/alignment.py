"""Laying the samples of a study over one another, before there is a mixture that they share.

They are registered first on an outline of one sample, and then on one of all, which also has the
populations that this sample lacks.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, islice

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import Facts, HeldRows, Result, RowFilter, Rows, concatenated, gather
from em_coordinator.data.samples import Samples
from em_coordinator.data.subsets import RandomRows
from em_coordinator.engine.plans import ClusterSettings, tracing
from em_coordinator.executors.base import Executor
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.fit import Progress, Watcher
from em_coordinator.fitting.registration import REGISTERED_ROWS, lengths, register
from em_coordinator.fitting.search import run_search
from em_coordinator.fitting.settings import USUAL_PRIOR, Settings
from em_coordinator.grouping.merging import Moments
from em_shared.arrays import Array, Flags, Integers
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.families import FAMILIES
from em_shared.messages import Message, listed, quoted
from em_shared.mixture import Mixture

_MOST_COLUMNS = 200  # each step of each sample inverts a matrix for each population
_TRIED_SAMPLES, _SAMPLE_ROWS, _POOLED_ROWS = 3, 10_000, 40_000
_COMPONENTS, _ROWS_PER_COMPONENT = 40, 20
_ROUNDS = 2
_SMALL_DEPARTURE = 0.75  # of the population's own spread


def check_alignable(p: int) -> None:
    if p > _MOST_COLUMNS:
        text = "{align} takes up to {} columns, and there are {:,}. Choose some with {columns}."
        raise InputError(Message(text, _MOST_COLUMNS, p))


def aligned(dataset: Dataset, seed: int, threads: int | None, watch: Watcher) -> Dataset:
    """The rows less their samples' shifts, if they are to have any. No row may be weightless."""
    samples = dataset.samples
    if (
        samples is None
        or not samples.are_shifted
        or len(present := np.flatnonzero(samples.sizes)) < 2
    ):
        return dataset
    check_alignable(p := len(dataset.columns))
    moves = Moves(np.zeros((len(samples.names), p)))
    each = {k: samples.rows_of(k, dataset.rows) for k in present.tolist()}

    def drawn(sample: int, size: int) -> Block:
        block = gather(each[sample], RandomRows(each[sample].facts, size, seed))
        return replace(block, labels=None)

    def moved(sample: int) -> Block:
        block = drawn(sample, max(_POOLED_ROWS // len(each), 1))
        return replace(block, rows=moves.undone(block.rows, np.full(len(block), sample)))

    def registered(outline: Mixture, sample: int) -> tuple[Array, Array]:
        watch(Progress("align", candidate=samples.names[sample]))
        return register(outline, drawn(sample, REGISTERED_ROWS))

    with ThreadExecutor(threads) as here:
        ample = present[samples.sizes[present] >= min(samples.sizes.max(), _SAMPLE_ROWS) / 2]
        spaced = ample[np.linspace(0, len(ample) - 1, _TRIED_SAMPLES).astype(np.int64)]
        draws = (drawn(k, _SAMPLE_ROWS) for k in dict.fromkeys([*spaced.tolist(), *ample.tolist()]))
        if not (tried := [*islice((d for d in draws if not _flat(d).any()), _TRIED_SAMPLES)]):
            text = (
                "{align} begins with a large sample that varies in every column, and there is "
                "none: {} is constant or empty in {}. Leave such columns out with {exclude}."
            )
            flat = [*compress(dataset.columns, _flat(drawn(ample[0], _SAMPLE_ROWS)))]
            raise InputError(Message(text, quoted(samples.names[ample[0]]), listed(flat)))
        outlines = [_outline(dataset, draw, seed, here) for draw in tried]
        outline = max(outlines, key=lambda each: each.g)
        for done in range(_ROUNDS):
            if done:
                outline = _outline(dataset, concatenated(map(moved, each)), seed, here)
            found = dict(zip(each, here.map(partial(registered, outline), [*each]), strict=True))
            moves = Moves.of(outline, found, len(samples.names))
    return unshifted(dataset, moves)


@dataclass(frozen=True, eq=False)
class Moves:
    """How far the rows of each sample lie from where they would in the others."""

    shifts: Array  # (samples, p)
    departures: Array | None = None  # (samples, populations, p); None if all are small
    outline: Mixture | None = None  # the populations, where they lie without those

    @staticmethod
    def of(outline: Mixture, found: Mapping[int, tuple[Array, Array]], count: int) -> "Moves":
        """About the samples' median shift.

        A small departure makes no valley, and may be a change within the population. So only what
        goes beyond that is undone.
        """
        middle = np.median([shift for shift, _ in found.values()], axis=0)
        shifts, departures = np.zeros((count, outline.p)), np.zeros((count, *outline.mu.shape))
        for sample, (shift, own) in found.items():
            excess = 1 - _SMALL_DEPARTURE / np.maximum(lengths(outline, own), _SMALL_DEPARTURE)
            shifts[sample], departures[sample] = shift - middle, own * excess[:, None]
        outline = replace(outline, mu=outline.mu + middle)
        return Moves(shifts, departures, outline) if departures.any() else Moves(shifts)

    def undone(self, rows: Array, samples: Integers) -> Array:
        """A row departs with the nearest population, by the usual spread of each column."""
        rows = rows - self.shifts[samples]
        if self.departures is None or self.outline is None or not len(rows):
            return rows
        from em_shared.steps.k_means import Points, nearest

        middle, places = self.outline.mu.mean(axis=0), self.outline.mu
        scale = 1 / np.sqrt(np.median(self.outline.sigma_diagonal, axis=0))
        standard = np.clip(np.nan_to_num((rows - middle) * scale), -1e12, 1e12)
        return np.asarray(
            rows - self.departures[samples, nearest(Points(standard), (places - middle) * scale)]
        )


def _flat(draw: Block) -> Flags:
    """(p,) One sample may lack a marker, or have a dead channel."""
    return np.asarray(~(np.fmax.reduce(draw.rows) > np.fmin.reduce(draw.rows)))


def _outline(dataset: Dataset, draw: Block, seed: int, executor: Executor) -> Mixture:
    """A normal component for each group that valleys keep apart."""
    g = max(min(_COMPONENTS, len(draw) // _ROWS_PER_COMPONENT), 1)
    settings = Settings((g,), (FAMILIES["normal"],), prior=USUAL_PRIOR, seed=seed)
    plan = tracing(Dataset(dataset.columns, HeldRows(draw)), ClusterSettings(settings))
    mixture = run_search(plan.dataset, plan.settings, executor).best.mixture
    groups = plan.grouped(mixture, len(draw))[1].clusters(mixture.weights)
    return Moments.of(mixture, len(draw)).grouped(groups)


def unshifted(dataset: Dataset, moves: Moves) -> Dataset:
    """The rows stay as they are, and move when read."""
    assert dataset.samples is not None
    rows, partition = (
        each and _Unshifted(each, dataset.samples, moves)
        for each in (dataset.rows, dataset.partition)
    )
    assert rows is not None
    return replace(dataset, rows=rows, partition=partition, origin=None)


@dataclass(frozen=True, eq=False)
class _Unshifted:
    """They are meant to be scanned and drawn from. Any other use holds its rows in memory."""

    rows: Rows
    samples: Samples
    moves: Moves

    @property
    def facts(self) -> Facts:
        return self.rows.facts

    def scan(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return self.rows.scan(partial(_on_unshifted, function, self.samples, self.moves))

    def subset(self, pick: RowFilter) -> Rows:
        return HeldRows(gather(self, pick))

    def between(self, start: int, stop: int) -> Rows:
        return HeldRows(concatenated(self.blocks([start, stop], True)))

    def blocks(self, edges: Sequence[int], insist: bool) -> Sequence[Block]:
        move = partial(_on_unshifted, lambda block: block, self.samples, self.moves)
        return [*map(move, self.rows.blocks(edges, insist))]


def _on_unshifted(
    function: Callable[[Block], Result], samples: Samples, moves: Moves, block: Block
) -> Result:
    rows = moves.undone(block.rows, samples.of_rows(block))
    return function(Block(rows, block.first_row, block.weights, block.labels))
