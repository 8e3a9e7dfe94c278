"""Finding the meters that stay wrong, from running means of each one's evidence."""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import Bools, Floats, Ints
from estimator.bad_data import odds
from estimator.bad_data.residuals import MATERIAL, Verdict
from estimator.bad_data.thresholds import Guard, meter_kw
from estimator.bcse.metered_network import Site
from estimator.measurements.readings import Readings
from estimator.methods.base import Memory

KINDS = ("", "stuck", "zero", "sign", "multiplier", "drift", "phase")
NONE, STUCK, ZERO, SIGN, MULTIPLIER, DRIFT, PHASE = range(len(KINDS))

SMART_MEMORY_H, FLOW_MEMORY_H, PHASE_MEMORY_H = 24.0, 8.0, 72.0
STUCK_H = 6.0
STEADY, CLEARED = 0.55, 0.3
"""A meter is named once it errs to one side this steadily (1 is always), and cleared below the second."""

LEVEL_SPREAD = (0.8, 0.3)
"""Of the log of a day's honest use over its usual: a home may stand empty, but seldom triples."""

FLOW_SIGMAS, FLOW_GAP, MILD_GAP, MILD_H = 4.0, 0.45, 0.2, 60.0
"""A flow meter is named for a large mean gap at once, and for a mild one that outlasts a holiday."""

DRIFT_GROWTH = 0.15
"""A gain whose log has grown this much since the day that it was named is a drift."""

PHASE_EVIDENCE, PHASE_FIT = 30.0, 0.7
"""Another phase must lower the voltage's χ² by this much, and to this share."""


@dataclass(frozen=True)
class Findings:
    """(time, power meter) what is held against each meter at each step: smart meters, then flow meters."""

    kind: Ints
    figure: Floats  # its gain, or for a wrong phase the phase that fits


