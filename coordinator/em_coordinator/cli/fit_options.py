"""The options that `fit` alone takes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from em_coordinator.cli.groups import names, option
from em_coordinator.data import Dataset
from em_coordinator.fitting.options import FitOptions, Split, Stop
from em_coordinator.results.model_file import Model
from em_shared.errors import InputError
from em_shared.families import FAMILIES, Covariance, Parameter, family_named


@dataclass(frozen=True)
class Roles:
    """What each column is for."""

    columns: Annotated[
        str | None, option("Data", "Default: every numeric column that is a measurement.", "A,B")
    ] = None
    exclude: Annotated[str | None, option("Data", "Columns to leave out.", "A,B")] = None
    weights: Annotated[str | None, option("Data", "Row weights, as repeat counts.", "COL")] = None
    labels: Annotated[
        str | None, option("Data", "Known classes that the fit uses; empty is unknown.", "COL")
    ] = None
    init_labels: Annotated[str | None, option("Start", "Start from this partition.", "COL")] = None


@dataclass(frozen=True)
class Fitting:
    components: Annotated[
        int | None, option("Model", "The number of components.", "G", "-g", "--components")
    ] = None
    family: Annotated[
        str | None, option("Model", f"{', '.join(FAMILIES)}. Default: cfust.", "NAME")
    ] = None
    skew_rank: Annotated[
        int | None,
        option(
            "Model", "Columns of delta, for cfust and cfusn. Default: p.", "Q", "-q", "--skew-rank"
        ),
    ] = None
    covariance: Annotated[Covariance, option("Model", "The form of sigma. Default: full.")] = (
        Covariance.FULL
    )
    nu: Annotated[float | None, option("Model", "Hold nu at this value.", "X", "--nu")] = None
    fix: Annotated[
        str | None, option("Model", "Hold weight, mu, sigma, delta or nu as in --init.", "A,B")
    ] = None
    init: Annotated[Path | None, option("Start", "Start from these parameters.", "MODEL.json")] = (
        None
    )
    starts: Annotated[
        int | None, option("Start", "Starts in the race. Default: 10 to 44, by their cost.", "N")
    ] = None
    burn_in: Annotated[
        int | None, option("Start", "Iterations for each start. Default: 15, and a final.", "R")
    ] = None
    seed: Annotated[int, option("Start", "Fixes all random numbers. Default: 0.", "S")] = 0
    max_iter: Annotated[
        int, option("Stopping", f"0 only evaluates. Default: {FitOptions.max_iter}.", "N")
    ] = FitOptions.max_iter
    tol: Annotated[
        float,
        option(
            "Stopping",
            f"In log-likelihood; 0 runs every iteration. Default: {FitOptions.tol}.",
            "X",
        ),
    ] = FitOptions.tol
    stop: Annotated[Stop, option("Stopping", "The rule. Default: aitken.")] = Stop.AITKEN
    accelerate: Annotated[
        Literal["quasi-newton", "none"],
        option("Speed", "none is the paper's plain EM. Default: quasi-newton."),
    ] = "quasi-newton"
    points: Annotated[
        int | None, option("Speed", "Points a row when q >= 4. Default: 128, then more.", "N")
    ] = None
    blocks: Annotated[
        int | None, option("Speed", "The paper's m, from 1 to g × n. Default: by the work.", "M")
    ] = None
    split: Annotated[
        Split, option("Speed", "components is the paper's multi-EM. Default: rows.")
    ] = Split.ROWS

    def options(self, dataset: Dataset, start: Model | None, usual_g: int | None) -> FitOptions:
        """What was not given comes from the start, the known classes or the example."""
        classes = dataset.init_labels or dataset.labels
        implied = (start.mixture.g if start else None, len(classes.names) if classes else None)
        g = next((each for each in (self.components, *implied, usual_g) if each is not None), None)
        if g is None:
            raise InputError("The number of components is missing. Give it as in -g 2.")
        if dataset.labels is not None and len(dataset.labels.names) > g:
            raise InputError(
                f"--labels has {len(dataset.labels.names)} classes, but -g is {g}. Raise -g."
            )
        return FitOptions(
            g=g,
            family=family_named(self.family or (start.family.name if start else "cfust")),
            q=self.skew_rank,
            covariance=self.covariance,
            fixed=frozenset(map(_parameter, names(self.fix))),
            nu=self.nu,
            init=start.mixture if start else None,
            init_labels=dataset.init_labels.codes if dataset.init_labels else None,
            starts=self.starts,
            burn_in=self.burn_in,
            seed=self.seed,
            max_iter=self.max_iter,
            tol=self.tol,
            stop=self.stop,
            accelerate=self.accelerate != "none",
            points=self.points,
            blocks=self.blocks,
            split=self.split,
        )


def _parameter(name: str) -> Parameter:
    try:
        return Parameter(name.strip().lower())
    except ValueError:
        raise InputError(
            f"--fix cannot hold {name!r}. Choose from: {', '.join(Parameter)}."
        ) from None
