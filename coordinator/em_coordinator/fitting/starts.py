"""Starts that come from outside the race: given parameters, a partition, or a simpler fit."""

from dataclasses import dataclass, replace

import numpy as np

from em_coordinator.data.rows import Rows, gather
from em_coordinator.data.subsets import RandomRows
from em_coordinator.fitting.result import Fit
from em_coordinator.fitting.settings import ModelSpec, Settings
from em_shared import bounds
from em_shared.arrays import diagonal_matrices, diagonals
from em_shared.errors import InputError
from em_shared.families import Parameter, Skew
from em_shared.messages import Message
from em_shared.mixture import Mixture

# A start needs only rough moments, so of more rows it takes a subset.
START_ROWS = 200_000
_ROWS_OF_EACH_CLASS = 1_000
_NUDGE = 0.4  # the length of a new column of delta, in units of sigma


def given_start(partition: Rows | None, spec: ModelSpec, settings: Settings) -> Mixture | None:
    """`partition` has the first clusters as its labels."""
    if settings.init is not None:
        if partition is not None:
            raise InputError(
                Message("{init} and {init_labels} each give a start. Keep one of them.")
            )
        return _conformed(settings.init, spec, is_fitted=bool(settings.max_iter))
    if partition is None:
        return None
    from em_shared.steps.initial import from_partition

    g = spec.shape.g
    present = np.flatnonzero(partition.facts.class_sizes or ())
    if not np.array_equal(present, np.arange(g)):
        text = "{init_labels} has {} classes, but {components} is {}. Make them agree."
        raise InputError(Message(text, len(present), g))
    chosen = RandomRows(partition.facts, START_ROWS, settings.seed, _ROWS_OF_EACH_CLASS)
    block = gather(partition, chosen)
    assert block.labels is not None
    rows = block.rows
    if (holes := np.isnan(rows)).any():
        rows = np.where(holes, np.nanmedian(rows, axis=0), rows)
    return from_partition(
        rows,
        block.weights,
        block.labels,
        spec.shape,
        spec.constraints,
        spec.nu,
        None,
        spec.is_compact,
    )


def _conformed(start: Mixture, spec: ModelSpec, is_fitted: bool) -> Mixture:
    """The start as a member of the family. Only nu and the form of sigma are adapted."""
    (g, p, q), constraints = spec.shape, spec.constraints
    family, form = constraints.family, constraints.form
    if (start.g, start.p) != (g, p):
        text = (
            "{init} has {} components over {} columns, but the fit has {} over {}. "
            "Change {components} or the columns, or start from another model."
        )
        raise InputError(Message(text, start.g, start.p, g, p))
    if start.q != q or (
        family.skew is Skew.DIAGONAL
        and (start.delta != diagonal_matrices(diagonals(start.delta))).any()
    ):
        text = (
            "The delta of {init} ({} × {}) is not of the form that {} has here ({}, q = {}). "
            "Use that model's own {family} and {skew_rank}."
        )
        raise InputError(Message(text, start.p, start.q, family.name, family.skew, q))
    nu = start.nu
    if spec.nu is not None:
        nu = np.full(g, spec.nu)
    elif constraints.frees(Parameter.NU) and is_fitted:
        nu = np.where(np.isinf(nu), bounds.NU_MAX, nu)
    start = start.compacted() if spec.is_compact else start.expanded()
    if constraints.frees(Parameter.SIGMA) and not form.is_free:
        from em_shared.steps.sigma import conformed

        formed = conformed(start.sigma, start.weights, form)
        if not np.allclose(formed, start.sigma, rtol=1e-12, atol=0):
            start = replace(start, sigma=formed)
    return replace(start.compacted() if spec.is_compact else start, nu=nu)


def contains(rich: ModelSpec, simple: ModelSpec) -> bool:
    """Whether every law of the simple model is one of the rich model, which is another."""
    if rich.shape.g != simple.shape.g or rich.shape.q < simple.shape.q or rich is simple:
        return False
    family, other = rich.constraints.family, simple.constraints.family
    return (
        (other.skew in (Skew.NONE, family.skew) or family.skew is Skew.FREE)
        and family.nu in (None, other.nu)
        and rich.constraints.form.contains(simple.constraints.form)
    )


@dataclass(frozen=True, eq=False)
class Contained:
    """A simpler model's fit, as a member of the richer model."""

    log_likelihood: float
    exact: Mixture  # the same law, but for the bound on nu; EM cannot move its zero columns
    nudged: Mixture  # with those columns made short, to run in the race

    @staticmethod
    def of(fit: Fit, rich: ModelSpec) -> "Contained":
        g, p, q = rich.shape
        simple = fit.mixture.compacted() if rich.is_compact else fit.mixture.expanded()
        axes = np.arange(simple.q, q) % p
        nu = np.minimum(simple.nu, bounds.NU_MAX) if rich.nu is None else np.full(g, rich.nu)
        if rich.constraints.family.skew is Skew.DIAGONAL and not simple.q:
            precision = diagonals(simple.sigma_whitening.mT @ simple.sigma_whitening)
            columns = diagonal_matrices(1 / np.sqrt(precision))
        elif simple.is_compact:
            columns = np.sqrt(simple.sigma)[:, :, None] * (np.arange(p)[:, None] == axes)
        else:
            columns = simple.sigma_root[:, :, axes]
        exact, nudged = (
            Mixture(
                simple.weights,
                simple.mu - np.sqrt(2 / np.pi) * length * columns.sum(axis=2),
                simple.sigma,
                np.concatenate([simple.delta, length * columns], axis=2),
                nu,
            )
            for length in (0.0, _NUDGE)
        )
        return Contained(fit.log_likelihood, exact, nudged)
