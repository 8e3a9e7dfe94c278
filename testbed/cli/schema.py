"""``dsse schema`` on the command line: its options, and what it prints."""

import json
from typing import Annotated

import typer

from estimator.errors import InputError


def schema(
    kind: Annotated[str, typer.Argument(help="Choose the schema: scenario, study or format.")] = "scenario",
) -> None:
    """Print a file format's JSON Schema, for an editor."""
    from pydantic import BaseModel

    from testbed.files import FileFormat
    from testbed.scenario.schema import Scenario
    from testbed.studies.schema import Study

    models: dict[str, type[BaseModel]] = {"scenario": Scenario, "study": Study, "format": FileFormat}
    if kind not in models:
        raise InputError(f"There is no schema '{kind}'. Choose from: {', '.join(models)}.")
    typer.echo(json.dumps(models[kind].model_json_schema(), indent=1))
