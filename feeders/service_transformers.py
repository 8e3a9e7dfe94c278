"""A typical service transformer for a spot load: its size, its low voltage, and the OpenDSS command for it.

The sizes and voltages are the usual standard ones. The impedances and losses are our assumptions, which
calibration then corrects.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feeders.opendss.script.syntax import quote

SINGLE_PHASE_KVA = (10, 15, 25, 37.5, 50, 75, 100, 167, 250, 333, 500)
THREE_PHASE_KVA = (30, 45, 75, 112.5, 150, 225, 300, 500, 750, 1000, 1500, 2000, 2500)
IEC_KVA = (16, 25, 50, 100, 160, 250, 400, 630, 800, 1000, 1250, 1600, 2000, 2500)

IEC_PRIMARY_KV = (6, 6.6, 10, 11, 15, 20, 22, 30, 33)
"""A feeder at one of these voltages is taken to serve 230/400 V, even if its model is left at 60 Hz."""

RESISTANCE_PCT, NO_LOAD_LOSS_PCT, MAGNETISING_PCT = 1.2, 0.2, 0.5
REACTANCE_PCT = {"single-phase": 2.0, "three-phase": 3.0, "iec": 3.8, "large": 5.6}
LARGE_KVA = 630

MOST_KVA_AT_208_V = 300

VOLTAGE_MISMATCH = 0.1
"""A meter's usual reading is within this share of its nominal voltage."""

SAME_BASE = 0.01
"""A voltage base of the model that is within this share of a new bus's nominal voltage is that bus's base."""


@dataclass(frozen=True)
class Outlet:
    """One way to connect a load, in OpenDSS's terms."""

    nodes: tuple[int, ...]
    phases: int
    delta: bool
    across_v: float  # the nominal voltage that its meter reads

    def properties(self, bus: str) -> str:
        kv = self.across_v / 1000 * (3**0.5 if self.phases > 1 and not self.delta else 1)
        place = quote(".".join([bus, *map(str, self.nodes)]))
        return f"phases={self.phases} conn={'delta' if self.delta else 'wye'} bus1={place} kv={kv:.6g}"


@dataclass(frozen=True)
class LowVoltage:
    """A low-voltage system. The first of its outlets is that of a customer with no voltage readings."""

    title: str
    to_earth_v: float
    outlets: tuple[Outlet, ...]
    centre_tapped: bool = False


def _two_wires(volts: float) -> LowVoltage:
    return LowVoltage(f"{volts:g} V", volts, (Outlet((1, 0), 1, False, volts),))


def _star(title: str, line_v: float, phases: int, wye: bool = True) -> LowVoltage:
    nodes = tuple(range(1, phases + 1))
    between = Outlet(nodes, 3 if phases == 3 else 1, True, line_v)
    to_neutral = Outlet((*nodes, 0), phases, False, line_v / 3**0.5)
    return LowVoltage(title, to_neutral.across_v, (to_neutral, between) if wye else (between,))


SPLIT_PHASE = LowVoltage(
    "120/240 V",
    120,
    (Outlet((1, 2), 1, False, 240), Outlet((1, 2, 0), 2, False, 120)),
    centre_tapped=True,
)
"""A meter that reads 120 V here is nearly always on a three-wire service, so its load is on both legs."""


def is_iec(frequency_hz: float, primary_line_kv: float) -> bool:
    return frequency_hz == 50 or bool(np.isclose(primary_line_kv, IEC_PRIMARY_KV, rtol=0.005).any())


def standard_kva(load_kva: float, phases: int, iec: bool) -> float:
    """Return the smallest standard size that carries the load, or else the load rounded up."""
    sizes = IEC_KVA if iec else SINGLE_PHASE_KVA if phases == 1 else THREE_PHASE_KVA
    return float(next((size for size in sizes if size >= load_kva), np.ceil(load_kva / 500) * 500))


