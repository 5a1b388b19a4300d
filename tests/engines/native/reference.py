"""Random networks, and what autograd gives for them in float64."""

import copy
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from wfl_lightning.state.vectors import FlatView, ModelState
from wfl_lightning.support.torch_private import DispatchMode

ACTIVATIONS = [
    *(nn.ReLU6(), nn.LeakyReLU(0.2), nn.Hardtanh(-0.5, 0.7), nn.ELU(0.7), nn.SELU(), nn.CELU(0.6), nn.Tanh()),
    *(nn.Sigmoid(), nn.Softplus(2, 3), nn.Hardsigmoid(), nn.Hardswish(), nn.SiLU(), nn.Mish(), nn.GELU()),
    *(nn.GELU("tanh"), nn.Threshold(0.1, 0.1), nn.LeakyReLU(-0.3)),
]


class Call(nn.Module):
    """Calls function(inputs, *parts), where the parts are layers."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, inputs):
        return self.function(inputs, *self.parts)


def outputs_of(layer, inputs):
    return copy.deepcopy(layer).eval()(inputs.clone()).detach()


def with_head(shape, *layers, classes=5):
    body = nn.Sequential(*layers, nn.Flatten())
    return nn.Sequential(*body, nn.Linear(outputs_of(body, torch.zeros(2, *shape)).shape[1], classes))


class RandomNetwork:
    """Draws `network`, the `shape` of its samples and its `loss`."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.axes = self.pick(1, 2, 2, 2)
        self.shape = (self.pick(1, 2, 3, 9), *self.sides(6, 13))
        layers, maps = [], torch.zeros(2, *self.shape)
        while len(layers) < 4:
            options = (self.block, self.block, self.residual, self.other) if layers else (self.block,)
            try:
                layer = self.pick(*options)(maps.shape[1])
                shaped = outputs_of(layer, maps)
            except (RuntimeError, ValueError):  # the maps are too small for it
                continue
            if shaped[0, 0].numel() >= 4:
                layers.append(layer)
                maps = shaped
        layers[0].requires_grad_(self.pick(True, True, False))
        hidden = self.pick(7, 16, 35)
        norm = self.pick(nn.Identity, nn.Identity, nn.BatchNorm1d, nn.LayerNorm)(hidden)
        head = [norm, self.activation(), nn.Dropout(self.pick(0, 0.3)), nn.Linear(hidden, 10, self.pick(True, False))]
        self.network = nn.Sequential(*with_head(self.shape, *layers, classes=hidden), *head)
        self.loss = self.pick(functional.cross_entropy, functional.nll_loss, nn.CrossEntropyLoss(label_smoothing=0.1))
        if self.loss is functional.nll_loss:
            self.network.append(nn.LogSoftmax(1))

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def sides(self, low, high):
        return tuple(self.rng.integers(low, high, self.axes, endpoint=True).tolist())

    def layer(self, name, *settings, **options):
        return getattr(nn, f"{name}{self.axes}d")(*settings, **options)

    def activation(self):
        return self.pick(nn.ReLU(), self.pick(*ACTIVATIONS))

    def norm(self, channels):
        groups = self.pick(*(count for count in (1, 2, 4, 5) if channels % count == 0))
        options = {"eps": self.pick(1e-5, 0.1), "affine": self.pick(True, True, False)}
        batch = self.layer("BatchNorm", channels, momentum=self.pick(0.1, 0.7), **options)
        untracked = self.layer("BatchNorm", channels, track_running_stats=False, **options)
        return self.pick(batch, batch, copy.deepcopy(batch).eval(), untracked, *[nn.GroupNorm(groups, channels)] * 2)

    def pool(self):
        window = self.pick(self.sides(2, 2), self.sides(3, 3), self.sides(1, 3))
        settings = window, self.pick(window, 2, self.sides(1, 3)), self.pick(0, tuple(side // 2 for side in window))
        ceil_mode = self.pick(False, True)
        largest = self.layer("MaxPool", *settings, ceil_mode=ceil_mode)
        mean = self.layer("AvgPool", *settings, ceil_mode=ceil_mode, count_include_pad=self.pick(False, True))
        return self.pick(largest, largest, largest, mean, self.layer("AdaptiveAvgPool", self.sides(2, 5)))

    def block(self, inputs):
        channels = self.pick(1, 5, 8, 11, 16, 20, 40, inputs)
        groups = self.pick(1, 1, int(np.gcd(inputs, channels)))
        kernel, stride = self.pick(3, 5, self.sides(1, 4)), self.pick(1, 1, self.sides(1, 3))
        settings = kernel, stride, self.sides(0, 3), self.pick(1, 1, 1, 1, self.sides(1, 2)), groups
        dropout = self.pick(nn.Dropout(0.2), self.layer("Dropout", 0.2))
        after = [self.norm(channels), self.activation(), self.pool(), dropout]
        order = self.pick([0, 1, 2, 3], [0, 3, 2, 1], self.rng.permutation(4))
        conv = self.layer("Conv", inputs, channels, *settings, bias=self.pick(True, False))
        return nn.Sequential(conv, *(after[index] for index in order if self.rng.random() < 0.7))

    def residual(self, channels):
        branch = nn.Sequential(self.layer("Conv", channels, channels, 3, padding=1), self.norm(channels))
        shortcut = self.pick(nn.Identity(), self.layer("Conv", channels, channels, 1))
        return Call(lambda x, f, g, act: act(f(x).add_(g(x))), branch, shortcut, self.activation())

    def other(self, channels):
        axes = tuple(range(2, 2 + self.axes))
        gate = nn.Sequential(self.layer("Conv", channels, channels, 1), nn.Sigmoid())
        return self.pick(
            Call(lambda x, gate: x * gate(x.mean(axes, keepdim=True)), gate),
            Call(lambda x, f: torch.cat([x, f(x)], 1), self.layer("Conv", channels, 3, 1)),
            Call(lambda x: functional.pad(x[..., 1::2], (1, 2)).flip(1)),
            Call(lambda x: 1 - x * x.sigmoid() / 3 + x),
            Call(lambda x: x * x.amax(axes, keepdim=True).sigmoid() + x.mean(1, keepdim=True)),
            nn.PReLU(self.pick(1, channels)),
            self.norm(channels),
        )


class Margins(DispatchMode):
    """Finds how near an activation or a pooling came to another choice, exact ties aside."""

    smallest = 1.0

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        name, call = operator.overloadpacket.__name__.strip("_"), partial(operator, **options or {})
        kinks = dict.fromkeys(("relu", "leaky_relu", "elu", "prelu_kernel"), (0,))
        kinks |= dict.fromkeys(("hardswish", "hardsigmoid"), (-3, 3))
        kinks |= dict.fromkeys(("hardtanh", "clamp", "threshold"), arguments[1:])
        gaps = [arguments[0] - kink for kink in kinks.get(name, ()) if kink is not None]
        if name == "max_pool2d_with_indices":
            values, (peaks, winners) = arguments[0], call(*arguments)
            beaten = values.flatten(2).scatter(2, winners.flatten(2), -1e9).view_as(values)
            gaps.append(peaks - call(beaten, *arguments[1:])[0])
        if name == "amax":
            gaps.append(call(*arguments[:2], True) - arguments[0])
        for gap in map(torch.abs, gaps):
            self.smallest = min(self.smallest, float(torch.where(gap > 1e-12, gap, 1).min()))
        return call(*arguments)


class Expected(NamedTuple):
    outputs: torch.Tensor
    loss: float
    gradients: list[torch.Tensor]
    statistics: torch.Tensor
    margin: float


def in_float64(network, loss, state, batch, training):
    """Layers that are in eval mode stay so."""
    network = copy.deepcopy(network).double()
    flat = FlatView(network if training else network.eval())
    flat.write(ModelState(*(vector.double() for vector in state)))
    with Margins() as margins:
        outputs = network(batch[0].double())
    value = loss(outputs, batch[1])
    gradients = torch.autograd.grad(value, list(flat.parameters.values()))
    return Expected(outputs.detach(), value.item(), gradients, flat.read().statistics, margins.smallest)
