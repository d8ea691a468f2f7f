"""What the benchmarks share: timing side by side, and writing figures into the docs."""

import os
import platform
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil

DOCS = Path(__file__).parent.parent / "docs"


@dataclass(frozen=True)
class Timing:
    seconds: Sequence[float]

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def __str__(self) -> str:
        """The median, and half the range as a share of it."""
        if len(self.seconds) == 1:
            return f"{duration(self.median)} (once)"
        spread = (max(self.seconds) - min(self.seconds)) / 2 / self.median
        return f"{duration(self.median)} ± {spread:.0%}"


def duration(seconds: float) -> str:
    units = ("s", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)
    name, size = next((unit for unit in units if seconds >= unit[1]), units[-1])
    return f"{seconds / size:.3g} {name}" if seconds < 999 else f"{seconds:,.0f} s"


def interleaved(runs: Mapping[str, Callable[[], float]], repeats: int) -> dict[str, Timing]:
    """Each run returns its own seconds. They take turns, so that drift touches all alike."""
    rounds = [[run() for run in runs.values()] for _ in range(repeats)]
    return dict(zip(runs, map(Timing, zip(*rounds, strict=True)), strict=True))


def cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


@contextmanager
def pinned(chosen: Iterable[int]) -> Iterator[None]:
    """Hold this thread, and what it starts, to these cores, where the system allows it."""
    before = cores()
    pin = getattr(os, "sched_setaffinity", lambda *_: None)
    pin(0, set(chosen))
    try:
        yield
    finally:
        pin(0, before)


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine(*packages: str) -> str:
    """One sentence on the hardware and the versions."""
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        text = info.read_text()
        name = (re.findall(r"model name\s*: (.*)", text) or [name])[0]
        name += " with AVX-512" * ("avx512f" in text)
    versions = [f"Python {platform.python_version()}"]
    for package in "numpy", "numba", *packages:
        try:
            versions.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    memory = psutil.virtual_memory().total / 2**30
    hardware = f"{name}, {len(cores())} cores, {memory:.0f} GiB, {platform.system()}"
    return f"{hardware}; {', '.join(versions)}."


def publish(path: str | Path, name: str, markdown: str) -> None:
    """Print the text, and put it between the page's markers for this name."""
    print(markdown, end="\n\n", flush=True)
    begin, end = f"<!-- {name}:begin -->", f"<!-- {name}:end -->"
    page = Path(path).read_text(encoding="utf-8")
    before, after = page[: page.index(begin)], page[page.index(end) :]
    Path(path).write_text(f"{before}{begin}\n{markdown}\n{after}", encoding="utf-8")
