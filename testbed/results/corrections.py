"""What calibration found, as the field crew's list and in words."""

from collections import Counter
from dataclasses import asdict, fields

import numpy as np
import pandas as pd

from estimator.calibration.calibrate import Calibration
from estimator.calibration.findings import Finding
from feeders.opendss.notes import few

KINDS = ("energy", "misfit", "clock", "state", "phase", "pairing", "tap", "gain", "impedance")
MODEL_KINDS = ("state", "phase", "pairing", "tap", "impedance")
SPELLED_OUT = 12
"""So many findings get a line each in the terminal."""


def corrections_table(
    calibration: Calibration, believed_taps: dict[str, float] | None = None
) -> pd.DataFrame:
    """What needs a visit comes first. A tap is a factor on the model's, unless ``believed_taps`` gives
    that."""
    rows = []
    for finding in _in_order(calibration):
        row, scale = (
            asdict(finding),
            (believed_taps or {}).get(finding.element, 1.0) if finding.kind == "tap" else 1,
        )
        for key in ("believed", "found"):
            row[key] = row[key] if isinstance(row[key], str | int) else float(f"{row[key] * scale:.6g}")
        rows.append(row)
    first = ["element", "kind", "believed", "found", "confidence", "std", "quantity"]
    columns = first + [field.name for field in fields(Finding) if field.name not in first]
    table = pd.DataFrame(rows, columns=columns, dtype=object)
    return table.astype({"confidence": float, "std": float}).round({"confidence": 3, "std": 5})


def _in_order(calibration: Calibration) -> list[Finding]:
    return sorted(calibration.findings, key=lambda f: (not f.check, KINDS.index(f.kind), f.element))


def calibration_words(calibration: Calibration, of_model: bool) -> list[str]:
    """A summary, each cause that needs a visit, and what the data cannot tell."""
    counts = Counter(finding.kind for finding in calibration.findings)
    changed = ", ".join(
        f"{counts[kind]} {kind}{'s' * (counts[kind] > 1)}" for kind in MODEL_KINDS if counts[kind]
    )
    words = []
    if of_model and calibration.held_out is not None:
        words.append(
            f"Calibration changed {changed}." if changed else "Calibration changed nothing in the model."
        )
    if small := {
        finding.element for finding in calibration.findings if finding.kind == "gain" and not finding.check
    }:
        words.append(f"Meters whose small steady error is corrected: {len(small)}.")
    causes: dict[str, list[str]] = {}
    for finding in _in_order(calibration):
        if finding.check and finding.kind != "impedance":
            causes.setdefault(_shared_cause(finding), []).append(finding.element)
    words += [f"{few(names)}: {cause}." for cause, names in list(causes.items())[:SPELLED_OUT]]
    if len(causes) > SPELLED_OUT:
        words.append(f"`dsse calibrate` lists these and {len(causes) - SPELLED_OUT} more.")
    return [*words, *calibration.notes]


def _shared_cause(finding: Finding) -> str:
    return finding.cause + (f", a ratio of {finding.found:.4g}" if finding.kind == "tap" else "")


def residual_rms_pct(calibration: Calibration) -> tuple[float, float] | None:
    """Of the smart meters' voltages on the held-out days, before and after."""
    residual = calibration.residual_pu
    if residual is None or np.isnan(residual).all(axis=(1, 2)).any():
        return None
    before, after = 100 * np.sqrt(np.nanmean(residual**2, axis=(1, 2)))
    return float(before), float(after)
