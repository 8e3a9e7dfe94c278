"""What a study's results say: means with intervals over seeds, paired differences, and meters needed."""

import numpy as np
import pandas as pd
from scipy.stats import t as student

LEVEL = 0.95
PENETRATION = "meters.penetration"


def axes_of(results: pd.DataFrame, varied: list[str]) -> list[str]:
    """The varied keys, less those that only choose the method, so that such methods can be paired."""
    others = [key for key in varied if key.split(".")[0] != "methods"]
    return varied if results.duplicated([*others, "seed", "method"]).any() else others


def curves(results: pd.DataFrame, axes: list[str], metric: str) -> pd.DataFrame:
    """For each point and method: the ``mean`` over its ``seeds``, and the ``margin`` of Student's interval.

    One seed has no margin.
    """
    groups = results.groupby([*axes, "method"], sort=False)[metric]
    found = groups.agg(mean="mean", std="std", seeds="count").reset_index()
    margin = student.ppf(0.5 + LEVEL / 2, found["seeds"] - 1) * found["std"] / np.sqrt(found["seeds"])
    return found.drop(columns="std").assign(margin=margin)


def ranking(results: pd.DataFrame, axes: list[str], metric: str) -> pd.Series:
    """Each method's mean over the cases in which all have a score. A leak is left out.

    The one that lost the fewest steps comes first, and among equals the lowest.
    """
    table = _side_by_side(results, axes, metric).dropna(axis=1, how="all").dropna()
    means = table.mean().dropna().sort_values(kind="stable")
    return means[lost_steps(results)[means.index].sort_values(kind="stable").index]


def lost_steps(results: pd.DataFrame) -> pd.Series:
    """By method, over all the cases."""
    return results.reindex(columns=["method", "lost_steps"]).groupby("method")["lost_steps"].sum().astype(int)


def differences(results: pd.DataFrame, axes: list[str], metric: str, reference: str) -> pd.DataFrame:
    """As ``curves``, of each other method's score less the reference's on the same readings."""
    keys, fair = [*axes, "seed"], results[~results["leak"]]
    theirs = fair.loc[fair["method"] == reference, [*keys, metric]].rename(columns={metric: "reference"})
    pairs = fair[fair["method"] != reference].merge(theirs, on=keys)
    return curves(pairs.assign(difference=pairs[metric] - pairs["reference"]), axes, "difference")


def lowest_penetration(results: pd.DataFrame, axes: list[str], metric: str, value: float) -> pd.DataFrame:
    """For each method and each point of the other keys, the lowest penetration tried that reaches a value.

    ``on_average`` the mean reaches it; ``with_confidence`` its whole interval does. NaN if none does.
    """
    found = curves(results[~results["leak"]], axes, metric)
    penetration = pd.to_numeric(found[PENETRATION], errors="coerce")
    found["on_average"] = penetration.where(found["mean"] <= value)
    found["with_confidence"] = penetration.where(found["mean"] + found["margin"] <= value)
    groups = found.groupby([*(key for key in axes if key != PENETRATION), "method"], sort=False)
    return groups[["on_average", "with_confidence"]].min().reset_index()


def _side_by_side(results: pd.DataFrame, axes: list[str], metric: str) -> pd.DataFrame:
    return results[~results["leak"]].pivot(index=[*axes, "seed"], columns="method", values=metric)
