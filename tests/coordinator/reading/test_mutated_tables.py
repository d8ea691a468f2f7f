"""A damaged text file or workbook gives sound rows or a refusal, and nothing else."""

import io
import random
import re
import zipfile

import numpy as np
import openpyxl
import pytest

from em_shared.errors import InputError

LINES = [
    *([f"$P{i}R", 1024] for i in range(15)),
    ["name", "x", "y"],
    *([f"S{i}", i * 7 % 11 / 4, i * 5 % 13] for i in range(12)),
    [],
    ["Mean", 1.2, 6],
    ["SD", 0.8, 4],
]
SCRAPS = [
    *(bytes([code]) for code in b'"\n\r,;\t #%:<0\0\xff'),
    *(b"1e999", b"-1", b"nan", b"SD", b"\n\n", b"A0", b"XFD1048576", b"99999999999"),
]


def mutated(data, rng):
    for _ in range(rng.choice([1, 1, 2, 8])):
        at, word = rng.randrange(len(data) + 1), re.compile(rb"[\w.]*")
        stop = rng.choice([at, at + 1, at + 30, word.match(data, at).end()])
        new = rng.choice([b"", rng.randbytes(1), rng.choice(SCRAPS), data[at // 2 :][:80]])
        data = data[:at] + new + data[stop:]
    return data


def texts(rng):
    while True:
        separator, encoding = rng.choice(",;\t "), rng.choice(["utf-8", "utf-8", "utf-16"])
        text = "".join(separator.join(map(str, line)) + "\n" for line in LINES)
        yield mutated(text.encode(encoding), rng)


def workbooks(rng):
    book = openpyxl.Workbook()
    for line in LINES:
        book.active.append(line)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as archive:
        parts = {name: archive.read(name) for name in archive.namelist() if "docProps" not in name}
    while True:
        target = rng.choice([*parts, *["xl/worksheets/sheet1.xml"] * 8, *["the archive"] * 4])
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for name, part in parts.items():
                archive.writestr(
                    zipfile.ZipInfo(name), mutated(part, rng) if name == target else part
                )
        yield file.getvalue() if target in parts else mutated(file.getvalue(), rng)


@pytest.mark.parametrize("files", [texts, workbooks])
def test_a_mutated_file_is_read_or_refused(read, files):
    contents, outcomes = files(random.Random(0)), set()
    for _ in range(150):
        try:
            rows = read(next(contents)).rows
        except InputError as error:
            outcomes.add("refused" if str(error).isprintable() else str(error))
        else:
            outcomes.add("read" if rows.size and not np.isinf(rows).any() else str(rows))
    assert outcomes == {"read", "refused"}
