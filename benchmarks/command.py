"""The time and memory of ``dsse run`` with an empty cache, workers included."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

SHARED = Path(__file__).parents[2] / "shared"


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_gib: float  # summed over the processes
    stages: dict[str, float]  # seconds
    methods: dict[str, float]  # seconds to train and estimate, as if each ran alone


def cold_run(scenario: str | dict[str, Any]) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(scenario, dict):
            Path(folder, "scenario.yaml").write_text(json.dumps(scenario, default=str))
        name = "scenario.yaml" if isinstance(scenario, dict) else scenario
        command = [sys.executable, "-c", "from testbed.cli import main; main()", "run", name, "--out", "out"]
        environment = os.environ | {"DSSE_CACHE": str(Path(folder, "cache"))}
        start, peak = time.perf_counter(), 0
        with Path(folder, "log").open("w") as log:
            process = psutil.Popen(command, cwd=folder, env=environment, stdout=log, stderr=subprocess.STDOUT)
            while process.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    family = [process, *process.children(recursive=True)]
                    peak = max(peak, sum(member.memory_info().rss for member in family))
                time.sleep(0.1)
        seconds = time.perf_counter() - start
        assert process.returncode == 0, Path(folder, "log").read_text()
        stages = json.loads(Path(folder, "out", "run.json").read_text())["timings_seconds"]
        metrics = pd.read_csv(Path(folder, "out", "metrics.csv"), index_col="method")
        return Cost(
            seconds, peak / 2**30, stages, dict(metrics["train_seconds"] + metrics["estimate_seconds"])
        )
