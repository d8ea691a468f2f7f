import errno
import os
from pathlib import Path

import pytest

from em_coordinator.results.atomic import OutputFolder, atomic_file
from em_shared.errors import EmError, InputError

OLD = {"a.json": "old a", "b.csv": "old b"}
FULL = OSError(errno.ENOSPC, "No space left on device")


def contents(folder):
    return {
        p.relative_to(folder).as_posix(): p.is_file() and p.read_text() for p in folder.rglob("*")
    }


def write_results(path, before_commit=lambda: None):
    with OutputFolder(path) as folder:
        for name in "a.json", "models/c.json", "b.csv":
            folder.stage(name).write_text("new")
        before_commit()
        folder.commit()


def raising(error):
    def fail(*_):
        raise error

    return fail


@pytest.fixture
def earlier(tmp_path):
    for name, text in OLD.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def test_files_appear_only_on_commit(earlier):
    seen = {}
    mode = (earlier / "a.json").stat().st_mode
    write_results(earlier, lambda: seen.update(contents(earlier)))
    assert OLD.items() <= seen.items()
    assert "models/c.json" not in seen
    new = dict.fromkeys(["a.json", "b.csv", "models/c.json"], "new")
    assert contents(earlier) == new | {"models": False}
    assert (earlier / "a.json").stat().st_mode == mode


def test_an_interrupt_leaves_no_new_folder(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        write_results(tmp_path / "new" / "deeper", raising(KeyboardInterrupt()))
    assert contents(tmp_path) == {}


def test_a_disk_that_fills_while_writing(earlier):
    with pytest.raises(EmError, match="disk is full"):
        write_results(earlier, raising(FULL))
    assert contents(earlier) == OLD


def test_a_disk_that_fills_while_syncing(earlier, monkeypatch):
    monkeypatch.setattr(os, "fsync", raising(FULL))
    with pytest.raises(EmError, match="disk is full"):
        write_results(earlier)
    assert contents(earlier) == OLD


@pytest.mark.parametrize("links", [True, False])
def test_a_failed_rename_undoes_the_others(earlier, monkeypatch, links):
    replace = Path.replace

    def locked(source, target):
        if target.name == "b.csv" and source.read_text() == "new":
            raise PermissionError(errno.EACCES, "In use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    if not links:
        monkeypatch.setattr(Path, "hardlink_to", raising(OSError(errno.EPERM, "No links")))
    with pytest.raises(EmError, match="Close any program"):
        write_results(earlier)
    assert contents(earlier) == OLD


@pytest.mark.parametrize("place", ["a.json", "a.json/below", "new/" + "x" * 300])
def test_a_place_that_cannot_be_written_is_refused_at_once(earlier, place):
    with pytest.raises(InputError, match="Cannot write"), OutputFolder(earlier / place):
        pytest.fail("The block ran.")
    assert contents(earlier) == OLD


def test_a_second_commit_may_fail_without_harming_the_first(tmp_path):
    with OutputFolder(tmp_path / "fit") as folder:
        folder.stage("model.json").write_text("model")
        folder.commit()
        folder.stage("report.html").write_text("half")
    assert contents(tmp_path / "fit") == {"model.json": "model"}


def test_a_single_file(earlier):
    with atomic_file(earlier / "a.json") as temporary:
        temporary.write_text("new")
    with pytest.raises(EmError, match="disk is full"), atomic_file(earlier / "b.csv"):
        raise FULL
    with pytest.raises(InputError, match="not an ordinary file"), atomic_file(earlier):
        pytest.fail("The block ran.")
    assert contents(earlier) == OLD | {"a.json": "new"}


def test_what_a_killed_process_left_is_removed_once_it_is_old(tmp_path, monkeypatch):
    left = tmp_path / ".partial-0123456789ab.csv"
    left.touch()
    with OutputFolder(tmp_path):
        assert left.exists()
    monkeypatch.setattr("em_coordinator.results.atomic._ABANDONED_SECONDS", -1)
    with OutputFolder(tmp_path):
        assert not left.exists()
