"""From files, arrays and Dask collections to a Dataset. docs/input.md gives the rules."""
