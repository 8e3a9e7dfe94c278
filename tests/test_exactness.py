"""With exact, complete readings the estimate is OpenDSS's solution. The cases are in data/exact_cases.csv."""

import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import testbed
from tests.support.random_feeders import write_random_feeder

DATA = Path(__file__).parent / "data"
CASES = list(csv.DictReader((DATA / "exact_cases.csv").read_text().splitlines()))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["master"])
def test_exact_readings_give_opendss(case, request):
    place, _, name = case["master"].rpartition(":")
    master = request.getfixturevalue("shared") / "data" / name if place else DATA / name
    found = testbed.check(master if master.suffix else name)
    assert found.voltage_error_pu < 1e-6
    assert found.current_error < 1e-5
    assert set(case["moves"].split()) <= set(found.moved)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6))
def test_exact_readings_give_opendss_on_random_feeders(tmp_path_factory, seed):
    found = testbed.check(write_random_feeder(tmp_path_factory.mktemp("feeder"), seed))
    assert found.voltage_error_pu < 1e-6
    assert found.current_error < 1e-5


@pytest.mark.parametrize("feeder", ["feeder220", "iowa240/Master.dss"])
def test_a_whole_run_with_every_meter_live_and_exact_gives_the_truth(feeder, request):
    master = feeder if feeder == "feeder220" else request.getfixturevalue("shared") / "data" / feeder
    meters = {"penetration": 1, "accuracy": {"power": 0, "voltage": 0, "pmu": 0}}
    scenario = {"feeder": master, "loads": {"history_days": 7}, "meters": meters, "methods": ["mle"]}
    results = testbed.run(scenario | {"test": [["2017-07-24", "2017-07-25"]]}, workers=1)

    def phasors(tables):
        return (tables["voltage_pu"] * np.exp(1j * np.radians(tables["voltage_deg"]))).to_numpy()

    assert np.abs(phasors(results.methods["mle"]) - phasors(results.truth)).max() < 1e-6
    assert results.methods["mle"]["rejected"].empty
    assert np.isnan(results.metrics["pseudo_wape_pct"][0])
