"""model.json: strict JSON in which every float round-trips. docs/files.md has its keys."""

import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from em_coordinator.data.dataset import Marker, Markers
from em_coordinator.fitting.settings import Criterion
from em_coordinator.fitting.study import SampleFit, Study
from em_coordinator.grouping.tree import Tree
from em_coordinator.model.model import Model
from em_coordinator.model.record import CandidateRecord, Record, StartRecord
from em_coordinator.reading.options import FIRST_STEPS
from em_shared.arrays import Array, Integers, diagonal_matrices, diagonals, symmetrised
from em_shared.errors import InputError
from em_shared.families import Family, Parameter, Skew, family_named
from em_shared.forms import FORMS
from em_shared.integral import MAX_SKEW_RANK
from em_shared.messages import recovered
from em_shared.mixture import WIDEST_EXPANDED, Mixture, saves_by_diagonal
from em_shared.steps.iterates import StopReason

FORMAT = 2  # the newest; a model has the oldest whose readers understand it
_FORMAT_1_FORMS = "full", "tied", "diag", "spherical"
# Weights and symmetry may be off by as much as a few typed digits explain.
_TYPED = 0.005
_ROUNDING = 1e-9


def to_json(model: Model) -> str:
    is_wide = model.mixture.is_compact and model.mixture.p > WIDEST_EXPANDED
    mixture = model.mixture if is_wide else model.mixture.expanded()
    components = [
        {
            "weight": weight,
            "mu": mu,
            "sigma": sigma,
            "delta": delta,
            "nu": None if nu == math.inf else nu,
        }
        for weight, mu, sigma, delta, nu in zip(*(a.tolist() for a in mixture.arrays), strict=True)
    ]
    has_new_form = str(model.constraints.form) not in _FORMAT_1_FORMS
    has_new_step = any(key not in FIRST_STEPS for key in model.preprocessing or ())
    is_new = is_wide or has_new_form or has_new_step or model.tree or model.study
    document = {
        "format": 2 if is_new else 1,
        "family": model.family.name,
        "columns": model.columns,
        "components": components,
    }
    markers = {
        column: {k: v for k, v in (("name", marker.name), ("chosen_as", marker.chosen_as)) if v}
        for column, marker in model.markers.items()
    }
    optional = {
        "clusters": model.tree and _tree_entries(model.tree, model.component_clusters),
        "samples": model.study and _study_entries(model.study),
        "classes": model.classes,
        "markers": markers,
        "preprocessing": model.preprocessing,
        "fit": record_entries(model.record),
    }
    return _laid_out(document | {key: value for key, value in optional.items() if value}) + "\n"


def read_model(path: str | Path) -> Model:
    try:
        return from_json(Path(path).read_bytes())
    except OSError as error:
        raise InputError(
            f"Cannot read the model {str(path)!r}: {error.strerror}. "
            "Name the model.json that `em-coordinator fit` wrote."
        ) from error
    except InputError as error:
        raise InputError(f"{str(path)!r} is not a usable model. {error}") from error


def from_json(text: str | bytes) -> Model:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"It is not JSON ({error}). Name the model.json that `em-coordinator fit` wrote."
        ) from error
    version = _field(document, "format", int)
    if not 1 <= version <= FORMAT:
        raise InputError(
            f"It has format {version}, and this version reads formats 1 to {FORMAT}. "
            "Upgrade multinode-em to open a newer format."
        )
    family = family_named(_field(document, "family", str))
    columns = _names(document, "columns")
    parts = _field(document, "components", list)
    if not parts:
        raise InputError("'components' is empty. Give at least one.")
    mixture = _mixture(parts, len(columns), family)
    classes = _names(document, "classes") if document.get("classes") is not None else None
    if classes is not None and len(classes) > mixture.g:
        raise InputError("It has more 'classes' than components. Give at most one name for each.")
    extras = [_field(document, key, dict | None, None) for key in ("preprocessing", "fit")]
    record = record_from(extras[1] or {})
    tree = _tree(document["clusters"], mixture.g) if document.get("clusters") else None
    study = _study(document["samples"], mixture) if version > 1 and "samples" in document else None
    markers = _markers(document)
    return Model(family, columns, mixture, extras[0], classes, record, markers, tree, study)


