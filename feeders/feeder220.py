"""The generator of the bundled feeder: a synthetic 4.16 kV town circuit with 220 customers.

``python -m feeders.feeder220`` rewrites the model. Places are complex numbers, east + j north, in metres.
"""

from cmath import rect
from collections import defaultdict
from dataclasses import dataclass
from math import pi, sin
from pathlib import Path
from random import Random

FOLDER = Path(__file__).parent / "models" / "feeder220"
HOMES = 210
TRUNK_SPANS = 14
REGULATOR_POLE = 5
CAPACITOR_POLE = 10
BRANCHES = {3: ("cable3", (3, 2, 0, 2)), 9: ("branch", (0, 2, 0, 1))}
"""By trunk pole: the construction of a three-phase branch, and the businesses at each of its buses."""
LATERAL_PHASES = (1, 2, 3, 3, 1, 2, 2, 3, 1, 3, 2, 1)
CABLE_LATERALS = {6, 11, 12, 14}
"""The trunk poles whose laterals are underground."""

TIES = {
    "tie_b3_b9": ("b3_4", "b9_4", "1.2.3"),
    "tie_l1_b3": ("l1", "b3_3", "1"),
    "tie_l10_l12": ("l10", "l12", "3"),
}
"""The normally open lines of `feeder220-ties`: their ends and phases. A lateral stands for its last bus."""
SECTIONALISERS = ("t4", "t9", "t10", "t12", "b3_1", "b9_1")
RECLOSER = "t7"

SOLAR_SHARE, SOLAR_KW = 0.7, (12, 20)
"""Of the homes of `feeder220-solar`, this share has panels, of these sizes."""
SOLAR_DROP_M = (100, 200)
"""Those homes stand on large lots. A service drop is mostly resistance, against which kvar do little."""

BANNER = "! feeder220, a synthetic feeder. Written by `python -m feeders.feeder220`: do not edit.\n"
CONDUCTORS = """\
New WireData.acsr336 Rac=0.306 Runits=mi GMRac=0.0244 GMRunits=ft Diam=0.721 Radunits=in normamps=530
New WireData.acsr4_0 Rac=0.592 Runits=mi GMRac=0.00814 GMRunits=ft Diam=0.563 Radunits=in normamps=340
New WireData.acsr1_0 Rac=1.12 Runits=mi GMRac=0.00446 GMRunits=ft Diam=0.398 Radunits=in normamps=230
New LineSpacing.crossarm nconds=4 nphases=3 units=m x=[-1.2 -0.45 0.9 0] h=[8.6 8.6 8.6 7.3]
New LineSpacing.poletop nconds=2 nphases=1 units=m x=[0 0.15] h=[8.8 7.3]
New LineGeometry.trunk nconds=4 nphases=3 spacing=crossarm wires=[acsr336 acsr336 acsr336 acsr4_0] reduce=y
New LineGeometry.branch nconds=4 nphases=3 spacing=crossarm wires=[acsr4_0 acsr4_0 acsr4_0 acsr1_0] reduce=y
New LineGeometry.lateral nconds=2 nphases=1 spacing=poletop wires=[acsr1_0 acsr1_0] reduce=y
New LineCode.cable3 nphases=3 units=km r1=0.30 x1=0.26 r0=0.88 x0=0.29 c1=260 c0=260 normamps=260
New LineCode.cable1 nphases=1 units=km rmatrix=[0.84] xmatrix=[0.42] cmatrix=[190] normamps=165
New LineCode.triplex nphases=2 units=km normamps=200
~ rmatrix=[0.86 | 0.30 0.86] xmatrix=[0.27 | 0.15 0.27] cmatrix=[0 | 0 0]
New LineCode.secondary nphases=2 units=km normamps=300
~ rmatrix=[0.50 | 0.20 0.50] xmatrix=[0.25 | 0.14 0.25] cmatrix=[0 | 0 0]
New LineCode.quadruplex nphases=3 units=km r1=0.19 x1=0.09 r0=0.76 x0=0.35 c1=0 c0=0 normamps=330"""
SUBSTATION = """\
New Transformer.substation phases=3 windings=2 buses=[source substation] conns=[delta wye]
~ kvs=[34.5 4.16] kvas=[2500 2500] %rs=[0.3 0.3] xhl=5.5 taps=[1 1.03]"""
CONTROLS = f"""\
New Transformer.regulator phases=3 windings=2 buses=[t{REGULATOR_POLE} regulated] conns=[wye wye]
~ kvs=[4.16 4.16] kvas=[2500 2500] %rs=[0.01 0.01] xhl=0.1
New RegControl.regulator transformer=regulator winding=2 vreg=121.5 band=1.5 ptratio=20 ctprim=200 r=2.5 x=1.7
New Capacitor.bank bus1=t{CAPACITOR_POLE} phases=3 kv=4.16 kvar=150
New CapControl.bank capacitor=bank element=Line.head terminal=1 type=kvar onsetting=210 offsetting=20"""
BATTERY = "New Storage.{home} bus1={home}.1.2 phases=2 kv=0.208 kwrated=5 kva=5.5 kwhrated=13.5 %stored=50"
VOLT_VAR = """\
! An InvControl measures each conductor against the earth, so each inverter is written as two 120 V legs.
BatchEdit PVSystem..* phases=2 kv=0.208 %cutin=0 %cutout=0
New XYCurve.volt_var npts=6 xarray=[0.5 0.95 0.995 1.005 1.05 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]
New InvControl.volt_var mode=voltvar vvc_curve1=volt_var refreactivepower=varmax
Set MaxControlIter=100"""
MASTER = """\
Clear
Set DefaultBaseFrequency=60
New Circuit.feeder220 bus1=source basekv=34.5 pu=1.0 angle=30 mvasc3=120 mvasc1=100
{redirects}
Set VoltageBases=[34.5 4.16 0.208]
CalcVoltageBases
BusCoords Coordinates.csv"""
PARTS = ("Conductors.dss", "Transformers.dss", "Lines.dss", "Controls.dss", "Loads.dss")


