"""The native engine as a fit uses it."""

import math

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from tests.engines.native.reference import Call
from tests.engines.native.test_choice import SHAPE, network, task_for
from tests.helpers import assert_identical, fit
from wfl_lightning import FederatedData, LocalSGD
from wfl_lightning.callbacks import LocalHook, RoundCallback
from wfl_lightning.engines.native import at_once
from wfl_lightning.engines.native.engine import NativeEngine
from wfl_lightning.engines.select import choose_engine
from wfl_lightning.state.vectors import FlatView

IMAGES = torch.randn(60, *SHAPE, generator=torch.Generator().manual_seed(0))
LABELS = torch.arange(60) % 3
RICH = LocalSGD(3, 7, 0.05, momentum=0.9, weight_decay=0.1, proximal=0.5)


def seeded_network(**replaced):
    torch.manual_seed(0)
    return network(**replaced)


def with_dropout():
    return seeded_network(flatten=nn.Sequential(nn.Dropout2d(0.2), nn.Dropout(0.3), nn.Flatten()))


def fit_images(make, local=RICH, **options):
    data = FederatedData(TensorDataset(IMAGES, LABELS), TensorDataset(-IMAGES[:21], LABELS[:21]), devices=3)
    trained, keep = fit(make(), data=data, local=local, **options)
    return dict(trained.state_dict()), keep


@pytest.fixture
def same_as_torch(monkeypatch):
    """Returns a function that compares a fit on both engines, and gives the steps that the C++ left to PyTorch."""
    steps = []
    monkeypatch.setattr(NativeEngine, "_count_step_on_torch", lambda engine, loss: steps.append(loss))

    def compare(make, **options):
        theirs, their_rounds = fit_images(make, engine="torch", **options)
        ours, our_rounds = fit_images(make, engine="native", **options)
        torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-5)
        for name in ("train/loss", "test/loss", "test/accuracy"):
            np.testing.assert_allclose(our_rounds.metric(name), their_rounds.metric(name), rtol=1e-5)
        return len(steps)

    return compare


def test_a_fit_with_dropout_momentum_weight_decay_and_fedprox_equals_torchs(same_as_torch):
    assert same_as_torch(with_dropout) == 0


@pytest.mark.parametrize("workers", [1, 2])
def test_a_fit_in_one_call_equals_the_local_loops(monkeypatch, workers):
    monkeypatch.setattr(at_once, "_WORK_OF_A_CALL", 1000)
    with monkeypatch.context() as patch:
        patch.setattr(NativeEngine, "_begin", None)
        in_one_call, rounds = fit_images(seeded_network, engine="native", workers=workers)
    monkeypatch.setattr(at_once, "_MOST_WORK_OF_A_DEVICE", 0)
    looped, looped_rounds = fit_images(seeded_network, engine="native")
    assert_identical(in_one_call, looped)
    assert list(rounds.metric("train/loss")) == list(looped_rounds.metric("train/loss"))


def test_the_number_of_workers_does_not_matter():
    assert_identical(*(fit_images(with_dropout, engine="native", workers=count)[0] for count in (1, 2)))


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_fit_with_dropout_resumes_bit_for_bit():
    saving = {"callbacks": [ModelCheckpoint(".", "saved")], "trainer": {"enable_checkpointing": True}}
    fit_images(with_dropout, engine="native", rounds=1, **saving)
    resumed, rounds = fit_images(with_dropout, engine="native", ckpt_path="saved.ckpt")
    assert len(rounds.records) == 2
    assert_identical(resumed, fit_images(with_dropout, engine="native")[0])


def test_hooks_see_and_change_each_step(same_as_torch):
    class Jitter(LocalHook):
        def on_batch(self, inputs, targets):
            return inputs.add_(0.1 * torch.randn(inputs.shape)), targets

        def on_gradient(self, step):
            step.gradient.add_(step.weights.flip(0), alpha=0.1 * step.number)

    class Jittering(RoundCallback):
        def local_hook(self, record, device):
            return Jitter()

    assert same_as_torch(with_dropout, callbacks=[Jittering()]) == 0


def test_a_dead_channel_with_no_bias_stays_native(same_as_torch):
    def make():
        made = seeded_network(norm=nn.Identity())
        nn.init.zeros_(made[0].weight[0])
        nn.init.zeros_(made[0].bias)
        return made

    assert same_as_torch(make, local=LocalSGD(3, 7, 0.05)) == 0


def test_frozen_statistics_a_frozen_layer_and_any_loss(same_as_torch):
    def partly_frozen():
        made = seeded_network()
        made[1].eval()
        made[5].weight.requires_grad_(False)
        return made

    loss = nn.CrossEntropyLoss(torch.tensor([1.0, 2, 3]), ignore_index=1, reduction="sum", label_smoothing=0.1)
    assert same_as_torch(partly_frozen, loss=loss, local=LocalSGD(3, 7, 0.01)) == 0


