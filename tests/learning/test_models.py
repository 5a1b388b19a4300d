import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from wfl_lightning import InputError
from wfl_lightning.learning import MLP, CifarCNN, LeNet5, MnistCNN, ResNet8
from wfl_lightning.learning.conv_block import ConvBlock


@pytest.mark.parametrize(("network", "parameters"), [(MnistCNN, 8_890), (CifarCNN, 117_162)])
def test_the_papers_networks_have_the_expected_size(network, parameters):
    assert sum(value.numel() for value in network().parameters()) == parameters


@pytest.mark.parametrize("make", [MnistCNN, MLP, lambda: LeNet5((1, 28, 28), 10), lambda: ResNet8((1, 28, 28), 10)])
def test_a_slice_shares_its_layers_and_their_names_with_the_network(make):
    network, images = make().eval(), torch.randn(2, 1, 28, 28)
    assert torch.equal(network[-1:](network[:-1](images)), network(images))
    assert dict(network[-1:].named_parameters()).items() <= dict(network.named_parameters()).items()


def test_a_network_with_no_layers_yet_has_no_slice():
    with pytest.raises(InputError, match="no layers yet"):
        LeNet5()[:-1]


@pytest.mark.parametrize(
    ("network", "shape", "parameters"), [(MnistCNN, (1, 28, 28), 8_890 - 112), (CifarCNN, (3, 32, 32), 117_162 - 256)]
)
def test_without_batch_norm_there_are_no_buffers_and_the_signal_keeps_its_size(network, shape, parameters):
    torch.manual_seed(0)
    plain = network(batch_norm=False)
    assert not list(plain.buffers())
    assert sum(value.numel() for value in plain.parameters()) == parameters
    features = nn.Sequential(*list(plain)[:3])(torch.randn(4, *shape))
    assert 1 < features.square().mean().sqrt() < 10


@pytest.mark.parametrize("layout", [torch.channels_last, torch.contiguous_format])
@pytest.mark.parametrize("signs", [[1.0] * 6, [1.0, -1.0] * 3])
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize(("channels", "kernel", "pool", "size"), [(1, 3, 2, 7), (3, 5, 3, 15), (3, 5, 3, 8)])
def test_the_block_equals_stock_layers_in_the_papers_order(layout, signs, training, channels, kernel, pool, size):
    torch.manual_seed(0)
    block = ConvBlock(channels, 6, kernel, pool).double().train(training)
    for tensor in (block.norm.weight, block.norm.bias, block.norm.running_mean):
        tensor.data.normal_()
    block.norm.weight.data.copysign_(torch.tensor(signs))
    stock = nn.Sequential(*copy.deepcopy([block.conv, block.norm]), nn.ReLU(), nn.MaxPool2d(pool, 2))
    images = torch.randn(5, channels, size, size + 1, dtype=torch.float64)
    results = []
    for network in (block.to(memory_format=layout), stock):
        inputs = images.clone(memory_format=layout).requires_grad_()
        outputs = network(inputs)
        (outputs * torch.linspace(-1, 2, outputs.numel()).view(outputs.shape)).sum().backward()
        results.append([outputs, inputs.grad, *(value.grad for value in network.parameters()), *network.buffers()])
    torch.testing.assert_close(*results, rtol=1e-10, atol=1e-10)


def test_the_block_takes_a_swapped_norm():
    block = ConvBlock(1, 4, 3, 2)
    block.norm = nn.GroupNorm(2, 4)
    images = torch.randn(3, 1, 6, 6)
    torch.testing.assert_close(block(images), nn.MaxPool2d(2)(block.norm(block.conv(images)).relu()))


@pytest.mark.parametrize(
    "change",
    [
        lambda block: prune.l1_unstructured(block.conv, "weight", 0.5),
        lambda block: block.norm.register_forward_hook(lambda layer, inputs, outputs: -outputs),
        lambda block: setattr(block.conv, "padding_mode", "reflect"),
    ],
)
def test_the_block_honours_what_is_done_to_its_layers(change):
    block, images = ConvBlock(1, 4, 3, 2), torch.randn(3, 1, 6, 6)
    change(block)
    for value in block.parameters():
        value.data.add_(0.3)
    torch.testing.assert_close(block(images), nn.MaxPool2d(2)(block.norm(block.conv(images)).relu()))
