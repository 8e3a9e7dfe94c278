"""Time and peak memory of reading one million and ten million readings, each in a fresh process."""

import resource
import sys
import zipfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from testbed.files import FileFormat, read_readings

METERS = 500
READINGS = (1_000_000, 10_000_000)
LIMIT_GIB = 2
LIMIT_RATIO = 13
EXPORT = FileFormat(timezone="America/Chicago", stamp="end", step_minutes=60)
CASES = {
    "long.parquet": None,
    "long.csv": None,
    "shuffled.csv": None,
    "wide_kw.csv": None,
    "export.csv": EXPORT,
    "channels.zip": None,
}


def write(path: Path, readings: int) -> tuple[int, float]:
    """Write one case; return the number and the sum of the values that reading it must give."""
    rng = np.random.default_rng(0)
    steps = readings // METERS
    time = pd.date_range("2017-08-01", periods=steps, freq="15min", unit="s")
    names = [f"load_{meter}" for meter in range(METERS)]
    kw = rng.gamma(2.0, 2.0, (steps, METERS))
    step, meter = np.divmod(
        rng.permutation(readings) if "shuffled" in path.name else np.arange(readings), METERS
    )
    element = pd.Categorical.from_codes(meter, names)
    if path.name == "export.csv":  # as a utility sends it: local time, day first, Wh in each quarter hour
        ends = (time.tz_localize(EXPORT.timezone, ambiguous=True)[0] + (time - time[0])) + pd.Timedelta(
            "15min"
        )
        stamps = pa.array(ends.strftime("%d.%m.%Y %H:%M").tolist()).take(step)
        table = pa.table({"Meter": element, "Timestamp": stamps, "Energy (Wh)": (kw * 250).ravel()})
        pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(delimiter=";"))
        return readings // 4, kw.sum() / 4
    if path.name == "channels.zip":  # a file for each day, with a row of import and a row of export
        kwh = (kw / 4).round(4)
        columns = {
            "Meter": pd.Categorical.from_codes(meter // 2, names),
            "Interval Start": time[step],
            "Channel": pd.Categorical.from_codes(meter % 2, ["Import", "Export"]),
            "kWh": kwh.ravel(),
        }
        table, daily = pa.Table.from_pandas(pd.DataFrame(columns)), 96 * METERS
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for first in range(0, readings, daily):
                with archive.open(f"{first // daily:03}.csv", "w") as member:
                    pyarrow.csv.write_csv(table.slice(first, daily), member)
        return readings // 2, 4 * (kwh[:, ::2].sum() - kwh[:, 1::2].sum())
    if "wide" in path.name:
        frame = pd.DataFrame(kw, time.rename("time"), names).reset_index()
    else:
        quantity = pd.Categorical.from_codes(np.zeros(readings, np.int8), ["kw"])
        columns = {"time": time[step], "element": element, "phase": np.int8(0), "quantity": quantity}
        frame = pd.DataFrame(columns | {"value": kw[step, meter]})
        frame["arrival"] = (frame["time"] + np.timedelta64(1, "D")).where(meter % 2 == 0)
    if path.suffix == ".parquet":
        frame.to_parquet(path)
    else:
        pyarrow.csv.write_csv(pa.Table.from_pandas(frame), path)
    return readings, kw.sum()


def read(path: Path) -> tuple[int, float, float, float]:
    """The number and the sum of the values, the processor's seconds, and the process's peak GiB."""
    start = process_time()
    values = read_readings(path, CASES[path.name]).frame["value"]
    seconds = process_time() - start
    return len(values), values.sum(), seconds, peak_bytes() / 2**30


def peak_bytes() -> int:
    if sys.platform == "linux":  # where getrusage also counts the parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def in_fresh_process(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(name: str, readings: int) -> tuple[float, float]:
    """The least time and the most memory of three runs."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / name
        expected = in_fresh_process(write, path, readings)
        runs = np.array([in_fresh_process(read, path) for _ in range(3)])
    np.testing.assert_allclose(runs[0, :2], expected, rtol=1e-9)
    return runs[:, 2].min(), runs[:, 3].max()


def main() -> None:
    print(f"Targets: at most {LIMIT_GIB} GiB, and {LIMIT_RATIO} times the time for 10 times the readings")
    print(f"{'file':<14}{'1M, s':>8}{'10M, s':>8}{'ratio':>7}{'peak GiB':>10}")
    for name in CASES:
        (small, _), (large, peak_gib) = (measure(name, readings) for readings in READINGS)
        verdict = "met" if peak_gib <= LIMIT_GIB and large / small <= LIMIT_RATIO else "MISSED"
        print(f"{name:<14}{small:>8.2f}{large:>8.2f}{large / small:>7.1f}{peak_gib:>10.2f}  {verdict}")


if __name__ == "__main__":
    main()
