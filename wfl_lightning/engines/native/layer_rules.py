"""What torch's operators for layers add to the graph: dense layers, convolutions, norms and poolings."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from wfl_lightning.engines.native import graph
from wfl_lightning.engines.native.builder import GraphBuilder, Rule, sample_shape
from wfl_lightning.engines.native.graph import Declined, Pair, Shape, Window

Span = tuple[int, int, int]
"""A window's first and last ends along one axis, and the length that its mean counts."""


def _pair(values: Sequence[int] | int) -> Pair:
    return (values, values) if isinstance(values, int) else (values[0], values[-1])


def _with_defaults(settings: tuple[Any, ...], *defaults: Any) -> tuple[Any, ...]:
    """The dispatcher leaves out the last settings where they have their defaults."""
    return settings + defaults[len(settings) :]


def _product(b: GraphBuilder, out: Tensor, x: Tensor, matrix: Tensor, bias: Tensor | None = None) -> int:
    if bias is not None and (b.is_computed(bias) or bias.shape[-1:] != out.shape[1:] or bias.numel() != out.shape[1]):
        raise Declined("a matrix product is added to something other than a bias")
    transposed = b.can_store_transposed(matrix)  # as nn.Linear does
    dense = graph.Dense(b.stored(matrix, transposed), b.optional(bias), transposed)
    return b.add(dense, b.node(x), shape=sample_shape(out))


def _convolution(b: GraphBuilder, out: Tensor, x: Tensor, weight: Tensor, bias: Tensor | None, *settings: Any) -> int:
    stride, padding, dilation, transposed, _, groups = settings
    if transposed or x.ndim > 4:
        raise Declined("it has a transposed or a 3-D convolution")
    window = Window(_pair(weight.shape[2:]), _pair(stride), _pair(padding))
    gaps = _pair(dilation)
    if x.ndim == 3:
        window, gaps = Window((1, weight.shape[2]), (1, stride[0]), (0, padding[0])), (1, dilation[0])
    if weight.shape[1:] == x.shape[1:] and window.padding == (0, 0):  # it covers the whole sample
        features = b.reshaped(b.node(x), Shape(sample_shape(x).size))
        return b.add(graph.Dense(b.stored(weight), b.optional(bias)), features, shape=sample_shape(out))
    convolution = graph.Convolution(b.stored(weight), b.optional(bias), window, gaps, groups)
    return b.add(convolution, b.node(x), shape=sample_shape(out))


def _batch_norm(b: GraphBuilder, out: Tensor, x: Tensor, *arguments: Any) -> int:
    *tensors, of_batch, momentum, epsilon = arguments
    weight, bias, mean, variance = map(b.optional, tensors)
    if of_batch and any(each and each.space != graph.Space.STATISTICS for each in (mean, variance)):
        raise Declined("a BatchNorm updates statistics that are not finite buffers of the network")
    return b.add(graph.BatchNorm(weight, bias, mean, variance, of_batch, momentum, epsilon), b.node(x))


def _group_norm(
    b: GraphBuilder, out: Tensor, x: Tensor, weight: Tensor | None, bias: Tensor | None, *sizes: Any
) -> int:
    *_, groups, epsilon = sizes
    return b.add(graph.GroupNorm(b.optional(weight), b.optional(bias), groups, epsilon), b.node(x))


def _layer_norm(b: GraphBuilder, out: Tensor, x: Tensor, sides: list[int], *arguments: Any) -> int:
    weight, bias, epsilon = arguments
    if len(sides) != x.ndim - 1:
        raise Declined("a LayerNorm covers only a part of each sample")
    # GroupNorm's own weights are for channels, and its work for each channel would swamp that for each value.
    node = b.add(graph.GroupNorm(None, None, 1, epsilon), b.node(x))
    entries = tuple(range(math.prod(sides)))
    if weight is not None:
        node = b.add(graph.WithStored("times", b.stored(weight), entries), node)
    return node if bias is None else b.add(graph.WithStored("plus", b.stored(bias), entries), node)


def _images(b: GraphBuilder, x: Tensor) -> int:
    if x.ndim != 4:
        raise Declined("it pools across channels")
    return b.node(x)


def _max_pool(b: GraphBuilder, out: Tensor, x: Tensor, size: Any, *settings: Any) -> int:
    stride, padding, dilation, _ = _with_defaults(settings, (), 0, 1, False)
    if _pair(dilation) != (1, 1):
        raise Declined("a pooling has dilation")
    window = Window(_pair(size), _pair(stride or size), _pair(padding))
    return b.add(graph.MaxPool(window), _images(b, x), shape=sample_shape(out))


