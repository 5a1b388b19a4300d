"""Small trial steps in PyTorch, by which a network is tried before a fit."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.base import Engine
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.losses import gradient_leaves
from wfl_lightning.learning.task import Task
from wfl_lightning.state.vectors import flatten
from wfl_lightning.support.streams import stream
from wfl_lightning.support.torch_private import DispatchMode

SAMPLES = 4
_ASSERTING = (
    *("nll_loss_forward", "nll_loss2d_forward", "binary_cross_entropy", "multi_margin_loss"),
    *("multilabel_margin_loss_forward", "embedding", "_embedding_bag", "_embedding_bag_forward_only"),
    *("gather", "scatter", "scatter_", "scatter_add", "scatter_add_", "take"),
    *("index", "index_select", "index_put", "index_put_", "index_add", "index_add_"),
)


def trial_samples(task: Task) -> int:
    """The size of a trial's batch. A user whose batches hold one sample may have samples that cannot be stacked."""
    return 1 if task.local.batch_size == 1 else SAMPLES


def _batch(model: BorrowedModel, rng: np.random.Generator) -> Batch:
    shard = model.task.devices[0]
    return model.batch(shard, rng.integers(len(shard), size=trial_samples(model.task)), rng)


def trial_loss(model: BorrowedModel, number: int) -> Tensor:
    """The loss on the trial batch with this number."""
    rng = stream(model.task.seed, "rehearsal", number)
    with model.seeded(rng):
        return model.forward(_batch(model, rng))[1]


def trial_gradient(engine: Engine, training: bool) -> Tensor:
    """PyTorch's gradient and loss on one small batch, as one vector. The model's state stays as it was.

    The loss stands once more for each of the `stray_tensors`, so that two results with different strays never `agree`.
    """
    model = engine.model
    state, rng = model.flat.read(), stream(model.task.seed, "rehearsal")
    model.load(state, training)
    with model.seeded(rng):
        loss, gradient = Engine(model).gradient(_batch(model, rng))
    result = flatten([gradient, gradient.new_full((1 + len(stray_tensors(model)),), loss)])
    model.load(state, training)
    return result


def stray_tensors(model: BorrowedModel) -> list[Tensor]:
    """The tensors that ask for a gradient and outlive a step, but that no device would train."""
    model.set_mode(True)
    first, second = (gradient_leaves(trial_loss(model, number)) for number in range(2))
    trained = {id(value) for value in model.flat.parameters.values()}
    return [leaf for key, leaf in first.items() if key in second and key not in trained]


def agree(first: Tensor, second: Tensor, loosely: bool) -> bool:
    """Whether two results differ only by rounding: that of float32, or `loosely` that of bfloat16."""
    first, second = (result.detach().nan_to_num(0, 0, 0) for result in (first, second))
    tolerance = 0.05 if loosely else 1e-4
    return first.shape == second.shape and bool((first - second).norm() <= tolerance * second.norm() + 1e-7)


def layout_is_safe(task: Task) -> bool:
    """Whether channels-last gives what the default layout does. In eval mode, since dropout's masks follow it."""
    results = []
    for channels_last in (False, True):
        model = BorrowedModel(replace(task, channels_last=channels_last))
        # Apple's MPS has given wrong gradients for BatchNorm in this layout, and other back ends are untried.
        if model.hardware.type not in ("cpu", "cuda"):
            return False
        try:
            with model.borrowed():
                results.append(trial_gradient(Engine(model), training=False))
        except Exception:  # such as a call to `view`
            return False
    return agree(results[1], results[0], loosely=task.bfloat16)


class _HostFirst(DispatchMode):
    """Runs each operator that asserts on copies of its arguments on the CPU, before it runs in earnest."""

    def __torch_dispatch__(self, operator: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        if operator.overloadpacket.__name__ in _ASSERTING:
            copies = apply_to_collection((arguments, options), Tensor, lambda tensor: tensor.to("cpu", copy=True))
            operator(*copies[0], **copies[1])
        return operator(*arguments, **options)


def checked_on_the_host(hardware: torch.device) -> AbstractContextManager:
    """Put this around any code that tries made-up or unchecked arguments on the hardware, and catches the error.

    An index out of range is a device-side assert on CUDA, after which the process can do nothing. On MPS, a binary
    cross-entropy of whole numbers aborts it. The CPU raises an ordinary error for the same arguments.
    """
    return nullcontext() if hardware.type == "cpu" else _HostFirst()
