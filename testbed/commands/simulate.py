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
from testbed.evaluation.truth_tables import truth_tables
from testbed.readings.load import SETTINGS_KEY
from testbed.readings.long_table import to_table
from testbed.readings.matrix import Channels
from testbed.results.folder import VERSION, claim, results_folder, write_tables
from testbed.scenario.resolve import read_scenario, resolve
from testbed.world import simulation as world


def simulate(
    scenario: str | Path | Mapping[str, Any], out: str | Path, *, progress: Progress = silent
) -> Path:
    """Write a scenario's readings as a utility would have them, and return the folder.

    Args:
        scenario: A scenario file, a bundled scenario's name, or a mapping of its keys.
        out: The folder for ``history.parquet``, ``live.parquet``, ``live_meters.txt`` and ``truth/``.
        progress: It is called with a stage's name, how much of it is done, and its total.

    Example:
        >>> import testbed
        >>> files = testbed.simulate({"feeder": "feeder220", "loads": {"history_days": 3}}, "readings")
        >>> (files / "history.parquet").exists()
        True
    """
    experiment = resolve(read_scenario(scenario))
    claim(Path(out), "simulate")
    with threadpool_limits(1):
        simulation = world.simulate(experiment, progress)
    metering, network = simulation.metering, simulation.network
    meters = experiment.scenario.meters
    settings = {
        "version": VERSION,
        "seed": experiment.scenario.seed,
        "network": experiment.scenario.network,
        "others": metering.others,
        "delay_hours": metering.delay_h,
        "accuracy": asdict(metering.accuracy),
        **meters.model_dump(include={"gain", "rounding", "by_meter"}),
    }
    with results_folder(Path(out), "simulate") as folder:
        for name, readings in (("history", simulation.history), ("live", simulation.live)):
            table = pa.Table.from_pandas(
                to_table(
                    Channels(network, metering.sensors, readings.switches),
                    readings,
                    meters.taps == "position",
                ),
                preserve_index=False,
            )
            metadata = table.schema.metadata | {SETTINGS_KEY: json.dumps(settings).encode()}
            pq.write_table(table.replace_schema_metadata(metadata), folder / f"{name}.parquet")
        live = np.array(network.customer_names)[metering.live]
        (folder / "live_meters.txt").write_text("".join(f"{name}\n" for name in live), encoding="utf-8")
        write_tables(folder / "truth", truth_tables(experiment, simulation))
    return Path(out).absolute()
