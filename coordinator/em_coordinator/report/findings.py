"""What was found, in plain words."""

import math

from em_coordinator.grouping.tree import Tree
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
    sentences = _of_components(model) if model.tree is None else _of_clusters(model, model.tree)
    return sentences + of_study(model)


def of_study(model: Model) -> list[str]:
    if (study := model.study) is None:
        return []
    own = "weights and shifts" if study.is_shifted else "weights"
    which = "The sample" if len(study.names) == 1 else f"Each of the {len(study.names):,} samples"
    return [f"{which} has its own {own}."]


def _of_components(model: Model) -> list[str]:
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


def _of_clusters(model: Model, tree: Tree) -> list[str]:
    mixture, record = model.mixture, model.record
    count, first = (
        counted(tree.count, "cluster"),
        "first merge across a clear valley in the density",
    )
    if tree.count != tree.suggested:
        sentences = [
            f"The tree is cut into {count}, as asked; its valleys suggest {tree.suggested}."
        ]
    elif tree.count == 1:
        sentences = ["There is one cluster: the density has no clear valley."]
    else:
        sentences = [f"There are {count}: the tree of the components is cut below its {first}."]
    if others := [str(k) for k in tree.alternatives if k != tree.suggested]:
        sentences.append(f"The data also supports a cut into {_listed(others, 'or')}.")
    sentences += tree.reasons
    kind = counted(mixture.g, f"{model.family.name} component")
    details = [model.constraints.form.description, *["a prior"] * bool(record.prior)]
    details += ["a ridge"] * bool(record.ridge) + ["a floor"] * bool(record.floor)
    sentences.append(f"The mixture has {kind}, with {_listed(details, 'and')}.")
    if (candidates := record.candidates) and record.criterion:
        criterion = record.criterion.upper()
        sentences.append(f"It was chosen by {criterion} among {len(candidates)} candidates.")
    return sentences


def _listed(words: list[str], last: str) -> str:
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def far_rows(count: int) -> str:
    rows = counted(count, "row") + (" lies" if count == 1 else " lie")
    return f"{rows} far from every cluster."
