"""Tracing a network: running it once while torch's dispatcher reports each basic operator that it calls.

This is the mechanism under torch's `make_fx`. It is used directly because a trace must be quick, and must also see
whether each tensor carries a gradient. The tensors are real, so nothing is left in the user's objects that a step
would not leave there.
"""

import pickle
import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.native.graph import BatchNorm, Declined, Graph, Space
from wfl_lightning.engines.native.lowering import Lowering, tensors_among
from wfl_lightning.engines.native.obstacles import check_autograd, check_loss_stands_alone, check_objects
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.conv_block import ConvBlock
from wfl_lightning.learning.losses import scalar_loss
from wfl_lightning.state.change_detection import ObjectGraphHash, reachable
from wfl_lightning.state.vectors import ModelState
from wfl_lightning.support.errors import first_line
from wfl_lightning.support.streams import own_generators, stream
from wfl_lightning.support.torch_private import LOG_SOFTMAX, DispatchMode, may_have_compiled

LossKind = Literal["cross_entropy", "nll_loss", "other"]

# What code may ask of a tensor without learning anything about its values.
_HARMLESS_QUESTIONS = frozenset(
    {"shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "__hash__", "is_contiguous"}
    | {"dtype", "type", "is_floating_point", "is_complex", "requires_grad", "layout", "is_sparse", "is_nested"}
    | {"device", "get_device", "is_cpu", "is_cuda", "is_mps", "is_meta", "is_quantized"}
)
_MEAN = 1  # torch's number for that reduction


class Trace(NamedTuple):
    graph: Graph
    loss: LossKind
    """The C++ computes the two plain losses, and PyTorch any other."""


def trace(model: BorrowedModel, state: ModelState, batch: Batch, training: bool) -> Trace:
    """Trace a borrowed model on one batch, which it does not change. Raises `Declined`."""
    with _undisturbed(model, state, training):
        return _one_pass(model, batch, training, watched=False)


def trace_thoroughly(model: BorrowedModel, state: ModelState, batch: Batch, training: bool) -> Trace:
    """The same, and make sure that every other batch of that size would give the same graph."""
    check_objects(model)
    model.load(state, training)
    flat = [*model.flat.parameters.values(), *model.flat.statistics.values()]
    before = ObjectGraphHash([model.network, model.loss], unread=flat)
    with _undisturbed(model, state, training):
        # Watching makes torch call a patched function of torch.nn.functional twice, so one pass goes without.
        first, second = (_one_pass(model, batch, training, watched) for watched in (False, True))
    if ObjectGraphHash([model.network, model.loss], unread=flat) != before:
        raise Declined("a step changes something outside its tensors, such as a counter or a list")
    if not first.graph.same_as(second.graph):
        raise Declined("two forward passes ran different operations")
    if training:
        _check_each_weight_is_used_once(model, first.graph)
    return second


@contextmanager
def _undisturbed(model: BorrowedModel, state: ModelState, training: bool) -> Iterator[None]:
    """Load the model, and decline it if what runs in between has an effect that the graph would not have."""
    own = [each for each in own_generators(reachable([model.network])) if not isinstance(each, torch.Generator)]

    def python_generators() -> bytes:
        return pickle.dumps((random.getstate(), np.random.get_state(), own))  # noqa: NPY002

    model.load(state, training)
    try:
        with model.seeded(stream(0, "native trace")), torch.set_grad_enabled(training):
            before = python_generators()
            yield
            if python_generators() != before:
                raise Declined("a step draws random numbers from Python or NumPy")
        if changed := min(model.changes(), default=None):
            raise Declined(f"a step changes '{changed}'")
    finally:
        model.load(state, training)


def _one_pass(model: BorrowedModel, batch: Batch, training: bool, watched: bool) -> Trace:
    inputs, targets = batch
    if not (type(inputs) is Tensor and inputs.dtype == torch.float32 and inputs.ndim > 1 and inputs.numel()):
        raise Declined("the inputs are not one tensor of float32 with a row for each sample")
    inputs = inputs.clone()
    lowering = Lowering(model.flat, inputs, training)
    with _as_plain_operators(model):
        outputs, obstacle = _listen(lambda: model.outputs(inputs), lowering.follow, watched)
    if obstacle:
        raise Declined(obstacle)
    if type(outputs) is not Tensor:
        raise Declined(f"the network returns a {type(outputs).__name__}, and not one tensor")
    graph = lowering.builder.graph(outputs)
    if not training:
        return Trace(graph, "other")
    lowering.check_gradients([outputs])
    check_autograd(outputs)
    return Trace(graph, _kind_of_loss(model, outputs, targets, watched))


@contextmanager
def _as_plain_operators(model: BorrowedModel) -> Iterator[None]:
    """Switch off what would hide the operators: torch.compile, ConvBlock's fusion, and a BatchNorm spelt as sums."""
    layers = model.flat.layers.values()
    blocks = [layer for layer in layers if isinstance(layer, ConvBlock) and layer.fused]
    with ExitStack() as stack:
        if may_have_compiled():
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        for block in blocks:
            block.fused = False
            stack.callback(setattr, block, "fused", True)
        for layer in filter(_runs_torchvisions_frozen_norm, layers):
            layer.forward = partial(_as_batch_norm, layer)
            stack.callback(delattr, layer, "forward")
        yield


def _runs_torchvisions_frozen_norm(layer: nn.Module) -> bool:
    """Asks where the code itself comes from, so that a subclass's own `forward` or a patch is traced as it is."""
    home = getattr(layer.forward, "__globals__", {}).get("__name__")
    is_theirs = home == "torchvision.ops.misc" and layer.forward.__qualname__ == "FrozenBatchNorm2d.forward"
    return is_theirs and "forward" not in vars(layer)


def _as_batch_norm(layer: Any, x: Tensor) -> Tensor:
    tensors = layer.weight, layer.bias, layer.running_mean, layer.running_var
    return torch.batch_norm(x, *tensors, training=False, momentum=0.0, eps=layer.eps, cudnn_enabled=False)


def _kind_of_loss(model: BorrowedModel, outputs: Tensor, targets: Any, watched: bool) -> LossKind:
    calls = []

    def follow(operator: Any, arguments: Any, options: Any, result: Any) -> None:
        if operator is not torch.ops.aten.detach.default:
            calls.append((operator, arguments, result))

    scores = outputs.detach().requires_grad_().clone()
    value, obstacle = _listen(lambda: scalar_loss(model.loss, scores, targets), follow, watched)
    kind: LossKind = "nll_loss"
    logs = scores
    if calls and calls[0][0] is LOG_SOFTMAX:
        _, (source, axis, _), result = calls[0]
        if source is scores and axis in (1, -1):
            kind, logs, calls = "cross_entropy", result, calls[1:]
    if not obstacle and scores.ndim == 2 and len(calls) == 1 and calls[0][0] is torch.ops.aten.nll_loss_forward.default:
        _, (source, classes, weight, reduction, ignored), (mean, _) = calls[0]
        plain = weight is None and reduction == _MEAN and ignored < 0
        if plain and source is logs and classes is targets and mean is value and _has_plain_gradient(value):
            return kind
    if watched:
        check_loss_stands_alone(model)
    return "other"


def _has_plain_gradient(loss: Tensor) -> bool:
    try:
        check_autograd(loss)
    except Declined:
        return False
    return True


def _listen(run: Callable[[], Any], follow: Callable[..., None], watched: bool) -> tuple[Any, str | None]:
    """Return what `run` does, and the first obstacle. It runs to its end, as a step would."""
    obstacles: list[str] = []

    class Operators(DispatchMode):
        def __torch_dispatch__(self, operator: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
            result = operator(*arguments, **(options or {}))
            try:
                if not obstacles:
                    follow(operator, arguments, options or {}, result)
            except Declined as reason:
                obstacles.append(str(reason))
            except Exception as error:  # a form of the operator that its rule does not expect
                obstacles.append(f"it calls {operator} in a form that the native engine lacks ({first_line(error)})")
            return result

    class Questions(TorchFunctionMode):
        """Sees the ways in which values reach Python without an operator, such as `tolist` and `numpy`."""

        def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
            result = function(*arguments, **(options or {}))
            name = getattr(function, "__name__", "")
            name = function.__self__.__name__ if name in ("__get__", "__set__") else name
            if name not in _HARMLESS_QUESTIONS and tensors_among(arguments) and not tensors_among(result):
                obstacles.append(f"it uses a tensor's {name}, so its course may depend on the values")
            return result

    with ExitStack() as stack:
        stack.enter_context(Operators())
        if watched:
            stack.enter_context(Questions())
        return run(), next(iter(obstacles), None)


def _check_each_weight_is_used_once(model: BorrowedModel, graph: Graph) -> None:
    """The C++ writes each gradient once. And PyTorch's optimisers skip a parameter that gets none."""
    live = graph.live()
    if any(isinstance(node.operation, BatchNorm) for number, node in enumerate(graph.nodes) if number not in live):
        raise Declined("the outputs do not depend on one of its BatchNorms")
    used = [tensor for number in live for tensor in graph.nodes[number].operation.stored()]
    for space, tensors in ((Space.WEIGHTS, model.flat.parameters), (Space.STATISTICS, model.flat.statistics)):
        start = 0
        for name, tensor in tensors.items():
            end = start + tensor.numel()
            uses = [(each.start, each.size) for each in used if each.space == space and start <= each.start < end]
            if len(uses) > 1:
                raise Declined(f"'{name}' is shared between layers")
            if space == Space.WEIGHTS and uses != [(start, tensor.numel())]:
                raise Declined(f"the network's outputs do not depend on all of '{name}'")
            start = end
