"""Mixtures of skewed, heavy-tailed distributions. docs/python.md is the guide and reference.

Each name loads on first use, so that importing the package is quick and `cfust` does not wait for
scikit-learn.
"""

import importlib
import logging
from typing import TYPE_CHECKING

from em_shared.errors import EmError, InputError, NoFitError, UnavailableError

if TYPE_CHECKING:
    from sklearn.exceptions import ConvergenceWarning

    from multinode_em import plots
    from multinode_em._clustering import MixtureClustering
    from multinode_em._distribution import cfust
    from multinode_em._errors import FitWarning, FlatDataWarning
    from multinode_em._estimator import FiniteMixture
    from multinode_em._table import Table, read_example, read_table
    from multinode_em._uncertainty import compare

    __version__: str

__all__ = [
    "ConvergenceWarning",
    "EmError",
    "FiniteMixture",
    "FitWarning",
    "FlatDataWarning",
    "InputError",
    "MixtureClustering",
    "NoFitError",
    "Table",
    "UnavailableError",
    "cfust",
    "compare",
    "plots",
    "read_example",
    "read_table",
]

_HOMES = {
    "ConvergenceWarning": "sklearn.exceptions",
    "FiniteMixture": "multinode_em._estimator",
    "FitWarning": "multinode_em._errors",
    "FlatDataWarning": "multinode_em._errors",
    "MixtureClustering": "multinode_em._clustering",
    "Table": "multinode_em._table",
    "cfust": "multinode_em._distribution",
    "compare": "multinode_em._uncertainty",
    "read_example": "multinode_em._table",
    "read_table": "multinode_em._table",
}

# Without any handler, `logging` prints warnings by itself.
for _package in "em_shared", "em_coordinator":
    logging.getLogger(_package).addHandler(logging.NullHandler())

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name == "plots":
            return importlib.import_module("multinode_em.plots")
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("multinode-em")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
