"""Measure everything on docs/performance.md in one run, and rewrite its figures."""

import os

# These can pin OpenBLAS to old, slow kernels, and the peers must get their best.
for _name in "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE":
    os.environ.pop(_name, None)


def main() -> None:
    import argparse
    from pathlib import Path

    from benchmarks import clusters, one_core, paper, passes, scaling, start_up, whole_fits
    from benchmarks.support import DOCS, machine, publish

    sections = {
        "machine": lambda: machine("scikit-learn", "studenttmixture", "grpcio"),
        "normal-fits": lambda: whole_fits.normal_fits(given.labelled, given.repeats),
        "searches": lambda: whole_fits.searches(given.labelled, given.repeats),
        "other-families": lambda: whole_fits.other_families(given.labelled, given.repeats),
        "clusters": lambda: clusters.measure(given.labelled, given.flowsom),
        "cluster-growth": lambda: clusters.growth(given.flowsom),
        "athletes": lambda: one_core.on_the_athletes(given.repeats, not given.quick),
        "one-core": lambda: one_core.on_simulated_rows(given.repeats),
        "passes": lambda: passes.measure(given.dlbcl),
        "second-core": lambda: scaling.second_core(2 * given.repeats + 1),
        "more-rows": lambda: scaling.more_rows(given.repeats),
        "start-up": lambda: start_up.measure(given.repeats),
        "paper": lambda: paper.measure(max(given.repeats, 2)),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--dlbcl", type=Path, help="dlbcl.csv, which cannot ship with the project")
    parser.add_argument("--labelled", type=Path, help="a folder of tables with a column `class`")
    parser.add_argument("--flowsom", type=Path, help="a Python that has the package flowsom")
    parser.add_argument(
        "--quick", action="store_true", help="skip EMMIXcskew's minutes on the athletes"
    )
    given = parser.parse_args()
    for name in given.only:
        publish(DOCS / "performance.md", name, sections[name]())


if __name__ == "__main__":  # The processes that a benchmark spawns import this too.
    main()
