"""Completing a model that has one spot load in the place of a service transformer and its customers.

The completion is a list of OpenDSS commands that follow the master file, so plain OpenDSS builds the same
circuit. The customers stand on their transformer's terminals; their service lines are left to calibration.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimator.network import GROUND, Customer
from estimator.network.topology import PRIMARY_V, Topology
from feeders.feeder import Feeder, load_feeder
from feeders.opendss.notes import few
from feeders.opendss.script.syntax import quote
from feeders.service_transformers import (
    Outlet,
    is_iec,
    listed_base_v,
    low_voltage_for,
    mismatch,
    standard_kva,
    transformer_command,
)

POWER_FACTOR = 0.95
"""That of the customers of a spot load which the model rates at zero."""

LEAST_SHARE = 0.05
"""A customer's rating is at least this share of the mean of those on its spot load, even if it read zero."""

PRIMARY_METER_V = 1000.0
"""A meter that reads more than this is on the primary network."""

_DEFINED = re.compile(r"""new\s+(?:object=)?(?:"([^"]+)"|(\S+))""", re.IGNORECASE)
_VOLTAGE_BASES = re.compile(r"""^set\s+voltagebases\W+?([\d.][\d.e+\-\s,]*)""", re.IGNORECASE)


@dataclass(frozen=True)
class MeteredCustomer:
    name: str
    mean_kw: float  # of the size of its readings; NaN if it has none
    usual_v: float  # the median of its voltage readings; NaN if it has none in volts
    phase: int = 0  # the one phase that its readings name, if they name exactly one


@dataclass(frozen=True)
class SpotLoad:
    name: str
    metered: tuple[MeteredCustomer, ...]
    unmetered: int  # how many of its customers have no readings
    peak_kw: float  # of its metered customers together
    transformer_kva: float | None


@dataclass(frozen=True)
class Completion:
    feeder: Feeder  # with the commands applied
    commands: tuple[str, ...]  # they follow the master file, and include comments
    notes: tuple[str, ...]


def complete(feeder: Feeder, spot_loads: Sequence[SpotLoad]) -> Completion:
    """Give each spot load its service transformer and its metered customers."""
    builder = _Builder(feeder, spot_loads, {})
    completed = load_feeder(feeder.path, then=tuple(builder.commands))
    # The script's LoadMult or load growth is in the ratings that we shared out, and would apply again.
    rated = {customer.name: customer.kw for customer in completed.network.customers}
    scales = {name: rated[name] / kw for name, kw in builder.rated_kw.items() if kw and rated.get(name)}
    if not np.allclose(list(scales.values()), 1, rtol=1e-3):
        builder = _Builder(feeder, spot_loads, scales)
        completed = load_feeder(feeder.path, then=tuple(builder.commands))
    elements = tuple(
        replace(element, inferred=True) if element.name in builder.transformers else element
        for element in completed.network.elements
    )
    # The recorded model's notes stay, for nobody needs to hear that the replaced spot loads are disabled.
    completed = replace(completed, network=replace(completed.network, elements=elements), notes=feeder.notes)
    return Completion(completed, tuple(builder.commands), _notes(builder, spot_loads))


