"""``dsse run``: a scenario's results, in memory and on disk."""

import json
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import cpu_count

from estimator.errors import InputError
from estimator.parallel import Progress, Work, silent
from testbed.evaluation.runner import Outcome, Runner, best_of, metrics_table, truth_tables
from testbed.results.folder import VERSION, claim, csv_bytes, results_folder, write_tables
from testbed.results.state_tables import Tables
from testbed.scenario.resolve import read_scenario, resolve
from testbed.scenario.schema import DEFAULT_METHODS

LIBRARIES = (
    "dsse-testbed",
    "opendssdirect.py",
    "dss_python_backend",
    "numpy",
    "scipy",
    "pandas",
    "scikit-learn",
    "numba",
)


@dataclass(frozen=True)
class Results:
    """What ``run`` found. The tables are those of the results folder, by name."""

    metrics: pd.DataFrame  # a row for each method
    truth: Tables
    methods: dict[str, Tables]  # by label
    notes: tuple[str, ...]  # what was read, assumed and set aside
    report: Path | None  # None if nothing was written


def run(
    scenario: str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    methods: Mapping[str, Any] | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Results:
    """Run a scenario: a path, a bundled name, or a mapping of its keys. With ``out``, write there.

    ``methods`` holds your own by name; those that the scenario does not list run after its own.
    """
    document = read_scenario(scenario)
    listed = document.data.get("methods", list(DEFAULT_METHODS))
    if methods and isinstance(listed, list):
        names = {str(entry.get("name") if isinstance(entry, dict) else entry).lower() for entry in listed}
        document.data["methods"] = listed + [
            {"name": n, "label": n} for n in methods if n.lower() not in names
        ]
    experiment = resolve(document, methods)
    if out is not None:
        claim(Path(out), "run")
    runner = Runner(experiment, Work(worker_count(workers), progress))
    outcomes = [runner.run(method) for method in experiment.scenario.methods]
    results = Results(
        metrics=metrics_table(outcomes),
        truth=truth_tables(experiment, runner.simulation),
        methods={outcome.method.title: runner.tables(outcome) for outcome in outcomes},
        notes=experiment.notes,
        report=None if out is None else Path(out).absolute() / "report.html",
    )
    if out is not None:
        _write(Path(out), runner, outcomes, results)
    return results


def worker_count(workers: int | None) -> int:
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}. Give 1 or more, or leave it out to use every core.")
    return workers or int(cpu_count())


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in LIBRARIES}


def _write(out: Path, runner: Runner, outcomes: list[Outcome], results: Results) -> None:
    from testbed.report.run import run_report  # matplotlib is slow to import

    undefended = _without_defence(runner, outcomes)
    runner.work.progress("writing the report", 0, 1)
    with results_folder(out, "run") as folder:
        (folder / "metrics.csv").write_bytes(csv_bytes(results.metrics))
        (folder / "run.json").write_text(json.dumps(_record(runner), indent=1, default=str), encoding="utf-8")
        for name, tables in {"truth": results.truth, **results.methods}.items():
            write_tables(folder / name, tables)
        (folder / "report.html").write_text(run_report(runner, outcomes, undefended), encoding="utf-8")
    runner.work.progress("writing the report", 1, 1)


def _without_defence(runner: Runner, outcomes: list[Outcome]) -> Outcome | None:
    """The best defended method again, on the unchecked readings, if anything is wrong in the test period."""
    best = best_of([outcome for outcome in outcomes if outcome.defended])
    faults = runner.experiment.scenario.faults
    if best is None or all(
        fault.period == "train" and fault.kind not in ("impedance", "phase") for fault in faults
    ):
        return None
    method = best.method.model_copy(
        update={"label": f"{best.method.title} without the defence", "defence": False}
    )
    return runner.run(method, best.trained)


def _record(runner: Runner) -> dict[str, Any]:
    experiment, simulation = runner.experiment, runner.simulation
    scenario = experiment.scenario.model_dump(mode="json")
    live = np.array(simulation.network.customer_names)[simulation.metering.live].tolist()
    scenario["meters"] |= {"penetration": None, "live": live, "flow": list(experiment.flow_meters)}
    return {
        "version": VERSION,
        "scenario": scenario | {"test": experiment.periods},
        "versions": versions(),
        "input_hashes": experiment.inputs,
        "steps": {
            "train": len(simulation.history),
            "test": len(simulation.live),
            "hours_each": experiment.step_h,
        },
        "filled_test_values": int(simulation.truth.demand.filled[experiment.test].sum()),
        "truth_was_cached": simulation.truth.was_cached,
        "timings_seconds": runner.seconds,
        "notes": experiment.notes,
    }
