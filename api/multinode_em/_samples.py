"""A table's samples under a fitted model: each has its own weights, and perhaps shifts."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from em_coordinator.data.dataset import Dataset
from em_coordinator.data.rows import HeldRows
from em_coordinator.engine.predict import Answers, Question
from em_coordinator.engine.study import for_samples
from em_coordinator.executors.base import Executor
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.model.model import Model
from em_coordinator.results.assignments import Listener, count_clusters
from em_coordinator.results.gated import gated_files
from em_shared.arrays import Integers
from em_shared.block import Block
from multinode_em._attributes import FittedAttributes
from multinode_em._errors import in_python_words, warn
from multinode_em._inputs import rows_for
from multinode_em._parameters import threads_of
from multinode_em._table import Table, check_columns_on_disk
from multinode_em._values import FileName

Lines = list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Assignments:
    """What `assign` gives. Clusters count from 0, and `pandas.DataFrame` takes each table."""

    labels: Integers  # for each row of the source, also one that was left out: that has -1
    n_clusters: int
    frequencies: Lines  # a line for each sample and cluster
    medians: Lines
    quality: Lines  # a line for each sample
    shifts: Lines  # empty without `align`

    @property
    def categories(self) -> Any:
        """The labels as a pandas Categorical of text, as an AnnData's `obs` has them."""
        import pandas as pd

        return pd.Categorical.from_codes(self.labels, [*map(str, range(self.n_clusters))])

    def __repr__(self) -> str:
        return f"<Assignments of {len(self.labels):,} rows to {self.n_clusters} clusters>"


def assignments_of(
    estimator: FittedAttributes, table: Table, write_fcs: FileName | None
) -> Assignments:
    folder, heard = None if write_fcs is None else Path(write_fcs), list[Integers]()
    with (
        in_python_words(),
        gated_files(table._request, folder) as gated,
        ThreadExecutor(threads_of(estimator.n_jobs)) as executor,
    ):
        model, dataset = adapted(estimator, table, executor)
        assert dataset.samples is not None
        listeners: list[Listener] = [heard.append]
        listeners += [] if gated is None else [gated.listener(dataset.samples)]
        samples = count_clusters(dataset, model, executor, listeners, by_sample=True).samples
    assert samples is not None
    if samples.warning:
        warn(samples.warning)
    tables = {
        name: [
            dict(zip(columns, line, strict=True))
            for line in zip(*(c.tolist() for c in columns.values()), strict=True)
        ]
        for name, columns in samples.tables(first_cluster=0).items()
    }
    return Assignments(
        np.concatenate(heard) - 1, len(model.cluster_weights), **{"shifts": []} | tables
    )


def adapted(estimator: FittedAttributes, table: Table, executor: Executor) -> tuple[Model, Dataset]:
    """The model with its study of the table's samples, and their rows in the model's columns.

    The table that was fitted has its study already.
    """
    model, dataset = estimator._model, table._dataset
    if isinstance(dataset.rows, HeldRows):
        rows = HeldRows(Block(rows_for(estimator, table, estimator._missing), 0, table.weights))
        dataset = replace(dataset, rows=rows, partition=None)
    else:
        check_columns_on_disk(model, table)
    if model.study is None or table._study is not model.study:
        model = for_samples(model, dataset, executor)
    return model, replace(dataset, columns=model.columns)


def is_by_sample(model: Model, X: object) -> bool:
    if not isinstance(X, Table) or (samples := X._dataset.samples) is None:
        return False
    return samples.is_study or model.study is not None or not isinstance(X._dataset.rows, HeldRows)


def by_sample(estimator: FittedAttributes, question: Question, table: Table) -> Answers:
    threads = threads_of(estimator.n_jobs)
    with in_python_words(), ThreadExecutor(threads) as executor:
        model, dataset = adapted(estimator, table, executor)
    samples = dataset.samples
    assert samples is not None

    def of(block: Block) -> Answers:
        parts = [*samples.within(block)]
        answers = np.concatenate(
            [question(model.mixture_of(k), block.rows[own], threads) for k, own in parts]
        )
        return answers[np.argsort(np.concatenate([np.arange(len(block))[own] for _, own in parts]))]

    return np.concatenate([*dataset.rows.scan(of)])
