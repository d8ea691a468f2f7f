import pytest

from em_coordinator.reading.formats import delimited
from em_coordinator.reading.text import lines
from tests.support.reading import read_files


@pytest.fixture
def write(tmp_path):
    """Save text or bytes as they are, and give the path."""

    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(write):
    return lambda content, **options: read_files([write(content)], **options)


@pytest.fixture(params=["one chunk", "many chunks"])
def chunking(request, monkeypatch):
    """A small file is one last chunk, which Python parses. Tiny chunks send it through Arrow."""
    if request.param == "many chunks":
        monkeypatch.setattr(delimited, "CHUNK_BYTES", 23)
        monkeypatch.setattr(lines, "_TAIL_BYTES", 48)
        monkeypatch.setattr(lines, "_TAIL_LINES", 2)
