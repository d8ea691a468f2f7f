"""Undo the spillover between detectors, by the matrix that an FCS file carries."""

from collections.abc import Sequence

import numpy as np

from em_coordinator.data.cytometry.keywords import Keywords
from em_coordinator.data.names import tidy
from em_coordinator.data.wording import quoted
from em_shared.arrays import Array
from em_shared.errors import InputError

_KEYWORDS = "$SPILLOVER", "SPILL", "$SPILL", "SPILLOVER"
_WORST_CONDITION = 1e12


def spillover_text(keywords: Keywords) -> str:
    return next(filter(None, map(keywords.text, _KEYWORDS)), "")


def compensation(keywords: Keywords, names: Sequence[str]) -> tuple[list[int], Array]:
    """k channels, and the (k, k) matrix by which their scaled events are multiplied."""

    def refusal(cause: str) -> InputError:
        return InputError(
            f"Cannot compensate {keywords.label}: {cause}. Export it with its spillover matrix, "
            "or fit without --compensate."
        )

    if not (text := spillover_text(keywords)):
        raise refusal("it has no spillover matrix")
    count, *fields = [tidy(field) for field in text.rstrip(",").split(",")]
    try:
        k = int(count)
        spill = np.array(fields[k:], np.float64).reshape(k, k)
    except ValueError:
        raise refusal("its spillover matrix is malformed") from None
    if not k or not np.isfinite(spill).all() or np.linalg.cond(spill) > _WORST_CONDITION:
        raise refusal("its spillover matrix has no inverse")
    # Some instruments give the channels' numbers in place of their names.
    positions = {str(j + 1): j for j in range(len(names))} | {n: j for j, n in enumerate(names)}
    mixing = spill != np.eye(k)
    mixed = np.flatnonzero(mixing.any(axis=0) | mixing.any(axis=1))
    for i in mixed:
        if fields[i] not in positions:
            raise refusal(f"its spillover matrix names {quoted(fields[i])}, which is no channel")
    inverse = np.linalg.inv(spill[np.ix_(mixed, mixed)]).astype(np.float64)
    return [positions[fields[i]] for i in mixed], inverse
