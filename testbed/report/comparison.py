"""A finished run, as its report's figures see it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estimator.arrays import Ints
from estimator.pipeline.estimate import Estimates
from testbed.evaluation.metrics import Reference
from testbed.evaluation.runner import Outcome, Runner, best_of
from testbed.evaluation.truth_tables import truth_tables
from testbed.report.page import METHOD_COLOURS, colours
from testbed.report.timeline import Timeline
from testbed.results.events import events_table
from testbed.results.planning import flow_tables
from testbed.results.state_tables import Tables

MOST_CELLS = 1_000_000
"""The figures of distributions use so many node-steps at most."""


@dataclass(frozen=True, eq=False)
class Comparison:
    runner: Runner
    outcomes: list[Outcome]
    undefended: Outcome | None

    @cached_property
    def ranked(self) -> list[Outcome]:
        """The methods, the best first, without the leak."""
        rest, order = list(self.outcomes), []
        while best := best_of(rest):
            order.append(best)
            rest = [outcome for outcome in rest if outcome is not best]
        return order

    @property
    def leaks(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.leak]

    @property
    def shown(self) -> list[Outcome]:
        return self.ranked + self.leaks

    @property
    def lead(self) -> Outcome:
        """The subject of the figures of one method: the best, or the leak if there is nothing else."""
        return self.shown[0]

    @cached_property
    def lead_tables(self) -> Tables:
        return self.runner.tables(self.lead)

    @cached_property
    def truth(self) -> Tables:
        experiment, simulation = self.runner.experiment, self.runner.simulation
        true = simulation.truth
        return truth_tables(experiment, simulation) | flow_tables(
            experiment.feeder.network,
            self.time,
            true.voltage_v,
            true.current_a,
            true.settings[experiment.test],
        )

    @cached_property
    def events(self) -> pd.DataFrame:
        """As the lead method had them."""
        states = self.lead.estimates.switch_states
        return events_table(self.runner.metered.network, self.time, self.runner.experiment.step_h, states)

    @property
    def checks(self) -> Tables:
        """What bad-data detection found; empty if it was off for every method."""
        return self.runner.check_tables if any(outcome.defended for outcome in self.outcomes) else {}

    @property
    def time(self) -> pd.DatetimeIndex:
        return self.runner.simulation.live.time

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.time, self.runner.experiment.step_h)

    def colour(self, outcome: Outcome) -> str:
        if outcome.leak:
            return METHOD_COLOURS["rvm-leak"]
        return colours(other.method.title for other in self.outcomes if not other.leak)[outcome.method.title]

    def style(self, outcome: Outcome) -> dict[str, Any]:
        """For a matplotlib line. The space keeps a label that starts with an underscore in the legend."""
        dashes = ":" if outcome.leak else "-"
        return {"label": f" {name(outcome)}", "color": self.colour(outcome), "linestyle": dashes}

    def some_steps(self, most: int) -> Ints:
        """A fixed random sample, since even spacing could strike one hour of the day alone."""
        return np.sort(np.random.default_rng(0).permutation(len(self.time))[:most])

    @cached_property
    def sampled_steps(self) -> Ints:
        return self.some_steps(max(48, MOST_CELLS // len(self.runner.reference.nodes)))

    def sample(self, outcome: Outcome) -> tuple[Reference, Estimates]:
        """The truth and an estimate at every step, or on a long run at a sample of them."""
        reference, estimates = self.runner.reference, outcome.estimates
        rows = self.sampled_steps
        true = {key: getattr(reference, key)[rows] for key in ("kw", "scored", "voltage_pu", "current_a")}
        found = {key: values[rows] for key, values in vars(estimates).items() if key != "trace"}
        return replace(reference, **true), Estimates(**found, trace={})


def name(outcome: Outcome) -> str:
    return f"{outcome.method.title} (a leak)" if outcome.leak else outcome.method.title


def shares_pct(error: np.ndarray, size: np.ndarray, axis: int) -> np.ndarray:
    """100 Σ|error| / Σ|size| along an axis, over the values that were estimated; NaN where there is none."""
    total = np.where(np.isnan(error), 0, np.abs(size)).sum(axis=axis)
    return np.asarray(100 * np.nansum(np.abs(error), axis=axis) / np.where(total > 0, total, np.nan))
