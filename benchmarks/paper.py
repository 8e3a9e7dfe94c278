"""The scenario ``paper`` with an empty cache, against a bare OpenDSS loop over the same hours."""

import time

import opendssdirect

from benchmarks.command import cold_run
from testbed.scenario.resolve import read_scenario, resolve
from testbed.world.loads import make_demand


def bare_loop_seconds() -> float:
    """Set every load, solve at OpenDSS's default tolerance, and fetch the voltages."""
    experiment = resolve(read_scenario("paper"))
    demand, names = make_demand(experiment), experiment.feeder.network.customer_names
    dss = opendssdirect.NewContext()
    dss.Text.Commands(list(experiment.feeder.commands))
    loads, start = dss.Loads, time.perf_counter()
    for kw, kvar in zip(demand.kw, demand.kvar, strict=True):
        for name, active, reactive in zip(names, kw.tolist(), kvar.tolist(), strict=True):
            loads.Name(name)
            loads.kW(active)
            loads.kvar(reactive)
        dss.Solution.Solve()
        dss.Circuit.AllBusVolts()
    return time.perf_counter() - start


def main() -> None:
    bare = bare_loop_seconds()
    cost = cold_run("paper")
    print(f"{cost.seconds / bare:.1f} times a bare loop ({cost.seconds:.0f} s against {bare:.0f} s)")
    print(f"{cost.peak_gib:.2f} GiB at the peak")
    print(", ".join(f"{stage} {spent:.0f} s" for stage, spent in cost.stages.items()))
