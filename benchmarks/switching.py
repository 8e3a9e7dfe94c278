"""False events in a year without any, and the detection of unreported outages against their size."""

import time

import numpy as np
import pandas as pd

from estimator.network.topology import Topology
from estimator.parallel import Workers
from feeders.feeder import load_feeder
from testbed.evaluation.runner import Runner
from testbed.scenario.bundled import locate
from testbed.scenario.resolve import read_scenario, resolve

BASE = {"feeder": "feeder220-ties", "seed": 11, "loads": {"history_days": 365}, "methods": ["joint"]}
YEAR = {"test": [["2017-01-01", "2017-12-31"]]}
QUIET = {
    "no fault": [],
    "30% of the meter-hours lost in bursts": [{"kind": "outage", "share": 0.3}],
    "a lateral's meters silent a third of the time": [
        {
            "kind": "outage",
            "lateral": "line.l6_1",
            "share": 1,
            "window": [f"2017-{month:02}-03", f"2017-{month:02}-12"],
        }
        for month in range(1, 13)
    ],
}
SIZES = [0, 3, 6, 12, 25, 1000]
REPEATS, APART_H = 2, 7


def events_of(**keys: object) -> pd.DataFrame:
    runner = Runner(resolve(read_scenario(BASE | keys)), Workers())
    runner.run(runner.experiment.scenario.methods[0])
    return runner.check_tables["events"]


def false_events() -> None:
    for title, faults in QUIET.items():
        start, events = time.process_time(), events_of(**YEAR, faults=faults)
        print(
            f"{title}: {len(events)} false events in a year ({time.process_time() - start:.0f} s)", flush=True
        )
        print(events.to_string() if len(events) else "", end="\n" * bool(len(events)))


def detection() -> None:
    topology = Topology(load_feeder(locate("feeder", "feeder220-ties")).network)
    lines = {
        e.name: int(topology.downstream(k).sum())
        for k, e in enumerate(topology.network.elements)
        if e.device and e.closed
    }
    order = [name for name in lines if lines[name]] * REPEATS
    times = pd.date_range("2017-06-01 06:00", periods=len(order), freq=f"{APART_H}h")
    switching = [{"at": str(at), "open": name, "hours": 3} for at, name in zip(times, order, strict=True)]
    events = events_of(
        test=[["2017-06-01", str(times[-1].date() + pd.Timedelta(days=1))]], switching=switching
    )
    rows = []
    for at, name in zip(times, order, strict=True):
        near = events[events["start"].between(at - pd.Timedelta(hours=1), at + pd.Timedelta(hours=1))]
        rows.append((lines[name], len(near) > 0, bool(np.any(near["customers"] == lines[name]))))
    table = pd.DataFrame(rows, columns=["customers", "found_pct", "right_section_pct"])
    by_size = table.groupby(pd.cut(table.pop("customers"), SIZES), observed=True)
    print((100 * by_size.mean()).round().assign(outages=by_size.size()).to_string(), flush=True)


def main() -> None:
    detection()
    false_events()


if __name__ == "__main__":
    main()
