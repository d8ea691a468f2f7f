"""Write files so that a failure leaves the earlier results whole."""

import errno
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import Self

from em_shared.errors import EmError, InputError
from em_shared.messages import Message, Setting

_ABANDONED_SECONDS = 7 * 24 * 3600


class OutputFolder:
    """Files that take their places together, once all are written.

    with OutputFolder(path) as folder:
        folder.stage("model.json").write_text(text)
        folder.commit()

    Staging and committing may be repeated. What is not committed is removed on leaving.
    """

    def __init__(self, path: str | Path, setting: Setting = Setting.OUT) -> None:
        self.path, self._setting = Path(path), setting  # which names it, for messages
        self._staged: dict[Path, Path] = {}  # final place → temporary file
        self._created: list[Path] = []  # folders, outermost first

    def __enter__(self) -> Self:
        try:
            # Only a real write tells: permission bits know nothing of mounts and access lists.
            self._new_file_beside(self.path / "probe").unlink()
        except OSError as error:
            self._clean_up()
            raise InputError(_cannot_write(self.path, error, self._setting)) from error
        _remove_abandoned(self.path)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        writing = bool(self._staged)
        self._clean_up()
        foreign = isinstance(error, EmError | BrokenPipeError)
        if writing and isinstance(error, OSError) and not foreign:
            raise EmError(_cannot_write(self.path, error, self._setting)) from error

    def stage(self, name: str) -> Path:
        """An empty temporary file, which `commit` renames to `name`."""
        target = self.path / name
        if target.exists() and not target.is_file():
            text = (
                "Cannot write {!r}: it exists and is not an ordinary file. Choose another name "
                "with {}."
            )
            raise InputError(Message(text, str(target), self._setting))
        if target not in self._staged:
            try:
                self._staged[target] = self._new_file_beside(target)
            except OSError as error:
                raise EmError(_cannot_write(target, error, self._setting)) from error
        return self._staged[target]

    def commit(self) -> None:
        try:
            for temporary in self._staged.values():
                # Windows syncs only a file that is open for writing.
                _sync(temporary, os.O_RDWR)
            self._rename_all()
        except OSError as error:
            raise EmError(_cannot_write(self.path, error, self._setting)) from error
        for folder in {target.parent for target in self._staged}:
            with suppress(OSError):  # Windows and some network drives cannot sync a folder
                _sync(folder, os.O_RDONLY)
        self._staged.clear()

    def _rename_all(self) -> None:
        """Undo the earlier renames if one fails, as when Windows has the file open in Excel."""
        earlier = {target: _name_beside(target) for target in self._staged if target.exists()}
        begun: list[Path] = []
        try:
            for target, temporary in self._staged.items():
                begun.append(target)
                if target in earlier:
                    _set_aside(target, earlier[target])
                temporary.replace(target)
        except BaseException:
            for target in begun:
                with suppress(OSError):
                    if target in earlier:
                        earlier[target].replace(target)
                        # A rename between two links to one file leaves both.
                        earlier[target].unlink(missing_ok=True)
                    else:
                        target.unlink()
            raise
        for backup in earlier.values():
            with suppress(OSError):
                backup.unlink()

    def _new_file_beside(self, target: Path) -> Path:
        for folder in reversed(target.parents):
            if not folder.exists():
                folder.mkdir(exist_ok=True)
                self._created.append(folder)
        temporary = _name_beside(target)
        # Unlike the files of `tempfile`, this one has the permissions of any other.
        temporary.touch(exist_ok=False)
        return temporary

    def _clean_up(self) -> None:
        for temporary in self._staged.values():
            with suppress(OSError):
                temporary.unlink()
        for folder in reversed(self._created):
            with suppress(OSError):  # it holds committed files
                folder.rmdir()
        self._staged.clear()
        self._created.clear()


@contextmanager
def atomic_file(path: str | Path) -> Iterator[Path]:
    """A temporary file that replaces `path` if the block ends without an error."""
    target = Path(path)
    if target.is_symlink():
        target = Path(os.path.realpath(target))
    with OutputFolder(target.parent) as folder:
        yield folder.stage(target.name)
        folder.commit()


def _name_beside(target: Path) -> Path:
    # The suffix stays, for writers that choose a format by it.
    return target.with_name(f".partial-{secrets.token_hex(6)}{target.suffix}")


def _remove_abandoned(folder: Path) -> None:
    """A killed process leaves its temporary files. A recent one may belong to a running fit."""
    for path in folder.glob(f".partial-{'[0-9a-f]' * 12}*"):
        with suppress(OSError):
            if time.time() - path.stat().st_ctime > _ABANDONED_SECONDS:
                path.unlink()


def _set_aside(target: Path, backup: Path) -> None:
    try:
        # With a link, there is no moment at which the name is absent.
        backup.hardlink_to(target)
    except OSError:
        target.replace(backup)


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _cannot_write(path: Path, error: OSError, setting: Setting) -> str:
    remedy = "Choose another place with {}."
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        remedy = "The disk is full: free some space, or choose another place with {}."
    elif isinstance(error, PermissionError):
        remedy = "Close any program that has the files open, or choose another place with {}."
    return Message(
        "Cannot write to {!r}: {}. " + remedy, str(path), error.strerror or error, setting
    )
