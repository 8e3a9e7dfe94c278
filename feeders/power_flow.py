"""Solves a feeder through time with OpenDSS: the ground truth."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimator.arrays import Bools, Complexes, Floats, Ints
from estimator.errors import InputError
from estimator.network import Network
from feeders.batteries import Battery, Charge
from feeders.feeder import POWER_LIMITS_PU, Feeder
from feeders.inverter_control import InverterControl
from feeders.opendss.controls import read_settings
from feeders.opendss.engine import (
    Batch,
    Engine,
    EngineError,
    build_admittances,
    enabled_of,
    node_voltages,
    open_engine,
)

TOLERANCES_PU = (1e-9, 1e-8, 1e-7, 1e-6)
"""The first that rounding errors let the model reach is used."""
ROUGH_PU = 1e-5
ITERATIONS = 200
CONTROL_ROUNDS = 200
RAMP_STEPS = 10
INVERTER_TOLERANCES = 20
"""Inverters are at rest within so many of the power flow's tolerances."""


@dataclass(frozen=True, eq=False)
class Solution:
    voltage_v: Complexes  # (time, node)
    settings: Floats  # (time, control), at which the voltages were solved
    current_a: Complexes  # (recorded step, branch)
    inverters: Ints  # the customers that follow a volt-var or a volt-watt curve
    inverter_power: Floats  # (time, inverter, 2): the kW and kvar that those drew

    def drawn(self, kw: Floats, kvar: Floats) -> tuple[Floats, Floats]:
        """What the customers drew, from what ``solve_series`` was given."""
        if len(self.inverters):
            kw, kvar = np.array(kw, dtype=float), np.array(kvar, dtype=float)
            kw[:, self.inverters], kvar[:, self.inverters] = np.moveaxis(self.inverter_power, -1, 0)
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
) -> Solution:
    """Solve the steps in order, since a tap or a capacitor's state depends on the steps before.

    Each customer draws exactly its ``kw`` and ``kvar``, both (time, customer); a step at which that cannot
    be raises ``InputError``. Currents are kept where ``record`` is true. ``progress`` is called with 1 after
    each step. The voltages go into ``voltage_out`` if it is given. ``source_factor``, (time,), multiplies
    the source's voltage.

    An inverter that follows a curve takes its ``kw`` as what is available, and sets its own kvar. Since it
    may fall short of a schedule, the ``scheduled`` batteries are kept within their energy limits here too.
    """
    network = feeder.network
    _check_powers(feeder, time, kw, kvar)
    shape = (len(time), len(network.nodes))
    voltage_v = np.empty(shape, dtype=complex) if voltage_out is None else voltage_out
    if voltage_v.shape != shape or not np.iscomplexobj(voltage_v) or len(record) != len(time):
        raise ValueError(f"voltage_out must be complex with shape {shape}, and record of length {len(time)}")
    settings = np.empty((len(time), len(network.controls)))
    current_a = np.empty((np.count_nonzero(record), len(network.branches)), dtype=complex)
    rows = np.cumsum(record) - 1
    clock = time.tz_localize(None)  # capacitors on timers follow the local time of day
    hours = ((clock - clock.normalize()) / pd.Timedelta(hours=1)).to_numpy()
    with open_engine() as engine:
        circuit = _Circuit(engine, feeder)
        inverters = circuit.inverter_control.customers
        inverter_power = np.empty((len(time), len(inverters), 2))
        step_h = (time[1:] - time[:-1]).min() / pd.Timedelta(hours=1) if len(time) > 1 else 1.0
        charge = Charge([battery for battery in scheduled if battery.customer in inverters], step_h)
        for step in range(len(time)):
            if source_factor is not None:
                circuit.scale_source(source_factor[step])
            asked_kw = np.array(kw[step], dtype=float)
            if len(charge.customers):
                asked_kw[charge.customers] = charge.limit(asked_kw[charge.customers])
            try:
                voltage_v[step] = circuit.solve(hours[step], asked_kw, kvar[step])
            except (_Unsolved, EngineError) as failure:
                weakest = circuit.weakest(asked_kw, kvar[step])
                raise InputError(_explain(feeder, time[step], kw[step], str(failure), weakest)) from None
            if len(inverters):
                inverter_power[step] = np.transpose(circuit.drawn)[inverters]
                charge.advance(circuit.drawn[0][charge.customers])
            settings[step] = circuit.settings
            if record[step] and network.branches:
                current_a[rows[step]] = circuit.currents_a()
            if progress:
                progress(1)
    return Solution(voltage_v, settings, current_a, inverters, inverter_power)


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


