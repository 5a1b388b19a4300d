"""Training many devices in one call gives the bits of the local loop, and the C++'s losses those of PyTorch's."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from tests.engines.native.test_choice import SHAPE, network
from wfl_lightning import LocalSGD
from wfl_lightning.data.batches import Shard
from wfl_lightning.data.images import Images, RawImages
from wfl_lightning.engines.native import at_once
from wfl_lightning.engines.native.build import build_for
from wfl_lightning.engines.native.engine import NativeEngine
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.task import JointJob, Task, TrainingJob
from wfl_lightning.state.vectors import ModelState

pytestmark = pytest.mark.skipif(
    not torch.backends.cpu.get_cpu_capability().startswith("AVX"), reason="torch may round otherwise"
)

RNG = np.random.default_rng(0)
INPUTS = torch.from_numpy(RNG.standard_normal((90, 6), np.float32))
CLASSES, REALS, FLAGS = torch.arange(90) % 3, INPUTS[:, :3] * 2, INPUTS[:, :1] > 0
PIXELS = RNG.integers(256, size=(90, 1, 2, 3), dtype=np.uint8)
PARTS = np.split(RNG.permutation(90), [9, 10, 45, 70])
DEVICES, STEPS, RATE = np.array([4, 0, 1, 3, 2]), np.array([3, 1, 2, 0, 5]), 0.07
LOCAL = LocalSGD(3, 37)


def perceptron(outputs=3, *last):
    torch.manual_seed(0)
    return nn.Sequential(nn.Flatten(), nn.Linear(6, 11), nn.ReLU(), nn.Linear(11, outputs), *last)


def shards_of(dataset):
    return [Shard(dataset, part) for part in PARTS]


def engine_for(model, loss, shards, local=LOCAL, loss_in_torch=False):
    task = Task(model, loss, local, 5, shards)
    build = build_for(task)
    return NativeEngine(BorrowedModel(task), build._replace(loss=None) if loss_in_torch else build)


def received_by_all(engine):
    weights, statistics = engine.model.flat.read()
    return weights + 0.1 * torch.randn(5, len(weights), generator=torch.Generator().manual_seed(0)), statistics


def train_at_once(engine, received, start, threads=1):
    models, statistics = torch.empty_like(received), start.repeat(5, 1)
    losses = engine.at_once.train(JointJob(2, DEVICES, STEPS, RATE, None, received, models, statistics), threads)
    return losses, models, statistics


def assert_equals_the_loop(engine, looping=None, threads=1):
    received, start = received_by_all(engine)
    losses, models, statistics = train_at_once(engine, received, start, threads)
    assert np.isnan(losses).tolist() == (STEPS == 0).tolist()
    looping = looping or engine
    with looping.model.borrowed():
        for row in np.flatnonzero(STEPS):
            [alone] = looping.train([TrainingJob(2, DEVICES[row], STEPS[row], RATE, ModelState(received[row], start))])
            assert torch.equal(models[row], alone.state.weights)
            assert torch.equal(statistics[row], alone.state.statistics)
            assert losses[row] == pytest.approx(alone.loss, rel=0 if looping is engine else 1e-6, abs=0)


@pytest.mark.parametrize(
    "local",
    [
        LOCAL,
        LocalSGD(3, 4, weight_decay=0.3),
        LocalSGD(3, 4, momentum=0.9, weight_decay=0.1, proximal=0.7),
        LocalSGD(batch_size=8, epochs=2),
        LocalSGD(full_batch=True),
    ],
)
def test_every_kind_of_batch_and_step(local):
    shards = shards_of(TensorDataset(INPUTS, CLASSES))
    assert_equals_the_loop(engine_for(perceptron(), functional.cross_entropy, shards, local))


@pytest.mark.parametrize(
    "shards",
    [
        shards_of(TensorDataset(INPUTS.double(), CLASSES.int())),
        shards_of(TensorDataset(INPUTS.T.contiguous().T, CLASSES)),
        shards_of(Images(RawImages(PIXELS, CLASSES.numpy()), torch.tensor([90.0, 99, 120]), torch.full((3,), 70.0))),
        [Shard.whole(TensorDataset(INPUTS[part], CLASSES[part])) for part in PARTS],
    ],
    ids=["other types", "strided", "images", "a set for each device"],
)
@pytest.mark.parametrize("threads", [1, 3])
def test_every_kind_of_data_in_memory_on_any_threads(monkeypatch, shards, threads):
    monkeypatch.setattr(at_once, "_WORK_OF_A_CALL", 20_000)
    assert_equals_the_loop(engine_for(perceptron(), functional.cross_entropy, shards), threads=threads)


def test_a_convolution_with_statistics():
    shards = shards_of(TensorDataset(torch.from_numpy(RNG.standard_normal((90, *SHAPE), np.float32)), CLASSES))
    assert_equals_the_loop(engine_for(network(), functional.cross_entropy, shards))


@pytest.mark.parametrize(
    ("loss", "targets"),
    [
        (nn.MSELoss(), REALS),
        (nn.L1Loss(), REALS),
        (nn.SmoothL1Loss(), REALS),
        (nn.HuberLoss(delta=0.7), REALS),
        (lambda outputs, targets: 0.5 * ((targets - outputs) ** 2).mean(), REALS),
        (lambda outputs, targets: functional.mse_loss(outputs[:, 0], targets.view(-1)) / 2, REALS[:, :1].clone()),
        (nn.BCEWithLogitsLoss(), REALS.sigmoid()),
        (lambda outputs, flags: functional.binary_cross_entropy_with_logits(outputs, flags.float()), FLAGS),
        (nn.BCELoss(), FLAGS.float()),
    ],
)
def test_the_regression_and_binary_losses_leave_the_weights_that_pytorchs_do(loss, targets):
    model = perceptron(targets.shape[1], *[nn.Sigmoid()] * isinstance(loss, nn.BCELoss))
    shards = shards_of(TensorDataset(INPUTS, targets))
    assert_equals_the_loop(engine_for(model, loss, shards), engine_for(model, loss, shards, loss_in_torch=True))


@pytest.mark.parametrize(
    "loss",
    [
        nn.MSELoss(reduction="sum"),
        nn.BCEWithLogitsLoss(pos_weight=torch.full((3,), 2.0)),
        lambda outputs, targets: 0.3 * functional.mse_loss(outputs, targets),
        lambda outputs, targets: functional.mse_loss(outputs, targets) + 1,
        lambda outputs, targets: functional.mse_loss(outputs, targets.flip(0)),
        lambda outputs, targets: functional.mse_loss(outputs[:, :2], targets[:, :2]),
        lambda outputs, targets: functional.mse_loss(outputs, targets.mul_(2)),
        lambda outputs, targets: functional.binary_cross_entropy_with_logits(targets, outputs),
        lambda outputs, targets: ((outputs - targets) ** 4).mean(),
        lambda outputs, targets: torch.sub(outputs, targets, alpha=2).abs().mean(),
        lambda outputs, targets: (outputs[:, None] - targets).square().mean(),
    ],
)
def test_losses_that_only_look_alike_stay_with_pytorch(loss):
    assert not engine_for(perceptron(), loss, shards_of(TensorDataset(INPUTS, REALS))).trains_at_once


def test_a_device_that_is_not_finite_is_left_to_the_loop_and_the_others_are_trained():
    targets = REALS.index_fill(0, torch.from_numpy(PARTS[2]), math.nan)
    engine = engine_for(perceptron(), nn.MSELoss(), shards_of(TensorDataset(INPUTS, targets)))
    received, start = received_by_all(engine)
    received[1, 66] = -math.inf  # a bias, which the ReLU hides
    assert np.isfinite(train_at_once(engine, received, start)[0]).tolist() == [True, False, True, False, False]


def test_data_that_are_changed_between_rounds_are_followed():
    dataset = TensorDataset(INPUTS.clone(), CLASSES)
    engine = engine_for(perceptron(), functional.cross_entropy, shards_of(dataset))
    assert_equals_the_loop(engine)
    dataset.tensors = dataset.tensors[0].neg_(), CLASSES.flip(0)
    assert_equals_the_loop(engine)
