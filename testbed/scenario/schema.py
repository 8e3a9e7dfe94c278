"""The keys of a scenario file."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from testbed.scenario.control_keys import ControlSpec
from testbed.scenario.fault_keys import Fault
from testbed.scenario.fields import VERSION, Count, Days, Number, Section, Version, as_list
from testbed.scenario.load_keys import LoadsSpec
from testbed.scenario.meter_keys import MetersSpec
from testbed.scenario.method_keys import DEFAULT_METHODS, MethodSpec
from testbed.scenario.switching_keys import Switching


def _one_or_more_periods(value: Any) -> Any:
    flat = isinstance(value, list) and len(value) == 2 and not isinstance(value[0], list | tuple)
    return [value] if flat else value


def _named(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


class SourceSpec(Section):
    """The voltage upstream of the feeder."""

    wander: Annotated[Number, Field(ge=0, le=0.05)] = Field(
        default=0.0, description="It strays from the model's with this standard deviation, as a share of it."
    )
    memory_hours: Annotated[Number, Field(gt=0)] = Field(
        default=8.0, description="A departure fades by a factor of e in this time."
    )


class Scenario(Section):
    """An experiment: a feeder, its loads, its meters, what goes wrong, and the methods to compare."""

    version: Version = Field(default=VERSION, description="This is the version of the file format.")
    seed: Annotated[Count, Field(lt=2**32)] = Field(
        default=0, description="This number seeds every random draw."
    )
    feeder: str = Field(
        description="Give an OpenDSS master file, relative to this file, or a bundled feeder's name."
    )
    network: Literal["full", "primary"] = Field(
        default="full",
        description="With primary, the estimator knows nothing below the primary, as in the paper.",
    )
    loads: LoadsSpec = Field(default=LoadsSpec(), description="These keys say what the customers draw.")
    source: SourceSpec = Field(default=SourceSpec(), description="These keys say how the supply wanders.")
    test: Annotated[tuple[Days, ...], BeforeValidator(_one_or_more_periods), Field(min_length=1)] | None = (
        Field(
            default=None,
            description="Test on these periods of whole days, ends included. All other steps train.",
        )
    )
    meters: MetersSpec = Field(default=MetersSpec(), description="These keys say what the utility measures.")
    faults: tuple[Fault, ...] = Field(default=(), description="These things go wrong.")
    switching: tuple[Switching, ...] = Field(
        default=(), description="These lines open and close, in the history or the test period."
    )
    control: ControlSpec | None = Field(
        default=None, description="With these keys, a controller acts on each method's estimate."
    )
    calibrate: bool = Field(default=False, description="Mend the estimator's model from the history first.")
    defence: bool = Field(default=True, description="Test the live readings, and reject the bad ones.")
    methods: Annotated[
        tuple[Annotated[MethodSpec, BeforeValidator(_named, json_schema_input_type=str | MethodSpec)], ...],
        BeforeValidator(as_list),
        Field(min_length=1, description="Compare these methods: names, or mappings with options."),
    ] = tuple(MethodSpec.model_validate({"name": name}) for name in DEFAULT_METHODS)
