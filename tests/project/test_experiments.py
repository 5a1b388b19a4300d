"""The commands behind the manual's tables are accepted, and their tables follow from the runs."""

import re
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from benchmarks import cifar10, noise_figure, uplinks_figure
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


SMALL_CIFAR10 = ["--data.root=cifar", "--data.devices=2", "--data.samples_per_device=4", "--model.local.batch_size=2"]


@pytest.mark.parametrize("preset", ["cifar10_plain", "cifar10_frozen"])
def test_a_cifar10_preset_trains_at_the_rate_that_the_manual_gives(wfl, preset):
    write_colour_images()
    small = [*SMALL_CIFAR10, "--workers=1", "--model.freeze_batch_norm_after=1", "--wandb.mode=disabled", "--run_dir=a"]
    result = wfl("fit", f"--config={preset}", "--config=scheme/closed_form", *QUICK, *small)
    assert result.status == 0, result.err
    assert read_metrics("a")["train/learning_rate"].tolist() == pytest.approx([0.01, 0.01])


def test_a_cifar10_run_has_a_score_only_once_it_is_whole(wfl, monkeypatch):
    write_colour_images()
    monkeypatch.setattr(cifar10, "SCORED_ROUNDS", [2])
    in_this_process = SimpleNamespace(run=lambda command, **options: SimpleNamespace(stderr=wfl(*command[3:]).err))
    monkeypatch.setattr(cifar10, "subprocess", in_this_process)
    stopped, whole = (("i.i.d., balanced", "best", seed) for seed in (0, 1))
    with pytest.raises(RuntimeError, match="best_0 has no score"):
        cifar10.measure(stopped, [*SMALL_CIFAR10, *QUICK, "--trainer.max_time=00:00:00:00"])
    row = cifar10.measure(whole, [*SMALL_CIFAR10, *QUICK])
    accuracy = 100 * read_metrics("runs/cifar10_plain/best_1")["test/accuracy"].to_numpy()
    assert (row["Accuracy (%)"], row["Round 2"]) == pytest.approx((accuracy.mean(), accuracy[-1]))
    assert cifar10.measure(whole, []) == row