def _study_entries(study: Study) -> dict[str, Any]:
    def entries(fit: SampleFit) -> dict[str, Any]:
        arrays = {"weights": fit.weights, "shift": fit.shift, "departures": fit.departures}
        return {key: array.tolist() for key, array in arrays.items() if array is not None}

    return {
        "align": study.is_shifted,
        "populations": (study.populations + 1).tolist(),
        "each": [
            {"name": name} | (entries(fit) if fit else {})
            for name, fit in zip(study.names, study.fits, strict=True)
        ],
    }


def _study(entries: Any, mixture: Mixture) -> Study:
    g, p, _ = mixture.shape
    try:
        populations, is_shifted = np.array(entries["populations"]) - 1, _FLAG(entries["align"])
        count = len(present := np.unique(populations))
        if populations.shape != (g,) or populations.dtype.kind != "i" or present[-1] != count - 1:
            raise ValueError(populations)
        shapes = {"weights": (g,)} | (
            {"shift": (p,), "departures": (count, p)} if is_shifted else {}
        )
        fits = [
            SampleFit(*(_numbers(each, key, shape, 0) for key, shape in shapes.items()))
            if "weights" in each
            else None
            for each in entries["each"]
        ]
        names = tuple(_TEXT(each["name"]) for each in entries["each"])
        return Study(names, tuple(fits), np.unique(populations, return_inverse=True)[1], is_shifted)
    except (InputError, KeyError, TypeError, ValueError):
        raise InputError(
            f"'samples' does not suit its {g} components. Take that key out, or fit again."
        ) from None


def _tree_entries(tree: Tree, clusters: Integers) -> dict[str, Any]:
    return {
        "count": tree.count,
        "suggested": tree.suggested,
        "of_components": (clusters + 1).tolist(),  # for other programs; it follows from the rest
        "tree": [
            [int(a), int(b), height, int(size)] for a, b, height, size in tree.linkage.tolist()
        ],
        "reasons": tree.reasons,
    }


def _tree(entries: Any, g: int) -> Tree:
    count, suggested = (_field(entries, key, int) for key in ("count", "suggested"))
    try:
        linkage = np.array(_field(entries, "tree", list), np.float64).reshape(g - 1, 4)
    except (ValueError, TypeError, OverflowError):
        linkage = np.full((g, 4), np.nan)
    nodes, heights = linkage[:, :2], linkage[:, 2]
    if not (
        np.array_equal(np.sort(nodes.ravel()), np.arange(2 * g - 2))
        and (nodes < g + np.arange(g - 1)[:, None]).all()
        and ((heights > 0) & (heights < 1e300)).all()
        and np.isfinite(linkage).all()
        and 1 <= min(count, suggested) <= max(count, suggested) <= g
    ):
        raise InputError(
            f"'clusters' is no tree over its {g} components. Take that key out, or cluster again."
        )
    return Tree(linkage, count, suggested, tuple(map(str, _field(entries, "reasons", list, []))))


def _markers(document: Any) -> Markers:
    return {
        column: Marker(_field(each, "name", str, ""), _field(each, "chosen_as", str, ""))
        for column, each in (_field(document, "markers", dict | None, None) or {}).items()
    }


def _mixture(parts: list[Any], p: int, family: Family) -> Mixture:
    first_row = (_field(parts[0], "delta", list) or [[]])[0]
    q = family.skew_rank(p, len(first_row) if isinstance(first_row, list) else 1)
    if q > MAX_SKEW_RANK:
        raise InputError(f"delta has {q} columns. Use at most {MAX_SKEW_RANK}.")
    is_compact = p > WIDEST_EXPANDED and saves_by_diagonal(p, q) and _is_flat(parts[0], "sigma")
    shapes = {"weight": (), "mu": (p,), "sigma": (p,) if is_compact else (p, p), "delta": (p, q)}
    weights, mu, sigma, delta = (
        np.array([_numbers(part, key, shape, k + 1) for k, part in enumerate(parts)])
        for key, shape in shapes.items()
    )
    nu = np.array([_nu(part, family, k + 1) for k, part in enumerate(parts)])
    if weights.min() <= 0 or abs(weights.sum() - 1) > _TYPED:
        raise InputError(
            f"The weights are {weights.tolist()}. Make them positive, with a sum of 1."
        )
    if abs(weights.sum() - 1) > _ROUNDING:
        weights /= weights.sum()
    if family.skew is Skew.DIAGONAL and (delta != diagonal_matrices(diagonals(delta))).any():
        raise InputError(f"{family.name} needs a diagonal delta. Name the family cfust or cfusn.")
    mixture = Mixture(
        weights, mu, sigma if is_compact else symmetrised(sigma), delta, nu
    ).compacted()
    for k in range(mixture.g):
        spread = np.sqrt(np.abs(mixture.sigma_diagonal[k]))
        is_symmetric = (
            is_compact or (np.abs(sigma[k] - sigma[k].T) <= _TYPED * np.outer(spread, spread)).all()
        )
        if not (is_symmetric and mixture.select(slice(k, k + 1)).is_definite):
            raise InputError(
                f"The sigma of component {k + 1} is not symmetric and positive definite. "
                "Correct it, or fit the model again."
            )
    return mixture


