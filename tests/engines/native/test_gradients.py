"""The C++ against autograd in float64. The Makefile's test-* targets set the variables that are read here."""

import copy
import math
import os
from contextlib import ExitStack

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset
from torchvision.ops import FrozenBatchNorm2d

from tests.engines.native.piped import Piped, compile_driver
from tests.engines.native.reference import ACTIVATIONS, Call, RandomNetwork, in_float64, with_head
from wfl_lightning import LocalSGD
from wfl_lightning.data.batches import Shard
from wfl_lightning.engines.native import build, engine
from wfl_lightning.engines.replay import random_state
from wfl_lightning.learning import CifarCNN, MnistCNN
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.task import Task
from wfl_lightning.state.vectors import FlatView, ModelState, pieces, views_like

GRAPHS = int(os.environ.get("WFL_TEST_GRAPHS", 3))
COMPILER, EMULATOR = os.environ.get("WFL_TEST_COMPILER"), os.environ.get("WFL_TEST_EMULATOR", "")


class Case:
    """`stock` is a copy of the network that is made of stock layers."""

    def __init__(self, native, stock, shape):
        self.native, self.stock, self.shape = native, stock, shape
        self.rng = np.random.default_rng(0)

    def draw(self, samples):
        inputs = torch.from_numpy(self.rng.standard_normal((samples, *self.shape), np.float32))
        targets = torch.from_numpy(self.rng.integers(3, size=samples))
        return random_state(FlatView(self.stock), self.rng), (inputs, targets)

    def outputs(self, state, batch):
        self.native.load(state, training=False)
        return self.native.native_outputs(batch)

    def gradient(self, state, batch):
        self.native.load(state, training=True)
        return self.native.native_gradient(batch)

    def named(self, state):
        parameters = FlatView(self.stock).parameters
        return dict(zip(parameters, views_like(parameters.values(), state.weights), strict=True))

    def check(self, samples, change=lambda state, inputs: None, tolerance=2e-5, margin=3e-6):
        # The gradient jumps at a near tie, where float32 may fall on either side. Such draws say nothing.
        for seed in range(200):
            state, batch = self.draw(samples)
            change(state, batch[0])
            torch.manual_seed(seed)
            expected = in_float64(self.stock, self.native.task.loss, state, batch, training=True)
            if expected.margin > margin:
                break
        evaluated = in_float64(self.stock, self.native.task.loss, state, batch, training=False).outputs
        assert (self.outputs(state, batch) - evaluated).abs().max() <= tolerance * evaluated.abs().max()

        torch.manual_seed(seed)  # for the same dropout
        loss, gradient = self.gradient(state, batch)
        assert loss == pytest.approx(expected.loss, rel=tolerance, abs=tolerance)
        torch.testing.assert_close(self.native.statistics.double(), expected.statistics, rtol=tolerance, atol=tolerance)
        largest = max(part.abs().max() for part in expected.gradients)
        for theirs, ours in pieces(expected.gradients, gradient):
            assert (ours - theirs).abs().max() <= tolerance * (theirs.abs().max() + 0.1 * largest)

    def check_declined(self, state, batch):
        assert self.outputs(state, batch) is None
        assert self.gradient(state, batch) is None
        assert self.native.statistics.numpy().tobytes() == state.statistics.numpy().tobytes()


@pytest.fixture(scope="module")
def compile_case(tmp_path_factory):
    def piped(*arguments):
        program = Piped(*arguments, EMULATOR)
        stack.callback(program.close)
        return program

    def compile_case(network, shape, loss=functional.cross_entropy, stock=None):
        data = TensorDataset(torch.randn(5, *shape), torch.zeros(5, dtype=torch.int64))
        task, stock = Task(network, loss, LocalSGD(batch_size=5), 0, [Shard.whole(data)]), stock or network
        model, path, stock = BorrowedModel(task), tmp_path_factory.mktemp("driver") / "driver", copy.deepcopy(stock)
        with pytest.MonkeyPatch.context() as patch:
            if COMPILER:
                patch.setattr(build, "library_for", lambda source, _: source)
                patch.setattr(build, "Libraries", lambda _, source: compile_driver(source, COMPILER, path))
                patch.setattr(engine, "can_train_at_once", lambda *_: False)  # that needs a library
                patch.setattr(engine, "Compiled", piped)
            native = engine.NativeEngine(model, build.build_for(task))
        stack.enter_context(model.borrowed())
        return Case(native, stock, shape)

    with ExitStack() as stack:
        yield compile_case


