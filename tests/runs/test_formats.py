"""A run keeps its engine and its partition, and one stored in format 1 keeps that format's."""

import shutil
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch.callbacks import ModelCheckpoint
from matplotlib.figure import Figure
from torch import nn

from tests.helpers import PROJECT, TINY, assert_identical, blobs, fit, read_metrics, read_summary, read_weights
from wfl_lightning import FederatedData

WITH_A_REMAINDER = [*TINY, "--data.samples_per_device=null", "--data.devices=7", "--model.network.dropout=0"]
SAVING = {"enable_checkpointing": True}
pytestmark = pytest.mark.filterwarnings("ignore:This run began under version 2", "ignore:Theorem 1 does not cover")


def stamp(path):
    return torch.load(path)["wfl_lightning"]


def to_format_1(path):
    """The run must have had rules 2, whose fingerprint of the data is that of format 1."""
    checkpoint = torch.load(path)
    torch.save(checkpoint | {"wfl_lightning": {"format_version": 1, "data": stamp(path)["data"]}}, path)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8), nn.ReLU(), nn.Linear(8, 3))


def test_the_fixture_becomes_the_latest_format_on_the_torch_engine(wfl):
    shutil.copytree(PROJECT / "tests/fixtures/format_1", "old")
    assert wfl("fit", "--run_dir=old", "--resume", "--rounds=4").status == 0
    summary, stored = read_summary("old"), stamp("old/checkpoints/last.ckpt")
    assert (summary["format_version"], summary["engine"], summary["hardware"][:5]) == (5, "torch", "cpu (")
    assert (stored["format_version"], stored["engine"], stored["share_remainder"]) == (5, "torch", False)
    assert "engine was torch" in wfl("fit", "--run_dir=old", "--resume", "--model.engine=native").err


@pytest.mark.parametrize("has_checkpoint", [True, False])
def test_a_folder_of_format_1_keeps_its_partition_for_good(wfl, has_checkpoint):
    old = [*WITH_A_REMAINDER, "--model.engine=torch", "--data.share_remainder=false", "--model.rules=2"]
    assert wfl("fit", *old, "--run_dir=whole", "--rounds=3").status == 0
    assert wfl("fit", *old, "--run_dir=old", "--rounds=1").status == 0
    config = yaml.safe_load(Path("old/config.yaml").read_text())
    del config["model"]["engine"], config["model"]["initial_weights"], config["data"]["share_remainder"]
    del config["model"]["rules"]
    Path("old/config.yaml").write_text(yaml.safe_dump(config | {"format_version": 1}))
    to_format_1("old/checkpoints/last.ckpt") if has_checkpoint else shutil.rmtree("old/checkpoints")
    for rounds in (2, 3):
        result = wfl("fit", *WITH_A_REMAINDER, "--model.engine=auto", "--run_dir=old", "--resume", f"--rounds={rounds}")
        assert result.status == 0, result.err
    assert_identical(read_weights("old"), read_weights("whole"))


def test_a_stock_checkpoint_of_format_1_keeps_its_partition_for_good():
    def run(rounds, share_remainder=True, **options):
        saver = ModelCheckpoint("saved", "{step}", enable_version_counter=False, save_top_k=-1)
        data = FederatedData(blobs(23), devices=4, share_remainder=share_remainder)
        trained, kept = fit(network(), [saver], rounds, data, SAVING, **options)
        return trained.state_dict(), list(kept.records[-1].sizes)

    whole, sizes = run(3, share_remainder=False, engine="torch", rules=2)
    assert sizes == [5] * 4
    to_format_1("saved/step=1.ckpt")
    run(2, ckpt_path="saved/step=1.ckpt")
    assert_identical(run(3, ckpt_path="saved/step=2.ckpt"), (whole, sizes))
    assert stamp("saved/step=3.ckpt")["engine"] == "torch"
    assert sum(run(1)[1]) == 23


def test_a_checkpoint_by_step_of_format_1_remembers_its_best():
    def run(rounds, **options):
        saver = ModelCheckpoint("saved", monitor="round", every_n_train_steps=2)
        fit(network(), [saver], rounds, trainer=SAVING, **options)
        return saver

    to_format_1(path := run(2, rules=2).best_model_path)
    checkpoint = torch.load(path)
    old_key = ModelCheckpoint(monitor="round", every_n_train_steps=2).state_key
    torch.save(checkpoint | {"callbacks": {old_key: checkpoint["callbacks"].popitem()[1]}}, path)
    assert run(4, ckpt_path=path).best_model_score == 2


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_change_of_engine_is_announced():
    fit(network(), [saver := ModelCheckpoint("saved")], 1, trainer=SAVING)
    checkpoint = torch.load(saver.best_model_path)
    checkpoint["wfl_lightning"]["engine"] = "native"
    torch.save(checkpoint, saver.best_model_path)
    with pytest.warns(UserWarning, match="trained on the native engine, but this fit uses the torch"):
        fit(network(), ckpt_path=saver.best_model_path, batched=2)  # which only torch can do


def test_a_checkpoint_of_format_1_resumes_with_a_loss_whose_weights_it_did_not_train():
    loss = nn.Module()
    loss.scale = nn.Parameter(torch.ones(()), requires_grad=False)
    loss.forward = lambda outputs, targets: nn.functional.cross_entropy(loss.scale * outputs, targets)
    options = {"loss": loss, "server_optimizer": torch.optim.Adam, "trainer": SAVING}
    fit(network(), [ModelCheckpoint("saved", "first")], 1, rules=2, **options)
    to_format_1("saved/first.ckpt")
    loss.requires_grad_()
    _, rounds = fit(network(), [ModelCheckpoint("saved", "first")], 2, ckpt_path="saved/first.ckpt", **options)
    assert [record.number for record in rounds.records] == [2]
    assert loss.scale != 1


@pytest.mark.parametrize(
    ("fixture", "stateful_metrics"),
    [
        ("format_1", []),
        ("format_2", ["noise/downlink_lag", "noise/downlink_measured", "cost/joules"]),
        ("format_3", ["noise/downlink_lag", "held_out/loss/mean", "snr/uplink_db", "cost/joules"]),
        ("format_4", ["staleness/mean", "energy/max_queue", "rho/0", "aggregation/mse", "cost/seconds"]),
        ("format_4_cells", ["topology/disagreement", "sinr/uplink_db", "cost/joules"]),
        ("format_5", ["test/loss", "cost/joules"]),
    ],
)
def test_a_stored_run_folder_resumes(wfl, monkeypatch, fixture, stateful_metrics):
    """Each fixture was written by the first release of its format. Never regenerate one: add a folder."""
    shutil.copytree(stored := PROJECT / "tests/fixtures" / fixture, "old")
    before = read_metrics("old")
    assert wfl("fit", "--run_dir=old", "--resume", "--rounds=5").status == 0
    assert read_metrics("old").head(3).equals(before)
    assert wfl("fit", "--config=old/config.yaml", "--run_dir=new").status == 0
    torch.testing.assert_close(read_weights("old"), read_weights("new"), rtol=1e-3, atol=1e-4)
    for name in stateful_metrics:
        assert read_metrics("old")[name].tolist() == pytest.approx(read_metrics("new")[name].tolist(), rel=1e-2)
    monkeypatch.setattr(Figure, "savefig", lambda *arguments, **options: None)  # rendering takes most of the time
    assert wfl("report", stored).status == 0
