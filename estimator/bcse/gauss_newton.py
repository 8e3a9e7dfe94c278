"""The compiled Gauss-Newton iteration. Each step has its own lane and stops on its own, so a step's
result does not depend on the steps that are solved beside it."""

from typing import NamedTuple

import numpy as np

from estimator.arrays import Floats, Ints
from estimator.bcse.equations import ONE, ROTATION, Rows
from estimator.linalg.multifrontal_kernels import answer_queries, factorise, substitute
from estimator.linalg.multifrontal_plan import Plan
from estimator.linalg.simd import LANES, compiled, gather, scatter, step_length

MAX_ITERATIONS = 40
MAX_STEP_PU = 0.25
ROUNDING_PU = 1e-5
"""Below this, a step that has stopped shrinking is the rounding error of a near-zero impedance."""


class Wiring(NamedTuple):
    """What the iteration needs of the network. Unknowns are listed as in ``Equations``."""

    base_v: Floats
    ports: Ints
    port_owner: Ints
    port_share: Floats
    voltage_sensors: Ints
    voltage_sensor_base_v: Floats
    angles: int  # the last so many gauges read an angle
    voltage_unknown: int  # the first of its block
    power_unknown: int


class Scratch(NamedTuple):
    q: Floats
    work: Floats
    factor: Floats
    step: Floats
    answers: Floats


@compiled
def _linearise(wiring: Wiring, rows: Rows, q: Floats) -> None:
    """The ports' currents and the voltage sensors' residuals at the present state, with their derivatives."""
    for port in range(len(wiring.ports)):
        a, b = rows.voltage[wiring.ports[port, 0], 0], rows.voltage[wiring.ports[port, 1], 0]
        power, out = rows.power[wiring.port_owner[port], 0], rows.port[port, 0, 0]
        share = ROTATION * 1000 * wiring.port_share[port]
        for lane in range(LANES):
            real, imag = q[a, lane] - q[b, lane], q[a + 1, lane] - q[b + 1, lane]
            scale = 1 / (real * real + imag * imag)
            inverse = complex(real * scale, imag * scale)  # 1 / conj(U)
            by_power = share * inverse
            current = complex(q[power, lane], -q[power + 1, lane]) * by_power
            by_voltage = -current * inverse
            q[out, lane], q[out + 1, lane] = current.real, current.imag
            q[out + 2, lane], q[out + 3, lane] = by_power.real, by_power.imag
            q[out + 4, lane], q[out + 5, lane] = by_voltage.real, by_voltage.imag
    count = len(wiring.voltage_sensors)
    for voltage_sensor in range(count):
        a, b = (
            rows.voltage[wiring.voltage_sensors[voltage_sensor, 0], 0],
            rows.voltage[wiring.voltage_sensors[voltage_sensor, 1], 0],
        )
        reading, weight, out = (
            rows.reading[voltage_sensor - count],
            rows.variance_or_weight[voltage_sensor - count],
            rows.voltage_sensor[voltage_sensor, 0],
        )
        for lane in range(LANES):
            real, imag = q[a, lane] - q[b, lane], q[a + 1, lane] - q[b + 1, lane]
            size = np.sqrt(real * real + imag * imag)
            if voltage_sensor < count - wiring.angles:
                base = wiring.voltage_sensor_base_v[voltage_sensor]
                by_real, by_imag, residual = (
                    real / (size * base),
                    imag / (size * base),
                    q[reading, lane] - size / base,
                )
            else:
                by_real, by_imag = -imag / size**2, real / size**2
                residual = (q[reading, lane] - np.arctan2(imag, real) + np.pi) % (2 * np.pi) - np.pi
            q[out, lane], q[out + 1, lane], q[out + 4, lane] = by_real, by_imag, residual
            q[out + 2, lane], q[out + 3, lane] = by_real * q[weight, lane], by_imag * q[weight, lane]


@compiled
def _advance(wiring: Wiring, rows: Rows, scratch: Scratch, active: Floats, size: Floats) -> None:
    """Move the active lanes by their step, shortened if it is long, and put its length in ``size``."""
    q, step = scratch.q, scratch.step
    step_length(step, wiring.voltage_unknown, wiring.base_v, size)
    gain = np.zeros(LANES)
    for lane in range(LANES):
        if active[lane] and np.isfinite(size[lane]):
            gain[lane] = min(1.0, MAX_STEP_PU / size[lane])
    for row, unknown, count in (
        (rows.voltage[0, 0], wiring.voltage_unknown, 2 * len(wiring.base_v)),
        (rows.power[0, 0], wiring.power_unknown, rows.power.size),
    ):
        for index in range(count):
            for lane in range(LANES):
                if gain[lane] > 0:
                    q[row + index, lane] += gain[lane] * step[unknown + index, lane]


@compiled
def gauss_newton(
    plan: Plan,
    wiring: Wiring,
    rows: Rows,
    scratch: Scratch,
    inputs: Floats,
    voltage_v: Floats,
    power: Floats,
    tolerance_pu: float,
    iterations: Ints,
    answers: Floats,
) -> None:
    """Improve ``voltage_v`` and ``power`` in place, at the steps whose ``iterations`` is still 0.

    It stays 0 where a step does not converge. ``voltage_v`` holds real and imaginary parts in turn.
    ``answers`` takes the plan's sums over the inverse, unless it has no columns.
    """
    q, voltage, load = scratch.q, rows.voltage[0, 0], rows.power[0, 0]
    active, size, before = np.ones(LANES), np.zeros(LANES), np.zeros(LANES)
    q[ONE] = 1.0
    for first in range(0, len(inputs), LANES):
        steps = np.minimum(first + np.arange(LANES), len(inputs) - 1)
        gather(inputs, steps, q, rows.inputs)
        gather(voltage_v, steps, q, voltage)
        gather(power, steps, q, load)
        for lane in range(LANES):
            active[lane] = iterations[steps[lane]] == 0
        for iteration in range(1, MAX_ITERATIONS + 1):
            if not active.any():
                break
            _linearise(wiring, rows, q)
            factorise(plan, q, scratch.work, scratch.factor)
            substitute(plan, scratch.factor, scratch.step)
            _advance(wiring, rows, scratch, active, size)
            for lane in range(LANES):
                if not active[lane]:
                    continue
                # What is left after this step is about its length times the rate of convergence.
                rate = min(1.0, max(size[lane] / before[lane], 0.01)) if iteration > 1 else 1.0
                if size[lane] * rate < tolerance_pu or (
                    iteration > 1 and rate > 0.9 and size[lane] < ROUNDING_PU
                ):
                    iterations[steps[lane]], active[lane] = iteration, 0.0
                elif not np.isfinite(size[lane]):
                    active[lane] = 0.0
                before[lane] = size[lane]
        scatter(q, voltage, voltage_v, steps)
        scatter(q, load, power, steps)
        if answers.shape[1]:
            _linearise(wiring, rows, q)  # at the optimum itself, whenever each lane reached it
            q[rows.earthing] = 1.0
            factorise(plan, q, scratch.work, scratch.factor)
            q[rows.earthing] = 0.0
            scratch.answers[:] = 0.0
            answer_queries(plan, scratch.factor, scratch.work, scratch.answers)
            scatter(scratch.answers, 0, answers, steps)
