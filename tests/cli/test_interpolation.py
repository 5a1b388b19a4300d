"""${…} stays as written in a stored config, beside what it came to."""

from pathlib import Path

import pytest

from tests.helpers import TINY, read_metrics
from wfl_lightning.cli.run import parse
from wfl_lightning.config.arguments import read_config
from wfl_lightning.runs.folder import upgrade_config
from wfl_lightning.runs.identity import check_same_run, experiment, settings_for_any_seed, settings_of
from wfl_lightning.support.settings import dump_yaml

OWN_DATA = ["--data.dataset=tests.helpers.blobs", "--data.dataset.seed=${seed}"]


def stored(*words):
    return parse(list(words)).saved_config()


def resumed(config, *words):
    return parse(list(words), upgrade_config("stored", config)).saved_config()


def test_a_stored_config_follows_a_new_seed_and_its_runs_are_one_experiment():
    more = ["--gap.initial_loss=${data.dataset.init_args.seed}", "--cost.cycles_per_step=${power.budget}"]
    first = stored(*OWN_DATA, *more, "--seed=3")
    assert first["data"]["dataset"]["init_args"]["seed"] == "${seed}"
    Path("first.yaml").write_text(dump_yaml(first))
    second = stored("--config=first.yaml", "--seed=4")
    assert [settings_of(config)["gap.initial_loss"] for config in (first, second)] == [3, 4]
    assert experiment(settings_for_any_seed(first)) == experiment(settings_for_any_seed(second))
    assert settings_for_any_seed(first)["cost.cycles_per_step"] == 5


@pytest.mark.parametrize(
    "words",
    [
        ["--channel.uplink_noise_std=${channel.downlink_noise_std}", "--channel.downlink_snr_db=5"],
        ["--channel=OFDMChannel", "--channel.subcarriers=${rounds}", "--power.budget=[1, '${seed}']"],
        ["--data.train_transform=RandomCrop", "--data.train_transform.size=${rounds}", "--name=${literal}"],
        ['--config={"data.root": "${oc.env:WHERE}"}'],
    ],
)
def test_a_stored_config_reads_back_as_it_was_used(words, monkeypatch):
    monkeypatch.setenv("WHERE", "relative")
    first = stored(*words)
    monkeypatch.chdir(Path.cwd().parent)
    assert resumed(first) == first
    assert not any("${" in str(value) for key, value in settings_of(first).items() if key != "name")


def test_a_run_whose_setting_follows_the_rounds_is_extended_only_with_its_earlier_value(wfl):
    cosine = ["--model.local.scheduler=CosineAnnealingLR", "--model.local.scheduler.T_max=${rounds}"]
    assert wfl("fit", *TINY, *cosine, "--rounds=2", "--model.engine=torch", "--run_dir=a").status == 0
    refusal = wfl("fit", "--run_dir=a", "--resume", "--rounds=3")
    assert (refusal.status, "T_max was 2, now 3" in refusal.err, "is ${rounds}" in refusal.err) == (2, True, True)
    assert wfl("fit", "--run_dir=a", "--resume", "--rounds=3", "--model.local.scheduler.T_max=2").status == 0
    assert len(read_metrics("a")) == 3
    assert "resolved" not in read_config(Path("a/config.yaml"))


def test_a_changed_variable_is_another_run_but_a_moved_folder_is_not(monkeypatch):
    monkeypatch.setenv("STEPS", "2")
    first = stored(
        "--model.local.steps=${oc.env:STEPS}", "--run_dir=a", '--config={"channel.export":"${run_dir}/h.csv"}'
    )
    check_same_run("b", first, resumed(first, "--run_dir=b"))
    monkeypatch.setenv("STEPS", "3")
    with pytest.raises(ValueError, match="steps was 2, now 3"):
        check_same_run("a", first, resumed(first, "--run_dir=a"))
    monkeypatch.delenv("STEPS")
    assert settings_of(resumed(first, "--run_dir=a")) == settings_of(first)
