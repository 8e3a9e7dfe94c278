"""Finding a tap or a capacitor's state that was reported wrongly, or not at all, from the voltages."""

from dataclasses import replace

import numpy as np

from estimator.arrays import Bools, Floats, Ints
from estimator.bcse import LoadPrior, Telemetry
from estimator.bcse.metered_network import MeteredNetwork

MOVES = 16
GAIN_IF_MISSING, GAIN_IF_SENT = 2.0, 20.0
"""How much a move must lower χ². To overrule telemetry, the moves must also lower it by a third in all."""


def search_settings(
    metered: MeteredNetwork, loads: LoadPrior, telemetry: Telemetry, setting_missing: Bools
) -> Floats:
    """(time, control): move one control, or one bank of taps, a step at a time while χ² falls."""
    controls, bcse = metered.network.controls, metered.bcse(loads.rank)
    low, high, step = np.array([(control.low, control.high, control.step) for control in controls]).T
    moves = _moves(metered)
    changes = np.vstack([moves, -moves]) * step

    def objective(steps: Ints, settings: Floats) -> Floats:
        given = loads.take(steps), replace(telemetry.take(steps), settings=settings)
        with np.errstate(all="ignore"):
            return bcse.objective(*given, bcse.estimate(*given, tolerance_pu=1e-5))

    settings, active = telemetry.settings.copy(), np.arange(len(setting_missing))
    first = objective(active, settings)
    best = first.copy()
    for _ in range(MOVES):
        trials = np.clip(settings[active, None] + changes, low, high)
        found = objective(np.repeat(active, len(changes)), trials.reshape(-1, len(controls))).reshape(
            len(active), -1
        )
        sent = (~setting_missing[active, None] & (changes != 0)).any(axis=-1)
        choice = (found + np.where(sent, GAIN_IF_SENT, GAIN_IF_MISSING)).argmin(axis=1)
        row = np.arange(len(active))
        better = (
            found[row, choice] + np.where(sent[row, choice], GAIN_IF_SENT, GAIN_IF_MISSING) < best[active]
        )
        active, row, choice = active[better], row[better], choice[better]
        if not len(active):
            break
        settings[active], best[active] = trials[row, choice], found[row, choice]
    return np.where(setting_missing | (best < 2 / 3 * first)[:, None], settings, telemetry.settings)


def _moves(metered: MeteredNetwork) -> Floats:
    """(move, control): each control alone, and together those that join the same buses."""
    places = [
        (control.quantity, *metered.topology.buses(control.element)) for control in metered.network.controls
    ]
    banks = [[place == bank for place in places] for bank in dict.fromkeys(places) if places.count(bank) > 1]
    return np.vstack([np.eye(len(places)), *banks])
