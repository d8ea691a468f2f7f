"""The options that `fit` alone takes."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from em_coordinator.cli.groups import names, option
from em_coordinator.data.opened import Data
from em_coordinator.fitting.options import FitOptions, Split, Stop
from em_coordinator.fitting.search import Criterion, Search, parse_components
from em_coordinator.results.model_file import Model
from em_shared.errors import InputError
from em_shared.families import FAMILIES, Covariance, Parameter, family_named

Member = TypeVar("Member", bound=StrEnum)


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
        str | None,
        option(
            "Model",
            "A number, a range 1-6 or a list 2,4. Default: search upward.",
            "G",
            "-g",
            "--components",
        ),
    ] = None
    family: Annotated[
        str | None,
        option("Model", f"One or more of {', '.join(FAMILIES)}. Default: cfust.", "NAME"),
    ] = None
    skew_rank: Annotated[
        int | None,
        option(
            "Model", "Columns of delta, for cfust and cfusn. Default: p.", "Q", "-q", "--skew-rank"
        ),
    ] = None
    covariance: Annotated[
        str, option("Model", f"One or more of {', '.join(Covariance)}. Default: full.", "FORM")
    ] = "full"
    criterion: Annotated[Criterion, option("Model", "Chooses among models. Default: bic.")] = (
        Criterion.BIC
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
        int | None, option("Start", "Iterations for each start. Default: 4 to 60.", "R")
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

    def search(self, data: Data, start: Model | None, usual_g: int | None) -> Search:
        """What was not given comes from the start, the known classes or the example."""
        dataset = data.dataset
        if start is not None and dataset.init_labels is not None:
            raise InputError("--init and --init-labels each give a start. Keep one of them.")
        classes = dataset.init_labels or dataset.labels
        implied = start.mixture.g if start else len(classes.names) if classes else usual_g
        components: tuple[int, ...] = (implied,) if implied else ()
        if self.components is not None:
            components = parse_components(self.components)
        if dataset.labels is not None and len(dataset.labels.names) > min(components):
            raise InputError(
                f"--labels has {len(dataset.labels.names)} classes, "
                f"but -g is {min(components)}. Raise -g."
            )
        usual_family = start.family.name if start else "cfust"
        families = tuple(dict.fromkeys(map(family_named, names(self.family) or [usual_family])))
        covariances = _members(Covariance, "--covariance", self.covariance) or (Covariance.FULL,)
        base = FitOptions(
            g=min(components, default=1),
            # Any family would do, but each candidate is checked against its own.
            family=FAMILIES["cfust"] if len(families) > 1 else families[0],
            q=self.skew_rank,
            fixed=frozenset(_members(Parameter, "--fix", self.fix)),
            nu=self.nu,
            init=start.mixture if start else None,
            init_labels=dataset.init_labels.codes if dataset.init_labels and data.held else None,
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
        return Search(base, components, families, covariances, self.criterion)


def _members(kind: type[Member], flag: str, text: str | None) -> tuple[Member, ...]:
    for name in (wanted := [name.strip().lower() for name in names(text)]):
        if name not in list(kind):
            raise InputError(f"{flag} does not know {name!r}. Choose from: {', '.join(kind)}.")
    return tuple(map(kind, dict.fromkeys(wanted)))
