"""What a rule is, and the helpers that rules share."""

from collections.abc import Callable, Sequence

from torch import Tensor

from wfl_lightning.engines.native.builder import Builder, shape_of
from wfl_lightning.engines.native.graph import Activation, Pair, Shape

Rule = Callable[..., int]
"""Gets the builder, the operator's result and then its arguments. Returns the node that stands for the result."""


def as_pair(values: Sequence[int] | int) -> Pair:
    return (values, values) if isinstance(values, int) else (values[0], values[-1])


def sample_shape(tensor: Tensor) -> Shape:
    return shape_of(tensor.shape[1:])


def affine(b: Builder, node: int, factor: float, offset: float = 0.0) -> int:
    return node if (factor, offset) == (1, 0) else b.add(Activation("affine", factor, offset), node)


def leaky_relu(slope: float, slope_at_zero: float) -> Activation:
    is_plain = slope == slope_at_zero == 0
    return Activation("relu") if is_plain else Activation("leaky_relu", slope, c=slope_at_zero)
