"""``dsse estimate`` on the command line: its options, and what it prints."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli.options import Format, Out, Readings, results_of


def estimate(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="Give a model file that `dsse fit` wrote.")],
    readings: Readings,
    out: Out = None,
    format: Format = None,
    defence: Annotated[bool, typer.Option(help="Test the readings, and reject the bad ones.")] = True,
) -> None:
    """Estimate the state at each step of some live readings."""
    import testbed
    from testbed import terminal
    from testbed.results.events import event_words

    opened = testbed.Model.load(model)
    with results_of(out, readings) as home, terminal.progress_bars() as progress:
        found = opened.estimate(readings, home, format=format, defence=defence, progress=progress)
    tables, status = found.tables, found.tables["status"]["status"]
    terminal.say(event_words(tables["events"]))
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
