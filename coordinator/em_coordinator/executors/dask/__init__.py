"""Jobs on Dask's own scheduler. It needs the extra `[dask]`."""

from importlib.util import find_spec

from em_shared.errors import InputError

if find_spec("dask") is None or find_spec("distributed") is None:
    raise InputError("Dask is not installed. Add it with: pip install 'multinode-em[dask]'")

from em_coordinator.executors.dask.collection import select_collection

__all__ = ["select_collection"]
