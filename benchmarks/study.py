"""Time a study of 12 cases on one truth: two workers against one, each with that truth in its cache."""

import os
import shutil
import tempfile
from pathlib import Path
from time import perf_counter
from unittest.mock import patch

import pandas as pd
from joblib import cpu_count

import testbed

TARGET = 1.6
STUDY = {
    "scenario": "quick",
    "set": {"methods": ["linear", "rvm-open"], "loads.history_days": 60},
    "vary": {"meters.penetration": [round(0.05 * step, 2) for step in range(1, 13)]},
}


def measure(folder: Path, cache: str, study: dict[str, object], workers: int) -> tuple[float, pd.DataFrame]:
    """The seconds from reading the study to writing its report, and the results less their timings."""
    with patch.dict(os.environ, DSSE_CACHE=str(folder / cache)):
        start = perf_counter()
        found = testbed.study(study, folder / f"{cache}-results", workers=workers)
        seconds = perf_counter() - start
    if errors := set(found.cases["error"]) - {""}:
        raise SystemExit(f"A case failed: {errors.pop()}")
    return seconds, found.results.drop(columns=["train_seconds", "estimate_seconds"])


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # One other case solves the truth and compiles the kernels, so that neither side pays for those.
        measure(folder, "warm", STUDY | {"vary": {"meters.penetration": [0.9]}}, 1)
        for cache in ("one", "two"):
            shutil.copytree(folder / "warm", folder / cache)
        one_s, one = measure(folder, "one", STUDY, 1)
        two_s, two = measure(folder, "two", STUDY, 2)
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    print(f"A study of 12 cases on one truth, on {cpu_count()} cores; the results are identical")
    print(f"one worker   {one_s:6.1f} s")
    print(f"two workers  {two_s:6.1f} s")
    print(f"speed-up     {one_s / two_s:6.2f}   (target: at least {TARGET})")


if __name__ == "__main__":
    main()