def mismatch(outlet: Outlet, read_v: float) -> float:
    return abs(read_v / outlet.across_v - 1)


def listed_base_v(nominal_v: float, bases_v: Sequence[float]) -> float | None:
    """The one of a model's voltage bases that stands for this voltage, such as 208 / √3 V for 120 V."""
    near = [volts for volts in bases_v if abs(volts / nominal_v - 1) < SAME_BASE]
    return min(near, key=lambda volts: abs(volts - nominal_v), default=None)


def low_voltage_for(
    phases: int, kva: float, iec: bool, read_v: Sequence[float], bases_v: Sequence[float]
) -> LowVoltage | None:
    """Choose the first usual system that fits the most of the customers' voltages ``read_v``.

    With no readings, that is the most usual system. If none fits any reading, return None.

    Meters that read 240 V cannot tell a centre-tapped secondary from one of two wires. A model lists 240 V to
    earth among its ``bases_v`` only if it describes its services as two wires, so we then do the same.
    """
    if phases == 1:
        european, american = [_two_wires(230)], [SPLIT_PHASE, *map(_two_wires, (277, 208, 347, 480))]
        if listed_base_v(240, bases_v):
            (european if iec else american).insert(0, _two_wires(240))
    else:
        european = [_star("230/400 V", 400, phases), _star("400/690 V", 690, phases)]
        if iec and listed_base_v(240, bases_v):
            european.insert(0, _star("240/415 V", 415, phases))
        american = [_star("120/208 V", 208, phases), _star("277/480 V", 480, phases)]
        american = american[:: 1 if kva <= MOST_KVA_AT_208_V else -1]
        american += [_star("347/600 V", 600, phases), _star("240 V", 240, phases, wye=False)]

    def fitting(system: LowVoltage) -> int:
        return sum(any(mismatch(o, volts) < VOLTAGE_MISMATCH for o in system.outlets) for volts in read_v)

    best = max(european + american if iec else american + european, key=fitting)
    return best if fitting(best) or not read_v else None


def transformer_command(
    name: str, primary_bus: str, supply: Outlet, bus: str, low: LowVoltage, kva: float, iec: bool
) -> str:
    """Return the command for a transformer that is connected like ``supply``, and feeds the new ``bus``."""
    phases, resistance = supply.phases, RESISTANCE_PCT
    kind = "large" if kva > LARGE_KVA else "single-phase" if phases == 1 else "iec" if iec else "three-phase"
    reactance, line_factor = REACTANCE_PCT[kind], 3**0.5 if phases > 1 else 1
    primary_kv = supply.across_v / 1000 * (1 if supply.delta else line_factor)
    low_kv = low.to_earth_v / 1000 * line_factor
    windings = [(".".join([primary_bus, *map(str, supply.nodes)]), supply.delta, primary_kv, resistance / 2)]
    if low.centre_tapped:  # with these shares, a load across both halves meets the whole impedance
        windings += [(f"{bus}.1.0", False, low_kv, resistance), (f"{bus}.0.2", False, low_kv, resistance)]
        leakage = f"xhl={1.2 * reactance:g} xht={1.2 * reactance:g} xlt={0.8 * reactance:g}"
    else:
        nodes = ".".join(map(str, [*range(1, phases + 1), 0]))
        windings.append((f"{bus}.{nodes}", False, low_kv, resistance / 2))
        leakage = f"xhl={reactance:g}"
    described = [
        f"wdg={number} bus={quote(place)} conn={'delta' if delta else 'wye'} kv={kv:.6g} kva={kva:g} %r={r:g}"
        for number, (place, delta, kv, r) in enumerate(windings, 1)
    ]
    losses = f"%noloadloss={NO_LOAD_LOSS_PCT:g} %imag={MAGNETISING_PCT:g}"
    return " ".join(
        [f"New {quote(name)} phases={phases} windings={len(windings)}", *described, leakage, losses]
    )
