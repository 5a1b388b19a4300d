"""wfl fit --trainer.callbacks+=callbacks.scaffold.Scaffold"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from wfl_lightning import Round
from wfl_lightning.callbacks import DeviceState, LocalHook, LocalStep, RoundCallback


@dataclass
class Correction(LocalHook):
    shift: torch.Tensor

    def on_gradient(self, step: LocalStep) -> None:
        step.gradient.add_(self.shift)


class Scaffold(RoundCallback):
    """SCAFFOLD with option II (Karimireddy et al., 2020), for plain local SGD.

    Only the model meets the channel. The control variates cross both links free of error and of cost: c on the way
    down, and each device's change of c_k on the way up.
    """

    def __init__(self) -> None:
        self.controls = DeviceState()  # c_k
        self.control = torch.zeros(())  # c = Σ q_k c_k, over the whole federation

    def on_round_start(self, record: Round) -> None:
        self.control = (self.control if record.number > 1 else torch.zeros(())).to(record.global_model)

    def local_hook(self, record: Round, device: int) -> LocalHook:
        return Correction(self.control - self.controls[device])

    def on_signals(self, record: Round) -> None:
        def update_control(row: int) -> torch.Tensor:
            device = record.held_devices[row]
            change = -record.update(row) / (record.steps_of(device) * record.learning_rate) - self.control
            self.controls[device] += change
            return change

        shares = record.active * np.take(record.sizes, record.devices) / np.sum(record.sizes)
        self.control = self.control + record.weighted_sum(shares, update_control, record.global_model).to(self.control)

    def state_dict(self) -> dict[str, Any]:
        return {"control": self.control}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.control = state_dict["control"]
