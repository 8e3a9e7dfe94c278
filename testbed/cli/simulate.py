"""``dsse simulate`` on the command line: its options, and what it prints."""

from testbed.cli.options import Out, ScenarioName, results_path


def simulate(scenario: ScenarioName, out: Out = None) -> None:
    """Write a scenario's history.parquet, live.parquet, live_meters.txt and truth/."""
    import testbed
    from testbed import terminal

    with terminal.progress_bars() as progress:
        folder = testbed.simulate(scenario, results_path(out, scenario, "-readings"), progress=progress)
    terminal.say([f"Wrote history.parquet, live.parquet, live_meters.txt and truth/ in {folder}"])
