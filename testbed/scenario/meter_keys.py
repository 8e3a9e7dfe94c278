"""The keys under `meters` in a scenario."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from estimator.measurements.accuracy import MeterAccuracy
from estimator.measurements.sensor_kinds import CONVERTED
from estimator.measurements.sensors import SOURCE
from testbed.scenario.fields import Count, Name, Names, Number, Section, Share


class AccuracySpec(Section):
    """Each meter's ± error as a share of its reading, taken as three standard deviations. 0 is exact."""

    power: Share = Field(
        default=0.01, description="This is the error of smart meters' and flow meters' kW and kvar."
    )
    voltage: Share = Field(default=0.002, description="This is the error of smart meters' voltages.")
    pmu: Share = Field(
        default=0.0001, description="This is the error of a PMU's magnitudes, and in radians of its angles."
    )
    current: Share = Field(
        default=0.01, description="This is the error of currents, and in radians of their angles."
    )
    bus_voltage: Share = Field(
        default=0.005, description="This is the error of a bus's voltage that has no angle, as from SCADA."
    )


class GainSpec(Section):
    """Each meter's ± steady error as a share of its reading, taken as three standard deviations."""

    power: Share = Field(default=0.0, description="This is the steady error of kW and kvar.")
    voltage: Share = Field(default=0.0, description="This is the steady error of smart meters' voltages.")
    pmu: Share = Field(default=0.0, description="This is the steady error of a PMU's magnitudes.")
    current: Share = Field(default=0.0, description="This is the steady error of currents' magnitudes.")
    bus_voltage: Share = Field(default=0.0, description="This is the steady error of SCADA voltages.")


Step = Annotated[Number, Field(ge=0)]


class RoundingSpec(Section):
    """The steps to which the meters round their readings. 0 is no rounding."""

    power: Step = Field(default=0.0, description="Powers are rounded to this many kW or kvar.")
    voltage: Step = Field(default=0.0, description="Smart meters round to this many volts.")
    pmu: Step = Field(default=0.0, description="A PMU rounds its magnitudes to this many volts.")
    current: Step = Field(default=0.0, description="Currents are rounded to this many amperes.")
    bus_voltage: Step = Field(default=0.0, description="SCADA voltages are rounded to this many volts.")


class MeterAccuracySpec(Section):
    """One meter's own errors. What is left out stays as for its class."""

    meter: Name = Field(description="This names a customer, a metered branch, or bus.NAME.")
    quantity: Name | None = Field(
        default=None, description="Only this quantity is meant. By default, all are."
    )
    random: Share | None = Field(default=None, description="This is its ± random error, as a share.")
    steady: Share | None = Field(default=None, description="This is its ± steady error, as a share.")
    step: Step | None = Field(default=None, description="It rounds to this many kW, kvar, A, V or degrees.")

    @property
    def row(self) -> MeterAccuracy:
        meter = SOURCE if self.meter == "pmu" else self.meter.removeprefix("load.")
        quantity = self.quantity and CONVERTED.get(self.quantity, self.quantity)
        return MeterAccuracy(meter, quantity, self.random, self.steady, self.step)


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
    total: Count | Names = Field(
        default=0, description="These branches report three-phase totals of kW and kvar."
    )
    current: Count | Names = Field(default=0, description="These branches report amperes by phase.")
    scada: Count | Names = Field(default=0, description="These branches report both totals and amperes.")
    current_phasor: Count | Names = Field(
        default=0, description="These branches report currents with angles."
    )
    voltage: Names = Field(default=(), description="These buses report voltage magnitudes to earth.")
    line_voltage: Names = Field(default=(), description="These buses report voltage magnitudes line to line.")
    pmu: Names = Field(
        default=("source",), description="These buses report voltage phasors. Write [] for none."
    )
    switches: Names = Field(
        default=(),
        description="These lines report their state: names, or the groups all, switches, breakers, reclosers "
        "and fuses.",
    )
    kvar: Literal["all", "three-phase", "none"] = Field(
        default="all", description="These customers' meters report kvar."
    )
    taps: Literal["ratio", "position"] = Field(
        default="ratio", description="The files of `dsse simulate` give the regulators' taps in this form."
    )
    gain: GainSpec = Field(default=GainSpec(), description="The meters err this much steadily.")
    rounding: RoundingSpec = Field(default=RoundingSpec(), description="The meters round to these steps.")
    by_meter: tuple[MeterAccuracySpec, ...] = Field(
        default=(), description="These meters have errors of their own."
    )
    accuracy: AccuracySpec = Field(default=AccuracySpec(), description="The meters err this much at random.")

    @model_validator(mode="after")
    def _one_choice(self) -> Self:
        if self.penetration is not None and self.live is not None:
            raise ValueError("both penetration and live say who reports. Remove one")
        return self