class Monitor:
    def __init__(self, site: Site, guard: Guard) -> None:
        self.site, self.guard = site, guard
        self.customers, step_h = len(site.network.customers), site.metering.step_h
        self.smart = np.arange(self.customers + len(site.flow_meters)) < self.customers
        self.rate = 1 - np.exp(-step_h / np.where(self.smart, SMART_MEMORY_H, FLOW_MEMORY_H))
        choices = [site.topology.phase_choices(customer) or [0] for customer in site.gauged.tolist()]
        self.choices = np.array([(nodes + nodes[:1] * 2)[:3] for nodes in choices], dtype=int).reshape(-1, 3)
        self.phase_of = np.array([site.network.phase(node) for node in self.choices.ravel()]).reshape(-1, 3)

    def start(self) -> Memory:
        meters = len(self.smart)
        return {
            "last_kw": np.full(meters, np.nan),
            "run": np.zeros(meters),
            "means": np.zeros((9, meters)),
            "mild_h": np.zeros(len(self.site.flow_meters)),
            "named_h": np.zeros(meters),
            "gains": np.zeros((4, meters)),  # reading and best guess: on the first day named, and lately
            "misfit": np.zeros(self.choices.shape),
            "kind": np.zeros(meters, dtype=np.int64),
        }

    def held(self, memory: Memory) -> tuple[Bools, Bools]:
        """Which customers' power, and which sensors, are to stay out of the estimate."""
        kind, sensors = memory["kind"], self.site.sensors
        wrong = (kind != NONE) & (kind != PHASE)
        flows = np.zeros(len(sensors.flows), dtype=bool)
        for conductors, held in zip(self.site.flow_meters.values(), wrong[self.customers :], strict=True):
            flows[conductors] = held
        voltages = kind[self.site.gauged] == PHASE
        return wrong[: self.customers], np.concatenate(
            [flows, flows, voltages, np.zeros(2 * sensors.phases, dtype=bool)]
        )

    def observe(self, readings: Readings, verdict: Verdict, memory: Memory) -> Findings:
        evidence, guard = verdict.evidence, self.guard
        kw = meter_kw(self.site, readings)
        pseudo_kw, pseudo_std = verdict.pseudo.mean[..., 0], verdict.pseudo.total_std[..., 0]
        weight = (evidence.network_std * guard.network_scale) ** -2
        guess = (evidence.network_kw * weight + pseudo_kw / pseudo_std**2) / (weight + pseudo_std**-2)
        guess = np.hstack([guess, verdict.expected_flow_kw])
        reach = 2 * np.abs(guess) + np.pad(guard.unit_kw, (0, len(self.site.flow_meters)))
        samples = np.stack(
            [
                np.ones_like(kw),
                np.sign(kw - guess),
                np.clip(kw, guess - reach, guess + reach),  # so that a spike is no multiplier
                guess,
                np.hstack([pseudo_kw, np.clip(verdict.flow_gap, -1.5, 1.5)]),
                np.hstack([weight, np.ones_like(verdict.flow_gap)]),
                np.hstack([weight * evidence.network_kw, np.ones_like(verdict.flow_gap)]),
                kw == 0,
                (kw * guess < 0) & (np.abs(kw) > 0.2 * np.abs(guess)),
            ],
            axis=1,
        )
        gauges = self.site.sensors.voltage_pu
        offsets = evidence.voltage_pu[:, self.choices] - evidence.voltage_pu[:, self.choices[:, :1]]
        misfit = (
            (evidence.innovation[:, gauges, None] - offsets) / evidence.innovation_std[:, gauges, None]
        ) ** 2
        misfit[np.isnan(readings.kw[:, self.site.gauged])] = (
            np.nan
        )  # an unknown load would explain any voltage
        found = [
            self._step(*values, memory)
            for values in zip(kw, guess, samples, np.nan_to_num(misfit), strict=True)
        ]
        return Findings(np.array([kind for kind, _ in found]), np.array([figure for _, figure in found]))

    def _step(
        self, kw: Floats, guess: Floats, sample: Floats, misfit: Floats, memory: Memory
    ) -> tuple[Ints, Floats]:
        step_h, seen = self.site.metering.step_h, np.isfinite(sample).all(axis=0) & np.isfinite(kw)
        memory["run"] = np.where(
            seen, (memory["run"] + 1) * (kw == memory["last_kw"]) * (kw != 0), memory["run"]
        )
        memory["last_kw"] = np.where(seen, kw, memory["last_kw"])
        memory["means"] += np.where(seen, self.rate * (sample - memory["means"]), 0.0)
        mild = np.abs(memory["means"][4, self.customers :]) > MILD_GAP
        memory["mild_h"] = (memory["mild_h"] + step_h * seen[self.customers :]) * mild
        was = memory["named_h"] > 0
        steady = np.abs(memory["means"][1])
        wrong = np.where(was, steady > CLEARED, (steady > STEADY) & self._level_is_wrong(memory))
        zeros, flipped = memory["means"][7:] > np.where(was, CLEARED, STEADY)
        wrong |= flipped & np.append(
            self.guard.span.low >= 0, np.zeros(len(self.site.flow_meters), dtype=bool)
        )
        memory["named_h"] = (memory["named_h"] + step_h * seen) * wrong

        gains, pair = (
            memory["gains"] * wrong,
            np.where(seen & wrong, [kw * np.sign(guess), np.abs(guess)], 0.0),
        )
        gains[:2] += pair * (memory["named_h"] <= 24)
        gains[2:] += (pair - gains[2:]) * seen * step_h / 24
        memory["gains"] = gains
        first, gain = gains[::2] / (gains[1::2] + 1e-30)
        growth = np.abs(np.log(np.abs(gain) + 1e-9)) - np.abs(np.log(np.abs(first) + 1e-9))
        drifting = (growth > DRIFT_GROWTH) & (memory["named_h"] > 48) | (memory["kind"] == DRIFT)
        kind = np.select([~wrong, zeros, gain < 0, drifting], [NONE, ZERO, SIGN, DRIFT], MULTIPLIER)
        # Once the readings are right again the means take a while to follow; it keeps its name till then.
        kind = np.where(wrong & was & (steady < STEADY) & (memory["kind"] != PHASE), memory["kind"], kind)
        kind[memory["run"] > np.maximum(STUCK_H / step_h, 2 * self.guard.longest_run)] = STUCK

        memory["misfit"] += (
            np.minimum(misfit, misfit.min(axis=1, keepdims=True) + 25)
            - memory["misfit"] * step_h / PHASE_MEMORY_H
        )
        own, best = memory["misfit"][:, 0], memory["misfit"].min(axis=1)
        moved = (own - best > PHASE_EVIDENCE / step_h) & (best < PHASE_FIT * own)
        fits = np.take_along_axis(self.phase_of, memory["misfit"].argmin(axis=1)[:, None], axis=1)[:, 0]
        moved &= ~np.isin(kind[self.site.gauged], (STUCK, ZERO, SIGN))
        kind[self.site.gauged[moved]], gain[self.site.gauged[moved]] = PHASE, fits[moved]
        memory["kind"] = kind
        return kind, gain

    def _level_is_wrong(self, memory: Memory) -> Bools:
        count, means = self.customers, memory["means"]
        _, _, kw, guess, usual, weight, weighted = means[:7] / (means[0] + 1e-30)
        gap = odds.log_gap(kw[:count], usual[:count], self.guard.unit_kw)
        # Hidden neighbours stray for days at a time, so the network's error does not average away.
        network_std = np.hypot(1 / np.sqrt(weight[:count] + 1e-30), 0.03 * kw[:count])
        network_kw = weighted[:count] / (weight[:count] + 1e-30)
        level_std = LEVEL_SPREAD[1] * np.hypot(usual[:count], self.guard.unit_kw)
        score = odds.against_pseudo(gap, np.where(gap < 0, *LEVEL_SPREAD))
        score += odds.against_network(kw[:count], usual[:count], level_std, network_kw, network_std)
        least = np.where(memory["mild_h"] > MILD_H, MILD_GAP, FLOW_GAP)
        flows = np.abs(means[4, count:]) > np.maximum(FLOW_SIGMAS * self.guard.flow_spread, least)
        return np.concatenate([(score > 0) & (np.abs(kw - guess) > MATERIAL * np.abs(guess))[:count], flows])
