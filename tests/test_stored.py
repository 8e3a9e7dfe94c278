"""Files that a release wrote must open in every later one. Never write these again: add a folder."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import testbed

VERSIONS = sorted((Path(__file__).parent / "data" / "stored").iterdir())
every_version = pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)


@every_version
def test_models_go_on_from_their_states(folder, tmp_path):
    shutil.unpack_archive(folder / "trained.zip", tmp_path)
    readings = pd.read_parquet(folder / "next_step.parquet")
    for method, expected in pd.read_csv(folder / "next_pseudo_kw.csv", index_col=0).items():
        stepper = testbed.Model.load(tmp_path / f"{method}.model").stepper(tmp_path / f"{method}.state")
        assert stepper.step(readings)["pseudo_kw"].to_dict() == pytest.approx(expected.to_dict(), rel=1e-3)


@every_version
def test_studies_and_their_scenarios_run(folder):
    errors = testbed.study(folder / "study.yaml", workers=1).results["current_error_pct"]
    assert len(errors) == 4 and errors[2:].max() < errors[:2].min()
