"""The networks that size themselves."""

from pathlib import Path

import pytest
import torch
import torchvision
from lightning.pytorch.callbacks import ModelCheckpoint, WeightAveraging
from torch import nn
from torch.utils.data import TensorDataset

from tests.helpers import TINY, assert_identical, fit, read_summary, read_weights
from wfl_lightning import FederatedData, FederatedModule, InputError
from wfl_lightning.learning import LeNet5, McMahan2NN, McMahanCNN, ResNet8, ResNet18, ResNet20
from wfl_lightning.learning.sizing import size_from_data

MNIST, CIFAR = (1, 28, 28), (3, 32, 32)


def count(network):
    return sum(value.numel() for value in network.parameters())


def test_the_sizes_are_those_of_the_literature():
    assert count(McMahan2NN(MNIST, 10)) == 199_210  # McMahan et al. (2017), section 3
    assert count(McMahanCNN(MNIST, 10)) == 1_663_370
    # LeCun et al. (1998) count 156, 48,120 and 10,164 in C1, C5 and F6. Their C3 is sparse, and their output fixed.
    lenet = LeNet5(MNIST, 10, padding=2)
    assert [count(layer) for layer in (lenet.conv1, lenet.fc1, lenet.fc2)] == [156, 48_120, 10_164]
    for norm in ("batch", "group"):
        resnet = ResNet20(CIFAR, 10, norm)
        assert round(count(resnet) / 1e6, 2) == 0.27  # He et al. (2016), table 6
    for network, depth in ((resnet, 20), (ResNet8(CIFAR, 10), 8)):
        weights = [name for name, value in network.named_parameters() if value.ndim > 1]
        assert len([name for name in weights if "shortcut" not in name]) == depth


def test_resnet18_is_torchvisions_with_a_small_stem():
    theirs, ours = torchvision.models.resnet18(num_classes=10), ResNet18(CIFAR, 10)
    theirs.conv1, theirs.maxpool = nn.Conv2d(3, 64, 3, padding=1, bias=False), nn.Identity()
    theirs.load_state_dict(dict(zip(theirs.state_dict(), ours.state_dict().values(), strict=True)))
    images = torch.randn(2, 3, 16, 16)
    torch.testing.assert_close(ours(images), theirs(images))


@pytest.mark.parametrize("kind", [McMahan2NN, McMahanCNN, LeNet5, ResNet8])
@pytest.mark.parametrize("shape", [(2, 16, 16), (1, 23, 18)])
def test_data_or_stored_weights_give_the_sizes(kind, shape):
    size_from_data(first := kind(), shape, 7, seed=0)
    images = torch.randn(3, *shape)
    assert first(images).shape == (3, 7)
    wrapped = nn.Sequential(kind())
    wrapped.load_state_dict(nn.Sequential(first).state_dict())
    assert_identical(wrapped(images), first(images))


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda: LeNet5()(torch.zeros(1, *MNIST)), "no layers yet"),
        (lambda: LeNet5((1, 15, 28), 10), "at least 16×16"),
        (lambda: ResNet8((784,), 10), r"an input has shape \(784,\)"),
        (lambda: ResNet8(norm="group", groups=3), "must divide 16"),
        (lambda: ResNet8(groups=4), "no effect unless"),
        (lambda: size_from_data(McMahan2NN(), (4,), None, 0), "number of outputs"),
        (lambda: size_from_data(McMahan2NN().append(nn.ReLU()), (4,), 2, 0), "To change the layers"),
    ],
)
def test_what_cannot_be_built_is_named(act, cause):
    with pytest.raises(InputError, match=cause):
        act()


def pictures():
    images = torch.randn(24, 2, 6, 6, generator=torch.Generator().manual_seed(0))
    dataset = TensorDataset(images, torch.arange(24) % 4)
    return FederatedData(dataset, TensorDataset(-images, dataset.tensors[1]), devices=2)


def trained(network, callbacks=(), rounds=2, **options):
    return fit(network, callbacks, rounds, pictures(), engine="torch", **options)[0]


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_fit_sizes_the_network_by_its_seed_alone_and_every_way_back_works():
    saver = ModelCheckpoint("saved")
    cut = trained(ResNet8(), [saver], rounds=1, seed=1, trainer={"enable_checkpointing": True})
    assert (cut.conv1.in_channels, cut.head.out_features) == (2, 4)
    path = saver.best_model_path
    assert_identical(
        FederatedModule.load_from_checkpoint(path, network=ResNet8()).network.state_dict(), cut.state_dict()
    )
    assert_identical(FederatedModule(ResNet8(), initial_weights=path).network.state_dict(), cut.state_dict())
    torch.manual_seed(99)
    whole = trained(ResNet8(), seed=1)
    assert_identical(trained(ResNet8(), seed=1, ckpt_path=path).state_dict(), whole.state_dict())
    assert not torch.allclose(trained(ResNet8(), seed=2).conv1.weight, whole.conv1.weight, atol=0.05)


def test_callbacks_find_the_layers_and_what_is_told_comes_first():
    assert trained(McMahan2NN(classes=9), [WeightAveraging()]).head.out_features == 9


def test_the_weights_of_another_network_leave_it_unsized():
    torch.save(LeNet5(MNIST, 10).state_dict(), "other.pt")
    with pytest.raises(InputError, match="does not fit the network"):
        FederatedModule(network := McMahanCNN(), initial_weights="other.pt")(torch.zeros(1, *MNIST))
    assert count(network) == 0


def test_a_network_by_name_runs_and_resumes(wfl):
    words = ["fit", *TINY, "--model.network=mcmahan2nn", "--model.engine=torch", "--power=FullPower"]
    assert wfl(*words, "--rounds=2", "--run_dir=whole").status == 0
    assert wfl(*words, "--rounds=1", "--run_dir=cut").status == 0
    assert wfl("fit", "--run_dir=cut", "--resume", "--rounds=2").status == 0
    assert read_summary("cut")["parameters"] == 199_210
    assert "wfl_lightning.learning.McMahan2NN" in Path("cut/config.yaml").read_text()
    assert_identical(read_weights("cut"), read_weights("whole"))
