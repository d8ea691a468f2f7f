"""Copy a data set of an FCS file as FCS 3.1, with each event's cluster in a new last channel.

FlowIO's writer does not serve. It takes all events at once and stores only single floats, which
rounds doubles and large integers and drops logarithmic amplifiers. It writes an empty value, or a
delimiter at the start of one, so that the keywords after it are misread.
"""

import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from em_coordinator.reading.cytometry.data_set import DataSet, open_data_set
from em_coordinator.reading.cytometry.keywords import read_analysis
from em_coordinator.reading.files import File, open_source
from em_coordinator.reading.table import row_runs
from em_coordinator.results.fcs_keywords import written_keywords
from em_coordinator.results.fcs_segments import around_data
from em_shared.arrays import Integers
from em_shared.errors import InputError
from em_shared.messages import counted

_WHOLE_IN_A_FLOAT = 2**24  # the numbers up to here are exact in single precision


def write_with_clusters(
    file: File, data_set: int, clusters: Integers, target: Path, keywords: Mapping[str, str]
) -> None:
    """`data_set` and `clusters` count from 1, and an event that was left out has the cluster 0.

    Each of the `keywords` is added with EM_ before its name. A failure to write is an OSError.
    """
    if clusters.ndim != 1 or clusters.dtype.kind not in "iu" or clusters.min(initial=0) < 0:
        raise InputError(
            f"The clusters of {file.label} are not a list of whole numbers from 0. Give one for "
            "each event, and 0 for an event that was left out."
        )
    with closing(_pieces(file, data_set, clusters, keywords)) as pieces:
        head = next(pieces)  # what is refused is refused before the target is touched
        with target.open("wb") as stream:
            stream.write(head)
            stream.writelines(pieces)


def _pieces(
    file: File, number: int, clusters: Integers, extra: Mapping[str, str]
) -> Generator[bytes, None, None]:
    """The caller writes them, so that `open_source` cannot blame a full disk on the input."""
    with open_source(file) as source:
        data = open_data_set(source, number)
        if data.events.count != len(clusters):
            raise InputError(
                f"{file.label} has {counted(data.events.count, 'event')}, but {len(clusters):,} "
                "were clustered, so it has changed since it was read. Run the command again."
            )
        ranges = [*_ranges(data), _range_above(clusters.max(initial=0))]
        word = _word(data, ranges)
        text = written_keywords(data, word, ranges, extra)
        size = len(clusters) * len(ranges) * word.itemsize
        head, tail = around_data(text, size, read_analysis(source, data.keywords))
        yield head
        for rows, events in _batches(data):
            cells = np.empty((len(rows), len(ranges)), word)
            for j in range(len(data.channels)):
                cells[:, j] = _values(data, j, events, word)
            cells[:, -1] = clusters[rows.start : rows.stop]
            yield cells.tobytes()
        yield tail


def _batches(data: DataSet) -> Iterator[tuple[range, NDArray[np.uint8]]]:
    for rows in row_runs(range(data.events.count), len(data.channels)):
        yield rows, data.read(rows)


def _ranges(data: DataSet) -> list[float]:
    """$PnR of each channel. It is required, so the values give one where the file does not."""
    ranges = [channel.top for channel in data.channels]
    # A range of 1 would have other readers mask all the bits of an integer.
    largest = {j: 0.0 for j, c in enumerate(data.channels) if c.top <= (c.bits and not c.decades)}
    for _, events in _batches(data) if largest else ():
        for j in largest:
            stored = data.channels[j].stored(events)
            largest[j] = stored.max(initial=largest[j], where=np.isfinite(stored))
    for j, value in largest.items():
        bits = data.channels[j].bits
        ranges[j] = min(_range_above(value), 2**bits if bits else math.inf)
    return ranges


def _range_above(largest: float) -> int:
    """An event at the range less one would count as off the scale."""
    return math.floor(largest) + 2


def _word(data: DataSet, ranges: Sequence[float]) -> np.dtype[Any]:
    """One type that holds every value exactly. Many readers know no mixed widths, nor 24 bits."""
    channels = data.channels
    if all(channel.bits for channel in channels):
        # A range that is too large for its channel is no reason for 64 bits, which few can read.
        tops = [min(top, 2**32) for top in ranges[:-1]]
        limit = max(*tops, ranges[-1], *(256**channel.size for channel in channels))
        return np.min_scalar_type(math.ceil(limit) - 1).newbyteorder("<")
    are_single = all(channel.size == 4 and not channel.bits for channel in channels)
    return np.dtype("<f4" if are_single and ranges[-1] <= _WHOLE_IN_A_FLOAT else "<f8")


def _values(data: DataSet, j: int, events: NDArray[np.uint8], word: np.dtype[Any]) -> NDArray[Any]:
    channel = data.channels[j]
    if word.kind == "u":
        # Flags above the range are kept. Bits above $PnB were never part of the value.
        width = data.keywords.whole(f"$P{j + 1}B") or 8 * channel.size
        return np.asarray(channel.words(events) & (2**width - 1))
    if channel.size == word.itemsize and not channel.bits:
        return channel.words(events)
    # FCS 3.2 can mix types. In 3.1 they all become doubles, which have no mask and are linear.
    stored = channel.stored(events)
    return channel.scaled(stored) if channel.decades else stored
