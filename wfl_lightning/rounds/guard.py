"""Who may change what in a round's record. Fits, `communicate` and `check_stage` all keep to this one guard."""

from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.rounds.outputs import PARTS, Broadcast, LocalModels, Power, RecordPart
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.torch_private import change_count
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.power_control import PowerProblem
from wfl_lightning.wireless.uplinks import Subcarriers

_BEFORE_TRAINING = ("on_round_start", "on_transmit_beam", "on_broadcast", "local_hook")
# What the record holds besides the stages' parts, with the hooks in which any callback may change it.
_GIVEN = {
    "global_model": (),
    "devices": (),
    "shares": (*_BEFORE_TRAINING, "on_after_local_training", "on_ready"),
    "learning_rate": _BEFORE_TRAINING,
    "local_steps": _BEFORE_TRAINING,
    "device_steps": _BEFORE_TRAINING,
    "sends_updates": ("on_round_start",),
}
# A larger tensor is watched by torch's count of changes, which misses a write through NumPy or `.data`.
_MOST_VALUES_COMPARED = 4096
_TYPES_IN_NUMPY = (torch.float32, torch.float64)
_HOLDERS = (RecordPart, Link, Subcarriers, PowerProblem)

_Noted = tuple[str, Callable[[], object], object]
"""An array's path in the record, what reads its contents, and what that gave before the hook."""


class BreachError(InputError):
    """A callback changed something in the record that is not its own."""


class Guard:
    """Watches one hook of one callback. The record asks it before each assignment, and it finds edits in place.

    Args:
        who: The callback and the hook, for messages.
        hook: The hook's name.
        stages: Those whose parts the callback may write.
    """

    def __init__(self, who: str, hook: str, stages: tuple[str, ...]) -> None:
        self.who = who
        self._closed = _closed_to(stages, hook)
        self._may_wake = "timing" in stages  # a device that is absent now may have an update in flight

    def check_assignment(self, name: str, path: str) -> None:
        """Refuse to set the record's attribute `name`, or the field of it that `path` names, unless that is allowed."""
        if name in self._closed:
            raise BreachError(f"{self.who} changes record.{path}, {self._closed[name]}")

    def note(self, attributes: dict[str, Any]) -> list[_Noted]:
        """Take note of each array that the hook must leave alone, given the record's attributes."""
        noted: list[_Noted] = []
        for name in self._closed:
            if name in attributes:
                _note_arrays(name, attributes[name], noted)
        return noted

    def check_edits(self, noted: list[_Noted]) -> None:
        if edited := [path for path, read, contents in noted if read() != contents]:
            self.check_assignment(min(edited).partition(".")[0], f"{min(edited)} in place")

    def check_not_woken(self, devices: Collection[int]) -> None:
        """Refuse if there are any `devices`, which something else had silenced and this hook has made active."""
        if len(devices) and not self._may_wake:
            raise BreachError(
                f"{self.who} changes record.active to wake device {min(devices)}, which another callback or stage has "
                "silenced. Only clear entries, as in `record.active &= chosen`."
            )


@cache
def _closed_to(stages: tuple[str, ...], hook: str) -> dict[str, str]:
    """The record's attributes that an owner of these stages must not change in this hook, each with the reason."""
    closed = {name: _why_closed(hooks) for name, hooks in _GIVEN.items() if hook not in hooks}
    if "aggregation" in stages:
        closed.pop("sends_updates", None)
    if "timing" in stages:  # it swaps in what devices did in earlier rounds, and lowers its weight
        closed.pop("shares", None)
    for part in PARTS:
        if "timing" in stages and part in (Broadcast, LocalModels, Power):
            continue
        if part.owner in stages or part.open_in == hook:
            continue
        closed[part.name] = (
            _why_closed([part.open_in])
            if part.open_in is not None
            else f"which is the output of the {part.owner} stage. To change it, subclass that stage; to silence "
            "devices, clear their entries of record.active."
        )
    return closed


def _why_closed(open_in: Collection[str]) -> str:
    return f"which only {' or '.join(open_in)} may change." if open_in else "which no callback may change."


def _note_arrays(path: str, value: Any, noted: list[_Noted]) -> None:
    if isinstance(value, np.ndarray):
        noted.append((path, value.tobytes, value.tobytes()))
    elif isinstance(value, _HOLDERS):
        for field, inner in vars(value).items():
            if inner is not None and not isinstance(inner, float):
                _note_arrays(f"{path}.{field}", inner, noted)
    elif isinstance(value, Tensor):
        is_small = value.is_cpu and value.numel() <= _MOST_VALUES_COMPARED and value.dtype in _TYPES_IN_NUMPY
        plain = value.detach() if value.requires_grad else value
        read = plain.numpy().tobytes if is_small else partial(change_count, value)
        noted.append((path, read, read()))
