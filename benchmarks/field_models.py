"""What the field benchmark reads from its OpenDSS models, and changes in them, with plain OpenDSS."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from opendssdirect import dss
from opendssdirect.OpenDSSDirect import OpenDSSDirect

LOW_KV = 1.0


@dataclass(frozen=True)
class Services:
    customer_of: dict[str, str]  # by the line that ends at its house
    neighbour_of: dict[str, str]  # by customer: the nearest house upstream, for those that have one


def services_of(master: Path) -> Services:
    """Each low-voltage line must be written from the transformer outwards."""
    engine = _opened(master)
    at_bus = {_bus(engine.CktElement.BusNames()[0]): load.Name() for load in engine.Loads}
    customer_of, above, neighbour_of = {}, {}, {}
    for name, near, far in [(line.Name(), _bus(line.Bus1()), _bus(line.Bus2())) for line in engine.Lines]:
        engine.Circuit.SetActiveBus(near)
        if engine.Bus.kVBase() < LOW_KV:
            above[far] = near
            customer_of |= {f"line.{name}": at_bus[far]} if far in at_bus else {}
    for house, customer in at_bus.items():
        bus = above.get(house)
        while bus in above and bus not in at_bus:
            bus = above[bus]
        if bus in above:
            neighbour_of[customer] = at_bus[bus]
    return Services(customer_of, neighbour_of)


def without_banks(master: Path, file: Path) -> Path:
    """Write the same circuit with separate low-voltage buses for each unit of a bank of transformers.

    field.py cannot take the secondaries from a model in which several transformers share a bus, as a few of
    ckt5's do. Each unit and each of its service lines has a node of its own, so only the names change.
    """
    engine = _opened(master)
    secondaries = {unit.Name(): engine.CktElement.BusNames()[1].lower() for unit in engine.Transformers}
    units_at = Counter(map(_bus, secondaries.values()))
    banked = {name: node for name, node in secondaries.items() if units_at[_bus(node)] > 1}
    edits = [f"edit transformer.{name} wdg=2 bus={_own_bus(node)}" for name, node in banked.items()]
    houses = set()
    for line in engine.Lines:
        near, far = line.Bus1().lower(), line.Bus2().lower()
        if near in banked.values():
            edits.append(f"edit line.{line.Name()} bus1={_own_bus(near)} bus2={_own_bus(far)}")
            houses.add(far)
    for load in engine.Loads:
        if (node := engine.CktElement.BusNames()[0].lower()) in houses:
            edits.append(f"edit load.{load.Name()} bus1={_own_bus(node)}")
    file.write_text("\n".join([f'redirect "{master}"', *edits, "makebuslist", "calcvoltagebases", ""]))
    return file


def _own_bus(node: str) -> str:
    bus, _, phase = node.partition(".")
    return f"{bus}_phase{phase}.{phase}"


def _opened(master: Path) -> OpenDSSDirect:
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine(f'redirect "{master.resolve()}"')
    return engine


def _bus(terminal: str) -> str:
    return terminal.lower().partition(".")[0]
