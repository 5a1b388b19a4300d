"""Checks that devices will do what a plain PyTorch loop does, whatever kind of state the user's code holds."""

from typing import Any, Literal

import torch
from torch import Tensor

from wfl_lightning.engines.trials import agree, stray_tensors, trial_loss
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.task import Task
from wfl_lightning.state.change_detection import ObjectGraphHash
from wfl_lightning.state.extras import put
from wfl_lightning.support.errors import InputError, warn

Leak = Literal["count", "record"]
"""A value that each step changes, or a collection that each step adds to."""


def check_state(task: Task) -> Leak | None:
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
