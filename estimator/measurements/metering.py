"""Which meters report while the estimator runs, and how accurately."""

from dataclasses import dataclass

from estimator.arrays import Bools
from estimator.measurements.accuracy import USUAL_NOISE, Accuracy, ErrorTable
from estimator.measurements.corrections import Corrections
from estimator.measurements.sensors import Sensor
from estimator.stored import stored_as


@stored_as("Metering")
@dataclass(frozen=True, eq=False)
class Metering:
    """The meters that will report while the estimator runs."""

    live: Bools  # (customer,) reports its power and voltage at once
    sensors: tuple[Sensor, ...]  # those on branches and buses
    step_h: float
    others: str = "history"  # what is known of the other customers: history, late, voltage or bills
    delay_h: float = 24.0  # the longest that a late reading takes
    accuracy: Accuracy = USUAL_NOISE  # the random errors by class
    secondaries: bool = True  # False if the network stops short of the smart meters' own voltages
    errors: ErrorTable | None = None  # by channel, where ``accuracy`` does not say it all
    corrections: Corrections | None = None

    @property
    def voltage(self) -> Bools:
        """Whose voltage is read live."""
        return self.live | (self.others == "voltage")
