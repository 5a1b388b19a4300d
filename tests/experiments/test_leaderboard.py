from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import SCHEMES, TINY
from wfl_lightning.experiments import launch
from wfl_lightning.experiments.grids import leaderboard_sweep
from wfl_lightning.experiments.plan import plan_runs
from wfl_lightning.experiments.report import files


def test_every_scheme_meets_every_setting_and_adding_one_repeats_none():
    def folders(*added):
        return {run.folder.path for run in plan_runs(leaderboard_sweep(None, None, None, added, False), [], Path())}

    entrants = {point["config"] for point in leaderboard_sweep(None, None, None, [], False).points}
    assert entrants == {"send_updates", "low_snr", "best", *(f"scheme/{name}" for name in SCHEMES)}
    shipped = folders()
    assert len(shipped) == 5 * (4 * len(entrants) - 2)
    assert len(folders("own.Scheme") - shipped) == 5 * 4


def test_own_schemes_are_ranked_against_ideal(wfl, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # so that it is restored
    monkeypatch.setattr(launch, "is_untouched", lambda: True)
    monkeypatch.setattr(files, "_render", lambda figure, file_format: b"")
    Path("own.yaml").write_text("power: FullPower\nmodel.local.momentum: 0.5")
    words = ["reproduce", "leaderboard", "--quick", "--cases", "iid", "--schemes", "ideal", *TINY, "--rounds=2"]
    words.append("--model.engine=torch")
    assert "Did you mean 'MSEOptimal'" in wfl(*words, "--add", "MSEOptimall").err
    assert not Path("runs").exists()
    assert wfl(*words, "--add", "MSEOptimal", "--add", "own.yaml").status == 0
    table = pd.read_csv("runs/leaderboard_quick/report/table.csv")
    assert sorted(table["Scheme"]) == [*["Full power, momentum=0.5"] * 2, "Ideal FedAvg", *["MSE-optimal"] * 2]
    assert table["Setting"].nunique() == 2
    for _, rows in table.groupby("Setting"):
        assert rows["Accuracy (%)"].is_monotonic_decreasing
    [ideal], others = table["Accuracy (%)"][table["Scheme"] == "Ideal FedAvg"], table.dropna(subset="Difference")
    assert others["Difference"].tolist() == pytest.approx((others["Accuracy (%)"] - ideal).tolist())
    assert len(others) == 4
