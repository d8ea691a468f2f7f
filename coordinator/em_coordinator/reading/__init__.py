"""From files, arrays and Dask collections to a Dataset. docs/input.md gives the rules.

`request` is the way in for files, and `arrays` for a caller's own rows. A file passes through:

    files           names → open files
    reader          an open file → a FileTable, by one of `formats`
    column_choice   which columns to load, by their `names` and `markers`
    collecting      batches of cells → columns of numbers and text
    survey          which of those columns are measurements
    cleaning        columns → usable rows
    assembly        rows and notes → a Dataset

`in_memory`, `on_disk` and `on_dask` each run these stages for one home of the rows.
"""
