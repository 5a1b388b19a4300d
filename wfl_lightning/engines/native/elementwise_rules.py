"""What torch's operators on single values add to the graph: sums, products, activations and softmax."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from wfl_lightning.engines.native import graph
from wfl_lightning.engines.native.builder import GraphBuilder, Rule, Signs, sample_shape
from wfl_lightning.engines.native.graph import Activation, Declined, Shape

NOT_A_RELU = "it uses a comparison for something other than a ReLU"


def _affine(b: GraphBuilder, node: int, factor: float, offset: float = 0.0) -> int:
    return node if (factor, offset) == (1, 0) else b.add(Activation("affine", factor, offset), node)


def _leaky_relu(slope: float, slope_at_zero: float) -> Activation:
    is_plain = slope == slope_at_zero == 0
    return Activation("relu") if is_plain else Activation("leaky_relu", slope, c=slope_at_zero)


def _positions(small: Tensor, out: Tensor) -> tuple[int, ...]:
    """For each value of the result's first sample, the value of `small` that broadcasting pairs it with."""
    return tuple(torch.arange(small.numel()).view(small.shape).expand(out.shape)[0].flatten().tolist())


def _broadcast(b: GraphBuilder, x: Tensor, out: Tensor) -> int:
    if x.ndim != out.ndim:
        raise Declined("it combines values of different samples")
    if x.shape == out.shape:
        return b.node(x)
    return b.add(graph.Rearrange(_positions(x, out)), b.node(x), shape=sample_shape(out))


def _with_stored(
    b: GraphBuilder, out: Tensor, x: Tensor, tensor: Tensor, *, how: Literal["plus", "minus", "times", "over", "prelu"]
) -> int:
    if tensor.ndim == out.ndim and len(tensor) > 1:
        raise Declined("it uses a tensor that depends on a sample's place in the batch")
    return b.add(graph.WithStored(how, b.stored(tensor), _positions(tensor, out)), _broadcast(b, x, out))


def _add(b: GraphBuilder, out: Tensor, x: Any, y: Any, alpha: float = 1) -> int:
    """x + alpha y."""
    if b.is_computed(x) and b.is_computed(y):
        return b.add(graph.Sum(), _broadcast(b, x, out), _affine(b, _broadcast(b, y, out), alpha))
    if b.is_zero(x) or b.is_zero(y):
        return _broadcast(b, x, out) if b.is_zero(y) else _affine(b, _broadcast(b, y, out), alpha)
    if not isinstance(y, Tensor):
        return _affine(b, b.node(x), 1, alpha * y)
    if not isinstance(x, Tensor):
        return _affine(b, b.node(y), alpha, x)
    if abs(alpha) != 1:
        raise Declined("it adds a multiple of a stored tensor")
    if b.is_computed(x):
        return _with_stored(b, out, x, y, how="plus" if alpha == 1 else "minus")
    return _affine(b, _with_stored(b, out, y, x, how="plus" if alpha == 1 else "minus"), alpha)


def _multiply(b: GraphBuilder, out: Tensor, x: Any, y: Any) -> int:
    if not b.is_computed(x) or (b.is_computed(y) and y.numel() > x.numel()):
        x, y = y, x
    if not isinstance(y, Tensor):
        return _affine(b, b.node(x), y)
    if not b.is_computed(y):
        return _with_stored(b, out, x, y, how="times")
    by_channel = y.ndim == out.ndim and sample_shape(y) == Shape(sample_shape(out).channels)
    return b.add(graph.Product(), _broadcast(b, x, out), b.node(y) if by_channel else _broadcast(b, y, out))


def _power(b: GraphBuilder, out: Tensor, x: Any, exponent: Any) -> int:
    if isinstance(exponent, Tensor) or exponent not in (2, 3):
        raise Declined("it takes a power other than the square or the cube")
    square = _multiply(b, out, x, x)
    return square if exponent == 2 else b.add(graph.Product(), square, b.node(x))


def _divide(b: GraphBuilder, out: Tensor, x: Tensor, y: Any) -> int:
    if b.is_computed(y):
        raise Declined("it divides by values that come from the samples")
    return _with_stored(b, out, x, y, how="over") if isinstance(y, Tensor) else _affine(b, b.node(x), 1 / y)


