"""The residual networks of He et al. (2016), for small images. All return logits."""

from collections.abc import Callable, Sequence
from typing import Literal, get_args

from torch import Tensor, nn
from torch.nn import functional

from wfl_lightning.learning.sizing import LayerSizes, SelfSizingNetwork, image_shape
from wfl_lightning.support.errors import InputError, check_choice, check_count

Norm = Literal["batch", "group"]


def _convolution(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Conv2d:
    layer = nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel // 2, bias=False)
    nn.init.kaiming_normal_(layer.weight, mode="fan_out", nonlinearity="relu")
    return layer


class ResidualBlock(nn.Module):
    """relu(F(x) + x), where F is two 3×3 convolutions. If F changes the shape, x passes a 1×1 convolution."""

    def __init__(self, inputs: int, outputs: int, stride: int, norm: Callable[[int], nn.Module]) -> None:
        super().__init__()
        self.conv1 = _convolution(inputs, outputs, 3, stride)
        self.norm1 = norm(outputs)
        self.conv2 = _convolution(outputs, outputs, 3)
        self.norm2 = norm(outputs)
        self.projects = stride != 1 or inputs != outputs
        if self.projects:
            self.shortcut_conv = _convolution(inputs, outputs, 1, stride)
            self.shortcut_norm = norm(outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = functional.relu(self.norm1(self.conv1(inputs)))
        residual = self.norm2(self.conv2(hidden))
        shortcut = self.shortcut_norm(self.shortcut_conv(inputs)) if self.projects else inputs
        return functional.relu(residual + shortcut)


class _ResNet(SelfSizingNetwork):
    """A 3×3 convolution, stages of blocks that each halve the image after the first, a mean, and a linear layer."""

    widths: tuple[int, ...]
    blocks_per_stage: int

    def __init__(
        self,
        input_shape: Sequence[int] | None = None,
        classes: int | None = None,
        norm: Norm = "batch",
        groups: int = 2,
    ) -> None:
        self.norm = check_choice("model.network.norm", norm, get_args(Norm))
        self.groups = check_count("model.network.groups", groups)
        if self.norm == "batch" and groups != 2:
            raise InputError("model.network.groups has no effect unless model.network.norm is group.")
        if self.widths[0] % groups:
            raise InputError(f"model.network.groups is {groups}, but must divide {self.widths[0]} channels.")
        super().__init__(input_shape, classes)

    def input_sizes(self, input_shape: tuple[int, ...]) -> tuple[int, int]:
        return image_shape(self, input_shape)[0], self.widths[-1]

    def layers(self, sizes: LayerSizes) -> dict[str, nn.Module]:
        channels = self.widths[0]
        layers = {"conv1": _convolution(sizes.channels, channels, 3), "norm1": self._norm(channels), "relu": nn.ReLU()}
        for stage, width in enumerate(self.widths, start=1):
            first = ResidualBlock(channels, width, 1 if stage == 1 else 2, self._norm)
            others = [ResidualBlock(width, width, 1, self._norm) for _ in range(self.blocks_per_stage - 1)]
            layers[f"stage{stage}"] = nn.Sequential(first, *others)
            channels = width
        head = nn.Linear(channels, sizes.classes)
        return layers | {"pool": nn.AdaptiveAvgPool2d(1), "flatten": nn.Flatten(), "head": head}

    def _norm(self, channels: int) -> nn.Module:
        return nn.BatchNorm2d(channels) if self.norm == "batch" else nn.GroupNorm(self.groups, channels)


class ResNet8(_ResNet):
    """One block each of 16, 32 and 64 channels: (batch, C, H, W) to (batch, classes).

    Args:
        input_shape: The channels, height and width of one image. Default: those of the data.
        classes: The number of outputs. Default: the data's classes.
        norm: BatchNorm, or GroupNorm, which keeps no statistics.
        groups: The number of GroupNorm's groups.

    Example:
        >>> sum(value.numel() for value in ResNet8((3, 32, 32), 10).parameters())
        78042
    """

    widths = (16, 32, 64)
    blocks_per_stage = 1


class ResNet20(_ResNet):
    """Three blocks each of 16, 32 and 64 channels: (batch, C, H, W) to (batch, classes).

    Args:
        input_shape: The channels, height and width of one image. Default: those of the data.
        classes: The number of outputs. Default: the data's classes.
        norm: BatchNorm, or GroupNorm, which keeps no statistics.
        groups: The number of GroupNorm's groups.

    Example:
        >>> sum(value.numel() for value in ResNet20((3, 32, 32), 10).parameters())
        272474
    """

    widths = (16, 32, 64)
    blocks_per_stage = 3


class ResNet18(_ResNet):
    """Two blocks each of 64 to 512 channels, with a 3×3 stem: (batch, C, H, W) to (batch, classes).

    Args:
        input_shape: The channels, height and width of one image. Default: those of the data.
        classes: The number of outputs. Default: the data's classes.
        norm: BatchNorm, or GroupNorm, which keeps no statistics.
        groups: The number of GroupNorm's groups.

    Example:
        >>> sum(value.numel() for value in ResNet18((3, 32, 32), 10).parameters())
        11173962
    """

    widths = (64, 128, 256, 512)
    blocks_per_stage = 2
