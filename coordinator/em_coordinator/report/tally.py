"""Counting the clusters of rows whose assignments are not being written."""

import numpy as np

from em_coordinator.data import Classes
from em_coordinator.executors.base import Executor
from em_coordinator.fitting.scoring import score_rows
from em_coordinator.results.agreement import Agreement, confusion
from em_coordinator.results.assignments import Tally
from em_shared.block import Block
from em_shared.mixture import Mixture


def tally_of(executor: Executor, mixture: Mixture, data: Block, truth: Classes | None) -> Tally:
    scored = score_rows(executor, mixture, data)
    clusters = np.concatenate([each.posterior.argmax(axis=1) for each in scored])
    sizes = np.bincount(clusters, minlength=mixture.g)
    if truth is None:
        return Tally(sizes, None)
    table = confusion(truth.codes, clusters, len(truth.names), mixture.g)
    return Tally(sizes, Agreement(truth.names, table))
