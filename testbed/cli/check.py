"""``dsse check`` on the command line: its options, and what it prints."""

import typer

from testbed.cli.options import FeederName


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
