"""The models in an output folder, and what becomes of an earlier fit's files."""

import csv
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from em_coordinator.fitting.search import Selection
from em_coordinator.results.atomic import OutputFolder
from em_coordinator.results.model_file import Model, to_json

MODEL = "model.json"
ASSIGNMENTS = "assignments.csv"
PARQUET_ASSIGNMENTS = "assignments.parquet"
REPORT = "report.html"
TABLE = "candidates.csv"
CANDIDATES = "candidates"
EARLIER = "earlier"


def stage_models(
    folder: OutputFolder, selection: Selection, as_model: Callable[[Selection], Model]
) -> Model:
    """Stage the chosen model and, after a search, the table and each candidate's model."""
    chosen = as_model(selection)
    folder.stage(MODEL).write_text(to_json(chosen), encoding="utf-8")
    if records := chosen.fit.get("candidates"):
        with folder.stage(TABLE).open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(records[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(records)
        for each in selection.candidates:
            if each.fit is not None:
                alone = as_model(replace(selection, candidates=(each,), chosen=0))
                staged = folder.stage(f"{CANDIDATES}/{each.name}.json")
                staged.write_text(to_json(alone), encoding="utf-8")
    return chosen


def remove_outdated(folder: Path, model: Model, assignments: str) -> None:
    """After a commit: the files of an earlier fit that this one has not replaced."""
    current = {each["name"] for each in model.fit.get("candidates", ()) if each["bic"] is not None}
    outdated = [path for path in folder.glob(f"{CANDIDATES}/g*-*.json") if path.stem not in current]
    outdated += [
        folder / name for name in (ASSIGNMENTS, PARQUET_ASSIGNMENTS) if name != assignments
    ]
    for path in [*outdated, folder / REPORT, *([] if current else [folder / TABLE])]:
        path.unlink(missing_ok=True)


def set_earlier_aside(folder: Path) -> bool:
    """Move a whole earlier result into a subfolder, so that a partial one does not replace it."""
    if not any((folder / name).exists() for name in (ASSIGNMENTS, PARQUET_ASSIGNMENTS)):
        return False
    shutil.rmtree(folder / EARLIER / CANDIDATES, ignore_errors=True)
    (folder / EARLIER).mkdir(exist_ok=True)
    for name in MODEL, ASSIGNMENTS, PARQUET_ASSIGNMENTS, REPORT, TABLE, CANDIDATES:
        if (folder / name).exists():
            (folder / name).replace(folder / EARLIER / name)
    return True
