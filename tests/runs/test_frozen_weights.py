"""A run's checkpoints leave large frozen weights to one file beside them."""

import io
import shutil
from pathlib import Path

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from torch import nn

from tests.helpers import TINY, assert_identical, blobs, fit, quiet_trainer, read_weights
from wfl_lightning import FederatedData, FederatedModule, InputError, WflWarning
from wfl_lightning.runs import checkpoint
from wfl_lightning.runs.checkpoint import AtomicCheckpointIO
from wfl_lightning.runs.folder import RunFolder

FROZEN = ["network.0.weight", "network.0.bias", "network.2.weight", "network.2.bias"]
SHARED = Path("run/checkpoints")
pytestmark = pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")


@pytest.fixture
def any_size_is_large(monkeypatch):
    monkeypatch.setattr(checkpoint, "_LEAST_FROZEN_BYTES", 1)


def network(seed=0):
    torch.manual_seed(seed)
    layers = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 3))
    layers[:3].requires_grad_(False)
    return layers


def run(rounds=3, seed=0, callbacks=(), folder="run", **options):
    """Save each round twice: among the run's own checkpoints, and elsewhere."""
    places = {Path(folder, "checkpoints"): None, Path(f"{folder}_elsewhere"): "round"}
    savers = [ModelCheckpoint(place, "{step}", monitor, save_top_k=-1) for place, monitor in places.items()]
    trainer = {"enable_checkpointing": True, "plugins": [AtomicCheckpointIO(RunFolder(Path(folder)))]}
    return fit(network(seed), [*callbacks, *savers], rounds, trainer=trainer, engine="torch", **options)[0]


def left_out(path):
    return [name for name, value in torch.load(path)["state_dict"].items() if not torch.is_tensor(value)]


def loaded(path):
    return FederatedModule.load_from_checkpoint(path, network=network(seed=9)).state_dict()


def whole(step):
    return torch.load(f"run_elsewhere/step={step}.ckpt")["state_dict"]


def test_the_checkpoints_of_an_ordinary_run_are_whole():
    run(1)
    assert [path.name for path in SHARED.iterdir()] == ["step=1.ckpt"]
    assert left_out(SHARED / "step=1.ckpt") == []


def test_frozen_weights_are_large_from_64_mebibytes_and_half_of_all():
    def is_large(frozen, trained):
        model = nn.ParameterList(torch.empty(count, device="meta") for count in (frozen, trained))
        model[0].requires_grad_(False)
        return checkpoint.large_frozen_part(model, model.state_dict()) == ["0"]

    assert [is_large(2**24, 1), is_large(2**24 - 1, 1), is_large(2**24, 2**24 + 1)] == [True, False, False]


@pytest.mark.usefixtures("any_size_is_large")
def test_every_way_of_loading_finds_them_in_a_folder_that_has_moved():
    trained = run().state_dict()
    assert (left_out(SHARED / "step=2.ckpt"), left_out("run_elsewhere/step=2.ckpt")) == (FROZEN, [])
    Path("run").rename("moved")
    Path("link.ckpt").symlink_to(path := Path("moved/checkpoints/step=2.ckpt"))
    for given in (path, str(path), "link.ckpt"):
        assert_identical(loaded(given), whole(2))
    assert_identical(FederatedModule(network(seed=9), initial_weights=path).state_dict(), whole(2))
    module = FederatedModule(network(seed=9))
    quiet_trainer(1).test(module, FederatedData(blobs(), blobs(9), devices=4), ckpt_path=path, verbose=False)
    assert_identical(module.state_dict(), whole(2))
    assert_identical(fit(network(seed=9), engine="torch", ckpt_path=path)[0].state_dict(), trained)
    with pytest.raises(RuntimeError, match="but received <class 'str'>"):  # a plain reader gets no random weights
        module.load_state_dict(torch.load(path)["state_dict"], strict=False)
    with pytest.raises(TypeError, match="cannot be called on an instance"):
        module.load_from_checkpoint(path)


class Meddle(Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.global_step == 1:
            module.network[0].bias.data[0] += 1  # which torch's version counter does not show
        if trainer.global_step == 2:
            module.network[2].weight.requires_grad_()


@pytest.mark.usefixtures("any_size_is_large")
@pytest.mark.parametrize("more", [[], [EMAWeightAveraging(decay=0.5)]], ids=["plain", "averaged"])
def test_a_weight_that_is_changed_or_unfrozen_goes_into_the_checkpoint(more):
    run(callbacks=[Meddle(), *more])
    assert "network.0.bias" not in left_out(SHARED / "step=2.ckpt")
    assert "network.0.weight" in left_out(SHARED / "step=2.ckpt")
    for step in (1, 2, 3):
        assert_identical(loaded(SHARED / f"step={step}.ckpt"), whole(step))


@pytest.mark.usefixtures("any_size_is_large")
def test_a_missing_foreign_or_damaged_file_is_named():
    weight = run(1)[0].weight.numpy().tobytes()
    run(1, seed=1, folder="other")
    file, path = SHARED / "frozen.pt", SHARED / "step=1.ckpt"
    own = file.read_bytes()
    with pytest.raises(InputError, match="Load it by its path"):
        loaded(io.BytesIO(path.read_bytes()))
    for content, cause in (
        (Path("other/checkpoints/frozen.pt").read_bytes(), "is damaged or of another run"),
        (own.replace(weight, b"\1" + weight[1:]), "is damaged or of another run"),
        (own[:200], "cannot be read"),
        (None, "is missing"),
    ):
        file.write_bytes(content) if content else file.unlink()
        with pytest.raises(InputError, match=rf"frozen\.pt {cause}"):
            loaded(path)
        with pytest.raises(InputError, match=rf"frozen\.pt {cause}"):
            fit(network(), engine="torch", initial_weights=path)


@pytest.mark.usefixtures("any_size_is_large")
def test_a_file_that_is_already_there_is_neither_replaced_nor_trusted():
    run(1, seed=1)
    first = loaded(SHARED / "step=1.ckpt")
    run(2)
    assert_identical(loaded(SHARED / "step=1.ckpt"), first)
    assert_identical(loaded(SHARED / "step=2.ckpt"), whole(2))
    (SHARED / "frozen.pt").write_bytes(b"cut short")
    with pytest.warns(WflWarning, match="will hold all their weights"):
        run(3)
    assert left_out(SHARED / "step=3.ckpt") == []


@pytest.mark.usefixtures("any_size_is_large")
def test_wfl_fit_writes_them_once_and_resumes_elsewhere(wfl):
    words = ["fit", *TINY, "--model.network=tests.runs.frozen_network.PartlyFrozen", "--model.engine=torch"]
    assert wfl(*words, "--run_dir=whole", "--rounds=2").status == 0
    assert wfl(*words, "--run_dir=run", "--rounds=1").status == 0
    written = (SHARED / "frozen.pt").stat().st_mtime_ns
    shutil.copytree("run", "copy")
    assert wfl("fit", "--run_dir=copy", "--resume", "--rounds=2").status == 0
    assert Path("copy/checkpoints/frozen.pt").stat().st_mtime_ns == written
    copied, unbroken = read_weights("copy"), read_weights("whole")
    assert copied["network.base.weight"] == unbroken["network.base.weight"]
    assert_identical(copied["network.head.weight"], unbroken["network.head.weight"])
    (SHARED / "frozen.pt").unlink()
    result = wfl("fit", "--run_dir=run", "--resume", "--rounds=2")
    assert (result.status, "frozen.pt is missing" in result.err, "Traceback" in result.err) == (2, True, False)
