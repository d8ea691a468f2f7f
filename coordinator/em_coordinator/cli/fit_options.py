"""The options of `fit`, some of which `cluster` takes too."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from em_coordinator.cli.options import comma_list, option
from em_coordinator.fitting.settings import USUAL_PRIOR, Criterion, Settings, Split, Stop
from em_shared.errors import InputError
from em_shared.families import FAMILIES, Family, Parameter, family_named
from em_shared.forms import FORMS, FULL, forms_named

Member = TypeVar("Member")

_NUMBER = re.compile(r"[-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?")


@dataclass(frozen=True)
class ColumnOptions:
    """What each column is for."""

    columns: Annotated[
        str | None, option("Data", "Default: every numeric column that is a measurement.", "A,B")
    ] = None
    exclude: Annotated[str | None, option("Data", "Columns to leave out.", "A,B")] = None
    weights: Annotated[str | None, option("Data", "Row weights, as repeat counts.", "COL")] = None


@dataclass(frozen=True)
class ClassOptions(ColumnOptions):
    labels: Annotated[
        str | None, option("Data", "Known classes that the fit uses; empty is unknown.", "COL")
    ] = None
    init_labels: Annotated[str | None, option("Start", "Start from this partition.", "COL")] = None


@dataclass(frozen=True)
class ModelOptions:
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
        str | None,
        option(
            "Model",
            "Columns of delta, for cfust and cfusn: a number, a range, a list or auto. Default: p.",
            "Q",
            "-q",
            "--skew-rank",
        ),
    ] = None
    covariance: Annotated[
        str, option("Model", f"One or more of {', '.join(FORMS)}, or all. Default: full.", "FORM")
    ] = "full"
    criterion: Annotated[Criterion, option("Model", "Chooses among models. Default: bic.")] = (
        Criterion.BIC
    )
    prior: Annotated[
        float,
        option(
            "Model",
            "Shrink each sigma towards the pooled one, by so many imaginary rows; p + 2 if none.",
            "[ROWS]",
        ),
    ] = 0.0
    ridge: Annotated[float, option("Model", "Add this to the diagonal of each sigma.", "X")] = 0.0
    nu: Annotated[float | None, option("Model", "Hold nu at this value.", "X", "--nu")] = None
    fix: Annotated[
        str | None, option("Model", "Hold weight, mu, sigma, delta or nu as in --init.", "A,B")
    ] = None
    init: Annotated[Path | None, option("Start", "Start from these parameters.", "MODEL.json")] = (
        None
    )
    starts: Annotated[
        int | None, option("Start", "Starts in the race. Default: 11 to 44, by their cost.", "N")
    ] = None
    burn_in: Annotated[
        int | None, option("Start", "Iterations for each start. Default: 4 to 60.", "R")
    ] = None
    seed: Annotated[int, option("Start", "Fixes all random numbers. Default: 0.", "S")] = 0
    max_iter: Annotated[
        int, option("Stopping", f"0 only evaluates. Default: {Settings.max_iter}.", "N")
    ] = Settings.max_iter
    tol: Annotated[
        float,
        option(
            "Stopping",
            f"In log-likelihood; 0 runs every iteration. Default: {Settings.tol}.",
            "X",
        ),
    ] = Settings.tol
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

    def settings(self, usual_family: Family, usual_g: int | None) -> Settings:
        given = () if self.components is None else parse_counts("-g", self.components)
        ranks, rises = parse_skew_rank(self.skew_rank)
        families = dict.fromkeys(map(family_named, comma_list(self.family)))
        return Settings(
            components=given or ((usual_g,) if usual_g else ()),
            families=tuple(families) or (usual_family,),
            forms=forms_named(comma_list(self.covariance)) or (FULL,),
            criterion=self.criterion,
            skew_ranks=ranks,
            q_rises=rises,
            prior=self.prior,
            ridge=(self.ridge,) if self.ridge else (),
            nu=self.nu,
            fixed=frozenset(_members({str(p): p for p in Parameter}, "--fix", self.fix)),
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


def parse_counts(flag: str, text: str, least: int = 1) -> tuple[int, ...]:
    """A number, a range such as 1-6, or a list of them."""
    found: set[int] = set()
    for item in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,4})\s*(?:[-–:]\s*([0-9]{1,4})\s*)?", item)
        if match is None or not least <= int(match[1]) <= int(match[2] or match[1]):
            raise InputError(
                f"{flag} is {text!r}. Give a number from 1 to 9999, a rising range such as 1-6, "
                "or a list such as 2,4."
            )
        found.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return tuple(sorted(found))


def parse_skew_rank(text: str | None) -> tuple[tuple[int, ...], bool]:
    """The values of q, and whether it rises instead."""
    text = (text or "").strip().lower()
    return () if text in ("", "auto") else parse_counts("-q", text, 0), text == "auto"


def with_prior_rows(arguments: Sequence[str]) -> list[str]:
    """Typer has no option whose value is optional, so a bare --prior is given the usual one."""
    return [
        f"--prior={USUAL_PRIOR}" if own == "--prior" and not _NUMBER.fullmatch(following) else own
        for own, following in zip(arguments, [*arguments[1:], ""], strict=False)
    ]


def _members(kind: Mapping[str, Member], flag: str, text: str | None) -> tuple[Member, ...]:
    for name in (wanted := [name.strip().lower() for name in comma_list(text)]):
        if name not in kind:
            raise InputError(f"{flag} does not know {name!r}. Choose from: {', '.join(kind)}.")
    return tuple(kind[name] for name in dict.fromkeys(wanted))
