"""A network as a small graph of typed operations. It refers to no module, so code can be generated from it alone."""

from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Literal, NamedTuple

import torch
from torch import Tensor

Pair = tuple[int, int]
Windows = tuple[tuple[int, int, int, int, int], ...]
"""For each pixel of a pooling's output, the window's top, bottom, left and right ends, and what a mean divides by."""


class Declined(Exception):
    """The native engine cannot do this exactly. The message says why, as a clause."""


def is_plain(value: object, dtype: torch.dtype, shape: tuple[int, ...]) -> bool:
    """Whether it is an ordinary tensor on the CPU, of this type and shape."""
    if type(value) is not Tensor:
        return False
    return value.is_cpu and value.layout == torch.strided and value.dtype == dtype and value.shape == shape


class Shape(NamedTuple):
    """That of one sample. Plain features are channels of one pixel, and a sequence is one row."""

    channels: int
    rows: int = 1
    columns: int = 1

    @property
    def pixels(self) -> int:
        return self.rows * self.columns

    @property
    def size(self) -> int:
        return self.channels * self.pixels


class Space(IntEnum):
    """The flat vectors. Constants are frozen parameters, and any other tensor that does not change."""

    WEIGHTS = 1
    STATISTICS = 2
    CONSTANTS = 3


class Stored(NamedTuple):
    """Where a tensor lies."""

    space: Space
    start: int
    size: int


class Window(NamedTuple):
    size: Pair
    stride: Pair
    padding: Pair
    """Above and to the left. The rest follows from the size of the output."""


@dataclass(frozen=True)
class Operation:
    def stored(self) -> list[Stored]:
        """The tensors that it reads."""
        found: list[Stored] = []
        for value in (getattr(self, each.name) for each in fields(self)):
            if isinstance(value, Stored):
                found.append(value)
            elif isinstance(value, Operation):
                found += value.stored()
        return found


@dataclass(frozen=True)
class Input(Operation):
    sides: tuple[int, ...]
    """As PyTorch gives them for one sample."""


@dataclass(frozen=True)
class Mask(Operation):
    """Dropout's draws: 1 / divisor with the probability `keep`, and otherwise 0."""

    keep: float
    divisor: float
    sides: tuple[int, ...]
    strides: tuple[int, ...]
    """PyTorch fills a mask in the order of its memory."""


@dataclass(frozen=True)
class Reshape(Operation):
    pass


@dataclass(frozen=True)
class Rearrange(Operation):
    sources: tuple[int, ...]
    """For each value, its position in the input, both in PyTorch's order. -1 gives a zero."""


@dataclass(frozen=True)
class Dense(Operation):
    weight: Stored
    bias: Stored | None
    row_for_each_output: bool = True


@dataclass(frozen=True)
class Convolution(Operation):
    weight: Stored
    bias: Stored | None
    window: Window
    dilation: Pair
    groups: int


@dataclass(frozen=True)
class BatchNorm(Operation):
    weight: Stored | None
    bias: Stored | None
    mean: Stored | None
    variance: Stored | None
    of_batch: bool
    """Whether it uses the batch's moments and updates the running ones. Otherwise it uses the running ones."""
    momentum: float
    epsilon: float


@dataclass(frozen=True)
class GroupNorm(Operation):
    weight: Stored | None
    bias: Stored | None
    groups: int
    epsilon: float


@dataclass(frozen=True)
class Activation(Operation):
    """A function of one value. These have settings:

    affine: a x + b. leaky_relu: the slope a below zero, and c at zero. clamp: the bounds a and b, and the slope c at a
    bound. elu: b x above zero and a b (exp(c x) - 1) below. softplus: the steepness a, and the threshold b.
    """

    function: str
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0


@dataclass(frozen=True)
class MaxPool(Operation):
    window: Window


@dataclass(frozen=True)
class AveragePool(Operation):
    windows: Windows


@dataclass(frozen=True)
class Maximum(Operation):
    """The maxima that `MaxPool` cannot give."""

    windows: Windows
    shares_ties: bool
    """Whether equal maxima share the gradient, as in `amax`. Otherwise the first gets it."""


@dataclass(frozen=True)
class Sum(Operation):
    """Of two inputs of one shape."""


@dataclass(frozen=True)
class Product(Operation):
    """Multiplies two inputs. The second input has the first's shape, or one value for each channel."""


@dataclass(frozen=True)
class WithStored(Operation):
    """Combines each value with one entry of a stored tensor."""

    how: Literal["plus", "minus", "times", "over", "prelu"]
    tensor: Stored
    entries: tuple[int, ...]


@dataclass(frozen=True)
class Softmax(Operation):
    logarithmic: bool


@dataclass(frozen=True)
class LogSumExp(Operation):
    pass


@dataclass(frozen=True)
class Logarithm(Operation):
    pass


class Node(NamedTuple):
    operation: Operation
    inputs: tuple[int, ...]
    """Numbers of earlier nodes."""
    shape: Shape
    needs_gradient: bool
    """Whether it depends on a weight."""

    @classmethod
    def after(cls, nodes: list["Node"], operation: Operation, inputs: tuple[int, ...], shape: Shape) -> "Node":
        """A node whose inputs are among `nodes`."""
        has_weights = any(tensor.space == Space.WEIGHTS for tensor in operation.stored())
        return cls(operation, inputs, shape, has_weights or any(nodes[number].needs_gradient for number in inputs))


@dataclass(frozen=True)
class Graph:
    """One forward pass. Node 0 is the input, and the masks stand in the order in which they are drawn."""

    nodes: tuple[Node, ...]
    output: int
    output_sides: tuple[int, ...]
    constants: Tensor = field(compare=False)

    def same_as(self, other: "Graph") -> bool:
        return self == other and torch.equal(self.constants, other.constants)

    def products(self) -> int:
        """The multiplications of one sample's dense layers and convolutions."""
        layers = [node for node in self.nodes if isinstance(node.operation, Dense | Convolution)]
        return sum(node.operation.stored()[0].size * node.shape.pixels for node in layers)

    def live(self) -> list[int]:
        """The nodes that the output depends on, in order."""
        needed = {self.output}
        for number in range(self.output, -1, -1):
            if number in needed:
                needed.update(self.nodes[number].inputs)
        return sorted(needed)
