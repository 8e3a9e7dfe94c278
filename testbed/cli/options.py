"""The arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="Give a scenario file, or a bundled one's name.")
]
FeederName = Annotated[
    str, typer.Argument(metavar="FEEDER", help="Give an OpenDSS master file, or a bundled feeder's name.")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Write the results here. The default is results/NAME.")
]
Workers = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Use this many processes. The default is one for each core."),
]
Readings = Annotated[
    Path, typer.Option(metavar="FILE", help="Read the meter readings from this file or folder.")
]
Format = Annotated[
    Path | None, typer.Option(metavar="FILE", help="This YAML file says how to read the readings.")
]
LEAK = "A leak, not a method: each customer's own reading is fed back to it."


def results_path(out: Path | None, name: str | Path, suffix: str = "") -> Path:
    return out or Path("results") / (Path(name).stem + suffix)
