"""Rules for sums, products and concatenation."""

from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from wfl_lightning.engines.native import graph
from wfl_lightning.engines.native.builder import GraphBuilder, Rule, affine, sample_shape
from wfl_lightning.engines.native.graph import Declined, Shape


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
        return b.add(graph.Sum(), _broadcast(b, x, out), affine(b, _broadcast(b, y, out), alpha))
    if b.is_zero(x) or b.is_zero(y):
        return _broadcast(b, x, out) if b.is_zero(y) else affine(b, _broadcast(b, y, out), alpha)
    if not isinstance(y, Tensor):
        return affine(b, b.node(x), 1, alpha * y)
    if not isinstance(x, Tensor):
        return affine(b, b.node(y), alpha, x)
    if abs(alpha) != 1:
        raise Declined("it adds a multiple of a stored tensor")
    if b.is_computed(x):
        return _with_stored(b, out, x, y, how="plus" if alpha == 1 else "minus")
    return affine(b, _with_stored(b, out, y, x, how="plus" if alpha == 1 else "minus"), alpha)


def _multiply(b: GraphBuilder, out: Tensor, x: Any, y: Any) -> int:
    if not b.is_computed(x) or (b.is_computed(y) and y.numel() > x.numel()):
        x, y = y, x
    if not isinstance(y, Tensor):
        return affine(b, b.node(x), y)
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
    return _with_stored(b, out, x, y, how="over") if isinstance(y, Tensor) else affine(b, b.node(x), 1 / y)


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


RULES: dict[str, Rule] = {
    "pow": _power,
    "_prelu_kernel": partial(_with_stored, how="prelu"),
    "add": _add,
    "sub": lambda b, out, x, y, alpha=1: _add(b, out, x, y, -alpha),
    "rsub": lambda b, out, x, y, alpha=1: _add(b, out, y, x, -alpha),
    "mul": _multiply,
    "div": _divide,
    "cat": _concatenate,
}
