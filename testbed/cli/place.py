"""``dsse place`` on the command line: its options, and what it prints."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli.options import ScenarioName, results_of


def place(
    scenario: ScenarioName,
    add: Annotated[int, typer.Option(min=1, metavar="N", help="Add this many meters.")],
    kind: Annotated[
        str,
        typer.Option(
            "--kind",
            metavar="KIND",
            help="Place smart meters, or flow, scada, total, current, current_phasor, voltage or pmu ones.",
        ),
    ] = "smart",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the results here. The default is results/NAME-place."),
    ] = None,
) -> None:
    """Rank where the next meters should go, and write a scenario that has them."""
    import testbed
    from testbed import terminal

    with results_of(out, scenario, "-place") as folder, terminal.progress_bars() as progress:
        found = testbed.place(scenario, add, folder, kind=kind, progress=progress)
    terminal.say(found.notes)
    headings = {name: name for name in ("rank", "meter", "bus")} | {
        "current_std_a": "mean current σ, A",
        "reduction_pct": "reduction %",
        "total_reduction_pct": "in total %",
    }
    terminal.show(found.ranking, headings)
    terminal.say([f"Scenario: {folder.absolute() / 'scenario.yaml'}", f"Report: {found.report}"])
