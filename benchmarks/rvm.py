"""Time estimator.RVM against fastrvm: the same rows, kernel and single thread, scored on held-out rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import make_friedman1
from sklearn.preprocessing import minmax_scale
from threadpoolctl import threadpool_limits

from estimator.arrays import Floats
from estimator.rvm import RVM

IOWA = Path(__file__).resolve().parents[2] / "shared" / "data" / "iowa240" / "loads_kw.csv"
HOURS = 8760
IOWA_LOADS = 10
ROWS = (2190, 6570)  # one season of hours, from one year and from three


@dataclass(frozen=True)
class Problem:
    name: str
    inputs: Floats  # (hour, input)
    target: Floats  # (hour,)
    gamma: float


def load_problem(
    name: str, loads_kw: pd.DataFrame, column: str, gamma: float, neighbours: int = 3
) -> Problem:
    """One load, from the calendar, the total of all loads, and the loads that it follows best."""
    time = pd.DatetimeIndex(loads_kw.index)
    angle = 2 * np.pi * time.hour.to_numpy() / 24
    others = loads_kw.loc[:, loads_kw.std() > 0].drop(columns=column)
    nearest = others[others.corrwith(loads_kw[column]).nlargest(neighbours).index]
    inputs = np.column_stack(
        [np.sin(angle), np.cos(angle), time.day_of_week >= 5, others.sum(axis=1), nearest]
    )
    return Problem(name, minmax_scale(inputs), loads_kw[column].to_numpy(), gamma)


def problems() -> Iterator[Problem]:
    inputs, target = make_friedman1(HOURS, n_features=7, noise=2.0, random_state=0)
    yield Problem("Friedman 1", inputs, target, gamma=0.5)
    if IOWA.exists():
        loads_kw = pd.read_csv(IOWA, index_col=0, parse_dates=True)
        varying = loads_kw.columns[loads_kw.std() > 0]
        for column in np.random.default_rng(0).choice(varying, IOWA_LOADS, replace=False):
            yield load_problem("Iowa", loads_kw, column, gamma=1.0, neighbours=2)


def measure(model: Any, problem: Problem, rows: int, repeats: int) -> tuple[float, float]:
    """The median processor seconds of a fit, and the RMSE on other rows."""
    order = np.random.default_rng(0).permutation(len(problem.target))
    train, test = order[:rows], order[rows:]
    seconds = []
    for _ in range(repeats):
        start = process_time()
        model.fit(problem.inputs[train], problem.target[train])
        seconds.append(process_time() - start)
    error = model.predict(problem.inputs[test]) - problem.target[test]
    return float(np.median(seconds)), float(np.sqrt(np.mean(error**2)))


def main() -> None:
    from fastrvm import RVR

    found = []
    with threadpool_limits(1):
        for problem in problems():
            for rows in ROWS:
                our_s, our_rmse = measure(RVM(gamma=problem.gamma), problem, rows, repeats=5)
                peer_s, peer_rmse = measure(RVR(gamma=problem.gamma, fit_intercept=True), problem, rows, 1)
                found.append((problem.name, rows, 1e3 * our_s, peer_s / our_s, our_rmse / peer_rmse))
    table = pd.DataFrame(found, columns=["data", "rows", "RVM ms", "speed-up", "RMSE ratio"])
    print("RVM against fastrvm, one thread each")
    print(table.groupby(["data", "rows"]).agg(["median", "min", "max"]).round(3).to_string())


if __name__ == "__main__":
    main()