def _is_flat(part: Any, key: str) -> bool:
    return not any(isinstance(each, list) for each in _field(part, key, list))


def _field(document: Any, key: str, kind: Any, *default: Any) -> Any:
    if not isinstance(document, dict) or not (default or key in document):
        raise InputError(f"The key {key!r} is missing. Compare it with the model.json of any fit.")
    value = document.get(key, *default)
    if isinstance(value, bool) or not isinstance(value, kind):
        raise InputError(
            f"{key!r} is of the wrong type. Compare it with the model.json of any fit."
        )
    return value


def _names(document: Any, key: str) -> tuple[str, ...]:
    names = _field(document, key, list)
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise InputError(f"{key!r} must list distinct names. Correct it.")
    return tuple(names)


def _numbers(part: Any, key: str, shape: tuple[int, ...], number: int) -> Array:
    value = _field(part, key, list | int | float)
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "if" or array.shape != shape or not (np.abs(array) < 1e300).all():
        wanted = (
            " × ".join(map(str, shape)) + " finite numbers, below 1e300"
            if shape
            else "one finite number"
        )
        raise InputError(
            f"The {key} of component {number} does not fit the model's columns and family. "
            f"Give {wanted}."
        )
    return array.astype(np.float64)


def _nu(part: Any, family: Family, number: int) -> float:
    value = _field(part, "nu", int | float | None)
    nu = math.inf if value is None or value > 1e300 else float(value)
    if not nu >= 1e-3 or family.nu not in (None, nu):
        wanted = {None: "at least 0.001, or null", math.inf: "null"}.get(family.nu, family.nu)
        raise InputError(
            f"The nu of component {number} is {value}. For {family.name}, give {wanted}."
        )
    return nu


