import dataclasses
import gc
import itertools
import random
import re
import time
import weakref
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset
from torchvision.ops import FrozenBatchNorm2d

from tests.engines.native.reference import Call, with_head
from wfl_lightning import LocalSGD
from wfl_lightning.data.batches import Shard
from wfl_lightning.engines.native import build
from wfl_lightning.engines.native.codegen import write_source
from wfl_lightning.engines.native.graph import Declined
from wfl_lightning.engines.native.runtime import Compiled
from wfl_lightning.engines.select import choose_engine
from wfl_lightning.learning import MLP, LeNet5, McMahan2NN, McMahanCNN, ResNet8
from wfl_lightning.learning.conv_block import ConvBlock
from wfl_lightning.learning.losses import cross_entropy
from wfl_lightning.learning.task import Task
from wfl_lightning.support.compiler import say_once
from wfl_lightning.support.errors import InputError

SHAPE = (2, 6, 6)


def network(**replaced):
    layers = {
        "conv": nn.Conv2d(2, 4, 3, padding=1),
        "norm": nn.BatchNorm2d(4),
        "relu": nn.ReLU(),
        "pool": nn.MaxPool2d(2),
        "flatten": nn.Flatten(),
        "linear": nn.Linear(36, 3),
    }
    return nn.Sequential(*(layers | replaced).values())


def task_for(network, loss=cross_entropy, **options):
    data = TensorDataset(torch.ones(4, *SHAPE), torch.arange(4) % 3)
    return Task(network, loss, LocalSGD(batch_size=7), 0, [Shard.whole(data)], **options)


def assert_declined(task, reason, **options):
    assert re.search(reason, choose_engine(task, "auto", **options).declined)
    with pytest.raises(InputError, match=f"native engine cannot run this fit: .*{reason}"):
        choose_engine(task, "native", **options)


class Standardised(nn.Conv2d):
    def _conv_forward(self, images, weight, bias):
        return super()._conv_forward(images, weight / weight.std(), bias)


class DoubledFrozenNorm(FrozenBatchNorm2d):
    def forward(self, maps):
        return 2 * super().forward(maps)


class Reversed(torch.autograd.Function):
    forward = staticmethod(torch.enable_grad()(lambda context, values: values.clone()))
    backward = staticmethod(lambda context, slopes: -slopes)


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.calls = 0

    def forward(self, values):
        self.calls += 1
        return values.relu() if self.calls < 50 else values


def with_hook(values):
    if values.requires_grad:
        values.register_hook(lambda slopes: slopes.clamp(-9, 9))
    return values


def clipped_unseen(values):
    values.data.clamp_(-99, 99)
    return values


def recording(notes):
    return Call(lambda x: notes.append(1) or x)