@pytest.fixture(scope="module")
def mixed(compile_case):
    """Both of Winograd's convolutions with BatchNorm, then one without."""
    shape = (3, 9, 7)
    first = nn.Conv2d(3, 9, 3, padding=1), nn.BatchNorm2d(9), nn.ReLU(), nn.MaxPool2d(3, 1)
    second = nn.Conv2d(9, 8, 3, padding=1), nn.BatchNorm2d(8), nn.MaxPool2d(2, 1), nn.ReLU()
    return compile_case(with_head(shape, *first, *second, nn.Conv2d(8, 3, 3, padding=1), nn.ReLU()), shape)


@pytest.mark.parametrize("seed", range(GRAPHS))
def test_random_graphs_at_any_batch_size(compile_case, seed):
    drawn = RandomNetwork(seed)
    case = compile_case(drawn.network, drawn.shape, drawn.loss)
    for samples in (5, 17 + seed % 20, 3):  # the buffers grow, and then hold stale samples
        case.check(samples, tolerance=2e-4)
    case.check(6, lambda state, inputs: inputs[1:, ..., 3:].zero_(), tolerance=2e-4)  # with exact ties


@pytest.mark.parametrize("frozen_norms", [False, True])
@pytest.mark.parametrize(("network", "shape"), [(MnistCNN, (1, 28, 28)), (CifarCNN, (3, 32, 32))])
def test_the_papers_networks(compile_case, network, shape, frozen_norms):
    network = network()
    for block in list(network)[:3]:
        block.norm.train(not frozen_norms)
    blocks = [(block.conv, block.norm, nn.ReLU(), nn.MaxPool2d(block.pool, 2)) for block in list(network)[:3]]
    case = compile_case(network, shape, stock=nn.Sequential(*sum(blocks, ()), *list(network)[3:]))
    for samples in (5, 1):
        case.check(samples)


@pytest.mark.filterwarnings("ignore:Using padding='same' with even kernel")
def test_a_chain_that_starts_without_a_convolution_and_ends_without_a_dense_layer(compile_case):
    layers = nn.BatchNorm2d(3), nn.MaxPool2d(2), nn.Conv2d(3, 4, (2, 4), padding="same"), nn.ReLU(), nn.BatchNorm2d(4)
    compile_case(nn.Sequential(*layers, nn.Conv2d(4, 6, (3, 2), padding="valid"), nn.Flatten()), (3, 7, 5)).check(9)


class Matrices(nn.Module):
    """Large enough to be blocked for the cache, with one weight stored as (inputs, outputs)."""

    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(1621, 203), nn.Linear(37, 3, bias=False)
        self.weight, self.bias = nn.Parameter(torch.zeros(203, 37)), nn.Parameter(torch.zeros(37))

    def forward(self, inputs):
        return self.last(torch.tanh(torch.tanh(self.first(inputs)) @ self.weight + self.bias)).softmax(-1)


def test_dense_layers_at_any_batch_size(compile_case):
    case = compile_case(Matrices(), (1621,))
    for samples in (1, 7, 16, 33, 301):
        case.check(samples)


def test_large_filters(compile_case):
    layers = nn.Conv2d(3, 90, 1), nn.Tanh(), nn.Conv2d(90, 100, 3, padding=1), nn.Tanh(), nn.Conv2d(100, 75, 3, 2, 1)
    case = compile_case(with_head((3, 9, 9), *layers), (3, 9, 9))
    for samples in (2, 19):  # one group of samples, and more
        case.check(samples)


SPELT_OUT = [
    *(lambda x: (x / 50) ** 2, lambda x: (x / 50) ** 3, torch.abs, torch.erf, functional.logsigmoid),
    *(lambda x: torch.where(x >= 0, x, 0), lambda x: torch.where(x < 0, x / 4, x), lambda x: torch.max(0.1 * x, x)),
    *(lambda x: torch.where(x <= 0, -0.3 * x, x), lambda x: (x > 0).to(x.dtype) * x, lambda x: x.masked_fill(x < 0, 0)),
    lambda x: (x.abs() + 0.5).log(),
]


