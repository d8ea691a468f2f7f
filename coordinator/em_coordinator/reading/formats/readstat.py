"""The files of SPSS, Stata and SAS, through ReadStat. It turns their missing codes into holes."""

import re
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyreadstat

from em_coordinator.reading.files import Source, damaged, stem_of
from em_coordinator.reading.formats.foreign import Format
from em_coordinator.reading.formats.recognition import DTA, POR, SAS7BDAT, SAV, XPORT
from em_coordinator.reading.formats.unpacking import plain_path
from em_coordinator.reading.formats.variables import (
    TEXT,
    TIMES,
    Calendar,
    Cells,
    Labels,
    Variable,
    table_of,
)
from em_coordinator.reading.limits import check_width
from em_coordinator.reading.options import ReadOptions
from em_coordinator.reading.table import FileTable, row_runs
from em_shared.errors import InputError
from em_shared.messages import Message

# In most of these formats each call walks past all earlier rows, so it fetches several batches.
_BATCHES_IN_A_CALL = 4
_XPORT_RECORD_BYTES = 80
_TYPES = {"string": pa.string(), "float": pa.float32()}

# Only its display format marks a number as a date, and pyreadstat knows only the commonest.
# With None it is a time or a period that keeps its stored number.
_Dates = dict[str, Calendar | None]
_WIDTH = r"\d*(\.\d*)?"
_SPSS_DATES: _Dates = {
    rf"([AEJS]?DATE|MOYR|QYR|WKYR){_WIDTH}": Calendar("1582-10-14", per=86_400),
    rf"(DATETIME|YMDHMS){_WIDTH}": Calendar("1582-10-14T00:00:00.000", 1000),
    rf"([DM]?TIME|WKDAY|MONTH){_WIDTH}": None,
}
_STATA_DATES: _Dates = {
    r"%-?t?d.*": Calendar("1960-01-01"),
    r"%-?tc.*": Calendar("1960-01-01T00:00:00.000"),
    r"%-?tm.*": Calendar("1960-01"),
    r"%-?tq.*": Calendar("1960-01", 3),
    r"%-?th.*": Calendar("1960-01", 6),
    r"%-?t.*": None,
}
_SAS_DATES: _Dates = {
    r"(?i)(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT"
    rf"|(B|E|IS)8601(D[NTXZ]|LX)){_WIDTH}": Calendar("1960-01-01T00:00:00.000", 1000),
    r"(?i)(DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MON(YY|NAME|TH)|QTRR?"
    r"|YEAR|DOWNAME|JUL(DAY|IAN)|(WEEK|WORD)DAT[EX]|WEEK(DAY|[UVW])|(NLDATE|EURDF)[A-Z]*"
    rf"|(B|E|IS)8601DA){_WIDTH}": Calendar("1960-01-01"),
    rf"(?i)(TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM[A-Z]*|(B|E|IS)8601(T[MXZ]|LZ)){_WIDTH}": None,
}


@dataclass(frozen=True)
class _Program:
    read: Callable[..., Any]
    dates: _Dates


_PROGRAMS = {
    SAV: _Program(pyreadstat.read_sav, _SPSS_DATES),
    POR: _Program(pyreadstat.read_por, _SPSS_DATES),
    DTA: _Program(pyreadstat.read_dta, _STATA_DATES),
    SAS7BDAT: _Program(pyreadstat.read_sas7bdat, _SAS_DATES),
    XPORT: _Program(pyreadstat.read_xport, _SAS_DATES),
}


