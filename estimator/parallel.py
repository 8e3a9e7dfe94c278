"""Running long stages: in parallel, with progress, and to the same result on any number of workers."""

import gc
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from time import thread_time
from typing import Any, TypeVar

from joblib import Parallel, cpu_count, delayed, parallel_config

from estimator.errors import InputError

Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]
"""Called with a stage's name, how much of it is done, and its total."""


def silent(stage: str, done: int, total: int) -> None:
    """The progress report of a caller who wants none."""


@dataclass(frozen=True)
class Workers:
    count: int = 1
    progress: Progress = silent

    def map(
        self,
        stage: str,
        job: Callable[..., Result],
        tasks: Iterable[tuple[Any, ...]],
        total: int,
        threads: bool = False,
    ) -> Iterator[Result]:
        """``job(*task)`` for each task, in order. Use ``threads`` for compiled jobs with large inputs."""
        self.progress(stage, 0, total)
        backend = {"backend": "threading"} if threads else {"backend": "loky", "inner_max_num_threads": 1}
        with parallel_config(**backend):
            parallel = Parallel(n_jobs=self.count, return_as="generator", max_nbytes=None)
        for done, (result, seconds) in enumerate(parallel(delayed(_timed)(job, task) for task in tasks), 1):
            _LENT.seconds += seconds * (self.count > 1)  # a lone worker is this very thread
            self.progress(stage, done, total)
            yield result

    def start(self, job: Callable[..., object], tasks: list[tuple[Any, ...]]) -> None:
        """Let the processes get ready with these tasks, while the caller goes on."""

        def run() -> None:
            with suppress(Exception):  # whatever fails here fails again where it matters
                list(Workers(self.count).map("starting", partial(_get_ready, job), tasks, len(tasks)))

        if self.count > 1:
            threading.Thread(target=run, daemon=True).start()


def _get_ready(job: Callable[..., object], *task: Any) -> None:
    job(*task)
    gc.freeze()  # a worker collects its garbage every second, and need not search the libraries for it


def _timed(job: Callable[..., Result], task: tuple[Any, ...]) -> tuple[Result, float]:
    start = thread_time()
    return job(*task), thread_time() - start


class _Lent(threading.local):
    seconds = 0.0


_LENT = _Lent()


def processor_seconds() -> float:
    """A clock of this thread's work, and of the work that it gave to ``Workers``. Others do not move it."""
    return thread_time() + _LENT.seconds


def worker_count(workers: int | None) -> int:
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}. Give 1 or more, or leave it out to use every core.")
    return workers or int(cpu_count())
