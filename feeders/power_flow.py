"""Solves a feeder through time with OpenDSS: the ground truth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimator.arrays import Bools, Complexes, Floats, Ints
from estimator.errors import InputError
from feeders.batteries import Battery, Charge
from feeders.circuit import Circuit, Unsolved
from feeders.feeder import Feeder
from feeders.opendss.engine import EngineError, open_engine
from feeders.switching import Switched


@dataclass(frozen=True, eq=False)
class Solution:
    voltage_v: Complexes  # (time, node)
    settings: Floats  # (time, control), at which the voltages were solved
    current_a: Complexes  # (recorded step, branch)
    inverters: Ints  # the customers that may not draw what they are given: inverters on curves, and batteries
    inverter_power: Floats  # (time, inverter, 2): the kW and kvar that those drew
    dead: Bools  # (time, customer)

    def drawn(self, kw: Floats, kvar: Floats) -> tuple[Floats, Floats]:
        """What the customers drew, from what ``solve_series`` was given."""
        if len(self.inverters):
            kw, kvar = np.array(kw, dtype=float), np.array(kvar, dtype=float)
            kw[:, self.inverters], kvar[:, self.inverters] = np.moveaxis(self.inverter_power, -1, 0)
        if self.dead.any():
            kw, kvar = np.where(self.dead, 0.0, kw), np.where(self.dead, 0.0, kvar)
        return kw, kvar


def solve_series(
    feeder: Feeder,
    time: pd.DatetimeIndex,
    kw: Floats,
    kvar: Floats,
    record: Bools,
    progress: Callable[[int], None] | None = None,
    voltage_out: Complexes | None = None,
    source_factor: Floats | None = None,
    scheduled: Sequence[Battery] = (),
    switched: Sequence[Switched] = (),
) -> Solution:
    """Solve the steps in order, since a tap or a capacitor's state depends on the steps before.

    Each customer draws exactly its ``kw`` and ``kvar``, both (time, customer); a step at which that cannot
    be raises ``InputError``. Currents are kept where ``record`` is true. ``progress`` is called with 1 after
    each step. The voltages go into ``voltage_out`` if it is given. ``source_factor``, (time,), multiplies
    the source's voltage.

    An inverter that follows a curve takes its ``kw`` as what is available, and sets its own kvar. Since it
    may fall short of a schedule, the ``scheduled`` batteries are kept within their energy limits here too.

    ``switched`` gives each step's configuration. What it leaves dead is at exactly zero.
    """
    network = feeder.network
    _check_powers(feeder, time, kw, kvar)
    shape = (len(time), len(network.nodes))
    voltage_v = np.empty(shape, dtype=complex) if voltage_out is None else voltage_out
    if voltage_v.shape != shape or not np.iscomplexobj(voltage_v) or len(record) != len(time):
        raise ValueError(f"voltage_out must be complex with shape {shape}, and record of length {len(time)}")
    settings = np.empty((len(time), len(network.controls)))
    current_a = np.empty((np.count_nonzero(record), len(network.branches)), dtype=complex)
    dead = np.zeros(kw.shape, dtype=bool)
    rows, times = np.cumsum(record) - 1, list(time)
    with open_engine() as engine:
        circuit = Circuit(engine, feeder)
        inverters = circuit.inverter_control.customers
        if any(switched):  # an outage upsets a battery's schedule
            inverters = np.union1d(inverters, [battery.customer for battery in scheduled]).astype(int)
        inverter_power = np.empty((len(time), len(inverters), 2))
        step_h = (time[1:] - time[:-1]).min() / pd.Timedelta(hours=1) if len(time) > 1 else 1.0
        charge = Charge([battery for battery in scheduled if battery.customer in inverters], step_h)
        for step in range(len(time)):
            if switched:
                circuit.switch(switched[step])
                dead[step] = circuit.dead.customers
            if source_factor is not None:
                circuit.scale_source(source_factor[step])
            asked_kw = np.array(kw[step], dtype=float)
            if len(charge.customers):
                asked_kw[charge.customers] = charge.limit(asked_kw[charge.customers])
            voltage_v[step] = solve_step(circuit, feeder, times[step], asked_kw, kvar[step])
            if len(inverters):
                inverter_power[step] = np.transpose(circuit.drawn)[inverters]
                charge.advance(circuit.drawn[0][charge.customers])
            settings[step] = circuit.settings
            if record[step] and network.branches:
                current_a[rows[step]] = circuit.currents_a()
            if progress:
                progress(1)
    return Solution(voltage_v, settings, current_a, inverters, inverter_power, dead)


def solve_step(circuit: Circuit, feeder: Feeder, when: pd.Timestamp, kw: Floats, kvar: Floats) -> Complexes:
    """The voltages, or an ``InputError`` that says where the feeder gives way."""
    hour = (3600 * when.hour + 60 * when.minute + when.second) / 3600  # capacitors' timers keep local time
    try:
        return circuit.solve(hour, kw, kvar)
    except (Unsolved, EngineError) as failure:
        raise InputError(_explain(feeder, when, kw, str(failure), circuit.weakest(kw, kvar))) from None


def _check_powers(feeder: Feeder, time: pd.DatetimeIndex, kw: Floats, kvar: Floats) -> None:
    names = feeder.network.customer_names
    for unit, power in (("kW", kw), ("kvar", kvar)):
        if power.shape != (len(time), len(names)):
            raise ValueError(f"{unit} has shape {power.shape}, not {(len(time), len(names))}")
        if not np.isfinite(power).all():
            step, customer = np.argwhere(~np.isfinite(power))[0]
            raise InputError(
                f"{feeder.path}: the {unit} of {names[customer]} at {time[step]} is not a number. Fill it in."
            )


def _explain(
    feeder: Feeder, when: pd.Timestamp, kw: Floats, failure: str, weakest: tuple[int, float] | None
) -> str:
    network, where = feeder.network, ""
    if weakest:
        number, voltage_pu = weakest
        customer = network.customers[number]
        where = (
            f" The voltage is furthest off at bus {network.bus(customer.ports.max())}, where {customer.name} "
            f"draws {kw[number]:,.1f} kW: {voltage_pu:.3f} pu, even if the loads give way as OpenDSS's do."
        )
    return (
        f"{feeder.path}: at {when}, {failure}.{where} The customers draw {kw.sum():,.0f} kW, against "
        f"{sum(customer.kw for customer in network.customers):,.0f} kW in the model. Check that the loads "
        "are in kW, check the lengths and impedances of the lines that feed them, or scale them down."
    )
