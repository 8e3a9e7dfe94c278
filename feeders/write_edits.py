"""The OpenDSS commands that turn a feeder into an edited copy of its network."""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import Ints
from estimator.network import GROUND, Element, Network
from estimator.network.edits import Factors
from feeders.feeder import Feeder
from feeders.opendss.engine import Engine, activate, open_engine
from feeders.opendss.script.syntax import quote


@dataclass(frozen=True)
class Edits:
    commands: tuple[str, ...]
    recorded_taps: dict[str, float]  # the first winding's, of each transformer whose tap is edited


def edit_commands(feeder: Feeder, edited: Network, factors: Factors | None) -> Edits:
    """``edited`` has the feeder's own numbering, followed by any lines and nodes that were inferred."""
    recorded, commands, recorded_taps = feeder.network, [], {}
    for line in edited.elements[len(recorded.elements) :]:
        commands += _inferred_line(edited, line)
    with open_engine() as engine:
        for command in feeder.commands:
            engine.Text.Command(command)
        engine.Text.Command("makebuslist")
        for old, new in zip(recorded.elements, edited.elements, strict=False):
            commands += _terminals(engine, old.name, renamed_nodes(recorded, old.nodes, edited, new.nodes))
        for was, now in zip(recorded.customers, edited.customers, strict=True):
            name = was.name if was.kind != "load" else f"load.{was.name}"
            commands += _terminals(engine, name, renamed_nodes(recorded, was.ports, edited, now.ports))
        for index, element in enumerate(edited.elements[: len(recorded.elements)]):
            if factors and (factors.reactance[index] != 1 or factors.neutral[index] != 1):
                commands.append(
                    f"Edit {quote(element.name)} {_line_constants(element, engine.Solution.Frequency())}"
                )
            elif factors and factors.impedance[index] != 1:
                commands.append(_impedance(engine, element.name, factors.impedance[index]))
            if factors and (factors.no_load_loss[index] != 1 or factors.magnetising[index] != 1):
                commands.append(
                    _core(engine, element.name, factors.no_load_loss[index], factors.magnetising[index])
                )
            if factors and factors.turns[index] != 1:
                recorded_taps[element.name] = tap = _first_tap(engine, element.name)
                commands.append(f"Edit {quote(element.name)} wdg=1 tap={tap * factors.turns[index]:.6g}")
    bases_v = {
        edited.bus(node): edited.base_v[node] for node in range(len(recorded.nodes), len(edited.nodes))
    }
    commands += ["MakeBusList"] * bool(bases_v)
    commands += [f"SetkVBase bus={quote(bus)} kVLN={volts / 1000:.9g}" for bus, volts in bases_v.items()]
    return Edits(tuple(commands), recorded_taps)


def _inferred_line(network: Network, line: Element) -> list[str]:
    ends = [
        quote(".".join([network.bus(end[0]), *(str(network.phase(node)) for node in end)]))
        for end in line.nodes
    ]
    place = f"phases={line.nodes.shape[1]} bus1={ends[0]} bus2={ends[1]}"
    return [f"New {quote(line.name)} {place} {_line_constants(line)}  ! inferred from the meters' readings"]


def _line_constants(line: Element, frequency_hz: float = 1.0) -> str:
    """The properties that give a line of length 1 this admittance. Only its charging needs the frequency."""
    size = line.nodes.shape[1]
    ohm = np.linalg.inv(-line.admittance[:size, size:])
    nanofarad = (
        1e9 * (line.admittance[:size, :size] + line.admittance[:size, size:]).imag / (np.pi * frequency_hz)
    )

    def lower(matrix: np.ndarray) -> str:
        return " | ".join(
            " ".join(f"{value + 0:.7g}" for value in row[: k + 1]) for k, row in enumerate(matrix)
        )

    matrices = {"rmatrix": ohm.real, "xmatrix": ohm.imag, "cmatrix": nanofarad.round(6)}
    return " ".join(
        [*(f"{key}=[{lower(matrix)}]" for key, matrix in matrices.items()), "units=none length=1"]
    )


def renamed_nodes(recorded: Network, old: Ints, edited: Network, new: Ints) -> dict[str, str]:
    pairs = (
        (recorded.nodes[a], edited.nodes[b])
        for a, b in zip(old.ravel(), new.ravel(), strict=True)
        if a != GROUND
    )
    return {was: now for was, now in pairs if was != now}


def _terminals(engine: Engine, name: str, renamed: dict[str, str]) -> list[str]:
    if not renamed:
        return []
    element, commands = activate(engine, name), []
    order, conductors = element.NodeOrder(), element.NumConductors()
    for terminal, written in enumerate(element.BusNames()):
        bus = written.lower().partition(".")[0]
        nodes = [f"{bus}.{number}" for number in order[terminal * conductors : (terminal + 1) * conductors]]
        if moved := [renamed[node] for node in nodes if node in renamed]:
            numbers = (renamed.get(node, node).rpartition(".")[2] for node in nodes)
            key = (
                f"wdg={terminal + 1} bus"
                if name.startswith(("transformer.", "autotrans."))
                else f"bus{terminal + 1}"
            )
            commands.append(
                f"Edit {quote(name)} {key}={quote('.'.join([moved[0].rpartition('.')[0], *numbers]))}"
            )
    return commands


def _impedance(engine: Engine, name: str, factor: float) -> str:
    kind, _, label = name.partition(".")
    if kind == "line":
        engine.Lines.Name(label)
        return f"Edit {quote(name)} length={engine.Lines.Length() * factor:.6g}"
    transformers, resistances = engine.Transformers, []
    transformers.Name(label)
    for winding in range(transformers.NumWindings()):
        transformers.Wdg(winding + 1)
        resistances.append(f"{transformers.R() * factor:.6g}")
    reactances = {"xhl": transformers.Xhl(), "xht": transformers.Xht(), "xlt": transformers.Xlt()}
    used = list(reactances.items())[: 1 if len(resistances) == 2 else 3]
    scaled = " ".join(f"{key}={x * factor:.6g}" for key, x in used)
    return f"Edit {quote(name)} {scaled} %rs=[{' '.join(resistances)}]"


def _core(engine: Engine, name: str, loss_factor: float, magnetising_factor: float) -> str:
    activate(engine, name)
    loss_pct, magnetising_pct = (float(engine.Properties.Value(key)) for key in ("%noloadloss", "%imag"))
    scaled = f"%noloadloss={loss_pct * loss_factor:.6g} %imag={magnetising_pct * magnetising_factor:.6g}"
    return f"Edit {quote(name)} {scaled}"


def _first_tap(engine: Engine, name: str) -> float:
    engine.Transformers.Name(name.partition(".")[2])
    engine.Transformers.Wdg(1)
    return float(engine.Transformers.Tap())
