"""Loads an OpenDSS model as a ``Feeder``: its network, and the commands that rebuild it anywhere."""

import hashlib
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from estimator.errors import InputError
from estimator.network import Network
from feeders.opendss import allowed_commands
from feeders.opendss.controls import regulated_windings
from feeders.opendss.elements import bus_of, customer_names, read_terminals
from feeders.opendss.engine import (
    Engine,
    EngineError,
    activate,
    build_admittances,
    enabled_of,
    names_of,
    open_engine,
    value_of,
)
from feeders.opendss.notes import Notes, few
from feeders.opendss.script import MAX_PROBLEMS, Script, read_script
from feeders.opendss.syntax import quote
from feeders.opendss.to_network import Extract, extract

POWER_LIMITS_PU = (0.4, 2.5)
"""A customer draws constant power between these shares of its voltage at no load."""

_PROTECTION_OFF = [f"disable {kind}.*" for kind in allowed_commands.PROTECTION]


@dataclass(frozen=True, eq=False)
class Feeder:
    """A loaded model. It holds no engine and needs no file, so it can be sent to another machine."""

    name: str  # the circuit's
    path: Path
    network: Network
    commands: tuple[str, ...]  # build the model as it is written, less its shapes, meters and reports
    setup: tuple[str, ...]  # then put a constant-power load, at zero, in the place of each customer
    stand_ins: tuple[str, ...]  # those loads' names in OpenDSS, by customer
    port_v: tuple[float, ...]  # and their rated voltage across a port
    digest: str  # of the circuit and its coordinates, wherever and however the files are kept
    files: dict[str, str]  # the SHA-256 of each file read, by its path from the master's folder
    notes: tuple[str, ...]
    idle: tuple[str, ...]  # customers that are disabled or not fed, and so not in the network
    frequency_hz: float


def load_feeder(master: Path) -> Feeder:
    """Load the model in an OpenDSS master file. This writes nothing, and runs nothing that it names."""
    master, notes = Path(master), Notes()
    script = read_script(master, notes)
    with open_engine() as engine:
        commands = _build(engine, script, notes)
        try:
            _refuse_unmodelled(engine, script, master)
            _note_state(engine, notes)
            commands += _settle(engine, script.frequency_hz)
            name, everyone = engine.Circuit.Name(), customer_names(engine)
            enabled = {customer for customer in everyone if activate(engine, customer).Enabled()}
            found = extract(engine, master, notes)
            stand_ins = _unused_names(engine, "load", [f"customer{i}" for i in range(len(found.outlets))])
            setup = _setup(engine, found, stand_ins, notes)
        except EngineError as error:
            raise InputError(f"{master}: OpenDSS cannot build the circuit. {_reason(error)}") from None
    served = {outlet.name for outlet in found.outlets}
    idle = {full: full.removeprefix("load.") for full in everyone if full not in served}
    if not any(customer.kind == "load" for customer in found.network.customers):
        state = f"Disabled or cut off from the source: {few(idle)}" if idle else "It defines none"
        raise InputError(f"{master}: the model has no live load. {state}. Connect a Load to a fed bus.")
    notes.add("Customers that are disabled, left out", (idle[full] for full in idle if full not in enabled))
    notes.add("Customers that are not fed, left out", (idle[full] for full in idle if full in enabled))
    buses = dict.fromkeys(map(bus_of, found.network.nodes))
    coordinates = {bus: script.coordinates[bus] for bus in buses if bus in script.coordinates}
    notes.add("Buses without coordinates", (bus for bus in buses if bus not in coordinates))
    return Feeder(
        name=name,
        path=master.resolve(),
        network=replace(found.network, coordinates=coordinates),
        commands=tuple(commands),
        setup=tuple(setup),
        stand_ins=tuple(stand_ins),
        port_v=tuple(found.port_v),
        digest=hashlib.sha256("\n".join([*commands, repr(coordinates)]).lower().encode()).hexdigest(),
        files=script.files,
        notes=notes.sentences(),
        idle=tuple(idle.values()),
        frequency_hz=script.frequency_hz,
    )


