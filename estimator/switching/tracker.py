"""The configuration from step to step: as it is reported, unless the other readings say otherwise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import expit, logsumexp, softmax

from estimator.arrays import Bools, Floats, Memory
from estimator.bad_data.residuals import Verdict
from estimator.bcse import LoadPrior
from estimator.bcse.metered_network import MeteredNetwork
from estimator.measurements.calendar import HOUR_NS, LONG_AGO_NS, instants
from estimator.measurements.readings import Readings
from estimator.measurements.sensors import branch_of
from estimator.network.switched import NORMAL, Configuration, can_switch
from estimator.switching import candidates, odds
from estimator.switching.changes import Change, Doubt, SwitchState
from estimator.switching.configured import Configured
from estimator.switching.forecast import Forecast, Forecaster, Step

ADOPTED, POSSIBLE = 1.5, -2.2
"""The log odds at which another configuration is adopted; and at which the others together, with a chance of
one in ten, flag the step and widen the intervals."""

CARRIED = 0.6
"""The share of the last step's evidence that still counts. Loads' errors last, so it cannot all be new."""

DARK_PU, ONSET_STEPS = 0.5, 2
"""A meter is dark below this voltage. Its silence speaks for an outage for so many steps."""

RIVALS, RIVAL_SHARE = 6, 0.02
"""So many other configurations are kept beside the adopted one, while each has this probability."""

FALL_SIGMAS, POOR_FIT = 2.0, 3.0
"""An outage is weighed where the flows fall by so many deviations; a transfer where χ² is so many times its
mean."""


@dataclass(frozen=True)
class Witnesses:
    """(customer,): what the smart meters' reporting says at one step."""

    alive: Bools
    just_silent: Floats  # 1; or 2 if it reports that it has no voltage


