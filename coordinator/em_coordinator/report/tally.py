"""Counting the clusters of rows whose assignments are not being written."""

from functools import partial

import numpy as np

from em_coordinator.data.excerpt import Excerpt
from em_coordinator.data.opened import Data
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.scoring import Scored
from em_coordinator.results.agreement import Agreement, confusion
from em_coordinator.results.annotating import annotated
from em_coordinator.results.assignments import Tally
from em_shared.arrays import Integers
from em_shared.mixture import Mixture


def tally_of(data: Data, mixture: Mixture, executor: Executor) -> Tally:
    names = () if data.dataset.truth is None else data.dataset.truth.names
    counts = np.sum([*annotated(data, mixture, executor, partial(_counts, len(names)))], axis=0)
    return Tally(counts.sum(axis=0), Agreement(names, counts[1:]) if names else None)


def _counts(classes: int, excerpt: Excerpt, scored: Scored, _: object) -> Integers:
    """(1 + classes, g): the rows of no known class come first."""
    clusters = scored.posterior.argmax(axis=1)
    codes = excerpt.codes["truth"] + 1 if classes else np.zeros_like(clusters)
    return confusion(codes, clusters, 1 + classes, scored.posterior.shape[1])
