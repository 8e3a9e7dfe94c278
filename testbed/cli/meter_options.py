"""The options that say how accurate a user's meters are."""

from pathlib import Path
from typing import Annotated

import typer

from estimator.errors import InputError

Noise = Annotated[
    list[str] | None,
    typer.Option(
        metavar="METER=SHARE",
        help="Set a kind of meter's ± random error, as in power=0.01 or bus_voltage=0.005.",
    ),
]
Gain = Annotated[
    list[str] | None,
    typer.Option(metavar="METER=SHARE", help="Set a kind of meter's ± steady error, as in voltage=0.005."),
]
ByMeter = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="Read single meters' errors from a CSV of meter, quantity, random, steady and step.",
    ),
]


def shares(option: str, items: list[str] | None) -> dict[str, float]:
    try:
        return {name.strip(): float(share) for name, share in (item.split("=") for item in items or [])}
    except ValueError:
        raise InputError(f"{option}: write each as METER=SHARE, such as {option} power=0.01.") from None
