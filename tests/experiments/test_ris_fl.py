"""The RIS-FL setting, and the published results with a surface."""

from pathlib import Path

import pandas as pd
import pytest

from benchmarks import surfaces
from tests.helpers import PROJECT
from wfl_lightning import radio_trials
from wfl_lightning.cli.run import parse
from wfl_lightning.experiments.ris_fl import compare, draw_trial, objective

PAGE = PROJECT / "docs/surfaces.md"


def test_the_presets_radio_has_half_the_authors_objective_as_its_error():
    stages = [stage for stage in parse(["--config=ris_fl"]).build_stages() if stage.stage != "gap"]
    trial = draw_trial(1)
    [error] = radio_trials(stages, trial.sizes, draws=1, seed=1)["aggregation/mse"]
    assert 2 * error == pytest.approx(objective(trial), rel=1e-2)  # only the real half of the noise counts


def test_the_comparison_has_our_means_beside_theirs_and_leaves_out_rounds_that_were_not_played():
    for seed, accuracy in ((1, 0.6), (2, 0.7)):
        Path(str(seed)).mkdir()
        Path(f"{seed}/config.yaml").write_text(f"{{seed: {seed}, power: {{class_path: a.ChannelInversion}}}}")
        rounds = pd.DataFrame({"round": range(1, 12), "test/accuracy": [0.1] * 9 + [accuracy, 0.9]})
        rounds.to_csv(f"{seed}/metrics.csv", index=False)
    lines = [" ".join(line.split()) for line in compare([Path("1"), Path("2")], Path("scores.csv")).splitlines()]
    assert "With the surface, ours (seeds: 2) 65.00 ± 7.07 - - -" in lines
    assert "With the surface, theirs 66.36 73.59 78.21 82.46" in lines
    assert pd.read_csv("scores.csv")["J"][0] == pytest.approx(objective(draw_trial(1)))


def test_the_pages_numbers_follow_from_the_stored_runs():
    page = PAGE.read_text(encoding="utf-8")
    assert surfaces.table(pd.read_csv(surfaces.SCORES)) in page
    scores = pd.read_csv(PROJECT / "docs/results/ris_fl.csv").filter(like="Round")
    assert " | ".join(f"{own.mean():.2f} ± {own.std():.2f}" for _, own in scores.items()) in page
