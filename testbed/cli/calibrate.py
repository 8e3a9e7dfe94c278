"""``dsse calibrate`` on the command line: its options, and what it prints."""

from testbed.cli.meter_options import ByMeter, Gain, Noise, shares
from testbed.cli.options import FeederName, Format, Out, Readings, results_of


def calibrate(
    feeder: FeederName,
    readings: Readings,
    out: Out = None,
    accuracy: Noise = None,
    gain: Gain = None,
    by_meter: ByMeter = None,
    format: Format = None,
) -> None:
    """Find wrong phases, pairings, taps, impedances and meters from a history."""
    import testbed
    from testbed import terminal

    with results_of(out, feeder, "-calibrated") as folder, terminal.progress_bars() as progress:
        found = testbed.calibrate(
            feeder,
            readings,
            folder,
            accuracy=shares("--accuracy", accuracy),
            gain=shares("--gain", gain),
            by_meter=by_meter,
            format=format,
            progress=progress,
        )
    terminal.say(
        [
            *found.notes,
            f"Wrote corrections.csv and Calibrated.dss in {folder.absolute()}",
            f"Report: {found.report}",
        ]
    )
