"""``dsse calibrate``: a feeder's model and meters, mended from their history."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from estimator.parallel import Progress, silent
from estimator.pipeline.train import calibrated
from feeders.opendss.syntax import quote
from feeders.write_edits import edit_commands
from testbed.files import Document
from testbed.files.yaml_problems import Problems
from testbed.readings.accuracy_table import AccuracyTable
from testbed.readings.load import Format, Source
from testbed.results.corrections import calibration_words, corrections_table
from testbed.results.folder import claim, csv_bytes, results_folder
from testbed.scenario.own_history import HistorySettings, read_history, setting_keys


@dataclass(frozen=True)
class Calibrated:
    """What ``calibrate`` found."""

    corrections: pd.DataFrame  # the rows of corrections.csv
    edits: tuple[str, ...]  # the OpenDSS commands that mend the model
    notes: tuple[str, ...]  # what was read, what was changed, and what the data cannot tell
    report: Path | None  # None if nothing was written


def calibrate(
    feeder: str | Path,
    readings: Source,
    out: str | Path | None = None,
    *,
    accuracy: Mapping[str, float] | None = None,
    gain: Mapping[str, float] | None = None,
    by_meter: AccuracyTable | None = None,
    format: Format = None,
    progress: Progress = silent,
) -> Calibrated:
    """Find the wrong phases, pairings, taps, impedances and meters of a feeder. Its files are never edited.

    Args:
        feeder: An OpenDSS master file, or a bundled feeder's name.
        readings: The history: a file, a folder, or a long DataFrame.
        out: The folder for ``corrections.csv``, ``Calibrated.dss`` and the report; without it, nothing is
            written.
        accuracy: The ± random error of each kind of meter, as under ``meters.accuracy`` in a scenario.
        gain: The ± steady error of each kind, as under ``meters.gain``. By default it is that of the usual
            class, and each meter's own is learnt from the history.
        by_meter: Single meters' errors: a CSV file, a DataFrame or rows, with the columns meter, quantity,
            random, steady and step.
        format: How to read a file: a mapping of the format options, or a YAML file of them.
        progress: It is called with a stage's name, how much of it is done, and its total.

    Example:
        >>> import testbed
        >>> files = testbed.simulate({"feeder": "feeder220", "loads": {"history_days": 3}}, "readings")
        >>> testbed.calibrate("feeder220", files / "history.parquet").edits  # this model is right
        ()
    """
    problems = Problems(
        Document(Path("calibrate"), setting_keys(readings, accuracy, gain, by_meter, network="full"))
    )
    settings = problems.validate(HistorySettings)
    problems.check()
    if out is not None:
        claim(Path(out), "calibrate")
    own = read_history(feeder, readings, format, None, settings)
    with threadpool_limits(1):
        found = calibrated(own.metered, own.history, True, settings.seed, progress)
    impedances, taps = (
        {f.element: float(f.found) for f in found.findings if f.kind == kind} for kind in ("impedance", "tap")
    )
    edits = edit_commands(own.feeder, found.network, impedances, taps)
    for finding in (finding for finding in found.findings if finding.kind == "state"):
        verb, ends = ("Close", (1, 2)) if finding.found else ("Open", (1,))
        edits = replace(
            edits, commands=(*edits.commands, *(f"{verb} {quote(finding.element)} {end}" for end in ends))
        )
    table, notes = (
        corrections_table(found, edits.believed_taps),
        (*own.notes, *calibration_words(found, True)),
    )
    if out is None:
        return Calibrated(table, edits.commands, notes, None)
    from testbed.report.calibration import calibration_report  # matplotlib is slow to import

    with results_folder(Path(out), "calibrate") as folder:
        (folder / "corrections.csv").write_bytes(csv_bytes(table))
        (folder / "Calibrated.dss").write_text(
            _script(own.feeder.path, Path(out), edits.commands), encoding="utf-8"
        )
        (folder / "report.html").write_text(
            calibration_report(own.feeder.name, found, table, own.notes, own.history), encoding="utf-8"
        )
    return Calibrated(table, edits.commands, notes, Path(out).absolute() / "report.html")


def _script(master: Path, out: Path, commands: tuple[str, ...]) -> str:
    """The path is relative where the two share a folder, so that they can be moved together."""
    master, out = master.resolve(), out.resolve()
    near = master.parts[:2] == out.parts[:2]
    path = Path(os.path.relpath(master, out) if near else master).as_posix()
    lines = [
        "! The model, then the corrections of `dsse calibrate`. corrections.csv gives the reason for each."
    ]
    return "\n".join([*lines, f"Redirect {quote(path)}", *commands, ""])