def _adaptive_max_pool(b: GraphBuilder, out: Tensor, x: Tensor, sides: list[int]) -> int:
    if x.shape[-2] % sides[0] or x.shape[-1] % sides[1]:
        down, across = _even_spans(x.shape[-2], sides[0]), _even_spans(x.shape[-1], sides[1])
        return b.add(graph.Maximum(_windows(down, across), shares_ties=False), _images(b, x), shape=sample_shape(out))
    return _max_pool(b, out, x, (x.shape[-2] // sides[0], x.shape[-1] // sides[1]))


def _windows(down: list[Span], across: list[Span], divisor: int | None = None) -> graph.Windows:
    return tuple(
        (top, bottom, left, right, divisor or height * width)
        for top, bottom, height in down
        for left, right, width in across
    )


def _average_pool(b: GraphBuilder, out: Tensor, x: Tensor, size: Any, *settings: Any) -> int:
    stride, padding, _, counts_padding, divisor = _with_defaults(settings, (), 0, False, True, None)

    def spans(axis: int) -> list[Span]:
        side, margin, found = x.shape[axis], _pair(padding)[axis], []
        for position in range(out.shape[axis]):
            start = position * _pair(stride or size)[axis] - margin
            end = min(start + _pair(size)[axis], side + margin)
            first, last = max(start, 0), min(end, side)
            found.append((first, last, end - start if counts_padding else last - first))
        return found

    return b.add(graph.AveragePool(_windows(spans(-2), spans(-1), divisor)), _images(b, x), shape=sample_shape(out))


def _even_spans(side: int, count: int) -> list[Span]:
    ends = [(position * side // count, math.ceil((position + 1) * side / count)) for position in range(count)]
    return [(first, last, last - first) for first, last in ends]


def _adaptive_average_pool(b: GraphBuilder, out: Tensor, x: Tensor, sides: list[int]) -> int:
    windows = _windows(_even_spans(x.shape[-2], sides[0]), _even_spans(x.shape[-1], sides[1]))
    return b.add(graph.AveragePool(windows), _images(b, x), shape=sample_shape(out))


class _Reduction:
    """A reduction over some axes, as a pooling of `node` whose windows lie edge to edge."""

    def __init__(self, b: GraphBuilder, x: Tensor, axes: Sequence[int] | None) -> None:
        reduced = sorted({axis % x.ndim for axis in axes or range(x.ndim)})
        if reduced[0] == 0:
            raise Declined("it takes a mean, a sum or a maximum across samples")
        self.node, shape = b.node(x), sample_shape(x)
        self.window = shape.rows if x.ndim - 2 in reduced else 1, shape.columns if x.ndim - 1 in reduced else 1
        if reduced[0] == 1 or x.ndim > 4:  # the axes that stay become the channels, and the others one row
            kept = [axis for axis in range(x.ndim) if axis not in reduced]
            sources = torch.arange(shape.size).view(1, *x.shape[1:]).permute(*kept, *reduced)
            self.window = 1, math.prod(x.shape[axis] for axis in reduced)
            shape = Shape(shape.size // self.window[1], *self.window)
            self.node = b.add(graph.Rearrange(tuple(sources.flatten().tolist())), self.node, shape=shape)
        self.pooled = Shape(shape.channels, shape.rows // self.window[0], shape.columns // self.window[1])
        self.spans = _even_spans(shape.rows, self.pooled.rows), _even_spans(shape.columns, self.pooled.columns)


def _mean(b: GraphBuilder, out: Tensor, x: Tensor, axes: Any = None, _: bool = False, *, divisor: int | None) -> int:
    reduction = _Reduction(b, x, axes)
    return b.add(graph.AveragePool(_windows(*reduction.spans, divisor)), reduction.node, shape=reduction.pooled)


def _max(b: GraphBuilder, out: Tensor, x: Tensor, axis: int = 0, _: bool = False) -> int:
    reduction = _Reduction(b, x, [axis])
    pool = graph.MaxPool(Window(reduction.window, reduction.window, (0, 0)))
    return b.add(pool, reduction.node, shape=reduction.pooled)


def _amax(b: GraphBuilder, out: Tensor, x: Tensor, axes: Any = None, _: bool = False) -> int:
    reduction = _Reduction(b, x, axes)
    return b.add(graph.Maximum(_windows(*reduction.spans), shares_ties=True), reduction.node, shape=reduction.pooled)


def _restrided(b: GraphBuilder, out: Tensor, x: Tensor, *settings: Any) -> int:
    """Torch's own global pooling marks its result as channels-last in this way."""
    node = b.node(x)
    if not (b.nodes[node].shape == sample_shape(out) and sample_shape(out).pixels == 1 and out.is_contiguous()):
        raise Declined("it calls as_strided")
    return node


RULES: dict[str, Rule] = {
    "as_strided": _restrided,
    "mm": _product,
    "addmm": lambda b, out, bias, x, matrix: _product(b, out, x, matrix, bias),
    "convolution": _convolution,
    "native_batch_norm": _batch_norm,
    "native_group_norm": _group_norm,
    "native_layer_norm": _layer_norm,
    "max_pool2d_with_indices": _max_pool,
    "adaptive_max_pool2d": _adaptive_max_pool,
    "avg_pool2d": _average_pool,
    "_adaptive_avg_pool2d": _adaptive_average_pool,
    "mean": partial(_mean, divisor=None),
    "sum": partial(_mean, divisor=1),
    "max": _max,
    "amax": _amax,
}
