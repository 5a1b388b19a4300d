"""LeNet-5, and the two networks of McMahan et al. (2017). All return logits."""

import math
from collections.abc import Sequence

from torch import nn

from wfl_lightning.learning.sizing import LayerSizes, SelfSizingNetwork, image_shape
from wfl_lightning.support.errors import check_count


class McMahan2NN(SelfSizingNetwork):
    """Two hidden layers of 200 units with ReLU: (batch, ...) to (batch, classes).

    Args:
        input_shape: The shape of one input, which is flattened. Default: that of the data.
        classes: The number of outputs. Default: the data's classes.

    Example:
        >>> sum(value.numel() for value in McMahan2NN((1, 28, 28), 10).parameters())
        199210
    """

    def input_sizes(self, input_shape: tuple[int, ...]) -> tuple[int, int]:
        return 1, math.prod(input_shape)

    def layers(self, sizes: LayerSizes) -> dict[str, nn.Module]:
        return {
            "flatten": nn.Flatten(),
            "fc1": nn.Linear(sizes.features, 200),
            "relu1": nn.ReLU(),
            "fc2": nn.Linear(200, 200),
            "relu2": nn.ReLU(),
            "head": nn.Linear(200, sizes.classes),
        }


class McMahanCNN(SelfSizingNetwork):
    """Two 5×5 convolutions of 32 and 64 channels, then 512 units: (batch, C, H, W) to (batch, classes).

    Args:
        input_shape: The channels, height and width of one image. Default: those of the data.
        classes: The number of outputs. Default: the data's classes.

    Example:
        >>> sum(value.numel() for value in McMahanCNN((1, 28, 28), 10).parameters())
        1663370
    """

    def input_sizes(self, input_shape: tuple[int, ...]) -> tuple[int, int]:
        channels, height, width = image_shape(self, input_shape, smallest=4)
        return channels, 64 * (height // 4) * (width // 4)

    def layers(self, sizes: LayerSizes) -> dict[str, nn.Module]:
        return {
            "conv1": nn.Conv2d(sizes.channels, 32, 5, padding=2),
            "relu1": nn.ReLU(),
            "pool1": nn.MaxPool2d(2),
            "conv2": nn.Conv2d(32, 64, 5, padding=2),
            "relu2": nn.ReLU(),
            "pool2": nn.MaxPool2d(2),
            "flatten": nn.Flatten(),
            "fc1": nn.Linear(sizes.features, 512),
            "relu3": nn.ReLU(),
            "head": nn.Linear(512, sizes.classes),
        }


class LeNet5(SelfSizingNetwork):
    """LeCun et al.'s network in today's form, with ReLU and max pooling: (batch, C, H, W) to (batch, classes).

    Args:
        input_shape: The channels, height and width of one image. Default: those of the data.
        classes: The number of outputs. Default: the data's classes.
        padding: Zeros around each image. 2 brings MNIST to the original's 32×32.

    Example:
        >>> sum(value.numel() for value in LeNet5((1, 28, 28), 10, padding=2).parameters())
        61706
    """

    def __init__(self, input_shape: Sequence[int] | None = None, classes: int | None = None, padding: int = 0) -> None:
        self.padding = check_count("model.network.padding", padding, low=0)
        super().__init__(input_shape, classes)

    def input_sizes(self, input_shape: tuple[int, ...]) -> tuple[int, int]:
        channels, *sides = image_shape(self, input_shape, smallest=16 - 2 * self.padding)
        # Each convolution takes 4 from a side, and each pooling halves it.
        height, width = (((side + 2 * self.padding - 4) // 2 - 4) // 2 for side in sides)
        return channels, 16 * height * width

    def layers(self, sizes: LayerSizes) -> dict[str, nn.Module]:
        return {
            "conv1": nn.Conv2d(sizes.channels, 6, 5, padding=self.padding),
            "relu1": nn.ReLU(),
            "pool1": nn.MaxPool2d(2),
            "conv2": nn.Conv2d(6, 16, 5),
            "relu2": nn.ReLU(),
            "pool2": nn.MaxPool2d(2),
            "flatten": nn.Flatten(),
            "fc1": nn.Linear(sizes.features, 120),
            "relu3": nn.ReLU(),
            "fc2": nn.Linear(120, 84),
            "relu4": nn.ReLU(),
            "head": nn.Linear(84, sizes.classes),
        }
