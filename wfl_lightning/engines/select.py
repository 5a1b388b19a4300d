"""The one place where a fit's engine is chosen."""

import copy
from dataclasses import replace
from typing import Literal, NamedTuple

from wfl_lightning.engines.base import Engine
from wfl_lightning.engines.native.build import Build, build_for, traces_of
from wfl_lightning.engines.native.engine import NativeEngine
from wfl_lightning.engines.native.graph import Declined
from wfl_lightning.engines.replay import native_agrees
from wfl_lightning.engines.vmap import VmapEngine, check_vmap
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.task import Task
from wfl_lightning.state.change_detection import ObjectGraphHash
from wfl_lightning.support.compiler import say_once
from wfl_lightning.support.errors import InputError, warn

EngineName = Literal["auto", "torch", "native"]

_MOST_WEIGHTS_OF_A_SMALL_NETWORK = 10**6
_CPU_HINT = " For a network this small, the native engine may be quicker: try --trainer.accelerator cpu."


class EngineChoice(NamedTuple):
    """What each process needs to make the same engine."""

    asked_for: str = "torch"
    batched: int = 0
    """The devices in one vectorised call, or 0."""
    build: Build | None = None
    declined: str | None = None
    """Why `auto` did not take the native engine, or has left it."""
    rounds_in_doubt: tuple[int, int] | None = None
    """The first and the last round that the native engine played between its last good replay and a bad one."""
    chosen_for: ObjectGraphHash | None = None
    """The user's code as it was when the native engine was taken."""

    @property
    def name(self) -> str:
        return "torch" if self.build is None else "native"

    def create(self, task: Task) -> Engine:
        model = BorrowedModel(task)
        if self.build is not None:
            return NativeEngine(model, self.build)
        return VmapEngine(model) if self.batched else Engine(model)

    def reviewed(self, task: Task) -> "EngineChoice":
        """Choose again for a task that has changed. Torch stays, so that a fit resumes on the engine that it left."""
        return self if self.build is None else choose_engine(task, self.asked_for, self.batched)

    def is_outdated(self, task: Task) -> bool:
        """Whether the user's code has changed since the native engine was taken, as by a hook or a mask."""
        return self.build is not None and ObjectGraphHash(task.user_code(), unread=None) != self.chosen_for

    def after_disagreement(self, reason: str, rounds_in_doubt: tuple[int, int] | None) -> "EngineChoice":
        """Go on with PyTorch, if that is allowed."""
        doubt = "No earlier round is in doubt."
        if rounds_in_doubt is not None:
            first, last = rounds_in_doubt
            rounds = f"Round {first} is" if first == last else f"Rounds {first} to {last} are"
            doubt = f"{rounds} in doubt, since no replay has confirmed the native engine's work there."
        if self.asked_for == "native":
            raise InputError(f"The native engine cannot go on: {reason}. {doubt} Set model.engine to torch.")
        warn(f"Training goes on with PyTorch, because {reason}. {doubt}")
        return EngineChoice(self.asked_for, declined=reason, rounds_in_doubt=rounds_in_doubt)


def choose_engine(task: Task, asked_for: str, batched: int = 0) -> EngineChoice:
    """Take the native engine if it is asked for or allowed, and can run the task. Otherwise take PyTorch."""
    choice = EngineChoice(asked_for, batched)
    if asked_for != "torch":
        try:
            if batched:
                raise Declined("model.batched is set")
            build = build_for(task, only_if_faster=asked_for == "auto")
            if not native_agrees(task, build):
                raise Declined("a trial step of the compiled network disagreed with PyTorch")
            return choice._replace(build=build, chosen_for=ObjectGraphHash(task.user_code(), unread=None))
        except Declined as reason:
            if asked_for == "native":
                raise InputError(
                    f"The native engine cannot run this fit: {reason}. Set model.engine to auto or torch."
                ) from reason
            hint = _CPU_HINT if _would_suit_a_cpu(task) else ""
            say_once(f"Training with PyTorch. The native engine declined this fit: {reason}.{hint}")
            choice = choice._replace(declined=str(reason))
    if batched:
        check_vmap(task)
    return choice


def _would_suit_a_cpu(task: Task) -> bool:
    """Whether the network is small and on an accelerator, and the native engine could trace a copy on the CPU."""
    weights = list(task.network.parameters())
    if weights[0].is_cpu or sum(value.numel() for value in weights) > _MOST_WEIGHTS_OF_A_SMALL_NETWORK:
        return False
    try:
        network, loss = copy.deepcopy((task.network, task.loss))
        traces_of(replace(task, network=network.cpu(), loss=loss), only_if_faster=True)
    except Exception:  # a copy may fail in any way, and only the hint depends on it
        return False
    return True
