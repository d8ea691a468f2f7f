"""What was found, in plain words."""

import math

from em_coordinator.model.model import Model
from em_shared.families import Skew
from em_shared.messages import counted

_STOPS = {
    "max_iter": "It stopped at the limit of {} without converging.",
    "collapsed": "A component collapsed after {}, so do not rely on it.",
    "interrupted": "It was interrupted after {}.",
}


def findings(model: Model) -> list[str]:
    """Sentences on the model and on how its fit ended, as far as its record tells."""
    mixture, record, family = model.mixture, model.record, model.family
    skew = "symmetric" if family.skew is Skew.NONE else "skewed"
    tails = {None: "tails that may be heavy", math.inf: "normal tails"}.get(
        family.nu, "heavy tails"
    )
    details = [f"{skew}, with {tails}"]
    if family.skew is Skew.FREE:
        details.append(f"q = {mixture.q}")
    if not (form := model.constraints.form).is_free:
        details.append(form.description)
    rows = f", fitted to {counted(record.n_rows, 'row')}" if record.n_rows is not None else ""
    sentences = [
        f"The model has {counted(mixture.g, 'cluster')} of the {family.name} family "
        f"({'; '.join(details)}) in {counted(mixture.p, 'column')}{rows}."
    ]
    if (candidates := record.candidates) and record.criterion:
        criterion = record.criterion.upper()
        sentences.append(f"It has the best {criterion} of {len(candidates)} candidates.")
    if record.iterations == 0:
        sentences.append("These are the starting values: no iteration was run.")
    elif record.iterations is not None:
        ending = _STOPS.get(record.stop_reason or "", "The fit converged after {}.")
        sentences.append(ending.format(counted(record.iterations, "iteration")))
    if fixed := record.fixed:
        sentences.append(f"Held fixed: {', '.join(fixed)}.")
    return sentences
