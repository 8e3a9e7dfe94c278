"""The ``dsse`` command. Each subcommand imports what it needs, so that ``--help`` answers at once."""

import json
import sys
from collections import Counter
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from estimator.errors import DsseError, InputError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario file, or a bundled one's name.")
]
FeederName = Annotated[
    str, typer.Argument(metavar="FEEDER", help="An OpenDSS master file, or a bundled feeder's name.")
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The results' folder. Default: results/NAME.")]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Processes to use. Default: every core.")
]
Readings = Annotated[Path, typer.Option(metavar="FILE", help="A file or folder of meter readings.")]
Format = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A YAML mapping that says how to read them.")
]

LEAK = "A leak, not a method: each customer's own reading is fed back to it."
HEADLINES = {
    "method": "method",
    "pseudo_wape_pct": "pseudo WAPE %",
    "load_wape_pct": "load WAPE %",
    "pseudo_mape_pct": "pseudo MAPE %",
    "current_error_pct": "current error %",
    "voltage_error_pct": "voltage error %",
    "coverage_90_pct": "90% coverage",
}


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"dsse-testbed {version('dsse-testbed')}")
        raise typer.Exit


@app.callback()
def _dsse(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """A testbed for distribution-system state estimation, on OpenDSS."""


def _folder(out: Path | None, name: str | Path, suffix: str = "") -> Path:
    return out or Path("results") / (Path(name).stem + suffix)


@app.command()
def run(scenario: ScenarioName, out: Out = None, workers: Workers = None) -> None:
    """Solve the truth, read the meters, run every method, and score and report."""
    import testbed
    from testbed import terminal

    with terminal.progress_bars() as progress:
        results = testbed.run(scenario, _folder(out, scenario), workers=workers, progress=progress)
    terminal.say(results.notes)
    metrics = results.metrics
    terminal.show(metrics[~metrics["leak"]], HEADLINES)
    if metrics["leak"].any():
        terminal.say([LEAK])
        terminal.show(metrics[metrics["leak"]], HEADLINES)
    flagged = metrics[metrics["flagged_steps"] > 0]
    terminal.say(
        f"{m}: {n} steps are flagged; see its status.parquet."
        for m, n in flagged[["method", "flagged_steps"]].values
    )
    terminal.say([f"Report: {results.report}"])


@app.command()
def check(feeder: FeederName) -> None:
    """Describe a model, and compare a noise-free estimate with OpenDSS."""
    import testbed
    from testbed import terminal

    found = testbed.check(feeder)
    terminal.say(f"{name + ':':12}{text}" for name, text in found.contents.items())
    terminal.say(["", *(f"Warning: {text}" for text in found.warnings)] if found.warnings else [])
    terminal.say(
        [
            "",
            f"Noise-free error against OpenDSS, over {found.settings_seen} states of taps and capacitors:",
            f"  voltage  {found.voltage_error_pu:.1e} pu",
            f"  current  {found.current_error:.1e} of the head current",
            "The estimator reproduces this model."
            if found.exact
            else "That is more than it should be; see the warnings.",
        ]
    )
    if not found.exact:
        raise typer.Exit(1)


@app.command()
def study(
    study: Annotated[str, typer.Argument(metavar="STUDY", help="A study file, or a bundled one's name.")],
    out: Out = None,
    workers: Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the cases on this Dask scheduler's workers.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List the cases, and write nothing.")] = False,
) -> None:
    """Sweep a scenario's keys over several seeds. Run again, it goes on where it stopped."""
    import testbed
    from testbed import terminal

    try:
        with terminal.progress_bars() as progress:
            found = testbed.study(
                study, _folder(out, study), workers=workers, scheduler=scheduler, dry_run=dry_run,
                progress=progress,
            )  # fmt: skip
    except KeyboardInterrupt:
        typer.echo("Stopped. The finished cases are kept: run the same command to go on.", err=True)
        raise typer.Exit(130) from None
    cases, means = found.cases.drop(columns="error"), found.means
    count = Counter(cases["status"])
    terminal.say(found.notes)
    if dry_run:
        terminal.show(cases.astype(str))
        terminal.say([f"{len(cases)} cases: {count['to do']} to do, {count['stored']} already stored."])
        return
    for leak, rows in means.groupby("leak"):
        terminal.say([LEAK if leak else "Means over the seeds:"])
        terminal.show(rows.drop(columns="leak").astype(dict.fromkeys(set(rows) & set(cases), str)))
    for index in cases.index[cases["status"] == "failed"]:
        title = ", ".join(f"{key} = {cases.at[index, key]}" for key in cases.columns[:-1])
        typer.echo(f"error: the case {title} failed: {found.cases.at[index, 'error']}", err=True)
    tally = f"{count['computed']} computed, {count['stored']} already stored, {count['failed']} failed."
    if count["stored"] == len(cases):
        tally += " Nothing was recomputed."
    elif count["failed"]:
        tally += " The same command tries the failed ones again."
    terminal.say([f"{len(cases)} cases: {tally}", f"Report: {found.report}"])
    if count["failed"]:
        raise typer.Exit(1)


@app.command()
def place(
    scenario: ScenarioName,
    add: Annotated[int, typer.Option(min=1, metavar="N", help="How many meters to add.")],
    kind: Annotated[str, typer.Option("--kind", metavar="KIND", help="smart or flow.")] = "smart",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The results' folder. Default: results/NAME-place.")
    ] = None,
) -> None:
    """Rank where the next meters should go, and write a scenario that has them."""
    import testbed
    from testbed import terminal

    folder = _folder(out, scenario, "-place")
    with terminal.progress_bars() as progress:
        found = testbed.place(scenario, add, folder, kind=kind, progress=progress)
    terminal.say(found.notes)
    headings = {name: name for name in ("rank", "meter", "bus")} | {
        "current_std_a": "mean current σ, A",
        "reduction_pct": "reduction %",
        "total_reduction_pct": "in total %",
    }
    terminal.show(found.ranking, headings)
    terminal.say([f"Scenario: {folder.absolute() / 'scenario.yaml'}", f"Report: {found.report}"])


