"""Write a simulated cytometry study: python tools/simulate_study.py FOLDER [SAMPLES EVENTS MARKERS]

It has blood samples of two groups, measured in two batches. The treated have more NK cells, and the
last sample has no B cells. The second batch is brighter by 2.5 standard deviations in every marker.
truth.csv has each population's share of its sample's cells, which leaves out the debris.
"""

import csv
import sys
from pathlib import Path

import numpy as np

from em_coordinator.results.fcs_segments import around_data

COFACTOR, SPREAD = 150, 0.3  # a population is normal on the arcsinh scale
STAINS = {
    "FITC-A": "CD3",
    "PE-A": "CD4",
    "PerCP-A": "CD8",
    "APC-A": "CD19",
    "BV421-A": "CD56",
    "BV510-A": "CD14",
}
# Each one's usual share, its forward and side scatter, and the markers that it has.
POPULATIONS = {
    "CD4 T": (0.40, 60_000, 20_000, "CD3 CD4"),
    "CD8 T": (0.22, 60_000, 21_000, "CD3 CD8"),
    "monocytes": (0.18, 95_000, 55_000, "CD14 CD4"),
    "B": (0.12, 56_000, 18_000, "CD19"),
    "NK": (0.07, 64_000, 25_000, "CD56"),
    "NKT": (0.01, 62_000, 23_000, "CD3 CD8 CD56"),
}


def write_study(
    folder: Path, samples: int = 8, events: int = 20_000, markers: int = 6, shift: float = 2.5
) -> None:
    rng = np.random.default_rng(0)
    stains = STAINS | {f"FL{j}-A": f"M{j}" for j in range(len(STAINS) + 1, markers + 1)}
    is_positive = rng.random((len(POPULATIONS), len(stains))) < 0.3
    is_positive[:, : len(STAINS)] = [
        [marker in own.split() for marker in STAINS.values()] for *_, own in POPULATIONS.values()
    ]
    spill = np.eye(len(stains)) + 0.15 * np.eye(len(stains), k=1) + 0.03 * np.eye(len(stains), k=-1)
    (folder / "samples").mkdir(parents=True, exist_ok=True)
    groups, truth = [["file", "group", "batch"]], [["sample", "population", "share"]]
    for number in range(samples):
        name, is_treated, batch = f"donor{number + 1}.fcs", number >= samples / 2, number % 2
        shares = np.array([each[0] for each in POPULATIONS.values()])
        shares *= rng.lognormal(0, 0.15, len(shares))
        shares[[3, 4]] *= number < samples - 1, 2.5 if is_treated else 1
        cells = rng.choice(
            len(shares), round(events * rng.uniform(0.85, 0.95)), p=shares / shares.sum()
        )
        levels = 0.4 + 3.2 * is_positive[cells] + SPREAD * shift * batch
        light = COFACTOR * np.sinh(rng.normal(levels, SPREAD))
        scatter = np.array([each[1:3] for each in POPULATIONS.values()])[cells]
        rows = np.c_[scatter * rng.normal(1, 0.1, scatter.shape), light @ spill]
        debris = rng.exponential(300, (events - len(cells), rows.shape[1]))
        debris[:, :2] = rng.uniform(500, 9000, (len(debris), 2))
        rows = np.c_[rng.permutation(np.r_[rows, debris]), np.arange(events) / 100]
        _write_fcs(
            folder / "samples" / name, {"FSC-A": "", "SSC-A": "", **stains, "Time": ""}, rows
        )
        groups.append([name, "treated" if is_treated else "control", f"day {batch + 1}"])
        found = np.bincount(cells, minlength=len(shares)) / len(cells)
        truth += [[name, *pair] for pair in zip(POPULATIONS, found.tolist(), strict=True)]
    tables = {"groups": groups, "truth": truth, "matrix": [list(stains), *spill.tolist()]}
    for name, lines in tables.items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(lines)


def _write_fcs(path: Path, channels: dict[str, str], rows: np.ndarray) -> None:
    text = {"$NEXTDATA": "0", "$MODE": "L", "$BYTEORD": "1,2,3,4", "$DATATYPE": "F"}
    text |= {"$PAR": str(len(channels)), "$TOT": str(len(rows))}
    for n, (name, marker) in enumerate(channels.items(), start=1):
        text |= {f"$P{n}N": name, f"$P{n}B": "32", f"$P{n}E": "0,0", f"$P{n}R": "262144"}
        text |= {f"$P{n}S": marker} if marker else {}
    data = rows.astype("<f4").tobytes()
    head, tail = around_data(text, len(data), {})
    path.write_bytes(head + data + tail)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    write_study(Path(sys.argv[1]), *map(int, sys.argv[2:]))