@dataclass(frozen=True)
class Site:
    """A primary bus with a service transformer."""

    bus: str
    heading: float  # of its street, in radians from east
    phase: int = 0  # 0 for all three


class _Town:
    """Lays out streets and customers, and collects the OpenDSS commands for them by file."""

    def __init__(self, seed: int) -> None:
        self.random = Random(seed)  # unlike NumPy's, its stream is the same in every version
        self.places = {"source": -60 + 0j, "substation": 0j}
        self.files: dict[str, list[str]] = defaultdict(list)
        self.sites: list[Site] = []

    def line(self, name: str, start: str, end: str, offset: complex, build: str, nodes: str) -> None:
        self.places[end] = self.places[start] + offset
        kind = "geometry" if build in ("trunk", "branch", "lateral") else "linecode"
        self.files["Lines.dss"].append(
            f"New Line.{name} bus1={start}.{nodes} bus2={end}.{nodes} phases={len(nodes.split('.'))} "
            f"{kind}={build} length={abs(offset):.0f} units=m"
        )

    def trunk(self) -> None:
        """The main road, with side streets to the left and right in turn."""
        phases = iter(LATERAL_PHASES)
        last = "substation"
        for pole in range(1, TRUNK_SPANS + 1):
            bus, heading = f"t{pole}", 0.1 + 0.35 * sin(pole / 2.4)
            span = rect(self.random.uniform(165, 205), heading)
            self.line("head" if pole == 1 else bus, last, bus, span, "trunk", "1.2.3")
            last = "regulated" if pole == REGULATOR_POLE else bus
            self.places[last] = self.places[bus]
            side = 0.1 + 0.4 * heading + (pi / 2 if pole % 2 else -pi / 2)
            if pole in BRANCHES:
                self.branch(pole, last, side)
            else:
                self.lateral(pole, last, side, next(phases))

    def branch(self, pole: int, last: str, heading: float) -> None:
        build, businesses = BRANCHES[pole]
        for number, count in enumerate(businesses, 1):
            bus = f"b{pole}_{number}"
            heading += self.random.uniform(-0.1, 0.1)
            self.line(bus, last, bus, rect(self.random.uniform(120, 150), heading), build, "1.2.3")
            if count:
                self.businesses(Site(bus, heading), count)
            else:
                self.sites.append(Site(bus, heading, phase=1 + (pole // 3 + number) % 3))
            last = bus

    def lateral(self, pole: int, last: str, heading: float, phase: int) -> None:
        build = "cable1" if pole in CABLE_LATERALS else "lateral"
        bend = self.random.uniform(-0.07, 0.07)
        for number in range(1, round(self.random.uniform(2.5, 5.5)) + 1):
            bus = f"l{pole}_{number}"
            heading += bend
            self.line(bus, last, bus, rect(self.random.uniform(95, 120), heading), build, str(phase))
            self.sites.append(Site(bus, heading, phase))
            last = bus

    def businesses(self, site: Site, count: int) -> None:
        secondary = self.secondary_bus(site)
        ratings_kw = [self.random.uniform(14, 45) for _ in range(count)]
        kva = next(size for size in (45, 75, 112.5, 150, 225, 300) if size >= 1.5 * sum(ratings_kw))
        self.files["Transformers.dss"].append(
            f"New Transformer.{site.bus} phases=3 windings=2 buses=[{site.bus} {secondary}] conns=[wye wye] "
            f"kvs=[4.16 0.208] kvas=[{kva} {kva}] %rs=[0.55 0.55] xhl=2.2 %noloadloss=0.2 %imag=0.5"
        )
        for number, kw in enumerate(ratings_kw):
            name = self.load("business", "1.2.3 phases=3 kv=0.208", kw, self.random.uniform(0.87, 0.93))
            offset = rect(self.random.uniform(28, 42), site.heading + (1.3, -1.5, 2.3)[number])
            self.line(name, secondary, name, offset, "quadruplex", "1.2.3")

    def homes(self, site: Site, count: int) -> None:
        """A centre-tapped transformer. Of six homes, two share a secondary to a pedestal."""
        secondary = self.secondary_bus(site)
        kva = 25 if count <= 3 else 37.5 if count <= 5 else 50
        self.files["Transformers.dss"].append(
            f"New Transformer.{site.bus} phases=1 windings=3 "
            f"buses=[{site.bus}.{site.phase}.0 {secondary}.1.0 {secondary}.0.2] kvs=[2.4 0.12 0.12] "
            f"kvas=[{kva} {kva} {kva}] %rs=[0.5 1 1] xhl=1.9 xht=1.9 xlt=1.3 %noloadloss=0.2 %imag=0.5"
        )
        for number in range(count):
            if number == 4 and count == 6:
                pedestal = f"{site.bus}_pedestal"
                self.line(pedestal, secondary, pedestal, rect(48, site.heading + 0.15), "secondary", "1.2")
                secondary = pedestal
            kw, power_factor = self.random.uniform(2.8, 5.6), self.random.uniform(0.93, 0.98)
            name = self.load("home", "1.2 phases=1 kv=0.24", kw, power_factor)
            bearing = (0.95, -2.2, -0.95, 2.2, 1.5, -1.5)[number] + self.random.uniform(-0.15, 0.15)
            offset = rect(self.random.uniform(24, 38), site.heading + bearing)
            self.line(name, secondary, name, offset, "triplex", "1.2")
            if self.random.random() < 0.25:
                size = round(self.random.uniform(3, 7), 1)
                self.files["PVSystems.dss"].append(
                    f"New PVSystem.{name} bus1={name}.1.2 phases=1 kv=0.24 pmpp={size} kva={size} pf=1"
                )

    def secondary_bus(self, site: Site) -> str:
        self.places[f"{site.bus}_lv"] = self.places[site.bus] + rect(6, site.heading + pi / 2)
        return f"{site.bus}_lv"

    def load(self, kind: str, connection: str, kw: float, power_factor: float) -> str:
        name = f"{kind}{1 + sum(bus.startswith(kind) for bus in self.places):03d}"
        self.files["Loads.dss"].append(
            f"New Load.{name} bus1={name}.{connection} kw={kw:.1f} pf={power_factor:.2f}"
        )
        return name

    def switchgear(self) -> list[str]:
        """A breaker, a recloser, sectionalising switches, a fuse on each lateral, and the open ties."""
        commands = [
            "New Relay.head monitoredobj=Line.head phasecurve=very_inv phasetrip=800",
            f"New Recloser.{RECLOSER} monitoredobj=Line.{RECLOSER} phasetrip=560 groundtrip=280",
            *(f"New SwtControl.{line} switchedobj=Line.{line}" for line in SECTIONALISERS),
        ]
        laterals = (f"l{pole}_1" for pole in range(1, TRUNK_SPANS + 1) if pole not in BRANCHES)
        commands += [f"New Fuse.{line} monitoredobj=Line.{line} ratedcurrent=100" for line in laterals]
        last_bus = {site.bus.partition("_")[0]: site.bus for site in self.sites}
        for name, (*ends, nodes) in TIES.items():
            start, end = (last_bus.get(bus, bus) for bus in ends)
            phases, length = len(nodes.split(".")), abs(self.places[end] - self.places[start])
            commands += [
                f"New Line.{name} bus1={start}.{nodes} bus2={end}.{nodes} phases={phases} "
                f"geometry={'trunk' if phases == 3 else 'lateral'} length={length:.0f} units=m",
                f"Open Line.{name} 1",
            ]
        return commands

    def solar(self) -> list[str]:
        commands = []
        for home in (bus for bus in self.places if bus.startswith("home")):
            if self.random.random() < SOLAR_SHARE:
                size = round(self.random.uniform(*SOLAR_KW), 1)
                commands.append(f"Edit Line.{home} length={self.random.uniform(*SOLAR_DROP_M):.0f} units=m")
                commands.append(f"New PVSystem.{home} bus1={home}.1.2 pmpp={size} kva={size}")
        return commands

    def populate(self) -> None:
        """Share the homes out among the single-phase sites, three to six at each."""
        counts = [3] * len(self.sites)
        for _ in range(HOMES - sum(counts)):
            room = [index for index, count in enumerate(counts) if count < 6]
            counts[room[int(self.random.random() * len(room))]] += 1
        for site, count in zip(self.sites, counts, strict=True):
            self.homes(site, count)


def generate(seed: int = 0) -> dict[str, str]:
    """The text of each file of the model, by name."""
    town = _Town(seed)
    town.files["Transformers.dss"].append(SUBSTATION)
    town.trunk()
    town.populate()
    texts = {name: "\n".join(commands) for name, commands in town.files.items()}
    texts |= {"Conductors.dss": CONDUCTORS, "Controls.dss": CONTROLS}
    homes = [command.split()[1].partition(".")[2] for command in town.files["PVSystems.dss"]]
    texts["Inverters.dss"] = "\n".join([*(BATTERY.format(home=home) for home in homes[::2]), VOLT_VAR])
    texts["Switchgear.dss"] = "\n".join(town.switchgear())
    texts["Solar.dss"] = "\n".join([*town.solar(), VOLT_VAR])
    masters = {
        "Master.dss": PARTS,
        "Master-pv.dss": (*PARTS, "PVSystems.dss"),
        "Master-der.dss": (*PARTS, "PVSystems.dss", "Inverters.dss"),
        "Master-ties.dss": (*PARTS, "Switchgear.dss"),
        "Master-solar.dss": (*PARTS, "Solar.dss"),
    }
    for master, parts in masters.items():
        texts[master] = MASTER.format(redirects="\n".join(f"Redirect {part}" for part in parts))
    coordinates = "".join(f"{bus},{place.real:.1f},{place.imag:.1f}\n" for bus, place in town.places.items())
    return {name: f"{BANNER}{text}\n" for name, text in texts.items()} | {"Coordinates.csv": coordinates}


def write(folder: Path = FOLDER, seed: int = 0) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in generate(seed).items():
        (folder / name).write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    write()
