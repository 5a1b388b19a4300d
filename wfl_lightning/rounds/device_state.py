"""What devices remember between rounds."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning import Callback
from lightning_utilities import apply_to_collection
from torch import Tensor

from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.record import Round
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.ranks import Ranks


class DeviceState:
    """One tensor for each device. Keep it as an attribute of a RoundCallback; the attribute's name is its name.

    `state[device]` starts as zeros shaped like the model, and takes memory only once it is used. It can be changed in
    place, or set to any tensor or dict of tensors. It follows its device from rank to rank, and goes into checkpoints.

    Example:
        >>> from wfl_lightning.callbacks import RoundCallback, communicate
        >>> class CountTurns(RoundCallback):
        ...     def __init__(self):
        ...         self.turns = DeviceState()
        ...     def on_round_start(self, record):
        ...         for device in record.held_devices:
        ...             self.turns[device] += 1
        >>> counter = CountTurns()
        >>> for number in (1, 2):
        ...     record = Round(number, torch.zeros(2), [5, 5], 0.1, 1)
        ...     _ = communicate(record, [counter], lambda record: record.received)
        >>> counter.turns[0]
        tensor([2., 2.])
    """

    def __init__(self) -> None:
        self._tensors: dict[int, Any] = {}
        self._parameters: int | None = None
        self._held: set[int] = set()
        self._model = torch.empty(0)

    def __contains__(self, device: int) -> bool:
        return self._checked(device) in self._tensors

    def __getitem__(self, device: int) -> Any:
        if device not in self:
            self[device] = torch.zeros_like(self._model)
        return self._tensors[int(device)]

    def __setitem__(self, device: int, value: Any) -> None:
        # A copy, since a row of `record.local_models` would keep the whole round's matrix alive.
        self._tensors[self._checked(device)] = _each_tensor(value, lambda tensor: tensor.detach().clone())

    def _checked(self, device: int) -> int:
        if int(device) not in self._held:
            raise InputError(
                f"The state of device {device} is out of reach. Keep a DeviceState as an attribute of a RoundCallback, "
                "and use it in a round, for the devices in `record.held_devices`."
            )
        return int(device)

    def _begin(self, name: str, record: Round) -> None:
        """Bring the state of this rank's devices here."""
        if record.number == 1:
            self._tensors, self._parameters = {}, None
        if self._parameters not in (None, len(record.global_model)):
            raise InputError(
                f"{name} holds device state for {self._parameters} trainable parameters, but there are now "
                f"{len(record.global_model)}. Do not freeze or unfreeze layers in such a fit."
            )
        self._model, self._parameters = record.global_model, len(record.global_model)
        self._held = set(record.held_devices.tolist())
        leaving = (set(record.devices.tolist()) - self._held) & self._tensors.keys()
        for moved in record.ranks.exchange(
            {device: _each_tensor(self._tensors.pop(device), Tensor.cpu) for device in leaving}
        ):
            self._tensors |= {device: value for device, value in moved.items() if device in self._held}
        for device in self._held & self._tensors.keys():
            self._tensors[device] = self._on_hardware(self._tensors[device])

    def _on_hardware(self, value: Any) -> Any:
        return _each_tensor(value, lambda tensor: tensor.to(self._model.device))

    def gathered(self, ranks: Ranks) -> dict[str, Any]:
        """The state of all devices, as a checkpoint holds it. Every rank must call it."""
        shares = ranks.exchange({device: _each_tensor(value, Tensor.cpu) for device, value in self._tensors.items()})
        whole = {device: value for own in shares for device, value in own.items()}
        return {"parameters": self._parameters, "tensors": {device: whole[device] for device in sorted(whole)}}

    def restore(self, saved: dict[str, Any], ranks: Ranks) -> None:
        """Take this rank's share of what `gathered` gave."""
        self._parameters = saved["parameters"]
        own = {device: value for device, value in saved["tensors"].items() if device % ranks.count == ranks.rank}
        self._tensors = _each_tensor(own, Tensor.clone)


class _StateOnTheCpu(DeviceState):
    """Device state that is never moved to the hardware, since torch's optimisers keep step counts on the CPU."""

    def _on_hardware(self, value: Any) -> Any:
        return value


class TrainingMemory(RoundCallback):
    """Keeps what each device remembers of its local training.

    It joins a round's callbacks, so that its state follows each device from rank to rank.

    Attributes:
        devices: For each device that has trained, a dict with its "personal" values and its "optimizer" state.
        losses: The training loss of each round so far, if a scheduler watches it.
    """

    def __init__(self) -> None:
        self.devices = _StateOnTheCpu()
        self.losses: list[float] = []

    def stored(self, ranks: Ranks) -> dict[str, Any]:
        """All of it, as a checkpoint holds it. Every rank must call this."""
        return {"devices": self.devices.gathered(ranks), "losses": list(self.losses)}

    def restore(self, stored: dict[str, Any], ranks: Ranks) -> None:
        self.devices.restore(stored["devices"], ranks)
        self.losses = list(stored["losses"])


def _each_tensor(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    return apply_to_collection(value, Tensor, function)


def device_states(callbacks: Iterable[Callback]) -> dict[str, DeviceState]:
    """Find the callbacks' device state, by the names that it has in checkpoints."""
    found: dict[str, DeviceState] = {}
    for callback in callbacks:
        attributes = dict(vars(callback))
        for attribute, helper in vars(callback).items():
            if isinstance(helper, Callback):  # one that it delegates to
                attributes |= {f"{attribute}.{inner}": value for inner, value in vars(helper).items()}
        for attribute, state in attributes.items():
            if isinstance(state, DeviceState):
                name = f"{callback.state_key}.{attribute}"
                if found.setdefault(name, state) is not state:
                    raise InputError(f"Two callbacks keep device state as {name}. Give each its own `state_key`.")
    return found


def begin_round(callbacks: Iterable[Callback], record: Round) -> None:
    for name, state in device_states(callbacks).items():
        state._begin(name, record)
