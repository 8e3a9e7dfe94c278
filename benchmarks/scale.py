"""Memory on the largest public feeders, with every default method; and joint's time against rvm-closed's."""

from benchmarks.command import SHARED, cold_run

CASES = {
    "8500-node, a month and a week": {"feeder": SHARED / "data/opendss/8500-Node/Master-unbal.dss"},
    "ckt5, three months and a week": {"feeder": SHARED / "data/opendss/ckt5/Master_ckt5.dss"},
}


def main() -> None:
    if not (SHARED / "data").is_dir():
        print("Skipped: the public feeders are not in ../shared/data.")
        return
    for name, scenario in CASES.items():
        cost = cold_run(scenario)
        ratio = cost.methods["joint"] / cost.methods["rvm-closed"]
        print(f"{name}: {cost.peak_gib:.2f} GiB in {cost.seconds:.0f} s; joint/rvm-closed time {ratio:.2f}")
