"""Which lines are made to open, and what an open one is like when it is closed."""

from dataclasses import replace

from estimator.arrays import Complexes
from estimator.network import GROUND, Network
from feeders.opendss.engine import (
    Engine,
    activate,
    build_admittances,
    names_of,
    primitive_admittance,
    value_of,
)

DEVICES = {"swtcontrol": "switch", "relay": "breaker", "recloser": "recloser", "fuse": "fuse"}
"""By the class of the control that acts on the line."""

KM_PER_UNIT = (float("nan"), 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)
"""By OpenDSS's number for a unit of length: none, mi, kft, km, m, ft, in, cm and mm."""


def with_switches(engine: Engine, network: Network) -> Network:
    """The network with its lines' ``device``, ``closed_admittance`` and length. The engine is unchanged."""
    devices = {}
    for kind, device in DEVICES.items():
        for control in names_of(engine, kind):
            devices[value_of(engine, control, "switchedobj") or value_of(engine, control, "monitoredobj")] = (
                device
            )
    elements = list(network.elements)
    for index, line in enumerate(elements):
        if line.kind == "line":
            engine.Lines.Name(line.name.partition(".")[2])
            km = 0.0 if engine.Lines.IsSwitch() else engine.Lines.Length() * KM_PER_UNIT[engine.Lines.Units()]
            device = devices.get(line.name, "switch" if engine.Lines.IsSwitch() or not line.closed else "")
            between_live = (line.nodes != GROUND).all() and network.energised[line.nodes].any(axis=1).all()
            closed = _closed_admittance(engine, line.name) if between_live and not line.closed else None
            elements[index] = replace(line, device=device, closed_admittance=closed, length_km=km)
    return replace(network, elements=tuple(elements))


def _closed_admittance(engine: Engine, name: str) -> Complexes:
    element = activate(engine, name)
    conductors = [(end, k + 1) for end in (1, 2) for k in range(element.NumConductors())]
    opened = [conductor for conductor in conductors if element.IsOpen(*conductor)]
    for conductor in opened:
        element.Close(*conductor)
    build_admittances(engine)
    element = activate(engine, name)
    admittance = primitive_admittance(engine)
    for conductor in opened:
        element.Open(*conductor)
    return admittance
