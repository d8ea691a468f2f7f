"""One data set of an FCS file: its keywords, its channels and the bytes of its events."""

import io
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from em_coordinator.reading.cytometry.channels import Channel, read_channels
from em_coordinator.reading.cytometry.events import Events, find_events
from em_coordinator.reading.cytometry.keywords import Keywords, data_set_origins, read_keywords
from em_coordinator.reading.files import Source, damaged
from em_coordinator.reading.names import distinct_names
from em_shared.errors import InputError
from em_shared.messages import Message, counted


@dataclass(frozen=True)
class DataSet:
    source: Source
    origins: list[int]  # of all the data sets of the file
    keywords: Keywords
    channels: list[Channel]
    names: list[str]  # of the channels, made distinct
    events: Events
    notes: list[str]  # on the channels

    def read(self, rows: range) -> NDArray[np.uint8]:
        """(len(rows), bytes of an event)"""
        size = sum(channel.size for channel in self.channels)
        data = self.source.read_at(self.events.start + rows.start * size, len(rows) * size)
        if len(data) < len(rows) * size:
            left = self.source.stream.seek(0, io.SEEK_END) - self.events.start
            present, n = max(left, 0) // size, self.events.count
            raise damaged(self.source.label, f"it holds {present:,} of its {n:,} events")
        return np.frombuffer(data, np.uint8).reshape(-1, size)


def open_data_set(source: Source, number: int) -> DataSet:
    """`number` counts from 1."""
    origins = data_set_origins(source)
    if not 1 <= number <= len(origins):
        text = (
            "{} holds {}, so it has no data set {}. Choose another with {data_set}, which counts "
            "from 1."
        )
        raise InputError(Message(text, source.label, counted(len(origins), "data set"), number))
    keywords = read_keywords(source, origins[number - 1])
    channels, notes = read_channels(keywords)
    events = find_events(source, keywords, channels, [*origins, None][number])
    names = distinct_names([channel.name for channel in channels])
    return DataSet(source, origins, keywords, channels, names, events, notes)