class _Builder:
    def __init__(self, feeder: Feeder, spot_loads: Sequence[SpotLoad], scales: Mapping[str, float]) -> None:
        self.feeder, self.network, self.scales = feeder, feeder.network, scales
        self.topology, self.loads = Topology(self.network), {c.name: c for c in self.network.customers}
        defined = (_DEFINED.match(command) for command in feeder.commands)
        self.defined = {(found[1] or found[2]).lower() for found in defined if found}
        self.words = set(re.findall(r"[\w\-]+", " ".join(feeder.commands).lower()))  # every bus is among them
        self.listed_bases_v = _listed_bases_v(feeder.commands)
        self.commands = [
            "! Inferred from the table of customers and typical values. None of this is recorded."
        ]
        self.transformers: dict[str, str] = {}  # with each one's low-voltage system
        self.misfits: list[str] = []
        self.rated_kw: dict[str, float] = {}
        self.bases_v: dict[str, float] = {}
        for spot in spot_loads:
            self._complete(spot)
        self.commands.append("MakeBusList")
        self.commands += [
            f"SetkVBase bus={bus} kVLN={volts / 1000:.9g}" for bus, volts in self.bases_v.items()
        ]
        self.commands.append("! End of what was inferred for the spot loads.")

    def _complete(self, spot: SpotLoad) -> None:
        load = self.loads[spot.name]
        bus, outlets = self.network.bus(load.ports.max()), [self._supply(load)]
        read_v = [customer.usual_v for customer in spot.metered if customer.usual_v > 0]
        is_low = self.network.base_v[load.ports.max()] <= PRIMARY_V
        self.commands.append(f"! Inferred for Load.{spot.name}:")
        if not is_low and not (read_v and min(read_v) > PRIMARY_METER_V):
            bus, outlets = self._add_transformer(spot, bus, outlets[0], read_v)
        ratings = _ratings(spot, load)
        for customer in spot.metered:
            outlet = _outlet_for(customer, outlets)
            self._add_load(customer.name, outlet.properties(bus), ratings[customer.name])
        if spot.name not in ratings:
            self.commands.append(f"Edit {quote(f'load.{spot.name}')} enabled=no")
        elif all(customer.name != spot.name for customer in spot.metered):
            self._add_load(spot.name, outlets[0].properties(bus), ratings[spot.name])

    def _supply(self, load: Customer) -> Outlet:
        """Describe how the recorded load is connected."""
        network, ends = self.network, load.ports.ravel().tolist()
        phases = [node for node in dict.fromkeys(ends) if node != GROUND and network.energised[node]]
        neutrals = [node for node in dict.fromkeys(ends) if node not in phases]
        nodes = tuple(0 if node == GROUND else network.phase(node) for node in phases + neutrals)
        count = len(phases) if len(load.ports) > 1 else 1
        return Outlet(nodes, count, not neutrals, float(self.topology.base_across_v(load.ports[:1])[0]))

    def _add_transformer(
        self, spot: SpotLoad, primary_bus: str, supply: Outlet, read_v: list[float]
    ) -> tuple[str, list[Outlet]]:
        """Return the transformer's low-voltage bus, and the ways to connect to it."""
        load = self.loads[spot.name]
        iec = is_iec(self.feeder.frequency_hz, self.network.base_v[load.ports.max()] * 3**0.5 / 1000)
        load_kva = max(float(np.hypot(load.kw, load.kvar)), spot.peak_kw / POWER_FACTOR)
        kva = spot.transformer_kva or standard_kva(load_kva, supply.phases, iec)
        if (low := low_voltage_for(supply.phases, kva, iec, read_v, self.listed_bases_v)) is None:
            self.misfits.append(spot.name)
            low = low_voltage_for(supply.phases, kva, iec, [], self.listed_bases_v)
        assert low
        label = re.sub(r"[^\w\-]", "_", spot.name)
        while f"transformer.{label}" in self.defined or f"{label}_lv" in self.words:
            label += "_"
        name, bus = f"transformer.{label}", f"{label}_lv"
        self.defined.add(name)
        self.transformers[name] = low.title
        self.bases_v[bus] = listed_base_v(low.to_earth_v, self.listed_bases_v) or low.to_earth_v
        self.commands.append(transformer_command(name, primary_bus, supply, bus, low, kva, iec))
        return bus, list(low.outlets)

    def _add_load(self, name: str, connection: str, rating_kva: complex) -> None:
        self.rated_kw[name], written = rating_kva.real, rating_kva / self.scales.get(name, 1.0)
        verb, enabled = ("Edit", " enabled=yes") if f"load.{name}" in self.defined else ("New", "")
        power = f"kw={written.real:.6g} kvar={written.imag:.6g}"
        self.commands.append(f"{verb} {quote(f'load.{name}')} {connection} {power}{enabled}")


def _listed_bases_v(commands: Sequence[str]) -> list[float]:
    """The bases of the model's last ``Set VoltageBases``, from line to neutral."""
    lists = [found[1] for found in map(_VOLTAGE_BASES.match, commands) if found]
    return [1000 * float(kv) / 3**0.5 for kv in lists[-1].replace(",", " ").split()] if lists else []


def _outlet_for(customer: MeteredCustomer, outlets: list[Outlet]) -> Outlet:
    """Choose the outlet whose voltage the meter reads, or the one phase of it that the readings name."""
    outlet = outlets[0]
    if customer.usual_v > 0:
        outlet = min(outlets, key=lambda one: mismatch(one, customer.usual_v))
    if outlet.phases > 1 and not outlet.delta and customer.phase in outlet.nodes[: outlet.phases]:
        return replace(outlet, nodes=(customer.phase, outlet.nodes[-1]), phases=1)
    return outlet


def _ratings(spot: SpotLoad, load: Customer) -> dict[str, complex]:
    """Share the spot load's kW + j kvar among its customers, so that their ratings add up to it.

    The spot load keeps an equal share for each customer without readings. The others divide what remains
    in proportion to their mean readings. A spot load with no rating is given that of its readings.
    """
    count = len(spot.metered) + spot.unmetered
    each_kva = complex(load.kw, load.kvar) / count
    if not each_kva and spot.metered:
        each_kva = spot.peak_kw / len(spot.metered) * complex(1, np.tan(np.arccos(POWER_FACTOR)))
    mean_kw = np.array([customer.mean_kw for customer in spot.metered])
    usual_kw = np.nanmean(mean_kw) if np.nansum(mean_kw) else 1.0
    weights = np.maximum(np.nan_to_num(mean_kw / usual_kw, nan=1.0), LEAST_SHARE)
    ratings = {c.name: each_kva * w / weights.mean() for c, w in zip(spot.metered, weights, strict=True)}
    return ratings | ({spot.name: each_kva * spot.unmetered} if spot.unmetered else {})


def _notes(builder: _Builder, spot_loads: Sequence[SpotLoad]) -> tuple[str, ...]:
    systems = ", ".join(
        f"{count} of {title}" for title, count in Counter(builder.transformers.values()).items()
    )
    notes = [
        f"Completed the model. Spot loads: {len(spot_loads):,}. Their customers with readings: "
        f"{sum(len(spot.metered) for spot in spot_loads):,}. Service transformers inferred from typical "
        f"values: {systems or 'none was needed'}."
    ]
    if partly := [spot for spot in spot_loads if spot.unmetered]:
        notes.append(
            f"Customers without readings ({sum(spot.unmetered for spot in partly):,}) stay a part of "
            f"{few(spot.name for spot in partly)}, with their share of the rating."
        )
    if builder.misfits:
        notes.append(
            f"The volts read behind {few(builder.misfits)} fit no usual low voltage, so a typical one is "
            "assumed. Check their unit, or put those transformers in the model."
        )
    return tuple(notes)