def open_readstat(kind: Format, source: Source, options: ReadOptions) -> FileTable:
    program, path = _PROGRAMS[kind], plain_path(source)
    if _is_cut_short(kind, path):
        raise damaged(source.label, "its end is missing")
    if kind is SAV and _crashes(path, path.stat().st_mtime_ns):
        raise damaged(source.label, "its list of variables and labels is broken")
    # Lists need no pandas. A portable file brings its own table of characters.
    call = partial(program.read, path, output_format="dict", disable_datetime_conversion=True)
    call = call if kind is POR else partial(call, encoding=options.encoding)

    def read(**part: Any) -> Any:
        with _readstat_errors(source.label):
            return call(**part)

    _, about = read(metadataonly=True, **({"user_missing": True} if kind is SAV else {}))
    names, types = about.column_names, about.readstat_variable_types
    if not names or None in names:
        raise damaged(source.label, "its variables have no names")
    check_width(len(names), source.label)
    label_sets = _catalog(source, options) if program.dates is _SAS_DATES else about.value_labels
    variables, calendars = [], {}
    for name in names:
        labels = _of_values(
            label_sets.get(about.variable_to_label.get(name), {}),
            types[name] == "string",
            about.missing_ranges.get(name, []),
        )
        shown = about.original_variable_types[name] or ""
        dates = [each for pattern, each in program.dates.items() if re.fullmatch(pattern, shown)]
        if types[name] == "string":
            variables.append(Variable(name, TEXT, labels))
        elif dates and not labels:
            variables.append(Variable(name, TIMES))
            calendars[name] = dates[0]
        else:
            variables.append(Variable(name, None, labels))

    def column(name: str, values: list[Any]) -> pa.Array:
        cells = pa.array(values, _TYPES.get(types[name], pa.float64()))
        return calendar.texts(cells) if (calendar := calendars.get(name)) else cells

    def runs(positions: Sequence[int], rows: range) -> Iterator[tuple[range, Cells]]:
        chosen = [names[j] for j in positions]
        for run in row_runs(rows, max(1, len(chosen) // _BATCHES_IN_A_CALL)):
            lists, _ = read(usecols=chosen, row_offset=run.start, row_limit=len(run))
            if any(len(lists.get(name, ())) != len(run) for name in chosen):
                raise damaged(source.label, f"it should hold {n_rows:,} rows")
            yield run, {j: column(names[j], lists.pop(names[j])) for j in positions}

    n_rows = about.number_rows or read(usecols=names[:1])[1].number_rows
    return table_of(variables, n_rows, runs, options)


def _is_cut_short(kind: Format, path: Path) -> bool:
    """ReadStat would not notice that a transport file has lost rows, or Stata's its labels."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(11) != b"<stata_dta>":
            return kind is XPORT and size % _XPORT_RECORD_BYTES > 0
        file.seek(max(0, size - 64))
        return b"</stata_dta>" not in file.read()


@lru_cache
def _crashes(path: Path, changed_ns: int) -> bool:
    """Value labels that fit no variable of a .sav file end pyreadstat's process, so another tries.

    The answer is kept until the file changes, as one fit may open it many times.
    """
    code = (
        "import sys, pyreadstat\n"
        "pyreadstat.read_sav(sys.argv[1], metadataonly=True, output_format='dict')"
    )
    done = subprocess.run([sys.executable, "-P", "-c", code, path], capture_output=True)
    return done.returncode not in (0, 1)  # 1 is an exception, which is reported in its own words


def _of_values(labels: Labels, is_text: bool, missing: Sequence[dict[str, Any]]) -> Labels:
    """Without the labels of missing codes, which a measurement may have too.

    Among numbers, a code that is text is one of Stata's .a to .z, or the like in SAS.
    """
    return {
        code: label
        for code, label in labels.items()
        if label and isinstance(code, str) == is_text and code == code
        if not any(each["lo"] <= code <= each["hi"] for each in missing)
    }


def _catalog(source: Source, options: ReadOptions) -> dict[str, Labels]:
    """SAS keeps labels in a file of their own, by the name of their format."""
    folder = Path(source.stored.name).parent
    for stem in stem_of(source.name), "formats":
        if (path := folder / f"{stem}.sas7bcat").is_file():
            with _readstat_errors(f"{path.name!r}, the catalog beside {source.label}"):
                _, about = pyreadstat.read_sas7bcat(
                    path, encoding=options.encoding, output_format="dict"
                )
            return dict(about.value_labels)
    return {}


@contextmanager
def _readstat_errors(label: str) -> Iterator[None]:
    try:
        yield
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, TypeError, ValueError) as error:
        if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
            text = (
                "Cannot decode the text in {}. Give the right {encoding}, such as utf-8, cp1252 or "
                "latin1. If none serves, the file is damaged: copy or export it again."
            )
            raise InputError(Message(text, label)) from error
        raise damaged(label, error) from error
