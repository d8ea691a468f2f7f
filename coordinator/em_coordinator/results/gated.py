"""A folder with each FCS file of a study again, written as its events' clusters become known."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from em_coordinator.data.samples import Samples
from em_coordinator.reading.files import COMPRESSED, STANDARD_INPUT, File, files_of, open_source
from em_coordinator.reading.request import Request
from em_coordinator.results.assignments import Listener
from em_coordinator.results.atomic import OutputFolder
from em_coordinator.results.samples import free_name
from em_shared.arrays import Integers
from em_shared.errors import InputError
from em_shared.messages import Message, Setting, listed


class GatedFiles:
    def __init__(self, request: Request, files: Sequence[File], folder: OutputFolder) -> None:
        from em_coordinator.reading.faults import naming_all_faults

        self.files, self.folder, reader = files, folder, request.reader()
        self._data_set, self._counts = reader.preprocessing.data_set, list[int]()
        with naming_all_faults(reader, files):
            for file in files:
                with open_source(file) as source:
                    table = reader.table(file, source)
                if not table.from_cytometer:
                    text = "{} is not an FCS file. Leave out {write_fcs}, and use the assignments."
                    raise InputError(Message(text, file.label))
                self._counts.append(table.n_rows or 0)

    def listener(self, samples: Samples) -> Listener:
        from em_coordinator.results.fcs import write_with_clusters

        if sum(self._counts) != samples.read.sum():
            raise InputError("The FCS files have changed since they were read. Read them again.")
        waiting, held = deque(zip(self.files, self._counts, strict=True)), list[Integers]()

        def hear(clusters: Integers) -> None:
            held.append(clusters)
            while waiting and sum(map(len, held)) >= waiting[0][1]:
                (file, count), joined = waiting.popleft(), np.concatenate(held)
                held[:] = [joined[count:]]
                target, keywords = self.folder.stage(_name_of(file)), _keywords(file, samples)
                write_with_clusters(file, self._data_set, joined[:count], target, keywords)

        return hear


@contextmanager
def gated_files(request: Request, folder: Path | None) -> Iterator[GatedFiles | None]:
    """They take their places together, if the block ends without an error."""
    if folder is None:
        yield None
        return
    if any(str(path) == STANDARD_INPUT or Path(path).is_fifo() for path in request.inputs):
        raise InputError(Message("{write_fcs} reads each file twice. Name files, and no pipe."))
    with files_of(request.paths) as files:
        _check_apart(request, files, folder)
        with OutputFolder(folder, Setting.WRITE_FCS) as output:
            yield GatedFiles(request, files, output)
            output.commit()


def _name_of(file: File) -> str:
    """Its own, under the folders that tell it from others of that name. It is written unpacked."""
    folders = file.path.parts[-1 - file.sample.count("/") : -1]
    return "/".join([*folders, re.sub(COMPRESSED, "", file.path.name)])


def _keywords(file: File, samples: Samples) -> dict[str, str]:
    if file.sample not in samples.names:  # a column names the samples
        return {}
    at = samples.names.index(file.sample)
    keywords = {"sample": file.sample}
    for head, cells in samples.traits.items():
        keywords[free_name(head, [*keywords])] = cells[at]
    return keywords


def _check_apart(request: Request, files: Sequence[File], folder: Path) -> None:
    remedy = Message("Give {write_fcs} a folder of its own.")
    for path in map(Path, request.inputs):
        if path.is_dir() and folder.resolve().is_relative_to(path.resolve()):
            text = "{!r} lies in the input {!r}, so its files would replace or join those. {}"
            raise InputError(Message(text, str(folder), str(path), remedy))
    targets = [folder / _name_of(file) for file in files]
    inputs = {_identity(path) for path in [*(f.path for f in files), *map(Path, request.inputs)]}
    if taken := [str(each) for each in targets if each.exists() and _identity(each) in inputs]:
        raise InputError(
            Message("{write_fcs} would replace {}, which is input. {}", listed(taken), remedy)
        )
    if len(set(targets)) < len(targets):
        twice = next(each for each in targets if targets.count(each) > 1)
        text = "{write_fcs} would write {!r} twice. Name each file once."
        raise InputError(Message(text, str(twice)))


def _identity(path: Path) -> tuple[int, int] | None:
    """Links and other spellings of a path share it."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None