def test_torch_takes_the_batches_of_a_size_that_the_network_treats_otherwise(same_as_torch):
    def make():
        return seeded_network(relu=Call(lambda x: functional.dropout(x.relu(), 0.5 if len(x) == 6 else 0)))

    # Each device has batches of 7, 7 and 6.
    assert same_as_torch(make, local=LocalSGD(batch_size=7, learning_rate=0.05, epochs=1)) == 3 * 3


@pytest.mark.parametrize(("owner", "name"), [(nn.ReLU, "forward"), (torch, "relu")])
def test_a_layer_that_is_patched_in_mid_fit_is_followed(same_as_torch, monkeypatch, owner, name):
    stock = getattr(owner, name)

    class Patch(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            monkeypatch.setattr(owner, name, stock if trainer.current_epoch != 1 else lambda *given: given[-1].tanh())

    assert same_as_torch(seeded_network, callbacks=[Patch()]) == 3 * 3 + 1  # round 2, with its replay


def test_a_loss_that_changes_with_the_round_is_followed(same_as_torch):
    trainers = []

    class Note(lightning.Callback):
        def setup(self, trainer, module, stage):
            trainers[:] = [trainer]

    def loss(outputs, targets):
        value = functional.cross_entropy(outputs, targets)
        return value if trainers[0].current_epoch < 2 else 3 * value

    assert same_as_torch(seeded_network, loss=loss, callbacks=[Note()]) == 0


class Scaled(nn.Module):
    """Its outputs depend on four kinds of value that no flat vector holds."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.frozen, self.head = nn.Linear(72, 8).requires_grad_(False), nn.Linear(8, 3)
        self.register_buffer("mask", torch.ones(8, dtype=torch.bool))
        self.array, self.shift = np.ones(1), torch.zeros(8)

    def forward(self, images):
        hidden = self.frozen(images.flatten(1)).relu() * self.mask * float(self.array[0] + 1)
        return self.head(hidden + self.shift)


@pytest.mark.parametrize(
    "change",
    [
        lambda net: net.frozen.weight.data.mul_(-0.5),
        lambda net: net.mask.copy_(net.mask.roll(1) & (torch.arange(8) > 0)),
        lambda net: net.array.__imul__(2),
        lambda net: net.shift.add_(0.5),  # a sum with zeros is not even in the graph
    ],
    ids=["frozen layer", "mask", "array", "zeros"],
)
def test_a_constant_that_is_changed_in_place_is_followed(same_as_torch, change):
    class Change(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            change(module.network)

    same_as_torch(Scaled, callbacks=[Change()], workers=1)


def test_a_devices_own_values_are_used_until_the_next_load():
    task, batch = task_for(Scaled()), (IMAGES[:7], LABELS[:7])
    engines = [choose_engine(task, name).create(task) for name in ("native", "torch")]
    found = []
    for engine in engines:
        with engine.model.borrowed():
            for own in ({"frozen.bias": torch.ones(8)}, {}):
                for training, step in ((False, engine.predict), (True, engine.gradient)):
                    engine.load(engine.model.flat.read(), training, own)
                    found.append(step(batch))
    torch.testing.assert_close(found[:4], found[4:])
    assert not torch.allclose(found[0], found[2])


@pytest.mark.parametrize(
    "batch",
    [
        (IMAGES[:4].index_fill(0, torch.tensor(1), math.nan), LABELS[:4]),
        (IMAGES[:4].index_fill(3, torch.tensor(0), -math.inf), LABELS[:4]),
        (IMAGES[:4] * 1e25, LABELS[:4]),
        (nn.functional.pad(IMAGES[:4], (0, 1)), LABELS[:4]),
    ],
    ids=["nan", "infinity", "overflow", "other size"],
)
def test_a_batch_that_the_kernel_declines_gets_torchs_own_answer(batch):
    plain, loss = seeded_network(), nn.CrossEntropyLoss()
    engine, state = choose_engine(task_for(plain), "native").create(task_for(network(), loss)), FlatView(plain).read()
    assert isinstance(engine, NativeEngine)
    with engine.model.borrowed():
        engine.load(state, training=False)
        ours = [engine.predict(batch), *engine.gradient(batch), engine.statistics]
    logits = plain.eval()(batch[0])
    value = loss(plain.train()(batch[0]), batch[1])
    gradient = torch.cat([part.flatten() for part in torch.autograd.grad(value, plain.parameters())])
    theirs = [logits, value.item(), gradient, torch.cat([plain[1].running_mean, plain[1].running_var])]
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("targets", [LABELS[:8:2], torch.tensor([0, -100, 1, 2]), torch.full((4, 3), 1 / 3)])
def test_strided_batches_ignored_targets_and_soft_ones_stay_native(targets):
    plain, task = seeded_network(), task_for(network(), nn.CrossEntropyLoss())
    engine = choose_engine(task, "native").create(task)
    with engine.model.borrowed():
        engine.load(FlatView(plain).read(), training=True)
        ours = engine.native_gradient((IMAGES[:8:2], targets))
    loss = functional.cross_entropy(plain(IMAGES[:8:2]), targets)
    gradient = torch.cat([part.flatten() for part in torch.autograd.grad(loss, plain.parameters())])
    torch.testing.assert_close(ours, (loss.item(), gradient), rtol=1e-4, atol=1e-6)
