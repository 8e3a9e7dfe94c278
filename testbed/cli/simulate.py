"""``dsse simulate`` on the command line: its options, and what it prints."""

from testbed.cli.options import Out, ScenarioName, results_of


def simulate(scenario: ScenarioName, out: Out = None) -> None:
    """Write a scenario's history.parquet, live.parquet, live_meters.txt and truth/."""
    import testbed
    from testbed import terminal

    with results_of(out, scenario, "-readings") as home, terminal.progress_bars() as progress:
        folder = testbed.simulate(scenario, home, progress=progress)
    terminal.say([f"Wrote history.parquet, live.parquet, live_meters.txt and truth/ in {folder}"])
