"""From a scenario's `switching` to the state of each line at each step, and to what is reported of it."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from estimator.arrays import Bools, Floats
from estimator.errors import InputError, suggest
from estimator.network import Element, Network
from feeders.switching import Supply, Switched
from testbed.files.yaml_problems import Problems
from testbed.scenario.schema import Scenario
from testbed.scenario.switching_keys import Switching

DEVICE_GROUPS = {"switches": "switch", "breakers": "breaker", "reclosers": "recloser", "fuses": "fuse"}


@dataclass(frozen=True, eq=False)
class SwitchingPlan:
    """The lines that move or report, in the network's order."""

    lines: tuple[str, ...]
    normal: Bools  # (line,) closed in the model
    closed: Bools  # (time, line)
    reports: Floats  # (time, line) 1 or 0, or NaN for no reading

    def switched(self) -> list[Switched]:
        """The configuration at each step."""
        moved, lines = self.closed != self.normal, np.array(self.lines, dtype=str)
        return [frozenset(lines[row].tolist()) for row in moved]


@dataclass(frozen=True)
class _Move:
    step: int
    undoes: bool  # it ends an entry that has `hours`
    entry: int
    line: str
    closes: bool


def plan_switching(
    scenario: Scenario, network: Network, time: pd.DatetimeIndex, problems: Problems
) -> SwitchingPlan | None:
    """None if no line moves or reports."""
    telemetered: list[str] = []
    for index, name in enumerate(scenario.meters.switches):
        with problems.at("meters", "switches", index):
            telemetered += _reporting(network, name)
    moves: list[_Move] = []
    for index, entry in enumerate(scenario.switching):
        with problems.at("switching", index):
            moves += _moves(entry, index, network, time)
    lines = sorted({*telemetered, *(move.line for move in moves)}, key=network.element_index.__getitem__)
    if not lines:
        return None
    normal = np.array([find_line(network, name).closed for name in lines])
    closed = np.tile(normal, (len(time), 1))
    reports = np.where(np.isin(lines, telemetered), closed, np.nan)
    moves.sort(key=lambda move: (move.step, not move.undoes, move.entry))
    for move in moves:
        column, reported = lines.index(move.line), scenario.switching[move.entry].reported
        if closed[move.step, column] == move.closes:
            problems.add(
                ["switching", move.entry],
                f"{move.line} is already {'closed' if move.closes else 'open'} at {time[move.step]}. "
                "Correct the times, so that its entries do not overlap.",
            )
        closed[move.step :, column] = move.closes
        if move.line not in telemetered:  # it reports for as long as it is away, and once when it is back
            reports[move.step :, column] = np.nan
            stop = move.step + 1 if move.closes == normal[column] else len(time)
            reports[move.step : stop, column] = move.closes if reported else np.nan
        elif reported is not False:
            reports[move.step :, column] = move.closes
    plan, supply = SwitchingPlan(tuple(lines), normal, closed, reports), Supply(network)
    switched = plan.switched()
    for step, index in {move.step: move.entry for move in moves}.items():
        with problems.at("switching", index):
            supply.check(switched[step])
    return plan


def find_line(network: Network, name: str) -> Element:
    """The line of that name, with or without its class."""
    for full in (name, f"line.{name}"):
        if full in network.element_index and full.startswith("line."):
            return network.elements[network.element_index[full]]
    lines = [element.name for element in network.elements if element.kind == "line"]
    raise InputError(
        f"the feeder has no line '{name}' (a tie must be opened with Open, not disabled). "
        f"{suggest(name, lines)}"
    )


def check_movable(line: Element) -> None:
    if not line.closed and line.closed_admittance is None:
        raise InputError(
            f"{line.name} cannot close, since one of its ends has no supply in the model. Close it in the "
            "model, and open it here."
        )


def _reporting(network: Network, name: str) -> list[str]:
    if name != "all" and name not in DEVICE_GROUPS:
        return [find_line(network, name).name]
    found = [e.name for e in network.elements if e.device and DEVICE_GROUPS.get(name, e.device) == e.device]
    if not found:
        raise InputError(f"no line of the feeder is among '{name}'. Name the lines that report.")
    return found


def _moves(entry: Switching, index: int, network: Network, time: pd.DatetimeIndex) -> list[_Move]:
    at = _on_clock(entry.at, time)
    if not time[0] <= at <= time[-1]:
        raise InputError(f"{at} is outside the steps, which run from {time[0]} to {time[-1]}. Move it there.")
    start = int(time.searchsorted(at))
    lasts = entry.hours is None or entry.hours > (time[-1] - at) / pd.Timedelta(hours=1)
    stop = len(time) if lasts else int(time.searchsorted(at + pd.Timedelta(hours=entry.hours).round("s")))
    if stop == start:
        raise InputError(f"it is over before the next step, at {time[start]}. Give it more `hours`.")
    moves = []
    for name in entry.open + entry.close:
        check_movable(line := find_line(network, name))
        moves.append(_Move(start, False, index, line.name, name in entry.close))
        moves += [] if lasts else [_Move(stop, True, index, line.name, name not in entry.close)]
    return moves


def _on_clock(when: datetime, time: pd.DatetimeIndex) -> pd.Timestamp:
    """A time that the clocks skip is the next one; one that they repeat is the first."""
    at = pd.Timestamp(when)
    if at.tz is None:
        return at.tz_localize(time.tz, ambiguous=True, nonexistent="shift_forward")
    if time.tz is None:
        raise InputError("the loads' times have no time zone. Write `at` without an offset.")
    return at.tz_convert(time.tz)
