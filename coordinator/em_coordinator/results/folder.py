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


def had_samples(folder: Path) -> bool:
    """Whether the tables by sample in the folder are a fit's, and not the user's own."""
    try:
        return (folder / BY_SAMPLE[0]).read_bytes().startswith(b"sample,cluster,count,share")
    except OSError:
        return False


def remove_outdated(folder: Path, model: Model, written: Sequence[str], samples_too: bool) -> None:
    """After a commit: the files of an earlier fit that this one has not replaced."""
    current = {each.name for each in model.record.candidates or () if each.bic is not None}
    outdated = [path for path in folder.glob(f"{CANDIDATES}/g*-*.json") if path.stem not in current]
    tables = ASSIGNMENTS, PARQUET_ASSIGNMENTS, CLUSTERS, *BY_SAMPLE * samples_too
    outdated += [folder / name for name in tables if name not in written]
    for path in [*outdated, folder / REPORT, *([] if current else [folder / TABLE])]:
        path.unlink(missing_ok=True)


def set_earlier_aside(folder: Path) -> bool:
    """Move a whole earlier result into a subfolder, so that a partial one does not replace it."""
    if not any((folder / name).exists() for name in (ASSIGNMENTS, PARQUET_ASSIGNMENTS)):
        return False
    shutil.rmtree(folder / EARLIER / CANDIDATES, ignore_errors=True)
    (folder / EARLIER).mkdir(exist_ok=True)
    tables = ASSIGNMENTS, PARQUET_ASSIGNMENTS, CLUSTERS, *BY_SAMPLE * had_samples(folder)
    for name in MODEL, *tables, REPORT, TABLE, CANDIDATES:
        if (folder / name).exists():
            (folder / name).replace(folder / EARLIER / name)
    return True
