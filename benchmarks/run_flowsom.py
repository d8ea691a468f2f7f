"""python run_flowsom.py ROWS.npy K SEEDS, in an environment that has the package flowsom.

It replaces the file by a line for each seed: the seconds of the class and of the bare estimator,
and then each row's cluster.
"""

import sys
import time
import warnings

import numpy as np


def run(rows: np.ndarray, k: int, seed: int) -> np.ndarray:
    import anndata
    import flowsom

    options, began = {"n_clusters": k, "xdim": 10, "ydim": 10, "seed": seed}, time.perf_counter()
    data = anndata.AnnData(rows)
    labels = flowsom.FlowSOM(data, cols_to_use=list(data.var_names), **options).metacluster_labels
    middle = time.perf_counter()
    flowsom.models.FlowSOMEstimator(**options).fit_predict(rows)
    return np.r_[middle - began, time.perf_counter() - middle, labels]


def main(path: str, k: str, seeds: str) -> None:
    rows = np.load(path)
    with warnings.catch_warnings(action="ignore"):
        run(rows[:: 1 + len(rows) // 2000].copy(), int(k), 0)  # It compiles on first use.
        np.save(path, [run(rows, int(k), seed) for seed in range(int(seeds))])


if __name__ == "__main__":
    main(*sys.argv[1:])
