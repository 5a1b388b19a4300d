"""Trial steps before training: does the network fit every device's data, and what does a step need?"""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.data.batches import Indices, Shard
from wfl_lightning.engines.trials import SAMPLES, agree, layout_is_safe, stray_tensors, trial_loss
from wfl_lightning.evaluation.metrics import Metrics
from wfl_lightning.evaluation.scoring import TARGETS_SAMPLED, Samples, Scoring, distinct_targets, find_scoring
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.contract import CallConvention
from wfl_lightning.learning.guess_convention import find_convention
from wfl_lightning.learning.losses import takes_classes
from wfl_lightning.learning.task import Task
from wfl_lightning.preflight.settings import FitSettings
from wfl_lightning.state.change_detection import ObjectGraphHash
from wfl_lightning.state.extras import put
from wfl_lightning.state.trees import tensors_in
from wfl_lightning.support.errors import InputError, first_line, warn
from wfl_lightning.support.streams import stream

Leak = Literal["count", "record"]
"""A value that each step changes, or a collection that each step adds to."""


class Rehearsal(NamedTuple):
    task: Task
    """With the way to call the network, and the memory layout."""
    sample_bytes: int
    """What one sample keeps for the backward pass."""
    targets: Tensor | None
    """The distinct values among many of the targets, if those are real tensors."""
    leak: Leak | None
    """What steps change outside the modules, which is not put back."""


def rehearse(task: Task, batched: bool) -> Rehearsal:
    """Check the task, and find out how to run it."""
    samples = 1 if task.local.smallest_batch(max(map(len, task.devices))) == 1 else SAMPLES
    positions, first = np.arange(samples), task.devices[0]
    example = first.batch(positions % len(first), stream(task.seed, "rehearsal"))
    steps = []

    def attempt(convention: CallConvention) -> None:
        steps.append(_step(replace(task, calling=convention), first, positions))

    own_data_sets = any(shard.dataset is not first.dataset for shard in task.devices)
    source = "the data of device 0" if own_data_sets else "the data"
    task = replace(task, calling=find_convention(task, example, attempt, listed=not first.in_memory, data=source))
    sample_bytes, outputs = steps[-1]
    _check_unlike_devices(task, samples)
    targets = _sample_targets(task)
    if targets and takes_classes(task.loss):
        _check_classes(task, targets, outputs.shape[min(1, outputs.ndim - 1)])
    if task.test is not None:
        _check_evaluation(task, task.test, positions)
    leak = _check_state(task)
    if not batched and _gains_from_channels_last(task, example[0], positions):  # torch.vmap knows only the default
        task = replace(task, channels_last=True)
    return Rehearsal(task, sample_bytes, torch.cat(targets).unique() if targets else None, leak)