def _branch_positions(network: Network, lines: list[int]) -> Ints:
    """Where each branch is among the currents of all the conductors of ``lines``."""
    starts = np.cumsum([0, *(network.elements[line].nodes.size for line in lines)])
    start_of = dict(zip(lines, starts, strict=False))
    return np.array([start_of[line] + position for line, position in network.branches], dtype=np.int64)


class _Unsolved(Exception):
    """Why a step has no solution."""


class _Circuit:
    """A feeder built in an engine, with the state that passes from one step to the next."""

    def __init__(self, engine: Engine, feeder: Feeder) -> None:
        network = feeder.network
        self.engine, self.solution, self.names = engine, engine.Solution, network.customer_names
        for command in (*feeder.commands, *feeder.setup):
            engine.Text.Command(command)
        # The loads are at zero now and so stay out of the system matrix, which speeds up convergence.
        build_admittances(engine)
        engine.YMatrix.SolutionInitialized(False)
        self.solution.MaxControlIterations(CONTROL_ROUNDS + 1)
        self.tolerance_pu = TOLERANCES_PU[0]
        self.last = (np.zeros(len(self.names)), np.zeros(len(self.names)))  # the kW and kvar a step ago
        self.asked = self.drawn = self.last  # they differ where inverters follow curves
        self.inverter_control = InverterControl(network)
        self.source_pu = {}
        for name in enabled_of(engine, "vsource"):
            engine.Vsources.Name(label := name.partition(".")[2])
            self.source_pu[label] = engine.Vsources.PU()

        order = {node.lower(): index for index, node in enumerate(engine.Circuit.YNodeOrder())}
        self.nodes = np.array([order[node] for node in network.nodes])
        self.loads = Batch(engine, feeder.stand_ins)
        lines = sorted({line for line, _ in network.branches})
        self.lines = Batch(engine, [network.elements[line].name for line in lines])
        self.branches = _branch_positions(network, lines)
        self.controls = [(network.elements[c.element].name, c.number) for c in network.controls]
        self.settings = read_settings(engine, self.controls)

        self.ports = np.concatenate([customer.ports for customer in network.customers]).T
        self.owners = np.repeat(np.arange(len(self.names)), [len(c.ports) for c in network.customers])
        self.port_v = np.array(feeder.port_v)[self.owners]

    def scale_source(self, factor: float) -> None:
        for label, rated_pu in self.source_pu.items():
            self.engine.Vsources.Name(label)
            self.engine.Vsources.PU(rated_pu * factor)

    def solve(self, hour: float, kw: Floats, kvar: Floats) -> Complexes:
        self.solution.DblHour(hour)
        (last_kw, last_kvar), self.last = self.last, (kw, kvar)
        with suppress(_Unsolved):
            return self.settle(kw, kvar, patience=2)
        # A leap in load can collapse the voltage before any control acts. Real load takes its time.
        self.engine.YMatrix.SolutionInitialized(False)  # start from a fresh guess
        for share in np.arange(RAMP_STEPS) / RAMP_STEPS:
            self.settle(last_kw + share * (kw - last_kw), last_kvar + share * (kvar - last_kvar))
        return self.settle(kw, kvar)

    def settle(self, kw: Floats, kvar: Floats, patience: int = 10 * ITERATIONS) -> Complexes:
        """The voltages once the controls rest. ``patience`` is the most extra iterations for one solve."""
        self.asked = (kw, kvar)
        self.draw(kw, kvar)
        self.solution.InitSnap()
        self.balance(patience)
        self.run_controls(patience)
        voltage_v = node_voltages(self.engine)[self.nodes]
        self.check_constant_power(voltage_v)
        return voltage_v

    def draw(self, kw: Floats, kvar: Floats) -> None:
        self.drawn = (kw, kvar)
        self.loads.set("kW", kw)  # first, since it rescales the kvar
        self.loads.set("kvar", kvar)

    def balance(self, patience: int) -> None:
        """Solve at the present taps and capacitors, with the inverters at rest on their curves."""
        control = self.inverter_control
        if not len(control.customers):
            return self.converge(patience)
        kw, kvar = (np.array(power, dtype=float) for power in self.asked)

        def solve(inverter_kw: Floats, inverter_kvar: Floats) -> Complexes:
            kw[control.customers], kvar[control.customers] = inverter_kw, inverter_kvar
            self.draw(kw, kvar)
            self.converge(patience)
            return node_voltages(self.engine)[self.nodes]

        if not control.settle(kw[control.customers], solve, INVERTER_TOLERANCES * self.tolerance_pu):
            raise _Unsolved("the inverters find no rest on their curves, which may be too steep")

    def weakest(self, kw: Floats, kvar: Floats) -> tuple[int, float] | None:
        """The customer whose voltage strays furthest, and that voltage. This spoils the circuit.

        The loads get OpenDSS's usual limits, outside which they turn into impedances and so can be solved.
        """
        with suppress(EngineError):
            self.draw(kw, kvar)
            self.engine.Text.Command("batchedit load..* vminpu=0.95 vlowpu=0.5 vmaxpu=1.05")
            build_admittances(self.engine)
            self.engine.YMatrix.SolutionInitialized(False)
            self.iterate(ROUGH_PU, ITERATIONS)
            port_pu = self.port_pu(node_voltages(self.engine)[self.nodes])
            if np.isfinite(port_pu).all():
                port = np.argmax(np.abs(port_pu - 1))
                return int(self.owners[port]), float(port_pu[port])
        return None

    def port_pu(self, voltage_v: Complexes) -> Floats:
        ends_v = np.append(voltage_v, 0)[self.ports]  # the last entry is GROUND
        return np.asarray(np.abs(ends_v[0] - ends_v[1]) / self.port_v)

    def currents_a(self) -> Complexes:
        return self.lines.currents_a()[self.branches]

    def run_controls(self, patience: int) -> None:
        """Let the controls act until they rest, or hold them where they are if they hunt."""
        visits: Counter[bytes] = Counter()
        for count in range(1, CONTROL_ROUNDS + 1):
            self.solution.ControlIterations(count)
            self.solution.CheckControls()
            if self.solution.ControlActionsDone():
                return
            before, self.settings = self.settings, read_settings(self.engine, self.controls)
            self.balance(patience)
            state = self.settings.round(9).tobytes()
            visits[state] += not np.array_equal(before, self.settings)
            if visits[state] > 2:
                return

    def iterate(self, tolerance_pu: float, iterations: int) -> bool:
        self.solution.Convergence(tolerance_pu)
        self.solution.MaxIterations(iterations)
        self.solution.SolveNoControl()
        return self.solution.Converged()  # OpenDSS returns quietly when it has not

    def converge(self, patience: int) -> None:
        if self.iterate(self.tolerance_pu, ITERATIONS):
            return
        if self.iterate(ROUGH_PU, patience):  # near a solution: either slow, or held up by rounding
            for tolerance_pu in TOLERANCES_PU[TOLERANCES_PU.index(self.tolerance_pu) :]:
                if self.iterate(tolerance_pu, ITERATIONS):
                    self.tolerance_pu = tolerance_pu
                    return
        raise _Unsolved("the power flow does not converge")

    def check_constant_power(self, voltage_v: Complexes) -> None:
        """Outside its voltage limits, OpenDSS would quietly turn a load into an impedance."""
        port_pu = self.port_pu(voltage_v)
        inside = (port_pu > POWER_LIMITS_PU[0]) & (port_pu < POWER_LIMITS_PU[1])
        if not inside.all():
            port = np.argmin(inside)
            name = self.names[self.owners[port]]
            raise _Unsolved(f"the feeder cannot carry the load: {name} is at {port_pu[port]:.2f} pu")
