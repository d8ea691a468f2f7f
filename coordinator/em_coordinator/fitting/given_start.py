"""A start that the user gives: parameters, or a partition."""

import numpy as np

from em_coordinator.data.rows import Rows, gather
from em_coordinator.data.rows.picks import Sample
from em_coordinator.fitting.blocks import Shape
from em_coordinator.fitting.options import FitOptions
from em_shared.arrays import diagonal_matrices, diagonals
from em_shared.errors import InputError
from em_shared.families import Covariance, Parameter, Skew
from em_shared.mixture import Mixture
from em_shared.steps import bounds
from em_shared.steps.regression import best_sigma

# A start needs only rough moments, so a larger partition is sampled.
_PARTITION_ROWS = 200_000
_ROWS_OF_EACH_CLASS = 1_000


def given_start(partition: Rows | None, shape: Shape, options: FitOptions) -> Mixture | None:
    """`partition` has the first clusters as its labels."""
    if options.init is not None:
        return _conformed(options.init, shape, options)
    if partition is None:
        return None
    from em_shared.steps.initial import from_partition

    present = np.flatnonzero(partition.facts.class_sizes or ())
    if not np.array_equal(present, np.arange(shape.g)):
        raise InputError(
            f"--init-labels has {len(present)} classes, but -g is {shape.g}. Make them agree."
        )
    pick = Sample(partition.facts, _PARTITION_ROWS, options.seed, _ROWS_OF_EACH_CLASS)
    data = gather(partition, pick)
    assert data.labels is not None
    rows = data.rows
    if (holes := np.isnan(rows)).any():
        rows = np.where(holes, np.nanmedian(rows, axis=0), rows)
    return from_partition(
        rows,
        data.weights,
        data.labels,
        (shape.g, shape.q),
        options.constraints,
        options.held_nu,
    )


def _conformed(start: Mixture, shape: Shape, options: FitOptions) -> Mixture:
    """The start as a member of the family. Only nu and the form of sigma are adapted."""
    family, frees = options.family, options.constraints.frees
    if (start.g, start.p) != (shape.g, shape.p):
        raise InputError(
            f"--init has {start.g} components over {start.p} columns, but the fit has {shape.g} "
            f"over {shape.p}. Change -g or the columns, or start from another model."
        )
    if start.q != shape.q or (
        family.skew is Skew.DIAGONAL
        and (start.delta != diagonal_matrices(diagonals(start.delta))).any()
    ):
        raise InputError(
            f"The delta of --init ({start.p} × {start.q}) is not of the form that {family.name} "
            f"has here ({family.skew}, q = {shape.q}). Use that model's own --family and -q."
        )
    nu, sigma = start.nu, start.sigma
    if options.held_nu is not None:
        nu = np.full(shape.g, options.held_nu)
    elif frees(Parameter.NU) and options.max_iter:
        nu = np.where(np.isinf(nu), bounds.NU_MAX, nu)
    if frees(Parameter.SIGMA) and options.covariance is not Covariance.FULL:
        formed = best_sigma(sigma * start.weights[:, None, None], start.weights, options.covariance)
        sigma = sigma if np.allclose(formed, sigma, rtol=1e-12, atol=0) else formed
    return Mixture(start.weights, start.mu, sigma, start.delta, nu)
