from pathlib import Path

import pytest
import yaml

from tests.helpers import PROJECT, TINY, assert_identical, read_metrics, read_summary, read_weights
from wfl_lightning.cli.run import parse
from wfl_lightning.config.arguments import preset_names
from wfl_lightning.runs.folder import FORMAT_VERSION, describe_silence
from wfl_lightning.runs.identity import settings_of
from wfl_lightning.support.settings import read_yaml


def saved(folder):
    return settings_of(yaml.safe_load(Path(folder, "config.yaml").read_text()))


@pytest.mark.draws_the_run
def test_a_run_leaves_its_folder_and_its_config_repeats_it(wfl):
    result = wfl("fit", *TINY, "--run_dir", "a", "--seed", 3, "--channel.uplink_noise_std", "-10 dBm")
    assert result.status == 0
    assert "sample of MNIST" in result.out
    assert "Results are in a" in result.out
    assert "Warning" not in result.err
    assert "4/4" in result.err
    assert Path("a/figure.png").read_bytes().startswith(b"\x89PNG")
    summary, metrics = read_summary("a"), read_metrics("a")
    assert summary["accuracy_last20"] == pytest.approx(metrics["test/accuracy"].mean())
    assert (summary["status"], summary["format_version"]) == ("finished", FORMAT_VERSION)
    assert (summary["rules"], summary["warning"]) == (3, None)
    assert {"engine", "engine_declined", "contract"} <= summary.keys()
    assert wfl("fit", "--config", "a/config.yaml", "--run_dir", "b").status == 0
    assert read_metrics("b").equals(metrics)
    assert_identical(read_weights("a"), read_weights("b"))


def test_a_run_says_that_nobody_transmitted_and_that_its_rules_are_old(wfl):
    silent = ["--config=scheme/truncated_inversion", "--power.min_gain=1e9", "--model.rules=2"]
    result = wfl("fit", *TINY, *silent, "--rounds=2", "--run_dir=a")
    assert ("nobody ever transmitted" in result.out, "old rules" in result.out) == (True, True)
    summary = read_summary("a")
    assert (summary["silent_rounds"], summary["warning"], summary["rules"]) == (2, "nobody ever transmitted", 2)


@pytest.mark.parametrize(("silent", "said"), [(0, None), (1, None), (2, "nobody transmitted in 2 of 20 rounds")])
def test_a_rare_silence_is_not_worth_a_warning(silent, said):
    assert describe_silence([{"devices/selected": int(number >= silent)} for number in range(20)]) == said


def test_later_configs_win_and_flags_win_over_all(wfl):
    flags = ["--power.min_gain=0.3", "--rounds=1", "--power.constraint=SUM", "--model.cohort=None"]
    presets = ["--config", "scheme/ideal", "--config", "Data/NonIID", "--config", "scheme/truncated_inversion"]
    interpolation = ["--channel.uplink_noise_std=${channel.downlink_noise_std}", "--channel.downlink_noise_std=2e-1"]
    assert wfl("fit", *flags, *TINY, *presets, *interpolation, "--run_dir", "a").status == 0
    expected = {
        "rounds": 1,
        "power": "wfl_lightning.callbacks.TruncatedInversion",
        "power.min_gain": 0.3,
        "power.constraint": "sum",
        "data.partition": "class_pairs",
        "channel.uplink_noise_std": 0.2,
    }
    assert {key: saved("a")[key] for key in expected} == expected


def test_the_demonstrations_settings_stay_with_the_sample(wfl):
    root = PROJECT / "wfl_lightning/data/sample"
    assert wfl("fit", *TINY, "--rounds=1", "--data.dataset=MNIST", f"--data.root={root}", "--run_dir=a").status == 0
    assert read_metrics("a")["train/learning_rate"][0] == 1 / (20 * 2 * 10)


# The crop is for images of 32 × 32, and is tested with the other augmentation.
FOR_ANY_DATA = [name for name in preset_names() if name.startswith(("channel/", "data/")) and name != "data/crop_flip"]


@pytest.mark.parametrize("preset", [name for name in preset_names() if name not in FOR_ANY_DATA])
def test_every_other_preset_parses(preset):
    assert parse(["--config", preset]).config.rounds > 0