@app.command()
def simulate(scenario: ScenarioName, out: Out = None) -> None:
    """Write a scenario's history.parquet, live.parquet, live_meters.txt and truth/."""
    import testbed
    from testbed import terminal

    with terminal.progress_bars() as progress:
        folder = testbed.simulate(scenario, _folder(out, scenario, "-readings"), progress=progress)
    terminal.say([f"Wrote history.parquet, live.parquet, live_meters.txt and truth/ in {folder}"])


@app.command()
def fit(
    feeder: FeederName,
    readings: Readings,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The model file to write.")],
    method: Annotated[str, typer.Option(metavar="NAME", help="The method to train.")] = "joint",
    live: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The meters that will report, one name a line.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Of every random draw.")] = None,
    robust: Annotated[bool, typer.Option("--robust", help="Resist gross errors in the history.")] = False,
    others: Annotated[
        str | None, typer.Option(metavar="KIND", help="history, late, voltage or bills.")
    ] = None,
    delay_hours: Annotated[
        float | None, typer.Option(metavar="H", help="The longest that a late reading takes.")
    ] = None,
    accuracy: Annotated[
        list[str] | None,
        typer.Option(metavar="METER=SHARE", help="Such as power=0.01, voltage=0.002 or pmu=0.0001."),
    ] = None,
    network: Annotated[
        str | None, typer.Option(metavar="PART", help="full, or primary to leave out secondaries.")
    ] = None,
    format: Format = None,
    workers: Workers = None,
) -> None:
    """Train a method on a history of readings."""
    import testbed
    from testbed import terminal
    from testbed.commands.estimate import check_target

    check_target(out, "model")
    try:
        shares = {name.strip(): float(share) for name, share in (item.split("=") for item in accuracy or [])}
    except ValueError:
        raise InputError("--accuracy: write each as METER=SHARE, such as --accuracy power=0.01.") from None
    with terminal.progress_bars() as progress:
        model = testbed.fit(
            feeder, readings, {"name": method, "robust": robust}, live=live, seed=seed, others=others,
            delay_hours=delay_hours, accuracy=shares, network=network, format=format, workers=workers,
            progress=progress,
        )  # fmt: skip
    model.save(out)
    terminal.say([*model.notes, f"Model: {out.absolute()}"])


@app.command()
def estimate(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A file of `dsse fit`.")],
    readings: Readings,
    out: Out = None,
    format: Format = None,
    defence: Annotated[bool, typer.Option(help="Test the readings, and reject the bad ones.")] = True,
) -> None:
    """Estimate the state at each step of some live readings."""
    import testbed
    from testbed import terminal

    opened = testbed.Model.load(model)
    with terminal.progress_bars() as progress:
        found = opened.estimate(
            readings, _folder(out, readings), format=format, defence=defence, progress=progress
        )
    tables, status = found.tables, found.tables["status"]["status"]
    terminal.say([*found.notes, f"Estimated {len(status):,} steps; {(status != 'ok').sum()} are flagged."])
    terminal.say(
        f"With live meters hidden in turn, their WAPE is {wape:.1f}%."
        for wape in tables["holdout"]["wape_pct"][:1]
    )
    terminal.say([f"Likely violations: {len(tables['violations'])}."])
    if len(suspects := tables.get("suspects", ())):
        terminal.show(
            suspects, {name: name.replace("_", " ") for name in ("meter", "fault", "first_named", "advice")}
        )
    terminal.say([f"Report: {found.report}"])


@app.command()
def schema(kind: Annotated[str, typer.Argument(help="scenario, study or format.")] = "scenario") -> None:
    """Print a file format's JSON Schema, for an editor."""
    from pydantic import BaseModel

    from testbed.files import FileFormat
    from testbed.scenario.schema import Scenario
    from testbed.studies.schema import Study

    models: dict[str, type[BaseModel]] = {"scenario": Scenario, "study": Study, "format": FileFormat}
    if kind not in models:
        raise InputError(f"There is no schema '{kind}'. Choose from: {', '.join(models)}.")
    typer.echo(json.dumps(models[kind].model_json_schema(), indent=1))


def main() -> None:
    try:
        app()
    except DsseError as error:
        typer.echo("\n".join(f"error: {line}" for line in getattr(error, "problems", [error])), err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        typer.echo(
            f"error: {place}{error.strerror or error}. Check the path, its rights and the free space.",
            err=True,
        )
        sys.exit(2)
