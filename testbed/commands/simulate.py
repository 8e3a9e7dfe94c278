"""``dsse simulate``: a scenario's readings as files, as a utility would have them."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

from estimator.parallel import Progress, silent
from testbed.evaluation.runner import truth_tables
from testbed.readings.long_table import to_table
from testbed.readings.matrix import Channels
from testbed.results.folder import VERSION, claim, results_folder, write_tables
from testbed.scenario.resolve import read_scenario, resolve
from testbed.world import simulation as world

SETTINGS_KEY = b"dsse-testbed"
"""Under this key the Parquet files state their meters' kind and accuracy, which ``fit`` takes as defaults."""


def simulate(
    scenario: str | Path | Mapping[str, Any], out: str | Path, *, progress: Progress = silent
) -> Path:
    """Write ``history.parquet``, ``live.parquet``, ``live_meters.txt`` and ``truth/``; return the folder."""
    experiment = resolve(read_scenario(scenario))
    claim(Path(out), "simulate")
    with threadpool_limits(1):
        simulation = world.simulate(experiment, progress)
    metering, network = simulation.metering, simulation.network
    settings = {
        "version": VERSION,
        "seed": experiment.scenario.seed,
        "network": experiment.scenario.network,
        "others": metering.others,
        "delay_hours": metering.delay_h,
        "accuracy": asdict(metering.accuracy),
    }
    with results_folder(Path(out), "simulate") as folder:
        for name, readings in (("history", simulation.history), ("live", simulation.live)):
            table = pa.Table.from_pandas(
                to_table(Channels(network, metering.flows), readings), preserve_index=False
            )
            metadata = table.schema.metadata | {SETTINGS_KEY: json.dumps(settings).encode()}
            pq.write_table(table.replace_schema_metadata(metadata), folder / f"{name}.parquet")
        live = np.array(network.customer_names)[metering.live]
        (folder / "live_meters.txt").write_text("".join(f"{name}\n" for name in live), encoding="utf-8")
        write_tables(folder / "truth", truth_tables(experiment, simulation))
    return Path(out).absolute()


def stated_settings(path: Path) -> dict[str, Any]:
    """What a file of ``simulate`` says of its meters; nothing for any other file."""
    try:
        settings = dict(json.loads(pq.read_schema(path).metadata[SETTINGS_KEY]))
    except (OSError, pa.ArrowException, KeyError, TypeError, ValueError):
        return {}
    return {key: value for key, value in settings.items() if key != "version"}
