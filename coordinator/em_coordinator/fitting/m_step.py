"""The paper's Algorithm 3: the parallel M-step."""

from em_coordinator.executors.base import Executor
from em_shared.families import Constraints
from em_shared.mixture import Mixture
from em_shared.steps.jobs import MStep, Part
from em_shared.sums import Sums
from em_shared.work import m_step_seconds


def parallel_m_step(
    executor: Executor, by_component: bool, mixture: Mixture, sums: Sums, constraints: Constraints
) -> Mixture:
    """Split the sums by component, update each, and combine them.

    They stay together if the form of sigma ties them, or if a hand-off costs more than the work.
    """
    apart = by_component or executor.shares_well(m_step_seconds(mixture.shape, mixture.is_compact))
    parts = [Part(mixture, sums)]
    if apart and not constraints.form.ties:
        each = [slice(k, k + 1) for k in range(mixture.g)]
        parts = [Part(mixture.select(one), sums.select(one)) for one in each]
    return Mixture.join(executor.map(MStep(constraints, sums.total_count), parts))
