"""Which worker gets which item, so that all end together and few blocks move."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

# A block stays with a worker that holds it unless the whole would end this much later.
# Without the slack, noise in the measured speeds would keep moving data.
_SLACK = 1.05


@dataclass(frozen=True)
class Capacity:
    """What a worker can do."""

    threads: int
    rate: float  # seconds for a unit of cost on one thread
    latency_seconds: float
    backlog: float  # the cost that it is already working on
    holds: Callable[[bytes], bool]  # whether it has the block of this digest


def assign(
    costs: Sequence[float], digests: Sequence[bytes | None], capacities: Sequence[Capacity]
) -> list[list[int]]:
    """For each worker, the positions of its items. Those whose blocks it holds come first."""
    everyone = range(len(capacities))
    ideal = _Schedule(costs, capacities)
    for item in range(len(costs)):
        ideal.place(item, everyone)
    if not any(digests):
        return ideal.shares

    limit = _SLACK * ideal.end
    schedule = _Schedule(costs, capacities)
    holders = {
        digest: [number for number in everyone if capacities[number].holds(digest)]
        if digest
        else []
        for digest in set(digests)
    }
    # Items with the fewest holders choose first, or the others would take their room.
    order = sorted(range(len(costs)), key=lambda item: len(holders[digests[item]]))
    homeless = [item for item in order if not schedule.fit(item, holders[digests[item]], limit)]
    for item in homeless:
        # A block may serve several items, and should then travel to few workers.
        if not schedule.fit(item, holders[digests[item]], limit):
            chosen = schedule.place(item, everyone)
            if digests[item] and chosen not in holders[digests[item]]:
                holders[digests[item]].append(chosen)
    return schedule.shares


class _Schedule:
    def __init__(self, costs: Sequence[float], capacities: Sequence[Capacity]) -> None:
        self._costs, self._capacities = costs, capacities
        self._loads = [capacity.backlog for capacity in capacities]
        self.shares: list[list[int]] = [[] for _ in capacities]
        self.end = 0.0  # seconds

    def place(self, item: int, candidates: Sequence[int]) -> int:
        """Give the item to the candidate that would finish it first."""
        end, chosen = self._best(item, candidates)
        self._add(item, chosen, end)
        return chosen

    def fit(self, item: int, candidates: Sequence[int], limit_seconds: float) -> bool:
        """The same, but only if it would finish within the limit."""
        if not candidates:
            return False
        end, chosen = self._best(item, candidates)
        if end <= limit_seconds:
            self._add(item, chosen, end)
        return end <= limit_seconds

    def _best(self, item: int, candidates: Sequence[int]) -> tuple[float, int]:
        cost = self._costs[item]
        options = []
        for number in candidates:
            capacity = self._capacities[number]
            share = (self._loads[number] + cost) / capacity.threads
            # One item cannot use two threads. Among equals, the worker with more to spare wins.
            options.append(
                (capacity.latency_seconds + capacity.rate * max(share, cost), share, number)
            )
        end, _, chosen = min(options)
        return end, chosen

    def _add(self, item: int, chosen: int, end: float) -> None:
        self._loads[chosen] += self._costs[item]
        self.shares[chosen].append(item)
        self.end = max(self.end, end)
