"""How few passes acceleration needs, and which maxima the default fits reach."""

from pathlib import Path

from benchmarks.problems import fit, read
from benchmarks.support import duration, table
from em_coordinator.reading.examples import EXAMPLES

_PLAIN_LIMIT = 20_000


def _passes_to(level, block, start, accelerate) -> int | None:
    options = {"init": start, "tol": 0, "accelerate": accelerate}
    trace = fit(block, 4, "skew-t", max_iter=500 if accelerate else _PLAIN_LIMIT, **options).trace
    needed = next((i for i, value in enumerate(trace) if value >= level), None)
    return needed and fit(block, 4, "skew-t", max_iter=needed, **options).e_steps


def measure(dlbcl: Path | None) -> str:
    cases = [("geyser, cfust, g = 3", read(EXAMPLES["geyser"].path), 3, "cfust", "−1415.5")]
    note = "The rows on dlbcl are skipped: name its file with `--dlbcl`."
    if dlbcl is not None:
        block = read(dlbcl, exclude=("gate",))
        cases += [
            ("dlbcl, skew-t, g = 4", block, 4, "skew-t", "−140801.8"),
            ("dlbcl, cfust, g = 4", block, 4, "cfust", "−140801.8"),
        ]
        start = fit(block, 4, "skew-t", starts=1, burn_in=0, max_iter=0).mixture
        top = fit(block, 4, "skew-t", init=start, tol=1e-7).log_likelihood
        fast, plain = (_passes_to(top - 0.01, block, start, each) for each in (True, False))
        slow = f"{plain:,}" if plain else f"more than {_PLAIN_LIMIT:,}"
        note = (
            "From one k-means start, skew-t on dlbcl comes within 0.01 of its maximum in "
            f"{fast} passes, and plain EM in {slow}: "
            f"{(plain or _PLAIN_LIMIT) / fast:.0f} times as many."
        )
    rows = []
    for name, block, g, family, theirs in cases:
        result = fit(block, g, family)
        figures = f"{result.log_likelihood:.2f}".replace("-", "−"), theirs
        rows.append([name, *figures, result.reason, duration(sum(result.seconds.values()))])
    heads = "Default fit", "Our ℓ", "Best of the peers", "Stopped by", "Time"
    return f"{table(heads, rows)}\n\n{note}"
