"""``dsse study``: run the cases that are not stored yet, and gather the results."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from estimator.errors import DsseError
from estimator.parallel import Progress, silent, worker_count
from testbed.results.folder import claim, csv_bytes
from testbed.studies import store, summary
from testbed.studies.dask_pool import cluster_pool
from testbed.studies.dispatch import dispatch
from testbed.studies.grid import Case, Grid, read_grid
from testbed.studies.job import Failure, Rows
from testbed.studies.local_pool import local_pool


@dataclass(frozen=True)
class StudyResults:
    """What ``study`` found."""

    results: pd.DataFrame  # the varied keys, the seed and the metrics: a row for each case and method
    cases: pd.DataFrame  # the varied keys, the seed, `status` (computed, stored, failed, to do) and `error`
    means: pd.DataFrame  # over the seeds, of the study's `show` columns, and of any lost steps
    notes: tuple[str, ...]
    report: Path | None  # None if nothing was written


def study(
    study: str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    progress: Progress = silent,
) -> StudyResults:
    """Sweep a scenario's keys over several seeds. Run again, it goes on where it stopped.

    Args:
        study: A study file, a bundled study's name, or a mapping of its keys.
        out: The folder for the finished cases and the report; without it, nothing is written.
        workers: How many processes to use; by default, one for each core.
        scheduler: The address of a Dask scheduler, whose workers then run the cases.
        dry_run: Whether to list the cases only.
        progress: It is called with a stage's name, how much of it is done, and its total.

    Example:
        >>> import testbed
        >>> sweep = {"scenario": "quick", "vary": {"meters.penetration": [0.2, 0.5]}, "seeds": 2}
        >>> len(testbed.study(sweep, dry_run=True).cases)
        4
    """
    cores, grid = worker_count(workers), read_grid(study)
    folder = None if out is None else Path(out).absolute()
    if folder:
        claim(folder, "study")
    with ExitStack() as stack:
        if folder and not dry_run:
            stack.enter_context(store.occupy(folder, progress))
        stored = {c.key: rows for c in grid.cases if folder and (rows := store.read_case(folder, c.key))}
        missing = list({case.key: case for case in grid.cases if case.key not in stored}.values())
        new = {}
        if missing and not dry_run:
            new = _compute(missing, folder, workers if scheduler else cores, scheduler, progress)
        found = _gather(grid, stored, new, None if dry_run or not folder else folder / "report.html")
        if folder and not dry_run:
            from testbed.report.study import study_report  # matplotlib is slow to import

            store.withdraw_summaries(folder)  # so that a locked file leaves no pair from two runs
            store.save(folder / "results.csv", csv_bytes(found.results))
            store.save(folder / "report.html", study_report(grid, found.results, found.cases).encode())
    return found


def _compute(
    cases: list[Case], folder: Path | None, workers: int | None, scheduler: str | None, progress: Progress
) -> dict[str, Rows | Failure]:
    answers = {}
    opened = cluster_pool(scheduler, workers) if scheduler else local_pool(min(workers or 1, len(cases)))
    with opened as pool:
        if folder:
            store.withdraw_summaries(folder)
        for case, answer in dispatch(cases, pool, progress):
            if isinstance(answer, Failure) and answer.fatal:
                raise DsseError(f"{answer.reason} Then run the same command again, to go on from here.")
            if folder and not isinstance(answer, Failure):
                store.write_case(folder, case.key, case.title, answer)
            answers[case.key] = answer
    return answers


def _gather(
    grid: Grid, stored: dict[str, Rows], new: dict[str, Rows | Failure], report: Path | None
) -> StudyResults:
    rows, cases = [], []
    for case in grid.cases:
        answer = stored.get(case.key) or new.get(case.key, [])
        if isinstance(answer, Failure):
            cases.append(case.values | {"status": "failed", "error": answer.reason})
        else:
            status = "stored" if case.key in stored else "computed" if answer else "to do"
            cases.append(case.values | {"status": status, "error": ""})
            rows += [case.values | row for row in answer]
    shown = list(dict.fromkeys(grid.study.show))
    results = pd.DataFrame(rows, columns=None if rows else [*grid.varied, "seed", "method", *shown, "leak"])
    results = results.astype({"leak": bool})
    if "lost_steps" not in shown and summary.lost_steps(results).any():
        shown.append("lost_steps")
    groups = results.groupby([*summary.axes_of(results, grid.varied), "method", "leak"], sort=False)
    notes = tuple(dict.fromkeys(note for case in grid.cases for note in case.experiment.notes))
    return StudyResults(results, pd.DataFrame(cases), groups[shown].mean().reset_index(), notes, report)
