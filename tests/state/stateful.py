"""Networks and losses that hold every kind of state, and the plain loop that they are compared with."""

import functools
import warnings
from types import SimpleNamespace

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parametrizations, prune

from tests.helpers import blobs, fit, small_network
from wfl_lightning import FederatedData, LocalSGD
from wfl_lightning.support.streams import stream

LOCAL = LocalSGD(2, 8, 0.1)
DATA = blobs(40)
INPUTS, TARGETS = DATA.tensors
TEST = blobs(40, seed=1)
PENALISED = None


class Stateful(nn.Module):
    """A layer whose `step(self, inputs)` runs in training, and whose `read(self)` is added to its inputs."""

    def __init__(self, step, read, buffers=(), persistent=True, **attributes):
        super().__init__()
        self.step, self.read = step, read
        for name, value in dict(buffers).items():
            self.register_buffer(name, value, persistent)
        for name, value in attributes.items():
            setattr(self, name, value)

    def forward(self, inputs):
        if self.training:
            self.step(self, inputs.detach())
        return inputs + self.read(self)


def replace_mean(layer, inputs):
    layer.mean = 0.5 * layer.mean + 0.5 * inputs.mean(0)


def count(layer, inputs):
    layer.calls += 1


class WithExtraState(Stateful):
    def __init__(self):
        super().__init__(lambda s, x: count(s.helper, x), lambda s: s.helper.calls / 9, helper=SimpleNamespace(calls=0))

    def get_extra_state(self):
        return {"calls": self.helper.calls}

    def set_extra_state(self, state):
        self.helper.calls = state["calls"]


class Centres(nn.Module):
    def __init__(self):
        super().__init__()
        self.centres = nn.Parameter(torch.eye(3))
        self.register_buffer("scale", torch.ones(()))

    def forward(self, outputs, targets):
        if self.training:
            self.scale *= 1.1
        return cross_entropy(self.scale * outputs @ self.centres.T, targets)


class Penalty(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, outputs, targets):
        return penalised(self.network, outputs, targets)


def penalised(network, outputs, targets):
    return cross_entropy(outputs, targets) + 0.1 * network[0].weight.abs().sum()


def global_penalty(outputs, targets):
    return penalised(PENALISED, outputs, targets)


def by_global(network):
    globals()["PENALISED"] = network
    return global_penalty


def by_parameters(network):
    held = list(network.parameters())
    return lambda outputs, targets: cross_entropy(outputs, targets) + sum(value.square().sum() for value in held)


def by_stash(network):
    stash = {}
    network[0].register_forward_hook(lambda layer, inputs, features: stash.update(features=features))
    return lambda outputs, targets: cross_entropy(outputs, targets) + stash["features"].square().mean()


def by_gradient_hook(network):
    network[0].weight.register_hook(lambda gradient: gradient * torch.eye(8, 6))


def applied(change):
    def prepare(network):
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            change(network[0])

    return prepare


def inserted(make):
    return lambda network: network.insert(1, make()) and None


def frozen_norm(network):
    network.insert(1, nn.Sequential(nn.BatchNorm1d(8), nn.Dropout(0.5)).requires_grad_(False).eval())


def stateful(*arguments, **options):
    def fresh(value):
        return value() if callable(value) else value

    return inserted(lambda: Stateful(*arguments, **{name: fresh(value) for name, value in options.items()}))


def zeros(**options):
    return lambda: {"mean": torch.zeros(8, **options)}


KINDS = {
    "closure": lambda network: lambda outputs, targets: penalised(network, outputs, targets),
    "partial": lambda network: functools.partial(penalised, network),
    "bound method": lambda network: Penalty(network).forward,
    "loss module": Penalty,
    "global": by_global,
    "held parameters": by_parameters,
    "stashed features": by_stash,
    "gradient hook": by_gradient_hook,
    "loss with state": lambda network: Centres(),
    "weight norm": applied(parametrizations.weight_norm),
    "old weight norm": applied(nn.utils.weight_norm),
    "spectral norm": applied(parametrizations.spectral_norm),
    "old spectral norm": applied(nn.utils.spectral_norm),
    "orthogonal": applied(parametrizations.orthogonal),
    "pruning": applied(lambda layer: prune.l1_unstructured(layer, "weight", 0.5)),
    "frozen norm": frozen_norm,
    "cumulative norm": inserted(lambda: nn.BatchNorm1d(8, momentum=None)),
    "replaced buffer": stateful(replace_mean, lambda s: s.mean, buffers=zeros()),
    "unsaved buffer": stateful(replace_mean, lambda s: s.mean, buffers=zeros(), persistent=False),
    "complex buffer": stateful(
        lambda s, x: s.mean.add_(1j * x.mean(0)), lambda s: s.mean.imag, buffers=zeros(dtype=torch.complex64)
    ),
    "growing buffer": stateful(
        lambda s, x: setattr(s, "mean", torch.cat([s.mean, x[0]])), lambda s: s.mean.mean(), buffers=zeros()
    ),
    "resized buffer": stateful(lambda s, x: s.mean.resize_(9).fill_(x.mean()), lambda s: s.mean[0], buffers=zeros()),
    "integer buffer": stateful(count, lambda s: s.calls / 9, buffers=lambda: {"calls": torch.tensor(0)}),
    "tensor attribute": stateful(replace_mean, lambda s: s.mean, mean=lambda: torch.zeros(8)),
    "frozen parameter": stateful(
        lambda s, x: s.mean.data.lerp_(x.mean(0), 0.5),
        lambda s: s.mean,
        mean=lambda: nn.Parameter(torch.zeros(8), requires_grad=False),
    ),
    "extra state": inserted(WithExtraState),
    "number": stateful(count, lambda s: s.calls / 9, calls=0),
    "array": stateful(count, lambda s: s.calls.item() / 9, calls=lambda: np.zeros(1)),
    "list": stateful(lambda s, x: s.past.append(x.mean().item()), lambda s: sum(s.past), past=list),
}


def build(kind):
    network = small_network()
    return network, KINDS[kind](network) or cross_entropy


def everything(network, loss):
    return nn.ModuleList([network, *[loss] * isinstance(loss, nn.Module)])


def plain_loop(network, loss, rounds=3, before_round=lambda number: None):
    for number in range(1, rounds + 1):
        before_round(number)
        optimizer = torch.optim.SGD(everything(network, loss).parameters(), LOCAL.learning_rate)
        for rows in stream(0, "batches", number, 0).integers(len(DATA), size=(LOCAL.steps, LOCAL.batch_size)):
            optimizer.zero_grad()
            loss(network(INPUTS[rows]), TARGETS[rows]).backward()
            optimizer.step()


def final_loss(network, loss):
    everything(network, loss).eval()
    return loss(network(TEST.tensors[0]), TEST.tensors[1]).item()


def run(network, loss=None, callbacks=(), devices=1, rounds=3, **options):
    data = FederatedData([DATA] * devices, TEST)
    options = {"local": LOCAL, "metrics": {}, "engine": "torch"} | options
    return fit(network, callbacks, rounds, data, loss=loss, **options)[1]
