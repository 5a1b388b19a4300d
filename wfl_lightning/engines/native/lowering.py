"""Turning the operators that a forward pass calls into a graph, one call after another."""

from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from wfl_lightning.engines.native import elementwise_rules, layer_rules
from wfl_lightning.engines.native.builder import Computed, Constant, FlatPart, GraphBuilder, Signs, Stale, shape_of
from wfl_lightning.engines.native.elementwise_rules import COMPARISONS, NOT_A_RELU, SELECTIONS
from wfl_lightning.engines.native.graph import Declined, Mask, Rearrange, Space
from wfl_lightning.state.vectors import FlatView
from wfl_lightning.support.torch_private import NormLayer, tree_leaves

# Every spelling of a layer comes down to these operators, or to those below.
_RULES = layer_rules.RULES | elementwise_rules.RULES
# They only move values about. Running one on positions tells where each value goes.
_MOVES = frozenset(
    {"slice", "select", "split", "split_with_sizes", "unbind"}
    | {"permute", "transpose", "expand", "repeat", "flip", "roll"}
    | {"constant_pad_nd", "reflection_pad1d", "reflection_pad2d", "replication_pad1d", "replication_pad2d"}
    | {"channel_shuffle", "pixel_shuffle", "pixel_unshuffle", "upsample_nearest1d", "upsample_nearest2d"}
)
# They take only the shape and the type of their argument.
_BLANKS = frozenset({"empty_like", "zeros_like", "ones_like", "full_like", "new_empty", "new_zeros", "new_ones"})


@cache
def _clamp_slopes() -> dict[str, float]:
    """The slope exactly at a bound. It is asked for, since it differs between torch's releases."""
    clamps = {
        "hardtanh": lambda x: nn.functional.hardtanh(x, 0, 1),
        "clamp": lambda x: x.clamp(0, 1),
        "clamp_min": lambda x: x.clamp_min(0),
        "clamp_max": lambda x: x.clamp_max(0),
        "maximum": lambda x: x.maximum(torch.zeros(())),
        "minimum": lambda x: x.minimum(torch.zeros(())),
    }
    with torch.enable_grad():
        bound = torch.zeros((), requires_grad=True)
        return {name: float(torch.autograd.grad(clamp(bound), bound)[0]) for name, clamp in clamps.items()}


def tensors_among(values: Any) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


