"""The commands behind the manual's tables are accepted, and their tables follow from the runs."""

import re
from pathlib import Path

import pandas as pd
import pytest

from benchmarks import noise_figure, uplinks_figure
from benchmarks.experiments import EXPERIMENTS, write_costs
from tests.helpers import PROJECT, TINY, read_metrics, read_summary, write_colour_images

QUICK = ["--rounds=2", "--model.engine=torch"]
NO_EXTRAS = ["--workers=1", "--wandb.mode=disabled", "--model.local.steps=1"]


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_commands_are_accepted(wfl, monkeypatch, name):
    def check_only(runs, jobs, program):
        program.check(runs[-1].words)
        if "--config low_snr" in command:
            assert "ClosedFormPowerControl" in str(runs[-1].settings["power"])
        raise SystemExit(0)

    monkeypatch.setattr("wfl_lightning.cli.sweep.run_all", check_only)
    for command in EXPERIMENTS[name].commands:
        result = wfl(*command.split())
        assert result.status == 0, (command, result.err)


GALLERY = re.findall(r"`wfl (sweep .+?) && wfl (report .+?)`", (PROJECT / "README.md").read_text(encoding="utf-8"))


@pytest.mark.parametrize("sweep_file", sorted((PROJECT / "sweeps/gallery").iterdir()), ids=lambda path: path.stem)
def test_the_gallerys_commands_make_a_report(wfl, monkeypatch, sweep_file):
    trains = "[wfl, fit" in sweep_file.read_text(encoding="utf-8")
    command, short = ("fit", [*QUICK, *NO_EXTRAS]) if trains else ("radio", ["--draws=2"])

    def play_the_first(runs, jobs, program):
        raise SystemExit(wfl(command, *runs[0].words, *short, f"--run_dir={runs[0].folder.path}").status)

    monkeypatch.setattr("wfl_lightning.cli.sweep.run_all", play_the_first)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda figure, path, **options: None)
    [(sweep, report)] = [commands for commands in GALLERY if commands[0].endswith(sweep_file.name)]
    assert wfl(*sweep.split()).status == 0
    result = wfl(*report.split())
    assert result.status == 0, result.err


def test_the_tables_follow_from_the_runs_even_if_none_reaches_the_target(wfl):
    for preset, std in {"scheme/closed_form": 0.5, "low_snr": 2, "send_updates": 3}.items():
        noise = f"--channel.downlink_noise_std={std}"
        assert wfl("fit", *TINY, *QUICK, f"--config={preset}", noise, f"--run_dir=runs/{preset}").status == 0

    noise_figure.write(Path("runs"), Path("noise.csv"))
    table = pd.read_csv("noise.csv", index_col="Method")
    assert table["Variance"].to_dict() == {"The paper's scheme": 0.25, "low_snr": 4, "Sending updates": 9}
    score = 100 * read_summary("runs/low_snr")["accuracy_last20"]
    assert table.loc["low_snr", "Accuracy (%)"] == pytest.approx(score, abs=1e-3)

    write_costs(Path("runs"), Path("costs.csv"))
    assert pd.read_csv("costs.csv")["Channel uses a round"].tolist() == [read_summary("runs/low_snr")["parameters"]] * 3

    uplinks = uplinks_figure.by_seed(uplinks_figure.read_curves(Path("runs/scheme")))
    assert uplinks["Rounds to 95%"].isna().tolist() == [True]


def test_the_frozen_cifar10_preset_trains_at_the_rate_that_the_manual_gives(wfl):
    write_colour_images()
    small = "--data.root=cifar --data.devices=2 --data.samples_per_device=4 --model.local.batch_size=2 --workers=1"
    small += " --model.freeze_batch_norm_after=1 --wandb.mode=disabled --run_dir=a"
    result = wfl("fit", "--config=cifar10_frozen", "--config=scheme/closed_form", *QUICK, *small.split())
    assert result.status == 0, result.err
    assert read_metrics("a")["train/learning_rate"].tolist() == pytest.approx([0.01, 0.01])
