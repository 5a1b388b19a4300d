"""Rules for dense layers, convolutions and norms."""

import math
from typing import Any

from torch import Tensor

from wfl_lightning.engines.native import graph
from wfl_lightning.engines.native.builder import GraphBuilder, Rule, as_pair, sample_shape
from wfl_lightning.engines.native.graph import Declined, Shape, Window


def _product(b: GraphBuilder, out: Tensor, x: Tensor, matrix: Tensor, bias: Tensor | None = None) -> int:
    if bias is not None and (b.is_computed(bias) or bias.shape[-1:] != out.shape[1:] or bias.numel() != out.shape[1]):
        raise Declined("a matrix product is added to something other than a bias")
    transposed = b.can_store_transposed(matrix)  # as nn.Linear does
    return b.add(
        graph.Dense(b.stored(matrix, transposed), b.optional(bias), transposed), b.node(x), shape=sample_shape(out)
    )


def _addmm(b: GraphBuilder, out: Tensor, bias: Tensor, x: Tensor, matrix: Tensor) -> int:
    return _product(b, out, x, matrix, bias)


def _convolution(b: GraphBuilder, out: Tensor, x: Tensor, weight: Tensor, bias: Tensor | None, *settings: Any) -> int:
    stride, padding, dilation, transposed, _, groups = settings
    if transposed or x.ndim > 4:
        raise Declined("it has a transposed or a 3-D convolution")
    window = Window(as_pair(weight.shape[2:]), as_pair(stride), as_pair(padding))
    gaps = as_pair(dilation)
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


RULES: dict[str, Rule] = {
    "mm": _product,
    "addmm": _addmm,
    "convolution": _convolution,
    "native_batch_norm": _batch_norm,
    "native_group_norm": _group_norm,
    "native_layer_norm": _layer_norm,
}
