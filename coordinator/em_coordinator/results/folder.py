"""The models in an output folder, and what becomes of an earlier fit's files."""

import csv
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from em_coordinator.model.file import candidate_entries, to_json
from em_coordinator.model.model import Model
from em_coordinator.results.atomic import OutputFolder

MODEL = "model.json"
ASSIGNMENTS = "assignments.csv"
PARQUET_ASSIGNMENTS = "assignments.parquet"
CLUSTERS = "clusters.csv"
BY_SAMPLE = "frequencies.csv", "medians.csv", "quality.csv", "shifts.csv"
INTERVALS = "intervals.csv"
REPORT = "report.html"
TABLE = "candidates.csv"
CANDIDATES = "candidates"
EARLIER = "earlier"


def stage_models(folder: OutputFolder, model: Model, candidates: Sequence[Model | None]) -> None:
    """Stage the chosen model and, after a search, the table and each candidate's model."""
    folder.stage(MODEL).write_text(to_json(model), encoding="utf-8")
    if records := model.record.candidates:
        lines = [*map(candidate_entries, records)]
        with folder.stage(TABLE).open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(
                file, list({key: 0 for line in lines for key in line}), lineterminator="\n"
            )
            writer.writeheader()
            writer.writerows(lines)
        for record, each in zip(records, candidates, strict=True):
            if each is not None:
                staged = folder.stage(f"{CANDIDATES}/{record.name}.json")
                staged.write_text(to_json(each), encoding="utf-8")


def stage_tables(
    folder: OutputFolder, tables: Mapping[str, Mapping[str, NDArray[Any]]], prefix: str = ""
) -> list[str]:
    """Gives the names of their files."""
    from em_coordinator.results.tables import write_table

    names = [f"{prefix}{name}.csv" for name in tables]
    for name, columns in zip(names, tables.values(), strict=True):
        write_table(folder.stage(name), [*columns], [[*columns.values()]])
    return names


def optional_tables(folder: Path) -> list[str]:
    """Those that an earlier fit may have left. A user's own table may have such a name too."""

    def begins(name: str, head: bytes) -> bool:
        try:
            with (folder / name).open("rb") as file:
                return file.read(len(head)) == head
        except OSError:
            return False

    has_samples = begins(BY_SAMPLE[0], b"sample,cluster,count,share")
    has_intervals = begins(INTERVALS, b"component,parameter,row,column,estimate")
    return [*BY_SAMPLE * has_samples, *[INTERVALS] * has_intervals]


def remove_outdated(
    folder: Path, model: Model, written: Sequence[str], earlier: Sequence[str]
) -> None:
    """After a commit: the files of an earlier fit that this one has not replaced."""
    current = {each.name for each in model.record.candidates or () if each.bic is not None}
    outdated = [path for path in folder.glob(f"{CANDIDATES}/g*-*.json") if path.stem not in current]
    tables = ASSIGNMENTS, PARQUET_ASSIGNMENTS, CLUSTERS, *earlier
    outdated += [folder / name for name in tables if name not in written]
    for path in [*outdated, folder / REPORT, *([] if current else [folder / TABLE])]:
        path.unlink(missing_ok=True)


def set_earlier_aside(folder: Path) -> bool:
    """Move a whole earlier result into a subfolder, so that a partial one does not replace it."""
    if not any((folder / name).exists() for name in (ASSIGNMENTS, PARQUET_ASSIGNMENTS)):
        return False
    shutil.rmtree(folder / EARLIER / CANDIDATES, ignore_errors=True)
    (folder / EARLIER).mkdir(exist_ok=True)
    tables = ASSIGNMENTS, PARQUET_ASSIGNMENTS, CLUSTERS, *optional_tables(folder)
    for name in MODEL, *tables, REPORT, TABLE, CANDIDATES:
        if (folder / name).exists():
            (folder / name).replace(folder / EARLIER / name)
    return True
