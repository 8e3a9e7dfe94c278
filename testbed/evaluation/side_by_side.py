"""Several methods at once, each in a thread, so that one's serial stages overlap another's parallel ones."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from queue import SimpleQueue
from threading import Event
from typing import TypeVar

import numpy as np

from estimator.bcse import BCSE, LoadPrior, Telemetry
from estimator.bcse.sensor_layout import Sensors
from estimator.network import Network
from estimator.network.topology import Topology
from estimator.parallel import Progress, Workers
from testbed.scenario import method_lookup
from testbed.scenario.resolve import Experiment

MOST_CELLS, CELLS_A_NODE = 16_000_000, 1500
"""The methods that run at once may hold so many customer-steps between them, to bound the memory. BCSE's
tables count for so many for each node."""

Result = TypeVar("Result")


def methods_at_once(experiment: Experiment, workers: Workers) -> int:
    """Methods from outside run alone, and in the caller's thread."""
    methods, network = experiment.scenario.methods, experiment.feeder.network
    if workers.count == 1 or not all(map(method_lookup.is_ours, methods)):
        return 1
    cells = len(experiment.time) * len(network.customers) + CELLS_A_NODE * len(network.nodes)
    return max(min(MOST_CELLS // cells, len(methods)), 1)


def side_by_side(
    jobs: Sequence[Callable[[Progress], Result]], at_once: int, progress: Progress
) -> list[Result]:
    """Each job's result. The caller's thread hears of their progress, and of any error, one job after
    another, just as if they ran in turn."""
    reports: list[SimpleQueue[tuple[str, int, int] | None]] = [SimpleQueue() for _ in jobs]
    stopped = Event()

    def run(index: int) -> Result:
        def report(stage: str, done: int, total: int) -> None:
            if stopped.is_set():
                raise CancelledError
            reports[index].put((stage, done, total))

        try:
            return jobs[index](report)
        finally:
            reports[index].put(None)

    with warnings.catch_warnings():  # which also undoes what libraries do to the filters from several threads
        pool, results = ThreadPoolExecutor(at_once), []
        try:
            futures = [pool.submit(run, index) for index in range(len(jobs))]
            for future, queue in zip(futures, reports, strict=True):
                while heard := queue.get():
                    progress(*heard)
                results.append(future.result())
        finally:
            warnings.simplefilter("ignore")  # joblib would warn of each task that is dropped
            stopped.set()
            pool.shutdown(cancel_futures=True)
    return results


def start_workers(network: Network, workers: Workers) -> None:
    """While the truth is solved on one core, let the processes start, and one of them compile the sweeps."""
    workers.start(_warm_up, [(network,), *[(None,)] * (workers.count - 1)])


def _warm_up(network: Network | None) -> None:
    if network:
        topology, none, power = Topology(network), np.empty((1, 0)), np.ones((1, len(network.customers), 2))
        telemetry = Telemetry(none, none, network.default_settings[None])
        BCSE(topology, Sensors(topology, ())).estimate(LoadPrior(np.zeros_like(power), power), telemetry)
