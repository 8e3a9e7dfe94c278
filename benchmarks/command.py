"""The time and memory of ``dsse run`` with an empty cache, workers included."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

SHARED = Path(__file__).parents[2] / "shared"


def cold_run(scenario: str | dict[str, Any]) -> tuple[float, float, dict[str, float]]:
    """The seconds, the peak GiB summed over its processes, and the seconds by stage."""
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
        return (
            seconds,
            peak / 2**30,
            json.loads(Path(folder, "out", "run.json").read_text())["timings_seconds"],
        )
