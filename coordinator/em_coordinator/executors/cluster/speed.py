"""How fast one worker is, as measured on its own calls."""

import threading
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from statistics import median_low

from cachetools import LRUCache

# The low median of this many calls passes over a hiccup, and follows a change within three.
_SAMPLES = 5
# A first call may include loading a kernel, so one sample does not steer the plan.
_SETTLED_SAMPLES = 2
# A worker judged slow may get no work, and so no new measurement. Forgetting gives it another
# try, and waiting this many times the length of its last call keeps those tries cheap.
_MEMORY_IN_CALLS = 10
_MIN_MEMORY_SECONDS = 1.0


@dataclass
class _History:
    rates: deque[float] = field(default_factory=lambda: deque(maxlen=_SAMPLES))
    forget_at: float = 0.0


class Speed:
    """A call takes `latency_seconds` + rate × span, where the span is the cost for each thread."""

    def __init__(self) -> None:
        self.latency_seconds = 0.0
        self._latencies: deque[float] = deque(maxlen=_SAMPLES)
        self._histories: LRUCache[Hashable, _History] = LRUCache(64)
        self._lock = threading.Lock()

    def rate(self, workload: Hashable, now: float) -> float | None:
        """Seconds for a unit of cost on one thread, if that is known well enough to plan by."""
        with self._lock:
            history = self._histories.get(workload)
            if history is None or len(history.rates) < _SETTLED_SAMPLES or now > history.forget_at:
                return None
            return median_low(history.rates)

    def last_rate(self, workload: Hashable) -> float | None:
        """The latest measurement, however old."""
        with self._lock:
            history = self._histories.get(workload)
            return None if history is None else history.rates[-1]

    def record(self, workload: Hashable, span: float, seconds: float, now: float) -> None:
        with self._lock:
            history = self._histories.setdefault(workload, _History())
            if now > history.forget_at:
                history.rates.clear()
            history.rates.append(seconds / span)
            history.forget_at = now + max(_MIN_MEMORY_SECONDS, _MEMORY_IN_CALLS * seconds)

    def record_outrun(self, workload: Hashable, span: float, seconds: float, now: float) -> None:
        """Another worker repeated a call and finished first. That is no noise, so it counts now."""
        for _ in range(_SAMPLES // 2 + 1):
            self.record(workload, span, seconds, now)

    def record_latency(self, seconds: float) -> None:
        with self._lock:
            self._latencies.append(seconds)
            # Noise only ever adds to it, and is often larger than a small job.
            self.latency_seconds = min(self._latencies)