def _step(task: Task, shard: Shard, positions: Indices) -> tuple[int, Any]:
    """A forward pass on the test set, then a training step on `shard`. Return its `sample_bytes` and outputs."""
    model, rng = BorrowedModel(task), stream(task.seed, "rehearsal")
    start, saved_bytes = model.flat.read(), []

    def count(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided and len(positions) in tensor.shape[:1]:
            saved_bytes.append(tensor.nbytes)
        return tensor.detach()  # the tensor itself would form a cycle with its graph, which is never freed

    with model.borrowed(), model.seeded(rng):
        if task.test:
            model.load(start, training=False)
            model.forward(model.batch(task.test, positions % len(task.test), rng))
        model.load(start, training=True)
        batch = model.batch(shard, positions % len(shard), rng)
        with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
            outputs, loss = model.forward(batch)
        loss.backward()
    return sum(saved_bytes) // len(positions), outputs.detach() if takes_classes(task.loss) else None


def _check_unlike_devices(task: Task, usual_samples: int) -> None:
    """Try a step on each kind of device: those with samples of another shape or type, or with a batch of one."""
    kinds: dict[int, object] = {}  # by data set
    tried = set()
    for device, shard in enumerate(task.devices):
        samples = 1 if task.local.smallest_batch(len(shard)) == 1 else usual_samples
        try:
            if id(shard.dataset) not in kinds:
                batch = shard.batch(np.zeros(1, np.int64), stream(task.seed, "rehearsal"))
                kinds[id(shard.dataset)] = tuple((part.shape, part.dtype) for part in tensors_in(batch))
            if device == 0:
                tried.add((kinds[id(shard.dataset)], usual_samples))
            if (kind := (kinds[id(shard.dataset)], samples)) not in tried:
                tried.add(kind)
                _step(replace(task, test=None), shard, np.arange(samples))
        except Exception as error:
            batch_of_one = f", which has {len(shard)} and so a batch of one sample" if samples < usual_samples else ""
            raise InputError(
                f"The network {type(task.network).__name__} and its loss do not fit the samples of device "
                f"{device}{batch_of_one}: {first_line(error)}"
            ) from error


def _check_evaluation(task: Task, test: Shard, positions: Indices) -> None:
    model, rng = BorrowedModel(task), stream(task.seed, "rehearsal")
    with model.borrowed(), model.seeded(rng), torch.no_grad():
        model.set_mode(False)
        try:
            model.forward(model.batch(test, positions % len(test), rng))
        except RuntimeError as error:
            raise InputError(
                f"The network or the loss needs gradients, which evaluation turns off ({first_line(error)}). "
                "Leave such a term out unless torch.is_grad_enabled(), or give no test set."
            ) from error


def _gains_from_channels_last(task: Task, inputs: Any, positions: Indices) -> bool:
    ranks = {value.ndim for value in task.network.parameters()}
    has_images = 4 in ranks or (isinstance(inputs, Tensor) and inputs.ndim == 4)
    if 5 in ranks or not has_images or not layout_is_safe(task):
        return False
    try:
        _step(replace(task, channels_last=True), task.devices[0], positions)
    except Exception:  # a call to `view` that only training mode makes
        return False
    return True


def _sample_targets(task: Task) -> list[Tensor]:
    """The distinct values of each device's targets, then of the test set's. Empty unless all are real tensors."""
    shards = [*task.devices] if task.test is None else [*task.devices, task.test]
    found: list[Tensor] = []
    for shard in shards:
        is_quick = shard.in_memory and shard.dataset.tensors[-1].ndim == 1
        every = 1 if is_quick else 1 + len(shard) * len(shards) // TARGETS_SAMPLED
        if (values := distinct_targets(shard, every, task.local.batch_size)) is None:
            return []
        found.append(values)
    return found


def _check_classes(task: Task, targets: list[Tensor], classes: int) -> None:
    ignored = getattr(task.loss, "ignore_index", -100)
    for device, values in enumerate(targets):
        if values.is_floating_point():
            return
        labels = values.long()
        strays = labels[((labels < 0) | (labels >= classes)) & (labels != ignored)]
        if len(strays):
            where = f"on device {device}" if device < len(task.devices) else "in the test set"
            raise InputError(
                f"The network has {classes} outputs, but the data has a class numbered {strays[-1]}, {where}."
            )


def _check_state(task: Task) -> Leak | None:
    """Check that two steps do the same with and without a round's end between them, whichever device came before.

    Return what steps leave behind outside the modules, if that has had no effect so far.
    """
    model = BorrowedModel(task)
    start = model.flat.read()

    def evaluated() -> list[Tensor]:
        if task.test is None:  # then the network need not work in eval mode
            return []
        model.set_mode(False)
        with torch.no_grad():
            return [trial_loss(model, 2)]

    def two_steps(interrupted: bool) -> Tensor:
        model.load(start, training=True)
        trial_loss(model, 4 if interrupted else 3).backward()  # an earlier device, which must leave no trace
        model.load(start, training=True)
        losses = evaluated()
        model.load(start, training=True)
        losses.append(trial_loss(model, 0))
        losses[-1].backward()
        if interrupted:
            state, changes = model.read(start)
            model.load(state, training=True)
            put(model.flat.layers, changes)
        return torch.stack([*losses, trial_loss(model, 1), *evaluated()]).detach().nan_to_num()

    def lasting_state() -> list[Any]:
        model.load(start, training=True)
        return ObjectGraphHash([task.network, task.loss], unread=()).contents

    with model.borrowed():
        if strays := stray_tensors(model):
            raise InputError(
                f"The loss depends on a trainable tensor of shape {tuple(strays[0].shape)} that is a parameter of "
                "neither the network nor the loss, so it would not be trained. Register it in one of them (the loss "
                "may be an nn.Module), or call requires_grad_(False) on it."
            )
        in_a_row, before = two_steps(interrupted=False), lasting_state()
        across_rounds = two_steps(interrupted=True)
        leaks = (after := lasting_state()) != before
        if torch.equal(in_a_row, across_rounds) or (not leaks and agree(in_a_row, across_rounds, task.bfloat16)):
            if not leaks:
                return None
            return "count" if len(after) == len(before) else "record"
        if not leaks and not agree(in_a_row, two_steps(interrupted=False), task.bfloat16):
            warn(
                "The same step gives different results, so the seed cannot reproduce this fit. The network or the "
                "loss draws from an unseeded generator, or keeps state that passes from one device to the next."
            )
            return None
    raise InputError(
        "The network or the loss keeps state that changes its results and that cannot travel between the server and "
        "the devices, for instance in a global, a closure or a helper object. Keep it in an nn.Module, as a buffer, "
        "or as a tensor, number, list or dict in an attribute; the loss may be such a module."
    )


def rehearse_scoring(task: Task, settings: FitSettings, rehearsal: Rehearsal) -> Scoring:
    """Try the loss and the metrics, to find out how the model is to be scored."""
    model = BorrowedModel(task)
    if not task.is_evaluated and settings.metrics is None:
        return Scoring(Metrics({}, (None, None), False, model.hardware), reduction=task.contract.reduction)
    shard = task.test or task.validation or max(task.held_out or [task.devices[0]], key=len) or task.devices[0]
    with model.borrowed(), model.seeded(stream(task.seed, "rehearsal")), model.autocast(), torch.no_grad():
        model.set_mode(False)
        return find_scoring(task, settings.metrics, Samples.of(shard, task), rehearsal.targets)
