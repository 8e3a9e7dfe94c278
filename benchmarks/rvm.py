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
ROWS = (2190, 6570)  # one season of hours, from one year and from three


@dataclass(frozen=True)
class Problem:
    name: str
    inputs: Floats  # (hour, input)
    target: Floats  # (hour,)
    gamma: float


def load_problem(name: str, loads_kw: pd.DataFrame, column: str, gamma: float) -> Problem:
    """One load, from the calendar, the total of all loads, and the three loads that it follows best."""
    time = pd.DatetimeIndex(loads_kw.index)
    angle = 2 * np.pi * time.hour.to_numpy() / 24
    others = loads_kw.loc[:, loads_kw.std() > 0].drop(columns=column)
    nearest = others[others.corrwith(loads_kw[column]).nlargest(3).index]
    inputs = np.column_stack(
        [np.sin(angle), np.cos(angle), time.day_of_week >= 5, others.sum(axis=1), nearest]
    )
    return Problem(name, minmax_scale(inputs), loads_kw[column].to_numpy(), gamma)


def problems() -> Iterator[Problem]:
    inputs, target = make_friedman1(HOURS, n_features=7, noise=2.0, random_state=0)
    yield Problem("Friedman 1", inputs, target, gamma=0.5)
    if IOWA.exists():
        loads_kw = pd.read_csv(IOWA, index_col=0, parse_dates=True)
        yield load_problem("Iowa", loads_kw, loads_kw.columns[40], gamma=1.0)


def measure(model: Any, problem: Problem, rows: int, repeats: int) -> tuple[float, float, int]:
    """The median processor seconds of a fit, the RMSE on other rows, and the number of relevance vectors."""
    order = np.random.default_rng(0).permutation(len(problem.target))
    train, test = order[:rows], order[rows:]
    seconds = []
    for _ in range(repeats):
        start = process_time()
        model.fit(problem.inputs[train], problem.target[train])
        seconds.append(process_time() - start)
    error = model.predict(problem.inputs[test]) - problem.target[test]
    return float(np.median(seconds)), float(np.sqrt(np.mean(error**2))), len(model.relevance_vectors_)


def main() -> None:
    from fastrvm import RVR

    print("RVM against fastrvm, one thread each")
    print(
        f"{'data':<12}{'rows':>6}{'RVM ms':>9}{'fastrvm ms':>12}{'speed-up':>10}{'RMSE ratio':>12}  vectors"
    )
    with threadpool_limits(1):
        for problem in problems():
            for rows in ROWS:
                our_s, our_rmse, our_size = measure(RVM(gamma=problem.gamma), problem, rows, repeats=9)
                peer = RVR(gamma=problem.gamma, fit_intercept=True)
                peer_s, peer_rmse, peer_size = measure(peer, problem, rows, repeats=1)
                print(
                    f"{problem.name:<12}{rows:>6}{1e3 * our_s:>9.1f}{1e3 * peer_s:>12.0f}"
                    f"{peer_s / our_s:>10.0f}{our_rmse / peer_rmse:>12.3f}  {our_size} against {peer_size}"
                )


if __name__ == "__main__":
    main()
