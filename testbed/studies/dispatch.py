"""Handing cases to workers, in an order in which they do not wait for one another."""

from collections.abc import Iterator
from typing import Protocol

from estimator.parallel import Progress
from testbed.scenario.resolve import Experiment
from testbed.studies.grid import Case
from testbed.studies.job import Failure, Rows

POLL_S = 1.0


class Pool(Protocol):
    def slots(self) -> int:
        """How many cases it can run at once."""

    def submit(self, key: str, experiment: Experiment) -> None: ...

    def finished(self, timeout_s: float) -> Iterator[tuple[str, Rows | Failure]]:
        """The cases that have ended, after waiting at most so long for one."""


def dispatch(cases: list[Case], pool: Pool, progress: Progress) -> Iterator[tuple[Case, Rows | Failure]]:
    """Each case with its answer, as it ends."""
    # Those on one truth run together, so that the cache need not hold every truth at once.
    order = {truth: index for index, truth in enumerate(dict.fromkeys(case.truth for case in cases))}
    waiting = sorted(cases, key=lambda case: order[case.truth])
    running: dict[str, Case] = {}
    made: set[str] = set()
    while waiting or running:
        slots = pool.slots()
        done = len(cases) - len(waiting) - len(running)
        progress("running the cases" if slots else "waiting for a worker", done, len(cases))
        while waiting and len(running) < slots:
            case = next_case(waiting, list(running.values()), made)
            waiting.remove(case)
            running[case.key] = case
            pool.submit(case.key, case.experiment)
        for key, answer in pool.finished(POLL_S):
            case = running.pop(key)
            made |= {case.truth, case.history}
            yield case, answer
    progress("running the cases", len(cases), len(cases))


def next_case(waiting: list[Case], running: list[Case], made: set[str]) -> Case:
    """The first case that needs no model, and if possible no truth, that a running case is still making."""
    making = {part for case in running for part in (case.truth, case.history)} - made
    return min(waiting, key=lambda case: (case.history in making, case.truth in making))
