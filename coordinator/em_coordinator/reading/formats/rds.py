"""R's .rds files that hold a data frame or a matrix. They are parsed, and nothing is evaluated."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from rdata.parser import (
    DEFAULT_ALTREP_MAP,
    CharFlags,
    RObject,
    RObjectInfo,
    RObjectType,
    parse_data,
)

from em_coordinator.reading.files import Source, damaged
from em_coordinator.reading.formats.unpacking import plain_path
from em_coordinator.reading.formats.variables import (
    TEXT,
    TIMES,
    Calendar,
    Cells,
    Variable,
    spelt,
    table_of,
)
from em_coordinator.reading.limits import check_memory, check_width, free_bytes
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.table import FileTable, row_runs
from em_coordinator.reading.text.columns import STORED_INDEX
from em_coordinator.reading.text.encoding import find_encoding, lenient_text
from em_shared.errors import InputError
from em_shared.messages import quoted

# The bytes, the parser's copy of them, and the vectors in both byte orders.
_MEMORY_PER_BYTE = 4
_VECTORS = RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR
_CALENDARS = {"Date": Calendar("1970-01-01"), "POSIXct": Calendar("1970-01-01T00:00:00.000", 1000)}
_TIMES = {"difftime", "ITime", "times", "yearmon", "yearqtr", "Duration", "Period", "Interval"}
# Old files name no encoding. In the C locale R names ASCII, and passes other bytes through.
_UNTOLD = "", "ANSI_X3.4-1968", "US-ASCII", "unknown"
_KINDS = {RObjectType.VEC: "a list", RObjectType.CLO: "a function", RObjectType.NILVALUE: "NULL"}
_REMEDY = "Save a data frame or a matrix, as with saveRDS(as.data.frame(x), file) in R."

_Column = tuple[Variable, Callable[[], pa.Array]]  # its cells are decoded only if they are wanted


def open_rds(source: Source, options: ReadOptions) -> FileTable:
    path = plain_path(source)
    check_memory(_MEMORY_PER_BYTE * path.stat().st_size, free_bytes(), source.label)
    given = options.encoding and find_encoding(source, options.encoding)[0]
    with _parser_errors(source.label), warnings.catch_warnings(action="ignore"):
        parsed = parse_data(path.read_bytes(), altrep_constructor_dict=_COMPACT, extension=".rds")
        table = _Value(parsed.object, given or parsed.extra.encoding or "")
        if not (table.is_frame or (table.is_vector and len(table.shape) == 2)):
            raise InputError(f"{source.label} holds {table.kind}, which is no table. {_REMEDY}")
        check_width(table.shape[1], source.label)
        n_rows, columns = table.shape[0], [*_columns(table, ""), *_row_names(table)]

    @cache
    def cells(j: int) -> pa.Array:
        with _parser_errors(source.label):
            found = columns[j][1]()
        if len(found) != n_rows:
            raise damaged(source.label, f"a column has {len(found):,} of its {n_rows:,} rows")
        return found

    def runs(positions: Sequence[int], rows: range) -> Iterator[tuple[range, Cells]]:
        for run in row_runs(rows, len(positions)):
            yield run, {j: cells(j)[run.start : run.stop] for j in positions}

    return table_of([variable for variable, _ in columns], n_rows, runs, options)


class _Value:
    """An object of R, with its attributes by name."""

    def __init__(self, parsed: RObject, encoding: str) -> None:
        parsed = parsed.referenced_object or parsed
        self.type, self._content, self._encoding = parsed.info.type, parsed.value, encoding
        self._attributes: dict[bytes, RObject] = {}
        pair = parsed.attributes
        while pair is not None and pair.tag is not None:
            symbol = pair.tag.referenced_object or pair.tag
            self._attributes[symbol.value.value], pair = pair.value

    def attribute(self, name: str) -> "_Value | None":
        found = self._attributes.get(name.encode())
        return None if found is None else _Value(found, self._encoding)

    def listed(self, name: str) -> list[Any]:
        """The cells of an attribute, or none."""
        found = self.attribute(name)
        return found.cells().to_pylist() if found and found.is_vector else []

    @property
    def is_vector(self) -> bool:
        return self.type in _VECTORS

    @property
    def is_frame(self) -> bool:
        return self.type is RObjectType.VEC and "data.frame" in self.listed("class")

    @property
    def shape(self) -> list[int]:
        if not self.is_frame:
            return self.listed("dim") or [len(self._content)]
        names = self.attribute("row.names")
        rows = names._content if names else []
        # Plain row numbers are stored as NA and their count, with either sign.
        is_count = len(rows) == 2 and rows[0] is np.ma.masked
        return [abs(int(rows[1])) if is_count else len(rows), len(self._content)]

    @property
    def kind(self) -> str:
        if classes := self.listed("class"):
            return f"an object of class {quoted(str(classes[0]))}"
        if self.is_vector:
            return "a vector" if len(self.shape) == 1 else f"an array of {len(self.shape)} axes"
        return _KINDS.get(self.type, f"an object of type {self.type.name.lower()}")

    def members(self) -> list["_Value"]:
        return [_Value(each, self._encoding) for each in self._content]

    def dimnames(self, axis: int) -> "_Value | None":
        names = self.attribute("dimnames")
        return found if names and (found := names.members()[axis]).is_vector else None

    def cells(self, part: slice = slice(None)) -> pa.Array:
        """Of a vector. NA of any type is null."""
        content = self._content[part]
        if isinstance(content, list):
            return pa.array([*map(self._text, content)], pa.string())
        values, holes = np.ma.getdata(content), np.ma.getmaskarray(content)
        if self.type is RObjectType.LGL:
            values = values.astype(np.int8)
        elif self.type is RObjectType.REAL and "integer64" in self.listed("class"):
            values = values.view(np.int64)
            holes = values == np.iinfo(np.int64).min
        elif values.dtype == np.float64:
            holes = np.isnan(values)
        cells = pa.array(values, mask=holes)
        return spelt(cells) if self.type is RObjectType.STR else cells

    def _text(self, cell: RObject) -> str | None:
        if cell.value is None:
            return None
        if cell.info.gp & CharFlags.LATIN1:
            return str(cell.value, "cp1252", "replace")
        if cell.info.gp & CharFlags.UTF8 or self._encoding in _UNTOLD:
            return lenient_text(cell.value)
        return str(cell.value, self._encoding, "replace")


def _columns(value: _Value, name: str) -> Iterator[_Column]:
    """A matrix or a data frame within a data frame gives columns such as `scores.PC1`."""

    def names(own: list[Any]) -> list[str]:
        own = [each or "" for each in own or [""] * value.shape[1]]
        if not name:
            return own
        return [name] if len(own) == 1 else [f"{name}.{each or j}" for j, each in enumerate(own, 1)]

    if value.is_frame:
        for member, own in zip(value.members(), names(value.listed("names")), strict=True):
            yield from _columns(member, own)
    elif not value.is_vector or len(value.shape) > 2:
        yield Variable(name, value.kind), partial(_refuse, name, value.kind)
    elif len(value.shape) == 1:
        yield _column(value, name, value.cells)
    else:
        n, heads = value.shape[0], value.dimnames(1)
        check_width(value.shape[1], f"the matrix {quoted(name)}")
        for j, own in enumerate(names(heads.cells().to_pylist() if heads else [])):
            yield _column(value, own, partial(value.cells, slice(j * n, (j + 1) * n)))


def _column(value: _Value, name: str, cells: Callable[[], pa.Array]) -> _Column:
    classes = value.listed("class")
    if "factor" in classes:
        # Its codes are only places among the levels, so the levels are its cells.
        levels = pa.array(value.listed("levels"), pa.string())
        return Variable(name, "a factor"), lambda: levels.take(pc.subtract(cells(), 1))
    if calendar := next((_CALENDARS[each] for each in classes if each in _CALENDARS), None):
        return Variable(name, TIMES), lambda: calendar.texts(cells())
    if _TIMES.intersection(classes):
        return Variable(name, TIMES), cells
    if value.type is RObjectType.LGL:
        return Variable(name, "logical", {1: "TRUE", 0: "FALSE"}), cells
    labels = {}
    if (codes := value.attribute("labels")) and codes.is_vector:
        valid = _without_missing_codes(codes.cells(), value).to_pylist()
        pairs = zip(valid, codes.listed("names"), strict=False)
        labels = {code: label for code, label in pairs if code is not None and label}
    aside = TEXT if value.type is RObjectType.STR else None
    return Variable(name, aside, labels), lambda: _without_missing_codes(cells(), value)


def _without_missing_codes(cells: pa.Array, value: _Value) -> pa.Array:
    """haven keeps those of SPSS as values, and lists them in attributes."""
    ranges = [(code, code) for code in value.listed("na_values")]
    for low, high in filter(None, [*ranges, value.listed("na_range")]):
        within = pc.and_(pc.greater_equal(cells, low), pc.less_equal(cells, high))
        cells = pc.if_else(within, None, cells)
    return cells


def _row_names(table: _Value) -> Iterator[_Column]:
    names = table.attribute("row.names") if table.is_frame else table.dimnames(0)
    if names and names.type is RObjectType.STR:
        yield Variable("row_names", STORED_INDEX), names.cells


def _refuse(name: str, kind: str) -> pa.Array:
    raise InputError(
        f"Column {quoted(name)} is {kind}, which holds neither numbers nor text. "
        "Choose another column."
    )


def _whole_sequence(state: RObject) -> tuple[RObjectInfo, Any]:
    """rdata's own loses the last two of a falling sequence such as 10:1."""
    n, start, step = map(int, state.value)
    check_memory(8 * n, free_bytes(), f"a sequence of {n:,} numbers")
    return replace(state.info, type=RObjectType.INT), start + step * np.arange(n)


def _numbers_as_text(state: RObject) -> tuple[RObjectInfo, Any]:
    """What as.character leaves undone. rdata's own cannot spell NA."""
    info, numbers = DEFAULT_ALTREP_MAP[b"wrap_real"](state)
    return replace(info, type=RObjectType.STR), numbers


# How to expand the vectors that R stores in a compact form (ALTREP).
_COMPACT = {
    **DEFAULT_ALTREP_MAP,
    b"compact_intseq": _whole_sequence,
    b"deferred_string": _numbers_as_text,
    b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
}


@contextmanager
def _parser_errors(label: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (NotImplementedError, KeyError, RecursionError) as error:
        raise InputError(
            f"{label} is damaged, or holds a kind of R object that is not read "
            f"({str(error)[:200]!r}). {_REMEDY} Its columns must be plain vectors."
        ) from error
    except Exception as error:  # The parser checks little, so damage shows as any kind of error.
        raise damaged(label, error) from error
