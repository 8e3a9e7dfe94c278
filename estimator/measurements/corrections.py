"""What the history has shown of the meters and of the model's remaining error."""

from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import Floats
from estimator.measurements.readings import Readings, split_channels
from estimator.stored import stored_as


@stored_as("Corrections")
@dataclass(frozen=True, eq=False)
class Corrections:
    gain: Floats  # (channel,) the factor that it reads too high by; NaN if it is set aside
    live_gain: Floats  # the same for live readings, which cannot be moved in time to mend a clock
    kvar_line: Floats  # (3, customer) slope, offset and scatter of kvar in kW where none is read; else NaN
    voltage_doubt_pu: Floats  # (node,) the standard deviation that the model's own error adds
    current_doubt_a: Floats  # (branch,)

    def of_history(self, history: Readings) -> Readings:
        return _divided(history, self.gain)

    def of_live(self, readings: Readings) -> Readings:
        return _divided(readings, self.live_gain)


def _divided(readings: Readings, gain: Floats) -> Readings:
    late, (power, voltage, grid) = readings.late, split_channels(gain, readings.kw.shape[1])
    return replace(
        readings,
        power=readings.power / power,
        voltage_pu=readings.voltage_pu / voltage,
        grid=readings.grid / grid,
        late=late.take(np.isfinite(power[late.customer, 0]), late.kw / power[late.customer, 0]),
    )