@pytest.mark.parametrize("preset", FOR_ANY_DATA)
def test_channel_and_data_presets_train_with_noise_far_below_the_model(wfl, preset):
    if preset == "channel/sionna":
        pytest.importorskip("sionna")
    assert wfl("fit", *TINY, "--rounds=1", f"--config={preset}", "--run_dir=a").status == 0
    [row] = read_metrics("a").to_dict("records")
    assert (row["devices/selected"], row["sdr/fallback"]) == (5, 0)
    model_power = read_weights("a")["network.1.weight"].square().mean()
    assert 0 < row["noise/uplink_predicted"] < 0.01 * model_power


def test_own_classes_load_by_path_from_the_current_folder(wfl):
    Path("mine.py").write_text(
        "import numpy, torch\n"
        "class Line(torch.utils.data.TensorDataset):\n"
        "    def __init__(self, size: int = 9):\n"
        "        super().__init__(x := torch.linspace(0, 1, size)[:, None], 2 * x)\n"
        "def flat(round_number, devices, rng):\n"
        "    return numpy.ones(devices)\n"
    )
    Path("mine.yaml").write_text(
        "data:\n"
        "  dataset: [{class_path: mine.Line}, {class_path: mine.Line, init_args: {size: 27}}]\n"
        "  test_dataset: mine.Line\n"
        "model:\n"
        "  network: {class_path: torch.nn.Linear, init_args: {in_features: 1, out_features: 1}}\n"
        "  loss: MSELoss\n"
        "  metrics: {mae: {class_path: MeanAbsoluteError}}\n"
        "  server_optimizer: {class_path: Adam, init_args: {lr: 1e-1}}\n"
        "channel: {fading: mine.flat, export: channel.csv}\n"
    )
    words = [
        "fit",
        "--config=mine.yaml",
        "--rounds=3",
        "--workers=1",
        "--wandb.mode=disabled",
        "--power=channelinversion",
        "--model.engine=torch",
    ]
    assert wfl(*words, "--run_dir=a").status == 0
    metrics = read_metrics("a")
    assert metrics["rho/1"].tolist() == pytest.approx([0.75] * 3)
    assert metrics["test/mae"].is_monotonic_decreasing
    assert wfl(*words, "--run_dir=b", "--channel.fading=Trace", "--channel.fading.path=a/channel.csv").status == 0
    assert read_metrics("b").equals(metrics)
    assert wfl("fit", "--run_dir=a", "--resume", "--rounds=4").status == 0
    assert Path("a/channel.csv").read_text().count("1+0j,1+0j") == 8


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_yaml_as_people_save_it(encoding):
    Path("a.yaml").write_bytes("# Réglages\r\n\r\nrate: 1e-3\r\nseed: 010\r\nname: 2024-01-02\r\n".encode(encoding))
    assert read_yaml(Path("a.yaml")) == {"rate": 0.001, "seed": 10, "name": "2024-01-02"}


def test_paths_and_names_may_hold_anything(wfl, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    name = "${oc.env:HOME} 1e3: [é]"
    assert wfl("fit", *TINY, "--rounds=1", "--run_dir=~/mes essais/é", f"--name={name}").status == 0
    assert wfl("fit", "--run_dir=~/mes essais/é", "--resume", "--rounds=2").status == 0
    assert wfl("report", "~/mes essais", "--out=~/mon rapport").status == 0
    assert f"Guo et al. (SDR), {name}" in Path("mon rapport/table.csv").read_text()


def test_help(wfl):
    text = wfl("fit", "--help").out
    assert all(
        word in text for word in ("scheme/proposed", "--channel.uplink_noise_std", "--workers", "--trainer.devices")
    )
    settings = [line.split()[0] for line in text.splitlines() if line.startswith("  --")]
    assert len(text.splitlines()) < 2 * len(settings)
    assert sum(name.startswith("--trainer.") for name in settings) == 6  # and not all of Lightning's
    assert "SUPPRESS" not in text
    assert "'16-mixed'" not in text  # Lightning offers it, but a fit refuses it
    assert "min_gain" in wfl("fit", "--power.help", "TruncatedInversion").out
    assert yaml.safe_load(wfl("fit", "--print_config", "--config=mnist").out)["data"]["samples_per_device"] == 800
    assert "reproduce" in wfl("--help").out
