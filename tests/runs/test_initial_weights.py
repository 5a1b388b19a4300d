import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from tests.helpers import PROJECT, TINY, assert_identical, fit, read_weights, small_network
from wfl_lightning import FederatedModule, InputError
from wfl_lightning.learning import MLP


def network():
    return small_network(nn.BatchNorm1d(8))


def weights(prefix=""):
    return {prefix + name: value + 1 for name, value in network().state_dict().items()}


@pytest.mark.parametrize(
    "content",
    [
        weights(),
        weights("module."),
        weights("_orig_mod."),
        {"epoch": 3, "model_state_dict": weights()},
        {"state_dict": weights("model.") | {"criterion.weight": torch.ones(3)}},
    ],
)
def test_weights_load_as_people_save_them(content):
    torch.save(content, "start.pt")
    assert_identical(FederatedModule(network(), initial_weights="start.pt").network.state_dict(), weights())


def test_safetensors_load_without_torch_load(monkeypatch):
    pytest.importorskip("safetensors.torch").save_file(weights(), "start.safetensors")
    monkeypatch.delattr(torch, "load")  # in torch 2.9 it cannot read them
    assert_identical(FederatedModule(network(), initial_weights="start.safetensors").network.state_dict(), weights())
    Path("start.safetensors").write_bytes(b"cut short")
    with pytest.raises(InputError, match="cannot be read"):
        fit(network(), initial_weights="start.safetensors")
    monkeypatch.setitem(sys.modules, "safetensors.torch", None)
    with pytest.raises(InputError, match="pip install safetensors"):
        fit(network(), initial_weights="start.safetensors")


def test_a_run_folder_of_format_1_gives_its_weights():
    folder = PROJECT / "tests/fixtures/format_1"
    module = FederatedModule(MLP([784, 4, 10], dropout=0.2), initial_weights=folder)
    assert_identical(module.state_dict(), read_weights(folder))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "does not exist"),
        (b"", "cannot be read"),
        (b"weights", "cannot be read|no PyTorch file"),
        (network(), "more than tensors.*state_dict"),
        (torch.ones(3), "holds a Tensor"),
        (small_network().state_dict(), r"lacks 1\.bias, .* the network has no 2\.bias"),
        (weights() | {"3.bias": torch.ones(5)}, r"3\.bias has shape \(5,\) in the file, and \(3,\)"),
        (weights() | {"3.bias": torch.full((3,), torch.nan)}, "not finite"),
        (weights("teacher.") | weights("student."), "several such networks"),
        ({"state_dict": weights(), "wfl_lightning": {"format_version": 99}}, "Upgrade"),
    ],
    ids=range(10),
)
def test_a_file_that_does_not_fit_is_named_and_changes_nothing(content, cause):
    if content is not None:
        Path("start.pt").write_bytes(content) if isinstance(content, bytes) else torch.save(content, "start.pt")
    with pytest.raises(InputError, match=cause):
        fit(given := network(), initial_weights="start.pt")
    assert_identical(given.state_dict(), network().state_dict())


def test_a_stock_fit_starts_from_the_file_and_resumes_without_it():
    torch.save(weights(), "start.pt")
    (by_hand := network()).load_state_dict(weights())
    options = {"initial_weights": "start.pt", "engine": "torch", "trainer": {"enable_checkpointing": True}}
    fit(network(), [saver := ModelCheckpoint("saved")], 1, **options)
    Path("start.pt").unlink()
    resumed, _ = fit(network(), ckpt_path=saver.best_model_path, **options)
    assert_identical(resumed.state_dict(), fit(by_hand, engine="torch")[0].state_dict())


def test_a_run_starts_from_another_and_resumes_without_it(wfl):
    start = "--model.initial_weights=first/checkpoints/last.ckpt"
    quick = [*TINY, "--model.engine=torch", "--wandb.mode=disabled"]
    assert wfl("fit", *quick, start, "--run_dir=whole").status == 2
    assert not Path("whole").exists()
    for words in (["--run_dir=first"], [start, "--run_dir=whole"], [start, "--run_dir=cut", "--rounds=2"]):
        assert wfl("fit", *quick, *words).status == 0
    assert not torch.equal(read_weights("first")["network.1.weight"], read_weights("whole")["network.1.weight"])
    Path("first/checkpoints/last.ckpt").unlink()
    assert wfl("fit", *quick, start, "--run_dir=cut", "--resume").status == 0
    assert_identical(read_weights("cut"), read_weights("whole"))


class Tempered(nn.Module):
    def __init__(self):
        super().__init__()
        self.temperature = nn.Parameter(torch.ones(()))

    def forward(self, outputs, targets):
        return nn.functional.cross_entropy(outputs * self.temperature, targets)


def test_a_checkpoint_gives_the_loss_its_weights_too():
    fit(
        callbacks=[saver := ModelCheckpoint("saved")],
        loss=(trained := Tempered()),
        trainer={"enable_checkpointing": True},
    )
    FederatedModule(small_network(), fresh := Tempered(), initial_weights=saver.best_model_path)
    assert fresh.temperature.item() == trained.temperature.item() != 1


@pytest.mark.parametrize("kept", ["0.weight", "1.weight", "model.1.weight"])
def test_a_tied_weight_need_be_stored_under_one_name_only(kept):
    tied = nn.Sequential(nn.Embedding(5, 2), nn.Linear(2, 5, bias=False))
    tied[1].weight = tied[0].weight
    pytest.importorskip("safetensors.torch").save_file({kept: torch.full((5, 2), 7.0)}, "start.safetensors")
    FederatedModule(tied, initial_weights="start.safetensors")
    assert tied[0].weight is tied[1].weight
    assert (tied[0].weight == 7).all()
