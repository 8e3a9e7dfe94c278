"""What a controller is told, and what it answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import pandas as pd

from estimator.network import Network

Commands = Mapping[tuple[str, str], float | None]
"""By (device, setting). A value holds until the next one; None hands the device back to its own control."""


@dataclass(frozen=True, eq=False)
class Site:
    """What a controller knows before it starts."""

    devices: (
        pd.DataFrame
    )  # the `low` and `high` of each (device, setting), and whether it is a `whole` number
    limits_pu: tuple[float, float]
    probability: float
    step_h: float
    delay_h: float
    network: Network  # the estimator's model, with whatever is wrong in it


@dataclass(frozen=True, eq=False)
class State:
    """One step's estimate, with standard deviations. Consumption is positive. A lost step is all NaN."""

    time: pd.Timestamp
    status: str  # "ok", or what went wrong
    customer_voltage_pu: pd.Series  # by customer; 0 where it has no supply
    customer_voltage_pu_std: pd.Series
    voltage_pu: pd.Series  # by node
    voltage_pu_std: pd.Series
    voltage_deg: pd.Series
    current_a: pd.Series  # by line and phase
    current_a_std: pd.Series
    load_kw: pd.Series  # by customer
    load_kw_std: pd.Series
    load_kvar: pd.Series
    load_kvar_std: pd.Series
    settings: pd.Series  # by (device, setting): where the taps, capacitors and switches are held to be
    switched: frozenset[str]  # the lines that are held not to be as the model has them


class Controller(Protocol):
    def step(self, state: State) -> Commands | None: ...


Factory = Callable[..., Controller]
"""It is called with a ``Site`` and the scenario's `options`, afresh for each run of the test period."""
