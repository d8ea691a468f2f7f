"""Small seeded jobs of each kind, and an exact comparison of their results."""

from dataclasses import fields, is_dataclass, replace

import numpy as np

from em_shared.block import Block, Piece
from em_shared.families import FAMILIES, Constraints, Regularisation
from em_shared.forms import FORMS
from em_shared.integral import Lattice
from em_shared.mixture import Mixture
from em_shared.steps.burn_in import BurnIn, Start
from em_shared.steps.jobs import EStep, MStep, Part, Score
from em_shared.wire import codec
from em_shared.wire.rpcs import RPCS, protocol_for

KINDS = "EStep", "Score", "MStep", "Start"


def mixture(g=2, p=3, q=2, seed=0):
    rng = np.random.default_rng(seed)
    roots = 0.3 * rng.normal(size=(g, p, p))
    sigma = roots @ roots.mT + np.eye(p)
    delta = 0.5 * rng.normal(size=(g, p, q))
    return Mixture(np.full(g, 1 / g), rng.normal(size=(g, p)), sigma, delta, 4.0 + np.arange(g))


def pieces(count=6, rows=20, p=3, seed=0):
    rng = np.random.default_rng(seed)
    return [Piece(Block(rng.normal(size=(rows, p)), number * rows)) for number in range(count)]


def e_step(q=0):
    return EStep(mixture(q=q), Lattice(), 120.0)


def case(kind, q=2, seed=0):
    """(job, items)"""
    parameters, (whole,) = mixture(q=q, seed=seed), pieces(1, 120, seed=seed)
    constraints = Constraints(FAMILIES["cfust" if q else "t"])
    if kind == "EStep":
        return EStep(parameters, Lattice(), 120.0), pieces(seed=seed)
    if kind == "Score":
        return Score(parameters, Lattice(), 0.01), pieces(seed=seed)
    if kind == "MStep":
        sums = EStep(parameters, Lattice(), 120.0)(whole)
        parts = [slice(0, 1), slice(1, 2), slice(0, 2)]
        return MStep(constraints, 120.0), [
            Part(parameters.select(k), sums.select(k)) for k in parts
        ]
    job = BurnIn(
        whole.block, constraints, 2, q, None, np.full(3, 1e-6), 3, True, Lattice(seed=seed)
    )
    return job, [Start(0), Start(1), Start(2), Start(3, parameters)]


def regularised_case(kind, form="VEI", q=1):
    """With a ridge, a prior and a floor. Sigma is compact if the form is diagonal."""
    (job, items), form = case(kind, q), FORMS[form]
    parameters = replace(mixture(q=q), sigma=np.stack([np.diag([1.0, 2.0, 3.0])] * 2))
    parameters = parameters.compacted() if form.is_diagonal else parameters
    if kind in ("EStep", "Score"):
        return replace(job, mixture=parameters), items
    extra = Regularisation(np.full(3, 0.1), 5.0, parameters.sigma[0], np.full(3, 0.9))
    job = replace(job, constraints=replace(job.constraints, form=form, regularisation=extra))
    if kind == "MStep":
        return job, [Part(parameters, EStep(parameters, Lattice(), 120.0)(pieces(1, 120)[0]))]
    job = replace(job, compact=parameters.is_compact, regroupings=2, target=-1e4)
    return job, [*items[:3], Start(3, parameters)]


def request(job, items, carry=True):
    """The request for these items, unchecked, with or without their blocks."""
    blocks = [job.block] if isinstance(job, BurnIn) else [getattr(i, "block", None) for i in items]
    return RPCS[type(job)].request(
        header={"protocol": protocol_for(job, items), "fit_id": "test"},
        job=codec.to_fields(job),
        items=[codec.to_fields(item) for item in items],
        blocks=[codec.block_to_proto(block) for block in blocks if carry and block is not None],
    )


def bits(value):
    """Equal exactly when the values are the same, bit for bit."""
    if is_dataclass(value):
        return type(value), [bits(getattr(value, field.name)) for field in fields(value)]
    if isinstance(value, list):
        return [bits(member) for member in value]
    if isinstance(value, np.ndarray | float):
        array = np.asarray(value)
        return array.dtype.str, array.shape, array.tobytes()
    return value


def local_bits(job, items):
    return bits([job(item) for item in items])
