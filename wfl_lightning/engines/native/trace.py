"""Tracing a network: running it once while torch's dispatcher reports each basic operator that it calls.

This is the mechanism under torch's `make_fx`. It is used directly because a trace must be quick, and must also see
whether each tensor carries a gradient. The tensors are real, so nothing is left in the user's objects that a step
would not leave there.
"""

import pickle
import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.native.graph import BatchNorm, Declined, Graph, Space
from wfl_lightning.engines.native.losses import OperatorCall, PlainLoss, recognised
from wfl_lightning.engines.native.lowering import Lowering, tensors_among
from wfl_lightning.engines.native.obstacles import Listener, check_objects, custom_gradient, where_it_changes
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.conv_block import ConvBlock
from wfl_lightning.learning.losses import scalar_loss
from wfl_lightning.state.change_detection import ObjectGraphHash, reachable
from wfl_lightning.state.vectors import ModelState
from wfl_lightning.support.streams import own_generators, stream
from wfl_lightning.support.torch_private import may_have_compiled


class TracedPass(NamedTuple):
    graph: Graph
    loss: PlainLoss | None
    """The loss, if the C++ has it."""
    constants_read: list[Tensor]
    """The user's tensors that the graph's constants come from."""
    torch_names: frozenset[str]
    """What the code may have looked up in the module `torch`. Only a thorough trace finds them."""


def trace(model: BorrowedModel, state: ModelState, batch: Batch, training: bool) -> TracedPass:
    """Trace a borrowed model on one batch, which it does not change. Raises `Declined`."""
    with _undisturbed(model, state, batch, training):
        return _one_pass(model, batch, training, closely=False)


def trace_thoroughly(model: BorrowedModel, state: ModelState, batch: Batch, training: bool) -> TracedPass:
    """The same, and make sure that every other batch of that size would give the same graph."""
    check_objects(model)
    model.load(state, training)
    flat = [*model.flat.parameters.values(), *model.flat.statistics.values()]
    before = ObjectGraphHash([model.network, model.loss], unread=flat)
    with _undisturbed(model, state, batch, training):
        # Listening closely makes torch call a patched function of torch.nn.functional twice, so one pass goes without.
        first, second = (_one_pass(model, batch, training, closely) for closely in (False, True))
    if ObjectGraphHash([model.network, model.loss], unread=flat) != before:
        unread = [*flat, *model.network.buffers()]  # BatchNorm counts its batches
        where = where_it_changes(model, batch, lambda layer: ObjectGraphHash([layer], unread))
        raise Declined(f"a step changes something outside its tensors, such as a counter or a list{where}")
    if not first.graph.same_as(second.graph):
        raise Declined("two forward passes ran different operations")
    if training:
        _check_each_weight_is_used_once(model, first.graph)
    return second if first.loss == second.loss else second._replace(loss=None)


@contextmanager
def _undisturbed(model: BorrowedModel, state: ModelState, batch: Batch, training: bool) -> Iterator[None]:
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
                where = where_it_changes(model, batch, lambda layer: python_generators())
                raise Declined(f"a step draws random numbers from Python or NumPy{where}")
        if changed := min(model.changes(), default=None):
            raise Declined(f"a step changes '{changed}'")
    finally:
        model.load(state, training)


def _one_pass(model: BorrowedModel, batch: Batch, training: bool, closely: bool) -> TracedPass:
    inputs, targets = batch
    if not (type(inputs) is Tensor and inputs.dtype == torch.float32 and inputs.ndim > 1 and inputs.numel()):
        raise Declined("the inputs are not one tensor of float32 with a row for each sample")
    inputs = inputs.clone()
    lowering = Lowering(model.flat, inputs, training)
    listener = Listener(model, lowering.follow, closely)
    with _as_plain_operators(model), listener.listening():
        outputs = model.outputs(inputs)
    if listener.obstacle:
        raise Declined(listener.obstacle)
    if type(outputs) is not Tensor:
        raise Declined(f"the network returns a {type(outputs).__name__}, and not one tensor")
    graph, loss, names = lowering.builder.graph(outputs), None, listener.names
    if training:
        lowering.check_gradients([outputs])
        if step := custom_gradient(outputs):
            raise Declined(f"it has a gradient of its own making ({step.name()}){listener.where_made(step)}")
        loss = _plain_loss(model, outputs, targets, closely, names)
    return TracedPass(graph, loss, list(lowering.constants_read.values()), frozenset(names & vars(torch).keys()))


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


def _plain_loss(
    model: BorrowedModel, outputs: Tensor, targets: Any, closely: bool, names: set[str]
) -> PlainLoss | None:
    """Adds to `names` those that the loss mentions."""
    calls: list[OperatorCall] = []
    scores = outputs.detach().requires_grad_().clone()
    listener = Listener(model, lambda *call: calls.append(OperatorCall(*call)), closely)
    with listener.listening():
        value = scalar_loss(model.loss, scores, targets)
    names |= listener.names
    if not listener.obstacle and not custom_gradient(value) and (loss := recognised(calls, scores, targets, value)):
        return loss
    if closely:
        _check_loss_stands_alone(model, [tensor for call in calls for tensor in tensors_among(call[1:3])])
    return None


def _check_loss_stands_alone(model: BorrowedModel, tensors_read: list[Tensor]) -> None:
    """Decline a loss that refers to the network, since the C++ gives it the outputs and nothing else."""
    network = model.network
    names = {id(part): name for name, part in (*network.named_parameters(), *network.named_buffers())}
    if name := next((names[id(tensor)] for tensor in tensors_read if id(tensor) in names), None):
        raise Declined(f"the loss refers to the network's '{name}'")
    own = {*names, *map(id, network.modules())}
    if any(id(item) in own for item in reachable([model.loss])):
        raise Declined("the loss refers to the network")


def _check_each_weight_is_used_once(model: BorrowedModel, graph: Graph) -> None:
    """The C++ writes each gradient once. And PyTorch's optimisers skip a parameter that gets none."""
    live = graph.live()
    unread = [node.operation for number, node in enumerate(graph.nodes) if number not in live]
    idle_norms = [operation for operation in unread if isinstance(operation, BatchNorm)]
    used = [tensor for number in live for tensor in graph.nodes[number].operation.stored()]
    for space, tensors in ((Space.WEIGHTS, model.flat.parameters), (Space.STATISTICS, model.flat.statistics)):
        start = 0
        for name, tensor in tensors.items():
            end = start + tensor.numel()
            uses = [(each.start, each.size) for each in used if each.space == space and start <= each.start < end]
            if len(uses) > 1:
                raise Declined(f"'{name}' is shared between layers")
            is_idle = any(each[:2] == (space, start) for norm in idle_norms for each in norm.stored())
            if is_idle or (space == Space.WEIGHTS and uses != [(start, tensor.numel())]):
                raise Declined(f"the network's outputs do not depend on all of '{name}'")
            start = end
