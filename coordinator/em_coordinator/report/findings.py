"""What was found, in plain words."""

import math

from em_coordinator.results.model_file import Model
from em_shared.families import Skew

_STOPS = {
    "max_iter": "It stopped at the limit of {} without converging.",
    "collapsed": "A component collapsed after {}, so do not rely on it.",
    "interrupted": "It was interrupted after {}.",
}
_FORMS = {"tied": "one Σ for all", "diag": "diagonal Σ", "spherical": "spherical Σ"}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def findings(model: Model) -> list[str]:
    """Sentences on the model and on how its fit ended, as far as its record tells."""
    mixture, record, family = model.mixture, model.fit, model.family
    skew = "symmetric" if family.skew is Skew.NONE else "skewed"
    tails = {None: "tails that may be heavy", math.inf: "normal tails"}.get(
        family.nu, "heavy tails"
    )
    details = [f"{skew}, with {tails}"]
    if family.skew is Skew.FREE:
        details.append(f"q = {mixture.q}")
    if form := _FORMS.get(record.get("covariance", "")):
        details.append(form)
    rows = f", fitted to {counted(record['n_rows'], 'row')}" if "n_rows" in record else ""
    sentences = [
        f"The model has {counted(mixture.g, 'cluster')} of the {family.name} family "
        f"({'; '.join(details)}) in {counted(mixture.p, 'column')}{rows}."
    ]
    if candidates := record.get("candidates"):
        criterion = record["criterion"].upper()
        sentences.append(f"It has the best {criterion} of {len(candidates)} candidates.")
    if record.get("iterations") == 0:
        sentences.append("These are the starting values: no iteration was run.")
    elif "iterations" in record:
        ending = _STOPS.get(record.get("stop_reason", ""), "The fit converged after {}.")
        sentences.append(ending.format(counted(record["iterations"], "iteration")))
    if fixed := record.get("fixed"):
        sentences.append(f"Held fixed: {', '.join(fixed)}.")
    return sentences