def _concatenate(b: GraphBuilder, out: Tensor, parts: list[Tensor], axis: int = 0) -> int:
    """As a sum of the parts, each padded with zeros to the whole."""
    if axis % out.ndim == 0 and len(parts) > 1:
        raise Declined("it combines values of different samples")
    total, start = None, 0
    for part in parts:
        if not b.is_zero(part):
            sources = torch.full((1, *out.shape[1:]), -1)
            length = part[:1].shape[axis]
            sources.narrow(axis, start, length).copy_(torch.arange(part[0].numel()).view(part[:1].shape))
            padded = b.add(graph.Rearrange(tuple(sources.flatten().tolist())), b.node(part), shape=sample_shape(out))
            total = padded if total is None else b.add(graph.Sum(), total, padded)
        start += part.shape[axis] if part.numel() else 0
    assert total is not None
    return total


def _as_features(b: GraphBuilder, x: Tensor, axes: list[int], name: str) -> int:
    reduced = {axis % x.ndim for axis in axes}
    if 0 in reduced or math.prod(x.shape[axis] for axis in reduced) != sample_shape(x).size:
        raise Declined(f"a {name} does not cover exactly one sample")
    return b.reshaped(b.node(x), Shape(sample_shape(x).size))


def _softmax(b: GraphBuilder, out: Tensor, x: Tensor, axis: int, _: bool, *, logarithmic: bool) -> int:
    return b.add(graph.Softmax(logarithmic), _as_features(b, x, [axis], "softmax"))


def _log_sum_exp(b: GraphBuilder, out: Tensor, x: Tensor, axes: list[int], _: bool = False) -> int:
    return b.add(graph.LogSumExp(), _as_features(b, x, axes, "logsumexp"), shape=Shape(1))


def _logarithm(b: GraphBuilder, out: Tensor, x: Tensor) -> int:
    if sample_shape(x).pixels > 1:  # the C++ takes one value at a time, and PyTorch would be faster
        raise Declined("it takes the logarithm of whole maps")
    return b.add(graph.Logarithm(), b.node(x))


def _activation(make: Callable[..., Activation]) -> Rule:
    """`make` takes the operator's settings."""

    def rule(b: GraphBuilder, out: Tensor, x: Tensor, *settings: Any, **options: Any) -> int:
        return b.add(make(*settings, **options), b.node(x))

    return rule


def _clamp(b: GraphBuilder, x: Tensor, operator: str, low: Any, high: Any) -> int:
    if isinstance(low, Tensor) or isinstance(high, Tensor) or low == high:
        raise Declined("a clamp's bounds are not two different numbers")
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    clamp = Activation("clamp", low, high, b.clamp_slopes[operator])
    return b.add(Activation("relu") if clamp == Activation("clamp", 0, math.inf, 0) else clamp, b.node(x))


def _threshold(threshold: float, value: float) -> Activation:
    if threshold != value:
        raise Declined("a threshold jumps")
    return Activation("clamp", threshold, math.inf)


def _bound(b: GraphBuilder, out: Tensor, x: Tensor, y: Tensor, *, operator: str) -> int:
    """`maximum` or `minimum` with a constant, as in max(x, 0); or a leaky ReLU, as in max(x, 0.1 x)."""
    for values, other in ((x, y), (y, x)):
        if not (b.is_computed(values) and values.shape == out.shape):
            continue
        if b.is_constant(other) and other.min() == other.max():
            ends = (float(other.min()), None) if operator == "maximum" else (None, float(other.min()))
            return _clamp(b, values, operator, *ends)
        slope = _factor(b, out, other, b.node(values))
        if operator == "maximum" and slope is not None and slope < 1:
            share = b.clamp_slopes[operator]
            return b.add(_leaky_relu(slope, share + (1 - share) * slope), b.node(values))
    raise Declined(f"it takes the {operator} of two tensors, neither of which is one fixed number")


