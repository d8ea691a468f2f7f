"""The libraries that only some formats need, and pandas, which the command hides until then."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.abc import MetaPathFinder

from em_shared.errors import InputError


class _WithoutPandas(MetaPathFinder):
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


def hide_pandas() -> None:
    """Arrow imports pandas wherever it finds it, which is slow, and does as well without."""
    sys.meta_path.insert(0, _WithoutPandas())


def reveal_pandas() -> None:
    """Arrow may remember that it found none, so give it NumPy's arrays and never pandas' own."""
    sys.meta_path[:] = [each for each in sys.meta_path if not isinstance(each, _WithoutPandas)]


@contextmanager
def importing(extra: str, label: str, kind: str) -> Iterator[None]:
    """For the imports of the reader of a file that is of this kind."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise InputError(
            f"{label} is {kind}, and reading it needs {error.name}, which is not installed. "
            f"Add it with pip install '.[{extra}]' in a clone of multinode-em."
        ) from error
