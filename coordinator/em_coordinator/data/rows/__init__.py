"""The rows of a fit, wherever they are: in memory, on disk, or on Dask's workers."""

from em_coordinator.data.rows.base import DeferredBlock, Facts, Pick, Rows, gather, joined
from em_coordinator.data.rows.held import HeldRows, as_rows

__all__ = ["DeferredBlock", "Facts", "HeldRows", "Pick", "Rows", "as_rows", "gather", "joined"]
