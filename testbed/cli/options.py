"""The arguments and options that several commands take."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, count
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
    Path | None,
    typer.Option(metavar="FILE", help="This YAML file, or CSV of tags, says how to read the readings."),
]
LEAK = "A leak, not a method: each customer's own reading is fed back to it."


def results_path(out: Path | None, name: str | Path, suffix: str = "") -> Path:
    """``out``, or else results/NAME. If a namesake has that, the folder of the file tells them apart."""
    from testbed.results.folder import is_of_another_file  # pandas is slow to import

    if out:
        return out
    plain = Path(name).stem + suffix
    longer = f"{Path(name).resolve().parent.name}-{plain}" if Path(name).exists() else f"bundled-{plain}"
    names = chain([plain, longer], (f"{longer}-{number}" for number in count(2)))
    return next(path for path in map(Path("results").joinpath, names) if not is_of_another_file(path, name))


@contextmanager
def results_of(out: Path | None, name: str | Path, suffix: str = "") -> Iterator[Path]:
    """``results_path``, whose new results are marked as those of the file ``name``."""
    from testbed.results.folder import marked_as_from

    folder = results_path(out, name, suffix)
    with marked_as_from(folder, name):
        yield folder
