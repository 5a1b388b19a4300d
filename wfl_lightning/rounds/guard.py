"""Who may change what in a round's record. Fits, `communicate` and `check_stage` all keep to this one guard."""

from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.rounds.callback import RoundCallback, is_self_contained, may_draw_globally
from wfl_lightning.rounds.outputs import PARTS, Broadcast, LocalModels, Power, RecordPart
from wfl_lightning.rounds.record import NoModelsError, Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.torch_private import change_count
from wfl_lightning.wireless.arrays import Mask, any_of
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


class Turn:
    """One hook of one callback. Wherever a user's code may run in it, it plays under the guard."""

    def __init__(self, callback: RoundCallback, hook: str) -> None:
        self.callback, self._hook, self._who = callback, hook, f"{type(callback).__name__}.{hook}"
        self.may_run_users_code = may_draw_globally(callback) and not is_self_contained(callback, hook)
        stages = [] if callback.stage is None else [callback.stage]
        if Need.PERFECT_LINKS in callback.asks:  # it writes them itself if the channel has not
            stages.append(Need.PERFECT_LINKS.stage)
        self._closed = _closed_to(tuple(stages), hook)

    def play(self, record: Round, *arguments: Any) -> Any:
        method = getattr(self.callback, self._hook)
        try:
            return self._guarded(method, record, *arguments) if self.may_run_users_code else method(record, *arguments)
        except NoModelsError as error:
            raise error.naming(type(self.callback).__name__) from error

    def _guarded(self, method: Callable[..., Any], record: Round, *arguments: Any) -> Any:
        """The record asks before each assignment. An edit in place shows by comparison afterwards."""
        noted: list[_Noted] = []
        for name in self._closed.keys() & vars(record).keys():
            _note_arrays(name, vars(record)[name], noted)
        was_active = record.active.copy()
        record.guard = self._check_assignment
        try:
            result = method(record, *arguments)
        finally:
            record.guard = None
        if edited := [path for path, read, contents in noted if read() != contents]:
            self._check_assignment(min(edited).partition(".")[0], f"{min(edited)} in place")
        if any_of(record.active != was_active):
            self._check_active(record, was_active)
        return result

    def _check_assignment(self, name: str, path: str) -> None:
        if name in self._closed:
            raise BreachError(f"{self._who} changes record.{path}, {self._closed[name]}")

    def _check_active(self, record: Round, was_active: Mask) -> None:
        """A callback may wake only the devices that it has silenced, and a clock those with an update in flight."""
        is_active = record.active = np.asarray(record.active, dtype=bool)
        own = record.silenced_by.get(id(self.callback), False) | (was_active & ~is_active)
        record.silenced_by[id(self.callback)] = own
        woken = record.held_devices[(is_active & ~was_active & ~own)[record.held]]  # other ranks check their own
        if len(woken) and self.callback.stage != "timing":
            raise BreachError(
                f"{self._who} changes record.active to wake device {min(woken)}, which another callback or stage has "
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
