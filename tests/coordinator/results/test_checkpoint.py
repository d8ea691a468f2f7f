"""A fit that is taken up from its checkpoint ends on the bits of an unbroken one."""

import contextlib
import errno
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.result import Interrupted
from em_coordinator.fitting.search import run_search
from em_coordinator.fitting.settings import Settings
from em_coordinator.results.checkpoint import FILE_NAME, Checkpoint
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.families import FAMILIES
from tests.coordinator.service.fits import DATA, clusters, essence, locally, single
from tests.support.cases import bundled, dataset_of

STORED_SETTINGS = Settings((2,), (FAMILIES["skew-t"],), starts=2, burn_in=0)
SAMPLED = Block(clusters(60, 4))
CASES = {
    "to convergence": (DATA, single(max_iter=500, tol=0.1)),
    "plain EM": (DATA, single(accelerate=False)),
    "q = 4": (SAMPLED, single("cfust", g=1, starts=1, max_iter=14, tol=1)),
    "begun on subsets": (Block(clusters(200_000)), single("t", starts=1, max_iter=4)),
    "upward": (DATA, replace(single("t", g=1, max_iter=4), components=())),
    "nested": (DATA, replace(single(max_iter=4), families=(FAMILIES["t"], FAMILIES["skew-t"]))),
}


def resumed(folder, data=DATA, search=None, init_labels=None):
    journals = Checkpoint(folder, resume=True)
    journals.begin(dataset_of(data, init_labels), search or single())
    return journals


def run(folder, data, search, reports):
    """Resume, and stop after this many reports of progress. None if the fit has not ended."""
    journals, left = Checkpoint(folder, resume=True), iter(range(reports))

    def watch(_):
        if next(left, None) is None:
            raise KeyboardInterrupt

    with ThreadExecutor(1) as executor, contextlib.suppress(Interrupted):
        return run_search(dataset_of(data), search, executor, watch, journals)
    journals.write()
    return None


@pytest.fixture
def saved(tmp_path):
    assert run(tmp_path, DATA, single(), 6) is None
    return tmp_path / FILE_NAME


@pytest.mark.parametrize("name", CASES)
def test_a_fit_that_is_broken_again_and_again_keeps_its_bits(name, tmp_path):
    data, search = CASES[name]
    reports = 2
    while (result := run(tmp_path, data, search, reports)) is None:
        reports += 1
    assert reports > 4
    assert essence(result) == essence(locally(data, search))


def test_other_data_is_refused(saved):
    with pytest.raises(InputError, match="belongs to other data"):
        resumed(saved.parent, Block(np.nextafter(DATA.rows, 0)))


@pytest.mark.parametrize(
    ("search", "words"),
    [
        (single(seed=1), "seed was 0"),
        (single(max_iter=11), "max-iter was 10"),
        (single("t"), "family was skew-t"),
        (replace(single(), components=(2, 3)), "-g was 2"),
    ],
)
def test_other_options_are_named(saved, search, words):
    with pytest.raises(InputError, match=f"other options: .*{words}.*Leave out --resume"):
        resumed(saved.parent, search=search)


def test_another_partition_is_named(saved):
    with pytest.raises(InputError, match=r"other options: .*init-labels was None.*out --resume"):
        resumed(saved.parent, init_labels=np.arange(len(DATA)) % 2)


def test_another_format_is_refused(saved):
    np.savez(saved, index=np.frombuffer(json.dumps({"format": 99}).encode(), np.uint8))
    with pytest.raises(InputError, match="has format 99"):
        resumed(saved.parent)


def test_a_damaged_file_is_refused_unless_its_content_is_whole(saved):
    def journal():
        return essence(resumed(saved.parent).get("g2-skew-t-full"))

    whole, expected, rng = saved.read_bytes(), journal(), np.random.default_rng(0)
    for content in b"", b"text", whole[: len(whole) // 2]:
        saved.write_bytes(content)
        with pytest.raises(InputError, match=r"is damaged.*Leave out --resume"):
            journal()
    for position in rng.integers(len(whole), size=100):
        changed = bytearray(whole)
        changed[position] ^= 1 << int(rng.integers(8))
        saved.write_bytes(changed)
        with contextlib.suppress(InputError):  # a zip file has bytes that mean nothing
            assert journal() == expected


def test_a_full_disk_keeps_the_last_checkpoint_and_is_only_a_warning(saved, monkeypatch, caplog):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    assert run(saved.parent, DATA, single(), 3) is None
    assert "No checkpoint was written" in caplog.text
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before


def test_a_stored_checkpoint_of_format_1_still_resumes(tmp_path, monkeypatch):
    """Users hold such files. If this fails, add a migration; never write the file again."""
    shutil.copy(
        Path(__file__).parents[2] / "data" / "checkpoint-format-1.npz", tmp_path / FILE_NAME
    )
    data, search = Block(bundled("faithful")), STORED_SETTINGS
    # This file knows its rows by the block's digest. Those of the command are in format-1/.
    monkeypatch.setattr("em_coordinator.results.checkpoint.digest_of", lambda _: data.digest)
    (stored,) = resumed(tmp_path, data, search).get("g2-skew-t-full").runs
    assert (stored.iterations, stored.reason) == (4, None)
    fit = run(tmp_path, data, search, 10_000).best
    assert fit.trace[:5] == stored.trace
    assert fit.reason.converged
    assert fit.log_likelihood > stored.trace[-1] + 1
