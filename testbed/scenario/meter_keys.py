"""The keys under `meters` in a scenario."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from testbed.scenario.fields import Count, Names, Number, Section, Share


class AccuracySpec(Section):
    """Each meter's ± error as a share of its reading, taken as three standard deviations. 0 is exact."""

    power: Share = Field(
        default=0.01, description="This is the error of smart meters' and flow meters' kW and kvar."
    )
    voltage: Share = Field(default=0.002, description="This is the error of smart meters' voltages.")
    pmu: Share = Field(
        default=0.0001, description="This is the error of a PMU's magnitudes, and in radians of its angles."
    )


class MetersSpec(Section):
    """What the utility measures."""

    penetration: Share | None = Field(
        default=None, description="This share of the customers reports live. The default is 0.35."
    )
    live: Names | None = Field(
        default=None, description="These customers report live, in place of a penetration."
    )
    others: Literal["history", "late", "voltage", "bills"] = Field(
        default="history", description="This much is known of the customers that are not live."
    )
    delay_hours: Annotated[Number, Field(ge=1, le=336)] = Field(
        default=24.0,
        description="A `late` reading is at least this late. (In `fit`, it is the longest delay.)",
    )
    batch_hours: Annotated[Count, Field(ge=1, le=168)] = Field(
        default=1, description="Late readings arrive in batches, this many hours apart."
    )
    flow: Count | Names | None = Field(
        default=None,
        description="Name the lines with a flow meter, or say how many to place. The default suits the size.",
    )
    accuracy: AccuracySpec = Field(default=AccuracySpec(), description="The meters err this much at random.")

    @model_validator(mode="after")
    def _one_choice(self) -> Self:
        if self.penetration is not None and self.live is not None:
            raise ValueError("both penetration and live say who reports. Remove one")
        return self
