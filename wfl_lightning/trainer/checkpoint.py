"""What a checkpoint needs beyond Lightning's own: device state, and weights that a callback has replaced."""

import copy
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from torch import nn

from wfl_lightning.rounds.device_state import DeviceState, device_states
from wfl_lightning.state.layers import add_masks
from wfl_lightning.support.lightning_private import callbacks_of
from wfl_lightning.support.ranks import Ranks


def store_the_average(trainer: Trainer, checkpoint: dict[str, Any]) -> None:
    """Store the averaged weights, which were scored. With `save_weights_only` Lightning would not ask for them."""
    for callback in callbacks_of(trainer):
        if isinstance(callback, WeightAveraging) and "callbacks" not in checkpoint:
            averaged = dict(checkpoint)
            callback.on_save_checkpoint(trainer, trainer.lightning_module, averaged)
            checkpoint["state_dict"] = averaged["state_dict"]


def masked_state(model: nn.Module, checkpoint: dict[str, Any]) -> dict[str, Any] | None:
    """The state with the masks that ModelPruning leaves out, without which a resumed fit would grow weights back."""
    state = model.state_dict()
    lost = state.keys() - checkpoint["state_dict"].keys()
    return state if "optimizer_states" in checkpoint and any(name.endswith("_mask") for name in lost) else None


def prepare_to_load(model: nn.Module, checkpoint: dict[str, Any], masked: dict[str, Any] | None) -> None:
    """Make the model's keys and the checkpoint's agree, where they differ for a known reason."""
    state = checkpoint["state_dict"] = masked or checkpoint["state_dict"]
    add_masks(model, state)
    if not any(name.startswith("loss.") for name in state):  # format 1 kept none of the loss's weights
        state.update({name: value for name, value in model.state_dict().items() if name.startswith("loss.")})


def without_the_loss(state: dict[str, Any]) -> dict[str, Any]:
    rest = copy.copy(state)  # keeps the layers' version numbers
    for name in state:
        if name.startswith("loss."):
            del rest[name]
    return rest


class DeviceStateKeeper(Callback):
    """Puts all device state into checkpoints, whole, so that any number of ranks can resume."""

    def __init__(self) -> None:
        self._states: dict[str, DeviceState] = {}
        self._ranks = Ranks()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._states = device_states(callbacks_of(trainer))
        self._ranks = Ranks(trainer.global_rank, trainer.world_size)

    def state_dict(self) -> dict[str, Any]:
        return {name: state.gathered(self._ranks) for name, state in self._states.items()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for name in self._states.keys() & state_dict.keys():
            self._states[name].restore(state_dict[name], self._ranks)
