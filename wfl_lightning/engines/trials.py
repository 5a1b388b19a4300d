"""Small trial steps before a fit: whether a faster way to take a step does what plain PyTorch does."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.base import Engine
from wfl_lightning.engines.eager import EagerEngine
from wfl_lightning.engines.native.build import Build, sample_batch
from wfl_lightning.engines.native.engine import NativeEngine
from wfl_lightning.engines.vmap import VmapEngine, not_batchable
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.local import LocalSGD
from wfl_lightning.learning.task import Task, TrainingJob
from wfl_lightning.state.vectors import FlatView, ModelState, flatten
from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.support.streams import stream
from wfl_lightning.support.torch_private import tensor_hooks

SAMPLES = 4

# The native trial's batch. The kernel works on groups of samples, and 19 samples leave some groups full and one partly
# filled. The trial takes fewer if the fit's batches are smaller, since no more may fit into memory.
_FEWEST_SAMPLES, _MOST_SAMPLES = 5, 19
_VALUE_TOLERANCE = 1e-3
# Where two values nearly tie, rounding decides which one a pooling or a ReLU passes, and the gradient jumps. So it has
# a wider tolerance, and several attempts. A fault shows in every attempt.
_GRADIENT_TOLERANCE, _ATTEMPTS = 1e-2, 4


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
        loss, gradient = EagerEngine(model).gradient(_batch(model, rng))
    result = flatten([gradient, gradient.new_full((1 + len(stray_tensors(model)),), loss)])
    model.load(state, training)
    return result


def stray_tensors(model: BorrowedModel) -> list[Tensor]:
    """The tensors that ask for a gradient and outlive a step, but that no device would train."""
    model.set_mode(True)
    first, second = (_leaves(trial_loss(model, number)) for number in range(2))
    trained = {id(value) for value in model.flat.parameters.values()}
    return [leaf for key, leaf in first.items() if key in second and key not in trained]


def _leaves(loss: Tensor) -> dict[int, Tensor]:
    nodes: list[Any] = [loss.grad_fn]
    seen = {None}
    for node in nodes:
        if node not in seen:
            seen.add(node)
            nodes.extend(source for source, _ in node.next_functions)
    return {id(node.variable): node.variable for node in nodes if hasattr(node, "variable")}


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
                results.append(trial_gradient(EagerEngine(model), training=False))
        except Exception:  # such as a call to `view`
            return False
    return agree(results[1], results[0], loosely=task.bfloat16)


def check_vmap(task: Task) -> None:
    """Refuse a task whose vectorised step does not do what a plain one does."""
    model = BorrowedModel(replace(task, local=LocalSGD(steps=1, batch_size=SAMPLES)))
    if any(any(tensor_hooks(value)) for value in model.flat.parameters.values()):
        raise not_batchable("it would skip the hooks on the parameters")
    start = model.flat.read()
    job = TrainingJob(round_number=1, device=0, steps=1, learning_rate=1.0, start=start)
    with model.borrowed():
        try:
            together = VmapEngine(model).train([job, job])
        except InputError:
            raise
        except Exception as error:
            raise not_batchable(first_line(error)) from error
        [alone] = EagerEngine(model).train([job])
    if changed := min(alone.changes, default=None):
        raise not_batchable(f"a step changes '{changed}', of which each device would need its own")
    first, second, plain = (flatten(result.state) - flatten(start) for result in (*together, alone))
    # Twins that differ have drawn at random, as dropout does, and no plain step can be compared with them.
    if agree(first, second, loosely=task.bfloat16) and not agree(first, plain, loosely=True):
        raise not_batchable("a trial step differs from the plain one")


def native_agrees(task: Task, build: Build) -> bool:
    """Try the compiled network on fixed random weights and inputs, so that a resumed run gets the same answer."""
    model = BorrowedModel(task)
    native, eager = NativeEngine(model, build), EagerEngine(model)
    with model.borrowed():
        native.load(model.flat.read(), training=True)
        like, targets = sample_batch(model, min(max(build.samples, _FEWEST_SAMPLES), _MOST_SAMPLES))
        if not all(native.has_same_graph((like, targets), training) for training in (True, False)):
            like, targets = sample_batch(model, build.samples)
        for attempt in range(_ATTEMPTS):
            rng = stream(attempt, "native trial")
            inputs = torch.empty_like(like).copy_(torch.from_numpy(rng.standard_normal(like.shape, np.float32)))
            with suppress(Exception):  # such as a loss that refuses these outputs
                if _steps_agree(native, eager, random_state(model.flat, rng), (inputs, targets)):
                    return True
    return False


def random_state(flat: FlatView, rng: np.random.Generator) -> ModelState:
    """Weights that keep the activations near 1, with scales of both signs."""

    def draw(like: Tensor) -> Tensor:
        if like.ndim <= 1:
            return torch.from_numpy(rng.uniform(0.2, 1, like.numel()) * rng.choice([-1, 1, 1], like.numel())).float()
        return torch.from_numpy(rng.standard_normal(like.shape, np.float32)) / math.sqrt(like[0].numel())

    statistics = rng.uniform(0.5, 1.5, sum(value.numel() for value in flat.statistics.values()))
    return ModelState(flatten(map(draw, flat.parameters.values())), torch.from_numpy(statistics).float())


def _steps_agree(native: NativeEngine, eager: EagerEngine, state: ModelState, batch: Batch) -> bool:
    flat = eager.model.flat

    def attempt(engine: Engine, step: Callable[[Batch], Any], training: bool) -> Any:
        engine.load(state, training)
        with engine.model.seeded(stream(0, "native trial")):  # both meet the same dropout
            return step((batch[0].clone(), batch[1]))  # a copy, since a first layer may work in place

    evaluated = attempt(native, native.native_outputs, training=False)
    trained = attempt(native, native.native_gradient, training=True)
    if evaluated is None or trained is None:
        return False
    outputs = attempt(eager, eager.predict, training=False)
    loss, gradient = attempt(eager, eager.gradient, training=True)
    values = [(evaluated, outputs), (trained[0], loss), (native.statistics, flat.read().statistics)]
    # Some gradients are zero but for rounding, such as that of a bias before BatchNorm.
    floor = 1e-2 * float(gradient.norm())
    sizes = [value.numel() for value in flat.parameters.values()]
    return all(_near(*pair, _VALUE_TOLERANCE) for pair in values) and all(
        _near(*pair, _GRADIENT_TOLERANCE, floor)
        for pair in zip(trained[1].split(sizes), gradient.split(sizes), strict=True)
    )


def _near(ours: Tensor | float, theirs: Tensor | float, tolerance: float, floor: float = 0.0) -> bool:
    ours, theirs = torch.as_tensor(ours), torch.as_tensor(theirs)
    return ours.shape == theirs.shape and bool((ours - theirs).norm() <= tolerance * (theirs.norm() + floor))
