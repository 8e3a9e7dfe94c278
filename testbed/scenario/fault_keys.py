"""The keys of each of a scenario's `faults`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from testbed.scenario.fields import Days, Name, Names, Number, Section, Share

FaultKind = Literal[
    "noise", "spike", "zero", "stuck", "drift", "multiplier", "sign", "clock",
    "dropout", "outage", "stale_tap", "missing_tap", "impedance", "phase",
    "random_impedance", "fixed_tap", "lateral_phase", "pairing",
]  # fmt: skip

MODEL_FAULTS = ("impedance", "phase", "random_impedance", "fixed_tap", "lateral_phase", "pairing")
"""These are in the model that the estimator is given, and not in the readings."""


class Fault(Section):
    """Something that goes wrong with the readings, or with the estimator's model."""

    kind: FaultKind = Field(description="The fault is of this kind.")
    period: Literal["train", "test", "both"] = Field(
        default="test", description="The fault strikes in this period. A wrong model is wrong throughout."
    )
    share: Share | None = Field(
        default=None,
        description="It strikes this share: of the readings for noise, spike, zero, dropout and outage, "
        "and of the meters or lines for the rest. Once `meters`, `lateral` or `meter_share` aims it, "
        "the default is 1.",
    )
    size: Number | None = Field(
        default=None, description="The fault is this large; the meaning and the default depend on its kind."
    )
    meters: Names | None = Field(
        default=None,
        description="Aim at these meters or elements, or at the groups smart (the default), flow and pmu.",
    )
    meter_share: Share = Field(default=1.0, description="Aim at only this share of those meters.")
    lateral: Name | None = Field(default=None, description="Aim at the smart meters that this line feeds.")
    window: Days | None = Field(
        default=None, description="The fault lasts from the first of these days to the second."
    )
    quantity: Literal["power", "voltage"] = Field(
        default="power", description="These values of a smart meter go wrong."
    )
    hours: Annotated[Number, Field(gt=0)] = Field(
        default=6.0, description="An outage's bursts last this long on average."
    )

    @model_validator(mode="after")
    def _aimed(self) -> Self:
        everywhere = self.kind in ("stale_tap", "missing_tap", "impedance", "random_impedance")
        if self.share is None and not (self.meters or self.lateral or self.meter_share < 1 or everywhere):
            raise ValueError("the fault has no aim. Add `share`, `meters` or `lateral`")
        if self.size is not None and self.kind not in (
            "noise",
            "spike",
            "drift",
            "multiplier",
            "clock",
            "impedance",
            "random_impedance",
            "fixed_tap",
        ):
            raise ValueError(f"a fault of kind {self.kind} has no size. Remove `size`")
        if self.kind == "impedance" and self.size is not None and self.size <= 0:
            raise ValueError("an impedance's size is a factor. Make it positive")
        if self.kind in ("random_impedance", "fixed_tap") and not 0 <= (self.size or 0) < 1:
            raise ValueError(f"the size of a {self.kind} is a share, such as 0.025. Keep it from 0 to 1")
        if self.kind in MODEL_FAULTS and self.window:
            raise ValueError("a wrong model is wrong throughout. Remove `window`")
        return self
