"""Seeded random radial feeders, for property tests."""

from pathlib import Path

import numpy as np


def write_random_feeder(folder: Path, seed: int, ties: int = 0) -> Path:
    """Write a model with random phasing, transformers, controls, switches and loads; return its path.

    Up to ``ties`` open lines, tie0 and so on, join primary buses on all the phases of one of them.
    """
    folder.mkdir(parents=True, exist_ok=True)
    master = folder / f"random_{seed}.dss"
    master.write_text("\n".join(_Builder(seed).build(ties)) + "\n")
    return master


def _at(bus, phases):
    return ".".join([bus, *map(str, phases)])


class _Builder:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.kv = self.pick(11.0, 12.47, 13.8, 24.9)
        self.kv_ln = self.kv / 3**0.5
        self.lines = []

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def between(self, low, high):
        return round(self.rng.uniform(low, high), 4)

    def some(self, phases, count):
        return self.rng.permutation(phases)[:count].tolist()

    def new(self, kind, text):
        name = f"{kind[0].lower()}{len(self.lines)}"
        self.lines.append(f"New {kind}.{name} {text}")
        return name

    def build(self, ties):
        self.lines += ["Clear", f"Set DefaultBaseFrequency={self.pick(50, 60)}"]
        self.new("Circuit", f"basekv=69 bus1=grid pu={self.between(0.99, 1.04)} angle={self.pick(0, 30)}")
        conns = self.pick("delta wye", "wye wye")
        self.new("Transformer", f"buses=[grid sub] conns=[{conns}] kvs=[69 {self.kv}] kvas=[8000 8000] xhl=8")
        self.line("sub", "b0", [1, 2, 3])
        self.load("b0", [1, 2, 3], self.kv, 1500)
        buses = {"b0": [1, 2, 3]}
        for number in range(1, self.rng.integers(5, 20)):
            parent, bus = self.pick(*list(buses)[-4:], "b0"), f"b{number}"
            phases = buses[bus] = self.some(buses[parent], self.pick(3, 3, 3, 2, 1))
            self.pick(*[self.line] * 4, self.switch, self.regulator, self.capacitor)(parent, bus, phases)
            for _ in range(self.pick(0, 1, 1, 2)):
                self.pick(self.primary_load, self.centre_tap, self.service)(bus, phases)
        pairs = [(a, b) for a in buses for b in buses if a != b and set(buses[b]) <= set(buses[a])]
        for number in range(min(ties, len(pairs))):
            first, second = pairs.pop(self.rng.integers(len(pairs)))
            name = self.line(first, second, buses[second], km=self.between(0.5, 2))
            self.lines[-1] = self.lines[-1].replace(f"Line.{name} ", f"Line.tie{number} ")
            self.lines.append(f"Open Line.tie{number} {self.pick(1, 2)}")
        if self.pick(True, True, False):
            self.lines += [f"Set VoltageBases=[69 {self.kv} 0.48 0.208]", "CalcVoltageBases"]
        return self.lines

    def line(self, parent, bus, phases, km=None):
        def matrix(own, mutual):
            rows = [[mutual * self.between(0.8, 1.2) for _ in range(i)] + [own] for i in range(len(phases))]
            return " | ".join(" ".join(f"{value:.4f}" for value in row) for row in rows)

        ends = self.pick((parent, bus), (parent, bus), (bus, parent)) if km else (parent, bus)
        return self.new(
            "Line",
            f"phases={len(phases)} bus1={_at(ends[0], phases)} bus2={_at(ends[1], phases)} "
            f"rmatrix=[{matrix(self.between(0.2, 0.7), 0.08)}] xmatrix=[{matrix(0.7, 0.25)}] "
            f"cmatrix=[{matrix(self.pick(9, 200), -2)}] length={km or self.between(0.1, 1.5)}",
        )

    def switch(self, parent, bus, phases):
        first, second = self.pick((parent, bus), (bus, parent))
        ends = f"phases={len(phases)} bus1={_at(first, phases)} bus2={_at(second, phases)} switch=yes"
        self.new("Line", ends + self.pick("", " r1=0.01 r0=0.01 x1=0 x0=0 c1=0 c0=0"))
        if self.pick(True, False):  # a spare beside it, left open
            self.lines.append(f"Open Line.{self.new('Line', ends)} {self.pick(1, 2)}")

    def regulator(self, parent, bus, phases):
        ganged = len(phases) == 3 and self.pick(True, False)
        for unit in [phases] if ganged else [[phase] for phase in phases]:
            kv = self.kv if ganged else self.kv_ln
            name = self.new(
                "Transformer",
                f"phases={len(unit)} buses=[{_at(parent, unit)} {_at(bus, unit)}] kvs=[{kv} {kv}] "
                f"kvas=[3000 3000] xhl={self.pick(0.01, 0.5)} %loadloss=0.01",
            )
            setting = f"vreg={self.between(119, 124)} band=1.5 ptratio={self.kv_ln / 0.12}"
            self.new("RegControl", f"transformer={name} winding=2 {setting} delay={15 + len(self.lines)}")

    def capacitor(self, parent, bus, phases):
        line = self.line(parent, bus, phases)
        kvar, steps = 50 * len(phases), self.pick(1, 1, 2)
        conn = self.pick("wye", "delta") if len(phases) == 3 else "wye"
        kv = self.kv if len(phases) > 1 else self.kv_ln
        where = f"phases={len(phases)} bus1={_at(bus, phases)} conn={conn} kv={kv}"
        name = self.new("Capacitor", f"{where} numsteps={steps} kvar=[{f'{kvar} ' * steps}]")
        limits = f"ptratio=1 ctratio=1 on={0.7 * kvar} off={-0.6 * kvar}"
        self.new("CapControl", f"capacitor={name} element=Line.{line} type=kvar {limits}")
        self.new("Load", f"{where} kw={2 * kvar} kvar={1.3 * kvar}")

    def load(self, bus, phases, kv, kw, conns=("wye", "delta")):
        conn = self.pick(*conns) if len(phases) > 1 else "wye"
        count = 1 if conn == "delta" and len(phases) == 2 else len(phases)
        kv = kv / 3**0.5 if len(phases) == 1 else kv
        self.new(
            "Load",
            f"phases={count} bus1={_at(bus, phases)} conn={conn} kv={kv} kw={kw * self.between(0.3, 1):.3f} "
            f"pf={self.between(0.85, 0.99)} model={self.pick(1, 1, 2, 5)}",
        )

    def primary_load(self, bus, phases):
        self.load(bus, self.some(phases, self.pick(1, 2, 3)), self.kv, 200)

    def centre_tap(self, bus, phases):
        high, low = self.some(phases, self.pick(1, 1, 2)), f"s{len(self.lines)}"
        self.new(
            "Transformer",
            f"phases=1 windings=3 buses=[{_at(bus, high)} {low}.1.0 {low}.0.2] kvas=[50 50 50] "
            f"kvs=[{self.kv if len(high) == 2 else self.kv_ln} 0.12 0.12] xhl=2 xht=2 xlt=1.4 "
            "%rs=[0.6 1.2 1.2] %noloadloss=0.2 %imag=0.5",
        )
        self.line(low, f"{low}h", [1, 2], km=0.02)
        self.load(f"{low}h", [1, 2], 0.208, 15)
        self.load(f"{low}h", [self.pick(1, 2)], 0.208, 5)

    def service(self, bus, phases):
        if len(phases) < 3:
            return self.centre_tap(bus, phases)
        conns, low = self.pick("delta wye", "wye wye", "delta delta", "wye delta"), f"s{len(self.lines)}"
        self.new(
            "Transformer",
            f"buses=[{_at(bus, phases)} {low}] conns=[{conns}] kvs=[{self.kv} 0.48] kvas=[300 300] xhl=4 "
            f"leadlag={self.pick('lag', 'lead')}",
        )
        load_conns = ("delta",) if conns.endswith("delta") else ("wye", "delta")
        self.load(low, self.some([1, 2, 3], self.pick(2, 3)), 0.48, 120, load_conns)