def traced(task, **options):
    """Its build, without the library, since compiling would take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "library_for", lambda source, headers: None)
        return build.build_for(task, **options)


def stages(task):
    made = traced(task)
    return write_source([made.training.graph, made.evaluation.graph])[0], made.training.plan.tolist(), made.loss


def test_other_spellings_give_the_same_code():
    def unusual(x, conv, norm, linear):
        x = torch.relu_(norm(functional.conv2d(x, conv.weight, conv.bias, padding="same")))
        if x.dim() == 4:
            x = functional.adaptive_max_pool2d(x.contiguous(), 3)
        x = functional.dropout(x.reshape(len(x), 4, -1).view(-1, x[0].numel()), 0.5, training=False)
        return torch.addmm(linear.bias, x.float(), linear.weight.T)

    def spelt_out(outputs, targets):
        return functional.nll_loss(outputs.log_softmax(-1), targets)

    plain = network()
    block = ConvBlock(2, 4, kernel=3, pool=2)
    for task in (
        task_for(nn.Sequential(nn.Sequential(block, nn.Identity()), nn.Flatten(), nn.Dropout(0), nn.Linear(36, 3))),
        task_for(network(relu=nn.MaxPool2d(2), pool=nn.ReLU(inplace=True)), nn.CrossEntropyLoss()),
        task_for(Call(unusual, plain[0], plain[1], plain[5]), spelt_out, channels_last=True),
        task_for(network(relu=Call(lambda x: torch.where(x > 0, x, torch.zeros_like(x))))),
        task_for(network(relu=Call(lambda x: x.mul_(x > 0)))),
        task_for(network().eval()),
    ):
        assert stages(task) == stages(task_for(plain))
    assert block.fused


def test_settings_and_the_widths_of_dense_layers_compile_nothing_new():
    changed = network(norm=nn.BatchNorm2d(4, eps=0.1, momentum=0.7).eval(), linear=nn.Linear(36, 5, bias=False))
    changed[5].requires_grad_(False)
    assert stages(task_for(changed))[0] == stages(task_for(network()))[0]
    assert stages(task_for(MLP((72, 5, 3))))[0] == stages(task_for(MLP((72, 9, 20, 4))))[0]


NAMED = {
    "McMahan2NN": lambda: McMahan2NN((1, 28, 28), 3),
    "McMahanCNN": lambda: McMahanCNN((1, 28, 28), 3),
    "LeNet5": lambda: LeNet5((1, 28, 28), 3),
    "ResNet8 with BatchNorm": lambda: ResNet8((1, 28, 28), 3, norm="batch"),
    "ResNet8 with GroupNorm": lambda: ResNet8((1, 28, 28), 3, norm="group"),
}


@pytest.mark.parametrize("make", NAMED.values(), ids=NAMED)
def test_the_named_networks_can_be_traced(make):
    data = TensorDataset(torch.ones(2, 1, 28, 28), torch.arange(2))
    task = Task(make(), cross_entropy, LocalSGD(batch_size=2), 0, [Shard.whole(data)])
    assert traced(task).loss.kind == "cross_entropy"


def test_the_garbage_collector_may_read_the_clock_during_a_trace():
    task, thresholds = task_for(MLP((72, 3))), gc.get_threshold()
    gc.callbacks.append(lambda phase, details: time.perf_counter())
    gc.set_threshold(1, 10**6, 10**6)
    try:
        assert traced(task).loss is not None
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.pop()
    assert gc.isenabled()


def test_auto_takes_a_network_and_leaves_it_as_it_was():
    task = task_for(network(flatten=nn.Sequential(nn.Dropout2d(), nn.Dropout(), nn.Flatten())))
    task.network.initial = [value.clone() for value in task.network.parameters()]  # these cannot be deep-copied
    before, generator = (
        {name: value.clone() for name, value in task.network.state_dict().items()},
        torch.get_rng_state(),
    )
    assert choose_engine(task, "auto").build.libraries.own.is_file()
    assert choose_engine(task, "torch").build is None
    torch.testing.assert_close(dict(task.network.state_dict()), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), generator)


@pytest.mark.parametrize(
    ("replaced", "reason"),
    [
        ({"relu": Call(torch.sin)}, r"calls sin, which the native engine does not have, in layer '2' \(Call\)"),
        ({"relu": Call(lambda x: x if x.max() < 99 else -x)}, "max does not leave one row"),
        ({"relu": Call(lambda x: x if x.detach().numpy().max() < 99 else -x)}, "numpy"),
        ({"relu": Call(lambda x: x if x.tolist() else -x)}, "tolist"),
        ({"relu": Call(lambda x: x if random.random() < 0.999 else -x)}, "random numbers from Python"),
        ({"relu": Call(lambda x, rng=np.random.default_rng(0): x * (rng.random() < 2))}, "random numbers from Python"),  # noqa: B008
        ({"relu": Call(lambda x: x * (np.random.rand() < 2))}, "from Python or NumPy, in layer '2'"),  # noqa: NPY002
        ({"relu": Call(lambda x: x * (np.random.default_rng().random() < 2))}, "from Python or NumPy, in layer '2'"),
        ({"relu": Call(lambda x: x * (np.random.RandomState().rand() < 2))}, "from Python or NumPy, in layer '2'"),
        ({"relu": Call(lambda x: x * (random.Random().random() < 2))}, "from Python or NumPy, in layer '2'"),
        ({"relu": Call(lambda x: x * (torch.Generator().seed() > 0))}, "from Python or NumPy, in layer '2'"),
        ({"relu": Call(lambda x: x * (time.time() > 0))}, "reads the clock, in layer '2'"),
        ({"relu": Call(lambda x, calls=itertools.count(): x * (next(calls) < 99))}, "an iterator.*layer '2'"),  # noqa: B008
        ({"relu": Call(lambda x: x + 1e-9 * torch.randn_like(x))}, "random numbers with randn_like"),
        ({"relu": Call(lambda x: x - x[0])}, "picks one sample"),
        ({"relu": Call(lambda x: torch.max(x, x.tanh()))}, "maximum of two tensors"),
        ({"relu": Call(lambda x: torch.max(x, 0.1 * x + 1))}, "maximum of two tensors"),
        ({"relu": Call(lambda x: torch.where(x > 1, x, 0))}, "other than a ReLU"),
        ({"relu": Call(lambda x: torch.where(x > 0, x, 1))}, "other than a ReLU"),
        ({"relu": Call(lambda x: x * (x.flip(1) > 0))}, "other than a ReLU"),
        ({"relu": Call(lambda x: x * (1 - (x > 0).float()))}, "other than a ReLU"),
        ({"relu": Call(lambda x: x if (x > 0).any() else -x)}, "other than a ReLU"),
        ({"relu": Call(lambda x: torch.ones_like(x).mul_(x))}, "writes into a tensor"),
        ({"relu": Call(lambda x: (x.abs() + 1).log())}, "logarithm of whole maps"),
        ({"norm": DoubledFrozenNorm(4)}, "computes with its weights"),
        ({"relu": Call(lambda x: x + x.flip(0))}, "different samples"),
        ({"relu": Call(lambda x: x + 1e-9 * x.detach())}, "stops or replaces a gradient"),
        ({"relu": Call(clipped_unseen)}, "stops or replaces a gradient"),
        ({"relu": Call(Reversed.apply)}, "gradient of its own making.*layer '2'"),
        ({"relu": Call(with_hook)}, "register_hook"),
        ({"relu": Call(lambda x: (x[:, :2].mul_(2), x)[1])}, "another view"),
        ({"relu": Counting()}, "changes '2.calls'"),
        ({"relu": recording([])}, "a counter or a list, in layer '2'"),
        ({"conv": Standardised(2, 4, 3, padding=1)}, "computes with its weights"),
        ({"conv": nn.ConvTranspose2d(2, 4, 3, padding=1)}, "transposed"),
        ({"norm": nn.BatchNorm2d(4, momentum=None)}, "such as a counter"),
        ({"pool": nn.MaxPool2d(2, 2, 1, dilation=2)}, "dilation"),
        ({"flatten": nn.Linear(3, 3), "linear": nn.Flatten()}, "one row for each sample"),
        ({"linear": nn.utils.parametrizations.weight_norm(nn.Linear(36, 3))}, "computes with its weights"),
        ({"linear": nn.Linear(36, 3).double()}, "float32"),
        ({"linear": nn.Sequential(*[nn.Linear(36, 36)] * 2)}, "shared"),
        ({"relu": Call(lambda x, unused: x, nn.Linear(2, 2))}, "do not depend on"),
    ],
)
def test_what_the_graph_cannot_express_is_declined(replaced, reason):
    assert_declined(task_for(network(**replaced)), reason)


@pytest.mark.parametrize(
    "register",
    [
        lambda net: net.register_forward_hook,
        lambda net: net[0].register_forward_pre_hook,
        lambda net: net[1].register_full_backward_hook,
        lambda net: net[2].register_full_backward_pre_hook,
        lambda net: net[0].weight.register_hook,
        lambda net: net[0].bias.register_post_accumulate_grad_hook,
        lambda net: nn.modules.module.register_module_forward_hook,
        lambda net: nn.modules.module.register_module_forward_pre_hook,
        lambda net: nn.modules.module.register_module_full_backward_pre_hook,
    ],
)
def test_hooks_are_declined(register):
    task = task_for(network())
    with register(task.network)(lambda *arguments: None):
        assert_declined(task, "hook")


def test_auto_leaves_large_filters_to_torch_when_the_batches_are_tiny():
    layers = nn.Conv2d(2, 350, 3), nn.Conv2d(350, 350, 3, padding=1), nn.Flatten(), nn.Linear(350 * 4 * 4, 3)
    task = task_for(nn.Sequential(*layers))
    assert "PyTorch is faster" in choose_engine(task, "auto").declined
    assert traced(task)
    assert traced(dataclasses.replace(task, local=LocalSGD(batch_size=8)), only_if_faster=True)


@pytest.mark.parametrize(
    ("options", "is_declined"),
    [({"groups": 8}, True), ({"groups": 32, "dilation": 2}, True), ({"groups": 32}, False), ({"dilation": 2}, False)],
)
def test_auto_leaves_narrow_groups_to_torch_unless_other_layers_outweigh_them(options, is_declined):
    layers = nn.Conv2d(2, 32, 1), nn.Conv2d(32, 32, 3, padding=1, **options)
    with pytest.raises(Declined, match="narrow grouped") if is_declined else nullcontext():
        traced(task_for(with_head(SHAPE, *layers)), only_if_faster=True)
    assert traced(task_for(with_head(SHAPE, *layers, classes=3000)), only_if_faster=True)


def test_other_fits_are_declined():
    task = task_for(network())

    def with_penalty(outputs, targets):
        return cross_entropy(outputs, targets) + 1e-9 * task.network[0].weight.square().sum()

    assert_declined(dataclasses.replace(task, loss=with_penalty), "the loss refers to the network")
    hidden = weakref.WeakValueDictionary({"bias": task.network[5].bias})
    by_another_route = dataclasses.replace(task, loss=lambda *pair: cross_entropy(*pair) + hidden["bias"].sum())
    assert_declined(by_another_route, "the loss refers to the network's '5.bias'")
    assert_declined(dataclasses.replace(task, bfloat16=True), "bf16")
    assert_declined(task, "model.batched", batched=True)


@pytest.mark.parametrize("method", ["forward", "backward"])
def test_a_kernel_that_disagrees_with_torch_is_not_used(monkeypatch, caplog, method):
    right = getattr(Compiled, method)
    monkeypatch.setattr(Compiled, method, lambda *arguments: 1.05 * right(*arguments))
    say_once.cache_clear()
    assert_declined(task_for(network()), "disagreed with PyTorch")
    assert "disagreed with PyTorch" in caplog.text


@pytest.mark.parametrize(("variable", "value", "reason"), [("PATH", "", "no C"), ("CXX", "false", "false failed")])
def test_without_a_working_compiler_auto_says_so_once(monkeypatch, caplog, variable, value, reason):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv(variable, value)
    say_once.cache_clear()
    for _ in range(2):
        assert_declined(task_for(network()), reason)
    assert caplog.text.count(reason) == 1