def test_every_activation_over_its_whole_range_and_at_its_kinks(compile_case):
    functions = [*ACTIVATIONS, nn.ReLU(), Call(lambda x: x.clamp(-3, 6)), Call(lambda x: x.clamp_min(0))]
    functions += [Call(lambda x: torch.max(x, torch.zeros_like(x))), Call(lambda x: torch.min(torch.tensor(3.0), x))]
    functions += [Call(function) for function in SPELT_OUT]
    every = Call(lambda x, *functions: torch.cat([function(x) for function in functions], 1), *functions)
    case = compile_case(nn.Sequential(nn.Linear(1, 15), every), (1,), lambda outputs, _: outputs.cos().sum())
    points = torch.tensor([-100, -20, -6, -3, -1.2, -0.5, -1e-3, 0, 1e-3, 0.4, 1.4, 3, 6, 20, 100])

    def at_the_points(state, inputs):
        inputs.fill_(1)
        state.weights.copy_(torch.cat([points, 0 * points]))

    case.check(2, at_the_points, tolerance=5e-6)


def test_the_first_of_tied_values_wins_a_pooling(compile_case):
    shape = (1, 9, 8)
    layers = nn.Conv2d(1, 4, 2), nn.BatchNorm2d(4), nn.MaxPool2d(3, 2, 1), nn.ReLU(), nn.MaxPool2d(2)
    case = compile_case(with_head(shape, *layers), shape)

    def whole_numbers(state, inputs):  # different patches then give exactly the same sum
        inputs.sign_()
        case.named(state)["0.weight"].sign_()
        case.named(state)["1.weight"][:2] = torch.tensor([-0.5, 0.5])

    case.check(6, whole_numbers)


def test_reductions_over_any_axes_and_their_ties(compile_case):
    def reduced(x):
        parts = [x.amax((2, 3)), x.amax(-1), x.amax(1), x.max(1).values, functional.adaptive_max_pool2d(x, (3, 4))]
        parts += [x.mean(1), x.sum((1, 3)), x.permute(0, 2, 3, 1).mean((1, 2)), x.flatten(1).logsumexp(1, keepdim=True)]
        parts += [functional.avg_pool2d(x, 2), functional.max_pool2d(torch.where(x >= 0, x, 0), 2)]
        return torch.cat([part.flatten(1) for part in parts], 1)

    shape = (2, 8, 7)
    case = compile_case(with_head(shape, nn.Conv2d(2, 5, 2), Call(reduced)), shape)

    def whole_numbers(state, inputs):
        inputs.sign_()
        case.named(state)["0.weight"].sign_()
        case.named(state)["0.bias"].zero_()

    case.check(4)
    case.check(4, whole_numbers)


