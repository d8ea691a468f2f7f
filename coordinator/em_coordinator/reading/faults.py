"""When one of several files is refused, look into all, so that they can be mended together."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from em_coordinator.reading.column_choice import ColumnChoice, choose_columns
from em_coordinator.reading.files import File, open_source
from em_coordinator.reading.limits import TooLargeError
from em_coordinator.reading.reader import Reader
from em_coordinator.reading.samples import SampleTable
from em_coordinator.reading.table import Column, Wanted
from em_shared.errors import InputError
from em_shared.messages import Message, joined


@contextmanager
def naming_all_faults(reader: Reader, files: Sequence[File]) -> Iterator[None]:
    """A file that the table of samples lacks is refused at once, before any is read."""
    unlisted = _unlisted(reader, files)
    try:
        if unlisted:
            raise InputError(next(iter(unlisted.values())))
        yield
    except InputError as error:
        if len(files) < 2 or isinstance(error, TooLargeError):
            raise
        unusable, is_first_odd = _unusable(reader, files)
        faults = [*unusable.values(), *unlisted.values()]
        # A sound file that was held against an odd first one is not at fault.
        is_new = error.message not in faults and not is_first_odd
        if is_new and not any(files[i].label in error.message for i in unusable):
            faults.insert(0, error.message)
            unusable[-1] = error.message
        if len(faults := [*dict.fromkeys(faults)]) < 2:
            raise InputError(next(iter(faults), error.message)) from error
        text = "{:,} of the {:,} files cannot be used.\n{}"
        count = len(unusable.keys() | unlisted.keys())
        raise InputError(Message(text, count, len(files), joined("\n", faults))) from error


def _unlisted(reader: Reader, files: Sequence[File]) -> dict[int, str]:
    """The faults, by the number of the file. Samples in a column are known only once read."""
    options = reader.options
    if options.samples is None or options.sample_column or options.usual_sample_column:
        return {}
    table = SampleTable.read(options.samples, [*dict.fromkeys(file.sample for file in files)])
    return {i: fault for i, file in enumerate(files) if (fault := table.fault(file.sample))}


def _unusable(reader: Reader, files: Sequence[File]) -> tuple[dict[int, str], bool]:
    """Each is held against the columns that most have. Also whether the first has others."""
    faults, columns = dict[int, str](), dict[int, Sequence[Column]]()
    for i, file in enumerate(files):
        try:
            columns[i] = _columns(reader, file)
        except InputError as fault:
            faults[i] = fault.message
    names = {i: frozenset(column.name for column in own) for i, own in columns.items()}
    counts, choice = Counter(names.values()), None
    for i in sorted(columns, key=lambda i: -counts[names[i]]):
        try:
            choice = choice or _choice(reader, files[i], columns[i])
            choice.positions(columns[i], files[i].label)
        except InputError as fault:
            faults[i] = fault.message
    return dict(sorted(faults.items())), 0 in faults and 0 in columns


def _choice(reader: Reader, file: File, columns: Sequence[Column]) -> ColumnChoice:
    return choose_columns(columns, reader.options, reader.markers, file.label)


def _columns(reader: Reader, file: File) -> Sequence[Column]:
    """It also asks for the last row, where that is cheap, which a truncated file lacks."""
    with open_source(file) as source:
        table = reader.table(file, source)
        if table.from_cytometer and table.n_rows:
            [*table.batches(Wanted([], [], (1 - 1 / table.n_rows, 1.0)))]
    return table.columns
