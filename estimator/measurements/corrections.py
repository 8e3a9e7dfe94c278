"""What the history has shown of the meters and of the model's remaining error."""

from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import Floats, Ints
from estimator.measurements.calendar import HOUR_NS, instants
from estimator.measurements.readings import Readings, split_channels
from estimator.stored import stored_as


@stored_as("Corrections")
@dataclass(frozen=True, eq=False)
class Corrections:
    gain: Floats  # (channel,) the factor that it reads too high by; NaN if it is set aside
    lag: Ints  # (channel,) the steps by which its stamps are late
    kvar_line: Floats  # (3, customer) slope, offset and scatter of kvar in kW where none is read; else NaN
    voltage_doubt_pu: Floats  # (node,) the standard deviation that the model's own error adds
    current_doubt_a: Floats  # (branch,)

    def of_history(self, history: Readings, step_h: float) -> Readings:
        return divided(shifted(history, self.lag, step_h), self.gain)

    def of_live(self, readings: Readings) -> Readings:
        """A live reading cannot be moved to another step, so a meter with a wrong clock is set aside."""
        return divided(readings, np.where(self.lag == 0, self.gain, np.nan))


def shifted(history: Readings, lag: Ints, step_h: float) -> Readings:
    if not lag.any():
        return history
    matrix, time_ns = history.matrix, instants(history.time)
    for steps in np.unique(lag[lag != 0]):
        stamp_ns = time_ns + steps * round(step_h * HOUR_NS)
        row = np.minimum(np.searchsorted(time_ns, stamp_ns), len(time_ns) - 1)
        matrix[:, lag == steps] = np.where(
            (time_ns[row] == stamp_ns)[:, None], matrix[:, lag == steps][row], np.nan
        )
    return history.with_matrix(matrix)


def divided(readings: Readings, gain: Floats) -> Readings:
    late, (power, voltage, grid) = readings.late, split_channels(gain, readings.kw.shape[1])
    return replace(
        readings,
        power=readings.power / power,
        voltage_pu=readings.voltage_pu / voltage,
        grid=readings.grid / grid,
        late=late.take(np.isfinite(power[late.customer, 0]), late.kw / power[late.customer, 0]),
    )