def _reason(error: EngineError) -> str:
    return " ".join(str(error.args[-1]).split())


def _build(engine: Engine, script: Script, notes: Notes) -> list[str]:
    """Run the script, and return the commands that took effect."""
    done, problems = [], []
    for command in script.commands:
        solves = command.kind in allowed_commands.METERED_COMMANDS
        for text in [*_PROTECTION_OFF, command.text] if solves else [command.text]:
            try:
                engine.Text.Command(text)
                done.append(text)
            except EngineError as error:
                if command.kind in allowed_commands.BASE_COMMANDS:
                    notes.add("Commands for voltage bases that failed, skipped", [text])
                else:
                    problems.append(
                        f"{command.place}: OpenDSS rejects this line; correct it. {_reason(error)}"
                    )
        if len(problems) >= MAX_PROBLEMS:
            break
    if problems:
        raise InputError(*problems)
    return done


def _refuse_unmodelled(engine: Engine, script: Script, master: Path) -> None:
    sources = enabled_of(engine, "vsource")
    if not sources:
        raise InputError(f"{master}: the circuit's source is disabled. Enable Vsource.source.")
    reasons = dict.fromkeys(script.foreign, "its class is not supported")
    reasons |= dict.fromkeys(sources[1:], "a feeder can have one source only")
    for name in sorted(script.user_models):
        if activate(engine, name).Enabled():
            reasons[name] = "it relies on a user model"
    for name in enabled_of(engine, "capcontrol"):
        if value_of(engine, name, "type") == "follow":
            reasons[name] = "it follows a load shape"
    for name, windings in regulated_windings(engine).items():
        if name.startswith("autotrans."):
            reasons[name] = "only a Transformer can be regulated"
        elif len(windings) > 1:
            reasons[name] = "more than one of its windings is regulated"
    if reasons:
        raise InputError(
            *(
                f"{script.places[name]}: cannot model {name}: {reason}. Remove it, or give it enabled=no."
                for name, reason in reasons.items()
            )
        )


def _note_state(engine: Engine, notes: Notes) -> None:
    for kind in allowed_commands.PROTECTION:
        notes.add("Protection that is switched off, so that it never trips", enabled_of(engine, kind))
    for kind in allowed_commands.PASSIVE:
        disabled = (name for name in names_of(engine, kind) if not activate(engine, name).Enabled())
        notes.add("Disabled elements, left out", disabled)
    multipliers = {"loadmult": engine.Solution.LoadMult(), "genmult": engine.Solution.GenMult()}
    applied = (f"{option}={value:g}" for option, value in multipliers.items() if value != 1)
    notes.add("Multipliers that scale the rated powers, but no profile", applied)
    if _controls_are_off(engine):
        held = enabled_of(engine, "regcontrol") + enabled_of(engine, "capcontrol")
        notes.add("Controls that never act, since the model sets ControlMode=Off", held)


def _controls_are_off(engine: Engine) -> bool:
    return engine.Solution.ControlMode() < 0


def _settle(engine: Engine, frequency_hz: float) -> list[str]:
    """Fix the switches for good and earth the loose neutrals; returns the commands, which it has run."""
    commands = [
        *_PROTECTION_OFF,
        f"edit {quote(enabled_of(engine, 'vsource')[0])} frequency={frequency_hz!r}",
    ]
    if _controls_are_off(engine):
        commands += ["disable regcontrol.*", "disable capcontrol.*"]
    else:
        commands += _pending_switching(engine)
    commands += ["disable swtcontrol.*", "set controlmode=static"]
    engine.Text.Commands(commands)
    build_admittances(engine)
    earthing = _earthing(engine)
    for command in earthing:
        engine.Text.Command(command)
    return commands + earthing


def _pending_switching(engine: Engine) -> list[str]:
    """Open the switches that their controls would open at the first solve."""
    commands = []
    for name in enabled_of(engine, "swtcontrol"):
        action, lock, switch, terminal = (
            value_of(engine, name, prop) for prop in ("action", "lock", "switchedobj", "switchedterm")
        )
        if action == "open" and lock == "no":
            commands.append(f"open {quote(switch)} {terminal}")
    return commands