def _laid_out(value: Any, indent: str = "") -> str:
    """Indented JSON that keeps each list of plain values on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items = [f"{inner}{json.dumps(key)}: {_laid_out(v, inner)}" for key, v in value.items()]
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, list | tuple) and any(
        isinstance(v, dict | list | tuple) and v for v in value
    ):
        return "[\n" + ",\n".join(inner + _laid_out(v, inner) for v in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


# The "fit" entry: the typed record, under its stored names.


class _Stored(NamedTuple):
    """How one value of the record is stored. `read` raises if the file holds something else."""

    attribute: str
    read: Callable[[Any], Any]
    write: Callable[[Any], Any] = lambda value: value
    is_optional: bool = False  # it is left out where it is None


def _of_type(*kinds: type) -> Callable[[Any], Any]:
    def read(value: Any) -> Any:
        if type(value) not in kinds:
            raise TypeError(value)
        return value

    return read


_WHOLE, _TEXT, _FLAG = _of_type(int), _of_type(str), _of_type(bool)
_NUMBER, _FIGURE = _of_type(int, float), _of_type(int, float, NoneType)


def _each(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda values: tuple(map(read, _of_type(list)(values)))


def _message(value: Any) -> str:
    return recovered(_TEXT(value))


def _seconds(value: Any) -> dict[str, float]:
    return {stage: _NUMBER(each) for stage, each in _of_type(dict)(value).items()}


def _worker(value: Any) -> Any:
    _TEXT(value["address"]), _NUMBER(value["seconds"])
    return value


def _entries(value: object, table: Mapping[str, _Stored]) -> dict[str, Any]:
    return {
        key: None if (part := getattr(value, entry.attribute)) is None else entry.write(part)
        for key, entry in table.items()
        if not entry.is_optional or getattr(value, entry.attribute) is not None
    }


def _list_of(attribute: str, kind: type, table: Mapping[str, _Stored]) -> _Stored:
    def read(item: Any) -> object:
        if any(key not in item and not entry.is_optional for key, entry in table.items()):
            raise KeyError(item)
        return kind(**{table[key].attribute: table[key].read(item[key]) for key in item})

    return _Stored(attribute, _each(read), lambda items: [_entries(item, table) for item in items])


# The keys of "fit", in their order in the file. They never change.
_START = {
    "log_likelihood": _Stored("log_likelihood", _FIGURE),
    "failure": _Stored("failure", _TEXT),
    "won": _Stored("won", _FLAG),
}
_CANDIDATE = {
    "name": _Stored("name", _TEXT),
    "g": _Stored("g", _WHOLE),
    "family": _Stored("family", _TEXT),
    "covariance": _Stored("form", FORMS.__getitem__, str),
    "log_likelihood": _Stored("log_likelihood", _FIGURE),
    "n_parameters": _Stored("n_parameters", _FIGURE),
    "bic": _Stored("bic", _FIGURE),
    "icl": _Stored("icl", _FIGURE),
    "aic": _Stored("aic", _FIGURE),
    "converged": _Stored("converged", _of_type(bool, NoneType)),
    "chosen": _Stored("chosen", _FLAG),
    "failure": _Stored("failure", _message),
    "q": _Stored("searched_q", _WHOLE, is_optional=True),
}
_RECORD = {
    "log_likelihood": _Stored("log_likelihood", _NUMBER),
    "log_likelihood_error": _Stored("log_likelihood_error", _NUMBER),
    "n_rows": _Stored("n_rows", _NUMBER),
    "total_weight": _Stored("total_weight", _NUMBER),
    "n_parameters": _Stored("n_parameters", _NUMBER),
    "aic": _Stored("aic", _NUMBER),
    "bic": _Stored("bic", _NUMBER),
    "icl": _Stored("icl", _NUMBER),
    "covariance": _Stored("form", FORMS.__getitem__, str),
    "fixed": _Stored("fixed", _each(Parameter)),
    "prior": _Stored("prior", _NUMBER),
    "ridge": _Stored("ridge", _each(_NUMBER)),
    "floor": _Stored("floor", _each(_NUMBER)),
    "converged": _Stored("converged", _FLAG),
    "stop_reason": _Stored("stop_reason", StopReason),
    "iterations": _Stored("iterations", _WHOLE),
    "e_steps": _Stored("e_steps", _WHOLE),
    "trace": _Stored("trace", _each(_NUMBER)),
    "trace_error": _Stored("trace_error", _NUMBER),
    "race": _list_of("race", StartRecord, _START),
    "seconds": _Stored("seconds", _seconds, dict),
    "workers": _Stored("workers", _each(_worker)),
    "warnings": _Stored("warnings", _each(_message)),
    "criterion": _Stored("criterion", Criterion),
    "candidates": _list_of("candidates", CandidateRecord, _CANDIDATE),
}


def candidate_entries(candidate: CandidateRecord) -> dict[str, Any]:
    """As model.json, candidates.csv and the estimator name them."""
    return _entries(candidate, _CANDIDATE)


def record_entries(record: Record) -> dict[str, Any]:
    # An interrupted fit has no ICL, and says so.
    nulls = set() if record.stop_reason is not StopReason.INTERRUPTED else {"icl"}
    known = _entries(record, _RECORD)
    wanted = nulls | record.unread.keys()
    return {k: v for k, v in known.items() if v is not None or k in wanted} | dict(record.unread)


def record_from(entries: Mapping[str, Any]) -> Record:
    """Nothing is refused or lost: an entry that is not understood is only not used."""
    values, unread = {}, {}
    for key, value in entries.items():
        try:
            values[_RECORD[key].attribute] = _RECORD[key].read(value)
        except (KeyError, TypeError, ValueError):
            unread[key] = value
    return Record(**values, unread=unread)
