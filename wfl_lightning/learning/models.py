"""The paper's two networks, and a small one for quick experiments. All return logits."""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from torch import nn

from wfl_lightning.learning.conv_block import ConvBlock


class Chain(nn.Sequential):
    """A Sequential with a constructor of its own, which torch would call with the layers of a slice."""

    def __getitem__(self, index: int | slice) -> Any:
        if not isinstance(index, slice):
            return super().__getitem__(index)
        everything = self.named_modules(remove_duplicate=False)  # a layer may stand in the chain twice
        layers = [(name, layer) for name, layer in everything if name and "." not in name]
        return nn.Sequential(OrderedDict(layers[index]))


class MnistCNN(Chain):
    """The paper's network for MNIST: (batch, 1, 28, 28) to (batch, classes); 8,890 parameters with ten classes.

    Args:
        classes: The number of outputs.
        batch_norm: Normalise after each convolution, as in the paper. Without it the network has no buffers.

    Example:
        >>> import torch
        >>> MnistCNN()(torch.zeros(2, 1, 28, 28)).shape
        torch.Size([2, 10])
    """

    def __init__(self, classes: int = 10, batch_norm: bool = True) -> None:
        blocks = _blocks((1, 8, 16, 32), kernel=3, pool=2, batch_norm=batch_norm)
        super().__init__(*blocks, nn.Flatten(), nn.Linear(32 * 3 * 3, classes))


class CifarCNN(Chain):
    """The paper's network for CIFAR-10: (batch, 3, 32, 32) to (batch, classes); 117,162 parameters with ten classes.

    Args:
        classes: The number of outputs.
        batch_norm: Normalise after each convolution, as in the paper. Without it the network has no buffers.

    Example:
        >>> import torch
        >>> CifarCNN(classes=100)(torch.zeros(2, 3, 32, 32)).shape
        torch.Size([2, 100])
    """

    def __init__(self, classes: int = 10, batch_norm: bool = True) -> None:
        blocks = _blocks((3, 32, 32, 64), kernel=5, pool=3, batch_norm=batch_norm)
        super().__init__(*blocks, nn.Flatten(), nn.Linear(64 * 3 * 3, 64), nn.ReLU(), nn.Linear(64, classes))


def _blocks(widths: Sequence[int], kernel: int, pool: int, batch_norm: bool) -> list[nn.Module]:
    block = ConvBlock if batch_norm else _block_without_norm
    return [block(inputs, outputs, kernel, pool) for inputs, outputs in pairwise(widths)]


def _block_without_norm(in_channels: int, out_channels: int, kernel: int, pool: int) -> nn.Module:
    conv = nn.Conv2d(in_channels, out_channels, kernel, padding=kernel // 2)
    # He's rule. With PyTorch's default and no norm, each block would shrink its input and training would stall.
    nn.init.kaiming_normal_(conv.weight, nonlinearity="relu")
    assert conv.bias is not None
    nn.init.zeros_(conv.bias)
    return nn.Sequential(conv, nn.ReLU(), nn.MaxPool2d(pool, 2))


class MLP(Chain):
    """Fully connected layers with ReLU between them, on flattened inputs: (batch, ...) to (batch, widths[-1]).

    Args:
        widths: The size of the input, of each hidden layer, and of the output.
        dropout: The dropout rate after each hidden layer.

    Example:
        >>> import torch
        >>> MLP([6, 8, 3])(torch.zeros(2, 6)).shape
        torch.Size([2, 3])
    """

    def __init__(self, widths: Sequence[int] = (784, 32, 10), dropout: float = 0.0) -> None:
        layers: list[nn.Module] = [nn.Flatten(), nn.Linear(widths[0], widths[1])]
        for sizes in pairwise(widths[1:]):
            layers += [nn.ReLU(), nn.Dropout(dropout), nn.Linear(*sizes)]
        super().__init__(*layers)