class Tracker:
    def __init__(self, metered: MeteredNetwork) -> None:
        self.metered, self.elements = metered, metered.network.elements
        self.configured: Callable[[Configuration], Configured] = lru_cache(maxsize=256)(
            lambda c: Configured(metered, c)
        )
        self.forecaster: Callable[[Configuration], Forecaster] = lru_cache(maxsize=256)(
            lambda c: Forecaster(self.configured(c))
        )
        self.has_ties = any(element.closed_admittance is not None for element in self.elements)

    def start(self) -> Memory:
        count = len(self.elements)
        return {
            "switched_ns": np.full(count, LONG_AGO_NS),  # since when each line has differed from the model
            "reported": np.full(count, np.nan),
            "silent_steps": np.full(len(self.metered.rated_kva), ONSET_STEPS + 1),
            "leads": np.zeros((0, count), dtype=bool),  # configurations with some evidence, and how much
            "lead_evidence": np.zeros(0),
            "rivals": np.zeros(
                (0, count), dtype=bool
            ),  # those like the present one, and their log odds on it
            "rival_odds": np.zeros(0),
        }

    @staticmethod
    def present(memory: Memory) -> Configuration:
        return _as_set(memory["switched_ns"] > LONG_AGO_NS)

    def network(self, configuration: Configuration) -> MeteredNetwork:
        return self.configured(configuration) if configuration else self.metered

    def step(
        self, reading: Readings, memory: Memory, screened: Callable[[Configuration], Verdict] | None
    ) -> SwitchState:
        """Take one step's readings. ``screened`` tests them in a configuration; without it, reports
        decide."""
        before, since_ns, now_ns = self.present(memory), memory["switched_ns"], int(instants(reading.time)[0])
        now, witnesses = self._follow_reports(reading, memory, before), self._witnesses(reading, memory)
        chances, verdict, step = {now: 1.0}, screened(now) if screened else None, None
        if verdict and (now or before or len(memory["leads"]) or self._is_suspicious(verdict, witnesses)):
            step, leads = self._evidence(reading, verdict), [*map(_as_set, memory["leads"])]
            now, chances = self._weigh(step, now, before, verdict, witnesses, memory)
            now_ns -= (now in leads) * round(self.metered.metering.step_h * HOUR_NS)  # it showed a step ago
        if not (now or before or len(chances) > 1):
            return SwitchState(contradicted=self._contradicted(now, reading))
        changed = np.isin(np.arange(len(since_ns)), list(now))
        memory["switched_ns"] = np.where(
            changed, np.where(since_ns > LONG_AGO_NS, since_ns, now_ns), LONG_AGO_NS
        )
        usual_kw = verdict.pseudo.mean[0, :, 0] if verdict else np.full(len(witnesses.alive), np.nan)
        rival = max((c for c in chances if c != now), key=chances.__getitem__, default=None)
        contradicted, problem = self._contradicted(now, reading), ""
        if now and self.configured(now).lacks_phases:
            problem = "a tie feeds a section on only some of its phases, and the others are not estimated"
        elif rival and not now and 1 - chances[now] > expit(POSSIBLE):
            problem = f"uncertain configuration: {self._words(rival ^ now, now)} may fit as well"
        return SwitchState(
            configured=self.configured(now) if now else None,
            changes=tuple(
                self._change(line, now, chances, usual_kw, memory, line in contradicted)
                for line in sorted(now)
            ),
            ended=tuple((line, int(since_ns[line])) for line in sorted(before - now)),
            found=tuple(sorted(now - before)),
            contradicted=contradicted,
            doubt=self._doubt(step, now, chances) if step and len(chances) > 1 else None,
            problem=problem,
        )

    def _follow_reports(self, reading: Readings, memory: Memory, before: Configuration) -> Configuration:
        """A report counts at the step at which it changes."""
        now, reported = set(before), memory["reported"].copy()
        for name, closed in zip(
            reading.switches, () if reading.closed is None else reading.closed[0], strict=True
        ):
            line = self.metered.network.element_index[name]
            if not np.isnan(closed) and closed != reported[line] and can_switch(self.metered.topology, line):
                reported[line] = closed
                (now.discard if bool(closed) == self.elements[line].closed else now.add)(line)
        memory["reported"] = reported
        return frozenset(now)

    def _contradicted(self, now: Configuration, reading: Readings) -> tuple[int, ...]:
        lines = (self.metered.network.element_index[name] for name in reading.switches)
        states = zip(lines, () if reading.closed is None else reading.closed[0], strict=True)
        return tuple(
            line for line, closed in states if closed == (self.elements[line].closed == (line in now))
        )

    def _witnesses(self, reading: Readings, memory: Memory) -> Witnesses:
        kw, voltage_pu = reading.kw[0], reading.voltage_pu[0]
        dark = (voltage_pu < DARK_PU) & ~(np.abs(kw) > 0)
        alive = (voltage_pu >= DARK_PU) | (np.abs(kw) > 0)
        memory["silent_steps"] = np.where(alive, 0, np.minimum(memory["silent_steps"] + 1, ONSET_STEPS + 1))
        return Witnesses(alive, np.where(dark, 2.0, ~alive & (memory["silent_steps"] <= ONSET_STEPS)))

    def _is_suspicious(self, verdict: Verdict, witnesses: Witnesses) -> bool:
        """A quick look, so that an ordinary step costs next to nothing."""
        evidence, out, silent = verdict.evidence, verdict.sensor_out[0], witnesses.just_silent > 0
        usual, usual_std = verdict.pseudo.mean[0, silent, 0], verdict.pseudo.total_std[0, silent, 0]
        fall = (evidence.network_kw[0, silent] - usual) / np.hypot(evidence.network_std[0, silent], usual_std)
        rejected = (out & ~verdict.held_sensor)[~self.metered.sensors.at_customer].any() or out.sum() > 1
        dark = (witnesses.just_silent > 1).any()
        return bool(
            rejected
            or dark
            or (fall * np.sign(usual) < -FALL_SIGMAS).any()
            or (self.has_ties and verdict.chi2_failed[0])
        )

    def _evidence(self, reading: Readings, verdict: Verdict) -> Step:
        metered, none = self.metered, np.zeros_like(verdict.power_out)
        telemetry, sensors = metered.telemetry(reading), metered.sensors
        value, pseudo = telemetry.value[0], verdict.pseudo
        used = self.forecaster(NORMAL).usable & ~np.isnan(value) & ~verdict.held_sensor
        used &= ~(
            sensors.is_voltage & ((np.abs(value - 1) > DARK_PU) & (sensors.at_customer | (value > DARK_PU)))
        )
        loads: LoadPrior = metered.loads(reading.without(verdict.power_out | (reading.kw == 0), none), pseudo)
        return Step(loads, value, telemetry.std[0], verdict.settings[0], used)

    def _weigh(
        self,
        step: Step,
        now: Configuration,
        before: Configuration,
        verdict: Verdict,
        witnesses: Witnesses,
        memory: Memory,
    ) -> tuple[Configuration, dict[Configuration, float]]:
        """The configuration to hold, and the probabilities of it and of those like it."""
        here, value, forecast = self.configured(now), step.value[step.used], self.forecaster(now)(step)
        leads = dict(zip(map(_as_set, memory["leads"]), memory["lead_evidence"], strict=True))
        rivals = (
            dict(zip(map(_as_set, memory["rivals"]), memory["rival_odds"], strict=True))
            if now == before
            else {}
        )
        others = {*leads, *rivals, before, *(candidates.returns(here) if now else ())}
        if forecast:
            others |= set(self._outages(step, here, forecast, witnesses))
        if self.has_ties and not (forecast and forecast.chi2(value) < POOR_FIT * len(value) + 20):
            others |= {*candidates.transfers(here), *candidates.ends_of_parallels(here)}
        forecasts = {c: f for c in sorted(others - {now}, key=sorted) if (f := self.forecaster(c)(step))}
        chi2 = {c: f.chi2(value) for c, f in {**forecasts, now: forecast}.items() if f}
        # Where even the best fits badly, the errors are larger than was forecast, and tell less.
        heat = 2 * max(min(chi2.values(), default=0.0) / max(len(value), 1), 1)
        fit = {
            c: -(chi2[c] / heat + f.log_determinant / 2) / 2
            for c, f in {**forecasts, now: forecast}.items()
            if f
        }
        prior = {c: self._log_prior(here, c, c == before, witnesses, memory) for c in forecasts}

        ranked = sorted((c for c in forecasts if c not in rivals), key=lambda c: -fit[c] - prior[c])
        sensors, evidence = self.metered.sensors, {}
        flows = np.unique(sensors.meter_of[step.used & sensors.on_branch])
        for other in ranked[:3]:
            found = (
                odds.of_readings(value, forecast, forecasts[other], sensors.meter_of[step.used], flows)
                if forecast
                else np.inf
            )
            evidence[other] = found + CARRIED * leads.get(other, 0.0)
        best = next((c for c in evidence if evidence[c] + prior[c] > ADOPTED), None)
        if best is not None:
            rivals = {c: fit[c] + prior[c] - fit[best] - prior[best] for c in ranked if c != best}
            now, chances, evidence = best, {now: -evidence[best] - prior[best]}, {}
        else:
            rivals = {
                c: self._carried(rivals[c], fit[c] - fit.get(now, -np.inf), here, c, witnesses)
                for c in rivals
                if c in fit
            }
            chances = {c: evidence[c] + prior[c] for c in evidence}
            chances = chances if chances and logsumexp([*chances.values()]) > POSSIBLE else {}
            if rivals and (top := max(rivals.values())) > ADOPTED:
                rivals[now], now = 0.0, max(rivals, key=rivals.__getitem__)
                rivals = {c: log_odds - top for c, log_odds in rivals.items() if c != now}
        kept = [
            c for c in sorted(rivals, key=lambda c: -rivals[c])[:RIVALS] if rivals[c] > np.log(RIVAL_SHARE)
        ]
        memory["rivals"], memory["rival_odds"] = self._as_rows({c: rivals[c] for c in kept})
        memory["leads"], memory["lead_evidence"] = self._as_rows(
            {c: e for c, e in evidence.items() if 2 < e < np.inf}
        )
        chances = {c: odds_ for c, odds_ in chances.items() if odds_ > np.log(RIVAL_SHARE)}
        chances |= {c: rivals[c] for c in kept} | {now: 0.0}
        return now, dict(zip(chances, softmax(np.minimum(list(chances.values()), 50)).tolist(), strict=True))

    def _carried(
        self, log_odds: float, new: float, here: Configured, other: Configuration, witnesses: Witnesses
    ) -> float:
        lit = int((here.dead_customers & witnesses.alive).sum()) - int(
            (self.configured(other).dead_customers & witnesses.alive).sum()
        )
        return log_odds + (1 - CARRIED) * new + odds.LIVE_IN_THE_DARK * lit

    def _log_prior(
        self, here: Configured, other: Configuration, was: bool, witnesses: Witnesses, memory: Memory
    ) -> float:
        """Before the flows and voltages are weighed. ``was`` says that only a new report speaks against
        it."""
        dead, expected = self.configured(other).dead_customers, self.metered.metering.voltage
        silence = odds.of_silence(
            dead & ~here.dead_customers,
            here.dead_customers & ~dead,
            witnesses.alive,
            witnesses.just_silent,
            expected,
        )
        return silence + (
            2 * candidates.AGAINST_A_REPORT if was else candidates.log_prior(here, other, memory["reported"])
        )

    def _outages(
        self, step: Step, here: Configured, forecast: Forecast, witnesses: Witnesses
    ) -> list[Configuration]:
        """Those sections whose loss the flows and voltages lean towards."""
        metered, found = self.metered, []
        totals = np.abs(metered.flow_totals(step.value[None])[0])
        usual = np.abs(step.loads.mean[0, :, 0]) @ (here.below_flow_meters * ~here.dead_customers).T
        idle = [
            metered.network.element_index[branch_of(m.place)]
            for m, zero in zip(metered.flow_meters, totals < 0.02 * usual, strict=True)
            if zero
        ]
        pull = forecast.solve(step.value[step.used] - forecast.expected)
        for other, section in candidates.outages(here, witnesses.alive, witnesses.just_silent > 0, idle):
            signal = -self.forecaster(here.configuration).load_effect(step, section)
            size = float(signal @ forecast.solve(signal))
            if (
                signal @ pull > max(FALL_SIGMAS * np.sqrt(size), 0.4 * size)
                or (witnesses.just_silent[section] > 1).any()
            ):
                found.append(other)
        return found

    def _as_rows(self, scores: dict[Configuration, float]) -> tuple[Bools, Floats]:
        rows = np.zeros((len(scores), len(self.elements)), dtype=bool)
        for row, configuration in zip(rows, scores, strict=True):
            row[list(configuration)] = True
        return rows, np.array(list(scores.values()), dtype=float)

    def _words(self, lines: Configuration, now: Configuration) -> str:
        states = (
            "open" if self.elements[line].closed != (line in now) else "closed" for line in sorted(lines)
        )
        return " and ".join(
            f"{self.elements[line].name} {state}" for line, state in zip(sorted(lines), states, strict=True)
        )

    def _change(
        self,
        line: int,
        now: Configuration,
        chances: dict[Configuration, float],
        usual_kw: Floats,
        memory: Memory,
        contradicted: bool,
    ) -> Change:
        here, normal = self.configured(now), self.metered.topology
        affected = normal.downstream(line) if line in here.opened else here.topology.downstream(line)
        # A line that isolates a dead section from a part that a tie feeds makes a transfer, and no outage.
        is_cut = line in here.opened and here.network.elements[line].closed  # as the dead part is held
        dead = here.dead_customers
        affected = here.topology.downstream(line) & dead if is_cut else affected & ~dead
        meshed = here.is_meshed and line not in here.opened
        closed, reported = self.elements[line].closed != (line in now), memory["reported"][line]
        rival = max((c for c in chances if line not in c), key=chances.__getitem__, default=None)
        notes = ["Its reported state is contradicted by the other readings."] * contradicted
        if rival and rival - now and chances[rival] > 5 * RIVAL_SHARE:
            notes.append(f"The readings cannot tell this from {self._words(rival - now, now)}.")
        return Change(
            line=line,
            since_ns=int(memory["switched_ns"][line]),
            effect="outage" if is_cut else "parallel" if meshed else "transfer",
            customers=0 if meshed else int(affected.sum()),
            kw=0.0 if meshed else float(usual_kw[affected].sum()),
            probability=sum(chance for configuration, chance in chances.items() if line in configuration),
            reported=bool(reported == closed),
            note=" ".join(notes),
        )

    def _doubt(self, step: Step, now: Configuration, chances: dict[Configuration, float]) -> Doubt | None:
        states = {}
        for configuration in chances:
            forecaster = self.forecaster(configuration)
            if forecast := forecaster(step):
                states[configuration] = (
                    np.abs(forecast.voltage_v) / self.metered.network.base_v,
                    np.abs(forecaster.currents @ forecast.voltage_v),
                    step.loads.mean[0] * ~forecaster.configured.dead_customers[:, None],
                )
        if now not in states:
            return None
        return Doubt(
            *(
                np.sqrt(sum(chances[c] * (state[k] - states[now][k]) ** 2 for c, state in states.items()))
                for k in range(3)
            )
        )


def _as_set(lines: Bools) -> Configuration:
    return frozenset(np.flatnonzero(lines).tolist())
