"""Rows that Dask keeps, and the few things asked of Dask. It needs the extra `[dask]`."""

from importlib.util import find_spec

from em_shared.errors import InputError

if find_spec("dask") is None or find_spec("distributed") is None:
    raise InputError(
        "Dask is not installed. Add it with pip install '.[dask]' in a clone of multinode-em."
    )