class WithItsOwnTensors(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution, self.norm, self.activation = nn.Conv2d(3, 11, 2), nn.LayerNorm((11, 4, 5)), nn.PReLU(11)
        self.shift, self.divisor, self.by_column = (nn.Parameter(torch.ones(count)) for count in (1, 11, 5))
        self.register_buffer("deviations", torch.ones(3, 1, 1))

    def forward(self, images):
        maps = self.activation(self.norm(self.convolution(images / self.deviations)))
        maps = (maps - self.shift) / self.divisor.view(-1, 1, 1) * self.by_column
        return maps * maps.mean(1, keepdim=True)


def test_arithmetic_with_parameters_and_buffers(compile_case):
    case = compile_case(with_head((3, 5, 6), WithItsOwnTensors()), (3, 5, 6))
    for samples in (1, 6):
        case.check(samples)


def test_torchvisions_frozen_batch_norm_and_the_logarithm_of_a_softmax(compile_case):
    shape, head = (2, 6, 6), Call(lambda x: x.softmax(1).log())
    body = with_head(shape, nn.Conv2d(2, 5, 3), FrozenBatchNorm2d(5, eps=0.1), nn.ReLU())
    case = compile_case(nn.Sequential(body, head), shape, functional.nll_loss)
    case.check(4)
    state, (inputs, targets) = case.draw(4)
    case.check_declined(state, (1e4 * inputs, targets))  # some probabilities are then zero


def test_a_logsumexp_is_exact_beside_a_masked_class(compile_case):
    def normalised(x):
        masked = x + torch.tensor([-1e9, 0, 0, 0, 0], dtype=x.dtype)
        return (masked - masked.logsumexp(1, keepdim=True))[:, 1:]

    compile_case(nn.Sequential(nn.Linear(4, 5), Call(normalised)), (4,), functional.nll_loss).check(6)


def test_a_first_layer_with_few_channels(compile_case):
    shape = (2, 10, 12)  # with AVX-512, two pixels then share a vector
    case = compile_case(with_head(shape, nn.Conv2d(2, 6, 5, padding=(2, 1)), nn.ReLU(), nn.MaxPool2d(3, 2)), shape)
    case.check(3)
    case.check(3, lambda state, inputs: inputs[:, :, 2:].fill_(-0.4))


def test_images_with_a_flat_background(mixed):
    mixed.check(4, lambda state, inputs: inputs[:, :, 2:].fill_(-0.4))


def test_negative_scales(mixed):
    def negative(state, inputs):
        for name in ("1.weight", "5.weight"):
            mixed.named(state)[name].abs_().neg_()

    mixed.check(4, negative)


@pytest.mark.parametrize("channels", [1, 3])  # direct, and Winograd's
def test_inputs_with_a_large_mean(compile_case, channels):
    shape = (channels, 6, 6)
    case = compile_case(
        with_head(shape, nn.Conv2d(channels, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.MaxPool2d(2)), shape
    )
    # Float32 holds these inputs to 3e-5. The mean of squares less the squared mean would be off by about 0.1.
    case.check(8, lambda state, inputs: inputs.add_(1000), tolerance=3e-3, margin=1e-3)


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_a_value_that_is_not_finite_is_left_to_torch_wherever_it_is(mixed, value):
    for name in [*FlatView(mixed.stock).parameters, "inputs"]:
        state, batch = mixed.draw(3)
        (mixed.named(state) | {"inputs": batch[0]})[name].view(-1)[-1] = value
        mixed.check_declined(state, batch)


def test_overflow_and_broken_statistics_are_left_to_torch(mixed):
    state, (inputs, targets) = mixed.draw(3)
    mixed.check_declined(state, (1e20 * inputs, targets))
    for statistics in (-state.statistics, math.nan * state.statistics):
        assert mixed.outputs(ModelState(state.weights, statistics), (inputs, targets)) is None
    mixed.check(3)  # and they leave nothing behind


def test_a_scale_of_zero_ties_every_window(mixed):
    def pruned(state, inputs):
        mixed.named(state)["1.weight"][:2] = 0
        mixed.named(state)["1.bias"][:2] = torch.tensor([0, 0.5])

    mixed.check(3, pruned)


@pytest.mark.parametrize("frozen_norm", [False, True])
def test_patches_of_zeros_leave_a_relu_shut(compile_case, frozen_norm):
    shape, norm = (3, 11, 12), nn.BatchNorm2d(9).eval() if frozen_norm else nn.Identity()
    layers = nn.Conv2d(3, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 9, 3), norm, nn.ReLU(), nn.MaxPool2d(2)
    case = compile_case(with_head(shape, *layers), shape)

    def without_shifts(state, inputs):
        inputs[:, :, 1:7] = 0
        state.statistics[:9] = 0
        case.named(state)["0.weight"][0] = 0  # a dead channel
        for name, values in case.named(state).items():
            if name.endswith("bias"):
                values.zero_()

    case.check(4, without_shifts)


def test_a_step_does_not_depend_on_the_steps_before_it(mixed):
    state, batch = mixed.draw(5)
    results = []
    for samples in (2, 40):
        mixed.gradient(*mixed.draw(samples))
        results.append((*mixed.gradient(state, batch), mixed.native.statistics, mixed.outputs(state, batch)))
    torch.testing.assert_close(*results, rtol=0, atol=0)