class Lowering:
    """`follow` raises `Declined` at the first call that the graph cannot express."""

    def __init__(self, flat: FlatView, inputs: Tensor, training: bool) -> None:
        self.builder, self._training = GraphBuilder(flat, inputs, _clamp_slopes()), training
        norms = [layer for layer in flat.layers.values() if isinstance(layer, NormLayer)]
        # BatchNorm counts its batches, but reads the count only when it has no momentum.
        self._idle_counters = {id(norm.num_batches_tracked) for norm in norms if norm.momentum is not None}
        self.constants_read: dict[int, Tensor] = {}
        """By id, the tensors that the pass read but did not make, other than the inputs and the flat vectors."""

    def follow(self, operator: Any, arguments: tuple[Any, ...], options: dict[str, Any], result: Any) -> None:
        builder, spelt = self.builder, operator.overloadpacket.__name__
        name, in_place = spelt.removesuffix("_"), spelt.endswith("_")
        tensors = tensors_among((arguments, options))
        for tensor in tensors:
            if not builder.knows(tensor) and id(tensor) not in self._idle_counters:
                self.constants_read[id(tensor)] = tensor
        if operator.namespace == "profiler":  # as DataParallel calls it
            return
        if operator.namespace != "aten" or "out" in options:
            raise Declined(f"it calls {operator}")
        if name == "detach" or (name == "squeeze" and builder.is_stale(tensors[0])):
            # Autograd's own calls, and those on a 1-D pooling's winners. A user's show when the result is used.
            builder.note_alias(result, tensors[0])
        elif name == "select" and arguments[1] == 0 and builder.is_computed(arguments[0]):  # as in x[0].numel()
            builder.note(result, Stale("it picks one sample out of the batch"))
        elif name in _BLANKS:
            builder.note(result, Constant(fresh=True))
        elif torch.Tag.nondeterministic_seeded in operator.tags:
            self._draw(spelt, *arguments, **options)
        elif name in COMPARISONS and builder.is_computed(arguments[0]):
            self._compare(name, in_place, result, *arguments)
        elif name == "_to_copy" and builder.holds_signs(arguments[0]):  # as in (x > 0).float()
            builder.note_alias(result, arguments[0])
        elif any(builder.is_computed(tensor) or builder.holds_signs(tensor) for tensor in tensors):
            self.check_gradients(tensors)
            self._compute(operator, name, in_place, arguments, options, result)
        else:
            self._prepare(operator, in_place, arguments, options, result)

    def _draw(self, name: str, *arguments: Any, generator: Any = None, **options: Any) -> None:
        builder = self.builder
        if name != "bernoulli_" or generator is not None or len(tensors_among(arguments)) > 1:
            raise Declined(f"it draws random numbers with {name}, and not as dropout does")
        mask = arguments[0]
        keep = arguments[1] if len(arguments) > 1 else 0.5
        self._check_target(mask)
        self._check_result(mask, name)
        if builder.samples > 1 and mask.stride(0) != mask[0].numel():
            raise Declined("a dropout mask does not hold one sample after another")
        sides = tuple(mask.shape[1:])
        strides = tuple(stride if side > 1 else 1 for side, stride in zip(sides, mask.stride()[1:], strict=True))
        builder.overwritten(mask)
        builder.note(mask, Computed(builder.add(Mask(keep, 1, sides, strides), shape=shape_of(sides))))

    def _compare(self, name: str, in_place: bool, result: Tensor, values: Tensor, bound: Any) -> None:
        is_with_zero = self.builder.is_zero(bound) if isinstance(bound, Tensor) else bound == 0
        if in_place or not is_with_zero or result.shape != values.shape:
            raise Declined(NOT_A_RELU)
        self.builder.note(result, Signs(self.builder.node(values), COMPARISONS[name]))

    def _compute(self, operator: Any, name: str, in_place: bool, arguments: Any, options: Any, result: Any) -> None:
        """Follow a call on values that come from the samples."""
        builder, results = self.builder, tensors_among(result)
        if in_place and not builder.is_computed(arguments[0]):  # its earlier values are gone by now
            raise Declined(f"{name}_ writes into a tensor that does not come from the samples")
        if any(map(builder.holds_signs, tensors_among((arguments, options)))):
            if name not in SELECTIONS:
                raise Declined(NOT_A_RELU)
            self._check_result(results[0], name)
            nodes = [SELECTIONS[name](builder, results[0], *arguments, **options)]
        elif name in _MOVES:
            nodes = self._move(operator, name, arguments, options, results)
        elif name in _RULES:
            self._check_result(results[0], name)
            if in_place and name == "div" and self._scale_mask(*arguments):
                return
            nodes = [_RULES[name](builder, results[0], *arguments, **options)]
        else:
            raise Declined(f"it calls {name}, which the native engine does not have")
        for extra in results[len(nodes) :]:  # such as the positions of the maxima
            builder.note(extra, Constant(fresh=True))
            builder.overwritten(extra)
        if in_place:
            builder.overwritten(arguments[0])
        for tensor, node in zip(results, nodes, strict=False):
            builder.note(tensor, Computed(builder.reshaped(node, shape_of(tensor.shape[1:]))))

    def _scale_mask(self, tensor: Tensor, divisor: Any) -> bool:
        """Dropout divides its mask as soon as it has drawn it."""
        nodes = self.builder.nodes
        mask = nodes[-1].operation
        just_drawn = isinstance(mask, Mask) and mask.divisor == 1 and self.builder.node(tensor) == len(nodes) - 1
        if not (isinstance(mask, Mask) and just_drawn and isinstance(divisor, float) and divisor > 0):
            return False
        nodes[-1] = nodes[-1]._replace(operation=replace(mask, divisor=divisor))
        return True

    def _move(self, operator: Any, name: str, arguments: Any, options: Any, results: list[Tensor]) -> list[int]:
        builder, (source, *settings) = self.builder, arguments
        if name == "constant_pad_nd" and any(settings[1:]):
            raise Declined("it pads with a value other than zero")
        size, nodes = source[0].numel(), []
        numbers = torch.arange(1, source.numel() + 1, dtype=torch.float64).view(source.shape)
        for tensor, moved in zip(results, tensors_among(operator(numbers, *settings, **options)), strict=True):
            self._check_result(tensor, name)
            rows = moved.reshape(builder.samples, -1)
            within_sample = torch.where(rows > 0, rows - size * torch.arange(len(rows))[:, None], 0)
            if rows[0].max() > size or (within_sample != rows[0]).any():
                raise Declined("it combines values of different samples")
            sources, node = tuple((rows[0].long() - 1).tolist()), builder.node(source)
            if sources != tuple(range(size)):
                node = builder.add(Rearrange(sources), node, shape=shape_of(tensor.shape[1:]))
            nodes.append(node)
        return nodes

    def _prepare(self, operator: Any, in_place: bool, arguments: Any, options: Any, result: Any) -> None:
        """Follow a call on parameters, buffers and constants alone."""
        builder, tensors = self.builder, tensors_among((arguments, options))
        if in_place and id(arguments[0]) in self._idle_counters:
            return
        if any(id(tensor) in self._idle_counters for tensor in tensors):
            raise Declined("it reads BatchNorm's count of batches")
        if in_place:
            self._check_target(arguments[0])
        meanings = [builder.meaning(tensor) for tensor in tensors]
        if operator.is_view and isinstance(meanings[0], FlatPart) and isinstance(result, Tensor):
            self.check_gradients(tensors)
            builder.note(result, meanings[0]._replace(layout=operator(meanings[0].layout, *arguments[1:], **options)))
            return
        if any(isinstance(meaning, FlatPart) for meaning in meanings):
            raise Declined(f"it computes with its weights or statistics themselves ({operator})")
        for tensor in tensors_among(result):
            is_new = not operator.is_view or operator.overloadpacket.__name__ == "lift_fresh"
            builder.note(tensor, Constant(fresh=True) if is_new else meanings[0])

    def _check_target(self, tensor: Tensor) -> None:
        meaning = self.builder.meaning(tensor)
        if not isinstance(meaning, Computed) and meaning != Constant(fresh=True):
            raise Declined("a step changes a tensor that outlasts it, such as a counter")

    def _check_result(self, tensor: Tensor, name: str) -> None:
        if tensor.dtype != torch.float32 or not tensor.is_cpu:
            raise Declined(f"it needs float32 on a CPU, and {name} gives {tensor.dtype} on {tensor.device}")
        if tensor.shape[:1] != (self.builder.samples,) or not tensor.numel():
            raise Declined(f"{name} does not leave one row for each sample")

    def check_gradients(self, tensors: list[Tensor]) -> None:
        if not self._training:
            return
        for tensor in tensors:
            meaning = self.builder.meaning(tensor)
            if isinstance(meaning, Computed):
                expected = self.builder.nodes[meaning.node].needs_gradient
            else:
                expected = isinstance(meaning, FlatPart) and meaning.space == Space.WEIGHTS
            if expected and not (tensor.requires_grad and torch.is_grad_enabled()):
                raise Declined("it stops or replaces a gradient, as detach and no_grad do")
