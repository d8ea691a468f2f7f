"""Threads that call the executor themselves, as the samples of a study do."""

import threading
import weakref

from em_coordinator.executors.threads import ThreadExecutor, side_by_side


class Doubling:
    def __call__(self, item):
        return 2 * item


def test_a_finished_job_is_freed_while_all_threads_are_busy():
    both = threading.Barrier(2, timeout=30)

    def inner(_):
        both.wait()
        alive = weakref.ref(job := Doubling())
        results = executor.map(job, [1, 2, 3])
        del job
        is_freed = alive() is None
        both.wait()
        return results, is_freed

    with ThreadExecutor(2) as executor:
        assert side_by_side(executor, inner, [0, 1]) == [([2, 4, 6], True)] * 2
