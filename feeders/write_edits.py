"""The OpenDSS commands that turn a feeder into an edited copy of its network."""

from collections.abc import Mapping
from dataclasses import dataclass

from estimator.arrays import Ints
from estimator.network import GROUND, Network
from feeders.feeder import Feeder
from feeders.opendss.engine import Engine, activate, open_engine
from feeders.opendss.syntax import quote


@dataclass(frozen=True)
class Edits:
    commands: tuple[str, ...]
    believed_taps: dict[str, float]  # the first winding's, of each transformer whose tap is edited


def edit_commands(
    feeder: Feeder, edited: Network, impedances: Mapping[str, float], taps: Mapping[str, float]
) -> Edits:
    """``edited`` has the feeder's own numbering. The two mappings give factors by element."""
    believed = feeder.network
    with open_engine() as engine:
        for command in feeder.commands:
            engine.Text.Command(command)
        engine.Text.Command("makebuslist")
        commands = []
        for old, new in zip(believed.elements, edited.elements, strict=True):
            commands += _terminals(engine, old.name, _renamed(believed, old.nodes, edited, new.nodes))
        for was, now in zip(believed.customers, edited.customers, strict=True):
            name = was.name if was.kind != "load" else f"load.{was.name}"
            commands += _terminals(engine, name, _renamed(believed, was.ports, edited, now.ports))
        commands += [_impedance(engine, name, factor) for name, factor in impedances.items()]
        believed_taps = {name: _first_tap(engine, name) for name in taps}
    commands += [f"Edit {quote(name)} wdg=1 tap={believed_taps[name] * taps[name]:.6g}" for name in taps]
    return Edits(tuple(commands), believed_taps)


def _renamed(believed: Network, old: Ints, edited: Network, new: Ints) -> dict[str, str]:
    pairs = (
        (believed.nodes[a], edited.nodes[b])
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


def _first_tap(engine: Engine, name: str) -> float:
    engine.Transformers.Name(name.partition(".")[2])
    engine.Transformers.Wdg(1)
    return float(engine.Transformers.Tap())
