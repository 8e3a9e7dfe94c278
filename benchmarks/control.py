"""A week in closed loop, against the power flows and the estimator's steps that it is made of."""

from estimator.parallel import Workers
from testbed.control.comparison import ControlComparison
from testbed.control.volt_var import VoltVar
from testbed.evaluation.runner import Runner
from testbed.scenario.resolve import read_scenario, resolve

LIMITS_PU = (0.99, 1.03)
"""Tighter than feeder220 keeps by itself, so that the controller has work to do."""


def main() -> None:
    scenario = {"feeder": "feeder220", "loads": {"history_days": 14}, "methods": ["joint"]}
    runner = Runner(resolve(read_scenario(scenario | {"control": {"limits_pu": LIMITS_PU}})), Workers(1))
    comparison = ControlComparison(runner, VoltVar)
    comparison.add(runner.run(runner.experiment.scenario.methods[0]))
    seconds = comparison.methods["joint"].seconds
    print(comparison.tables()["scores"].iloc[:, :3].to_string(index=False))
    print(", ".join(f"{stage} {value:.1f} s" for stage, value in seconds.items()))
    print(f"Loop / parts: {seconds['loop'] / (seconds['power flows'] + seconds['estimator']):.2f}")


if __name__ == "__main__":
    main()
