"""What each kind of sensor reads, and its gradient, for one step. Both solvers are compiled around these."""

import numpy as np

from estimator.arrays import Ints
from estimator.bcse.sensor_layout import Sensors
from estimator.linalg.simd import inner

KW, KVAR, AMPERES, CURRENT_ANGLE, VOLTS, VOLTAGE_ANGLE = range(6)
_CODES = {"kw": KW, "kvar": KVAR, "current_a": AMPERES, "current_deg": CURRENT_ANGLE}
_CODES |= {"voltage_pu": VOLTS, "voltage_deg": VOLTAGE_ANGLE}


def quantity_codes(sensors: Sensors) -> Ints:
    return np.array([_CODES[sensor.kind.quantity] for sensor in sensors.each], dtype=np.int64)


@inner
def branch_reading(
    code: int, voltage: complex, current: complex, direction: complex
) -> tuple[float, complex, complex]:
    """One conductor's part h of a reading, and the a and b of dh = Re(a dV + b dI)."""
    if code == KW:
        return (
            (voltage * current.conjugate()).real / 1000,
            current.conjugate() / 1000,
            voltage.conjugate() / 1000,
        )
    if code == KVAR:
        return (
            (voltage * current.conjugate()).imag / 1000,
            current.conjugate() * -1e-3j,
            voltage.conjugate() * 1e-3j,
        )
    if direction == 0:
        direction = current * (1 / (abs(current) + 1e-300))
    by_current = direction.conjugate() * (1 + 0j if code == AMPERES else -1j)
    return (by_current * current).real, 0j, by_current


@inner
def voltage_residual(code: int, reading: float, across: complex, base_v: float) -> tuple[float, complex]:
    """A reading less what the state gives, and the a of dh = Re(a dV)."""
    size = np.sqrt(across.real * across.real + across.imag * across.imag)
    if code == VOLTS:
        return reading - size / base_v, across.conjugate() * (1 / (size * base_v))
    residual = (reading - np.arctan2(across.imag, across.real) + np.pi) % (2 * np.pi) - np.pi
    return residual, across.conjugate() * -1j * (1 / (size * size))