def _earthing(engine: Engine) -> list[str]:
    """Reactors from neutrals to earth, where OpenDSS's own treatment gives no exact solution.

    A load's Rneut is in its admittance matrix but cancelled by its injection. The star point of an
    ungrounded capacitor bank has no voltage at all once the bank is off, so it gets a leak of 100 MΩ.
    """
    earths = {}  # by label: node, resistance, reactance
    for name in enabled_of(engine, "load"):
        resistance = float(value_of(engine, name, "rneut"))
        if resistance >= 0 and value_of(engine, name, "conn") == "wye":
            reactance = float(value_of(engine, name, "xneut"))
            _, nodes, _ = read_terminals(engine, name)
            earths[name] = (nodes[0][-1], resistance if resistance or reactance else 1e-6, reactance)
    for name in enabled_of(engine, "capacitor"):
        node, count = Counter(read_terminals(engine, name)[1][-1]).most_common(1)[0]
        if count > 1:
            earths[name] = (node, 1e8, 0.0)
    earths = {f"{name.replace('.', '_')}_neutral": earth for name, earth in earths.items() if earth[0]}
    return [
        f"new {quote(name)} phases=1 bus1={quote(node)} z=[{resistance!r} {reactance!r}]"
        for name, (node, resistance, reactance) in zip(
            _unused_names(engine, "reactor", list(earths)), earths.values(), strict=True
        )
    ]


def _unused_names(engine: Engine, kind: str, labels: list[str]) -> list[str]:
    taken, names = set(names_of(engine, kind)), [f"{kind}.{label}" for label in labels]
    while taken.intersection(names):
        names = [f"{name}_" for name in names]
    return names


def _setup(engine: Engine, found: Extract, stand_ins: list[str], notes: Notes) -> list[str]:
    """Commands that leave only the live network, with a fresh load in the place of each customer.

    A fresh load has none of the model's shapes, allocation, voltage dependence or wrong ratings.
    """
    live = found.network.element_index
    buses, stranded = set(map(bus_of, found.network.nodes)), []
    for name in enabled_of(engine, "regcontrol"):
        transformer = f"transformer.{value_of(engine, name, 'transformer').removeprefix('transformer.')}"
        watched = value_of(engine, name, "bus").partition(".")[0]
        if transformer not in live or (watched and watched not in buses):
            stranded.append(name)
    for name in enabled_of(engine, "capcontrol"):
        bank = f"capacitor.{value_of(engine, name, 'capacitor').removeprefix('capacitor.')}"
        watched = value_of(engine, name, "element")
        if bank not in live or (watched and watched not in live):
            stranded.append(name)
    notes.add("Controls that act on or watch something outside the network, switched off", stranded)
    commands = [
        f"disable {kind}.*" for kind in (*allowed_commands.CUSTOMERS, *sorted(allowed_commands.METERS))
    ]
    commands += [f"disable {quote(name)}" for name in (*stranded, *found.dead)]
    low_pu, high_pu = POWER_LIMITS_PU
    for name, outlet, port_v in zip(stand_ins, found.outlets, found.port_v, strict=True):
        bus = ".".join(
            [bus_of(max(outlet.nodes)), *(node.rpartition(".")[2] or "0" for node in outlet.nodes)]
        )
        kv = port_v / 1000 * (3**0.5 if outlet.phases in (2, 3) and not outlet.delta else 1)
        commands.append(
            f"new {name} phases={outlet.phases} conn={'delta' if outlet.delta else 'wye'} bus1={quote(bus)} "
            f"kv={kv!r} kw=0 kvar=0 model=1 status=fixed vminpu={low_pu} vlowpu={low_pu / 2} vmaxpu={high_pu}"
        )
    commands.append("makebuslist")
    commands += [
        f"setkvbase bus={quote(bus)} kvln={volts / 1000!r}" for bus, volts in found.derived_v.items()
    ]
    return commands
