"""wfl fit --trainer.callbacks+=callbacks.scaffold.Scaffold"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer

from wfl_lightning import InputError, Round
from wfl_lightning.callbacks import DeviceState, LocalHook, LocalStep, Need, RoundCallback


@dataclass
class Correction(LocalHook):
    shift: torch.Tensor

    def on_gradient(self, step: LocalStep) -> None:
        step.gradient.add_(self.shift)


class Scaffold(RoundCallback):
    """SCAFFOLD with option II (Karimireddy et al., 2020), for local SGD with or without momentum.

    Option II reads a device's mean gradient off its update, which only SGD allows.

    Only the model meets the channel. The control variates cross both links free of error and of cost: c on the way
    down, and each device's change of c_k on the way up.
    """

    refuses = (Need.STALE_UPDATES,)  # c would learn of an update before it arrives

    def __init__(self) -> None:
        self.controls = DeviceState()  # c_k
        self.control = torch.zeros(())  # c = Σ q_k c_k, over the whole federation

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        local = pl_module.local
        for setting in ("optimizer", "groups", "keep_optimizer_state"):
            if getattr(local, setting):
                raise InputError(f"Scaffold needs SGD at one rate, from rest. Leave model.local.{setting} out.")

    def reach(self, record: Round, device: int) -> float:
        """How far a constant gradient of 1 moves a weight in a round: ηE, and further with momentum."""
        momentum = (record.local_momentum or 0.0) if record.rules >= 3 else 0.0  # a run resumes as it began
        velocities = np.cumsum(momentum ** np.arange(record.steps_of(device)))
        return float(velocities.sum()) * record.learning_rate

    def on_round_start(self, record: Round) -> None:
        self.control = (self.control if record.number > 1 else torch.zeros(())).to(record.global_model)

    def local_hook(self, record: Round, device: int) -> LocalHook:
        return Correction(self.control - self.controls[device])

    def on_signals(self, record: Round) -> None:
        def update_control(row: int) -> torch.Tensor:
            device = record.held_devices[row]
            reach = self.reach(record, device)
            if not reach:  # with a rate of zero or no steps, the update says nothing of the gradient
                return torch.zeros_like(record.global_model)
            change = -record.update(row) / reach - self.control
            self.controls[device] += change
            return change

        shares = record.active * np.take(record.sizes, record.devices) / np.sum(record.sizes)
        self.control = self.control + record.weighted_sum(shares, update_control, record.global_model).to(self.control)

    def state_dict(self) -> dict[str, Any]:
        return {"control": self.control}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.control = state_dict["control"]
