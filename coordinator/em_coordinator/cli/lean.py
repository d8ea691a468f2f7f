"""A small fit spends most of its time importing. This trims that, for the command alone."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.abc import MetaPathFinder

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


class _WithoutPandas(MetaPathFinder):
    """Arrow imports pandas wherever it finds it, and does as well without."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


@contextmanager
def lean_process(needs_pandas: bool) -> Iterator[None]:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if not needs_pandas:
        sys.meta_path.insert(0, _WithoutPandas())
    try:
        yield
    finally:
        gc.freeze()  # The interpreter then ends without walking every object.