def _factor(b: GraphBuilder, out: Tensor, value: Any, node: int) -> float | None:
    """The number k for which `value` is k times the node, if there is one."""
    if not isinstance(value, Tensor):
        return 0 if value == 0 else None
    if not (b.is_computed(value) and value.shape == out.shape):
        return 0 if b.is_zero(value) else None
    if b.node(value) == node:
        return 1
    operation, inputs, *_ = b.nodes[b.node(value)]
    if isinstance(operation, Activation) and operation == Activation("affine", operation.a) and inputs == (node,):
        return operation.a
    return None


def _where(b: GraphBuilder, out: Tensor, condition: Any, chosen: Any, other: Any) -> int:
    """A ReLU or a leaky one, as in where(x > 0, x, 0.1 x)."""
    signs = b.meaning(condition)
    if isinstance(signs, Signs) and condition.shape == out.shape:
        below, at_zero, above = (_factor(b, out, chosen if holds else other, signs.node) for holds in signs.holds)
        if below is not None and at_zero is not None and above == 1:
            return b.add(_leaky_relu(below, at_zero), signs.node)
    raise Declined(NOT_A_RELU)


COMPARISONS = {
    "gt": (False, False, True),
    "ge": (False, True, True),
    "lt": (True, False, False),
    "le": (True, True, False),
}
"""With zero. Whether each holds below it, at it and above it."""

SELECTIONS: dict[str, Rule] = {
    "where": _where,
    "masked_fill": lambda b, out, x, condition, value: _where(b, out, condition, value, x),
    "mul": lambda b, out, x, y: _where(b, out, x, y, 0) if b.holds_signs(x) else _where(b, out, y, x, 0),
}
"""The rules for operators that take the result of a comparison."""

_RESHAPES = ("view", "_unsafe_view", "squeeze", "unsqueeze", "alias", "clone", "_to_copy")
_SETTINGLESS = ("relu", "tanh", "sigmoid", "hardsigmoid", "hardswish", "silu", "mish", "erf")

RULES: dict[str, Rule] = {
    **dict.fromkeys(_RESHAPES, lambda b, out, x, *settings, **options: b.node(x)),
    "pow": _power,
    "_prelu_kernel": partial(_with_stored, how="prelu"),
    "add": _add,
    "sub": lambda b, out, x, y, alpha=1: _add(b, out, x, y, -alpha),
    "rsub": lambda b, out, x, y, alpha=1: _add(b, out, y, x, -alpha),
    "mul": _multiply,
    "div": _divide,
    "cat": _concatenate,
    "_softmax": partial(_softmax, logarithmic=False),
    "_log_softmax": partial(_softmax, logarithmic=True),
    **{name: _activation(partial(Activation, name)) for name in _SETTINGLESS},
    "leaky_relu": _activation(lambda slope=0.01: _leaky_relu(slope, slope)),
    "elu": _activation(lambda alpha=1, scale=1, rate=1: Activation("elu", alpha, scale, rate)),
    "celu": _activation(lambda alpha=1: Activation("elu", alpha, 1, 1 / alpha)),
    "softplus": _activation(lambda beta=1, threshold=20: Activation("softplus", beta, threshold)),
    "gelu": _activation(lambda approximate="none": Activation("gelu" if approximate == "none" else "gelu_tanh")),
    "threshold": _activation(_threshold),
    "neg": _activation(lambda: Activation("affine", -1)),
    "hardtanh": lambda b, out, x, low=-1, high=1: _clamp(b, x, "hardtanh", low, high),
    "clamp": lambda b, out, x, low=None, high=None: _clamp(b, x, "clamp", low, high),
    "clamp_min": lambda b, out, x, low: _clamp(b, x, "clamp_min", low, None),
    "clamp_max": lambda b, out, x, high: _clamp(b, x, "clamp_max", None, high),
    **{name: partial(_bound, operator=name) for name in ("maximum", "minimum")},
    "abs": _activation(lambda: _leaky_relu(-1, 0)),
    "log_sigmoid_forward": _activation(lambda: Activation("softplus", -1, math.inf)),
    "logsumexp": _log_sum_exp,
    "log": _logarithm,
}
