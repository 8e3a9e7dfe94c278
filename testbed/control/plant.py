"""The true feeder under a controller's commands, solved by OpenDSS one step at a time."""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import Bools, Complexes, Floats
from estimator.network.inverters import Inverters
from feeders.batteries import Charge
from feeders.circuit import Circuit
from feeders.opendss.engine import Engine
from feeders.power_flow import solve_step
from feeders.switching import NORMAL, Switched
from testbed.control.devices import Devices, Key
from testbed.scenario.resolve import Experiment
from testbed.world.loads import Demand
from testbed.world.truth import Truth, source_factor


@dataclass(frozen=True)
class Solved:
    """The truth, for a step or a part of one."""

    voltage_v: Complexes
    current_a: Complexes
    power: Floats  # (customer, 2)
    settings: Floats
    switched: Switched
    dead: Bools  # (customer,)
    curtailed_kw: float
    losses_kw: float


class Plant:
    """``demand`` is what the customers would draw; ``truth`` is the ordinary run, which gives the history."""

    def __init__(self, engine: Engine, experiment: Experiment, demand: Demand, truth: Truth) -> None:
        self.experiment, self.demand, self.truth = experiment, demand, truth
        network = experiment.feeder.network
        self.circuit, self.devices = Circuit(engine, experiment.feeder), Devices(network)
        self.source = source_factor(experiment)
        self.planned = experiment.switching.switched() if experiment.switching else []
        self.commands: dict[Key, float] = {}  # those in force
        found = {k: customer.inverter for k, customer in enumerate(network.customers) if customer.inverter}
        self.owners, self.inverters = np.array(list(found), dtype=int), Inverters(list(found.values()))
        self.own_kvar = self.inverters.fixed_kvar, self.inverters.kvar_per_kw
        self.on_curve = np.array([inverter.controlled for inverter in found.values()], dtype=bool)
        self.is_solar = np.array([network.customers[k].kind == "pvsystem" for k in found], dtype=bool)
        self.column = {name: k for k, name in enumerate(network.customer_names)}
        self.scheduled = np.isin(np.arange(len(self.column)), [b.customer for b in demand.scheduled])

    def resume(self, step: int) -> None:
        """Take over from the ordinary run, with its taps, capacitors and stored energy before this step."""
        self.charge = charge = Charge(self.experiment.feeder.batteries, self.experiment.step_h)
        for kw in self.truth.demand.kw[:step, charge.customers] if len(charge.customers) else ():
            charge.advance(kw)
            charge.stored_kwh = charge.stored_kwh.clip(0, charge.capacity_kwh)
        if step:
            self.circuit.set_settings(dict(enumerate(self.truth.settings[step - 1].tolist())))
            self.circuit.last = (self.demand.kw[step - 1], self.demand.kvar[step - 1])

    def obey(self, commands: dict[Key, float | None]) -> bool:
        """Put commands in force, and say whether that changes any."""
        before = self.commands
        self.commands = {key: value for key, value in (before | commands).items() if value is not None}
        return self.commands != before

    def solve(self, step: int) -> Solved:
        circuit, devices, commands = self.circuit, self.devices, self.commands
        switched = set(self.planned[step] if self.planned else NORMAL)
        for name, closed in devices.switches.items():
            if (name, "state") in commands:
                (switched.discard if commands[name, "state"] == closed else switched.add)(name)
        circuit.switch(frozenset(switched))
        held = [key for key in devices.controls if key in commands]
        circuit.hold(frozenset(name for name, _ in held))
        circuit.set_settings({k: v for key in held for k, v in devices.settings(key, commands[key]).items()})
        if self.source is not None:
            circuit.scale_source(self.source[step])
        voltage_v = solve_step(
            circuit, self.experiment.feeder, self.experiment.time[step], *self._asked(step)
        )
        power, dead = np.transpose(circuit.drawn), circuit.dead.customers
        sun_kw = np.minimum(
            -self.demand.kw[step, self.owners], np.minimum(self.inverters.max_kw, self.inverters.kva)
        )
        return Solved(
            voltage_v=voltage_v,
            current_a=circuit.currents_a() if devices.network.branches else np.empty(0, dtype=complex),
            power=power,
            settings=circuit.settings,
            switched=circuit.switched,
            dead=dead,
            curtailed_kw=float(
                (sun_kw + power[self.owners, 0])[self.is_solar & ~dead[self.owners]].clip(0).sum()
            ),
            losses_kw=circuit.supplied_kw() - float(power[:, 0].sum()),
        )

    def finish_step(self, mean_kw: Floats) -> None:
        self.charge.advance(mean_kw[self.charge.customers])

    def _asked(self, step: int) -> tuple[Floats, Floats]:
        """The customers' kW and kvar. An inverter that is given its kvar leaves its curves."""
        kw, kvar = np.array(self.demand.kw[step]), np.array(self.demand.kvar[step])
        given = {setting: np.full(len(kw), np.nan) for setting in ("kw", "max_kw", "kvar")}
        for (name, setting), value in self.commands.items():
            if setting in given:
                given[setting][self.column[name]] = value
        kw = np.fmax(np.where(np.isnan(given["kw"]), kw, given["kw"]), -given["max_kw"])
        batteries = self.charge.customers
        limited = (self.scheduled | ~np.isnan(given["kw"]))[batteries]
        kw[batteries] = np.where(limited, self.charge.limit(kw[batteries]), kw[batteries])
        self.circuit.overruled = ~np.isnan(given["kvar"])
        owners, inverters = self.owners, self.inverters
        fixed = self.circuit.overruled[owners]
        inverters.fixed_kvar = np.where(fixed, -given["kvar"][owners], self.own_kvar[0])
        inverters.kvar_per_kw = np.where(fixed, 0.0, self.own_kvar[1])
        commanded = ~np.isnan(given["kw"]) | (given["max_kw"] < -self.demand.kw[step])
        anew = fixed | (commanded[owners] & ~self.on_curve)
        kw[owners], kvar[owners] = np.where(
            anew, inverters.uncontrolled(kw[owners]), (kw[owners], kvar[owners])
        )
        return kw, kvar
