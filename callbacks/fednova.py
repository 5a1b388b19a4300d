"""wfl fit --participation.stragglers 0.5 --trainer.callbacks+=callbacks.fednova.FedNova"""

import numpy as np
from lightning import LightningModule, Trainer

from wfl_lightning import InputError, Round
from wfl_lightning.callbacks import Need, RoundCallback


class FedNova(RoundCallback):
    """Normalised averaging (Wang et al., 2020), for local SGD with or without momentum.

    Plain averaging favours the devices that take more steps. So each update is divided by a_k, the sum of the weights
    that its gradients got, and multiplied by the mean of the a_k. The server is taken to know every device's steps.
    """

    refuses = (Need.STALE_UPDATES,)  # the mean is over the devices that train together
    keeps_momentum = False

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if pl_module.local.optimizer is not None or pl_module.local.proximal:
            raise InputError(
                "FedNova knows the weights of plain and momentum SGD only. Leave out model.local.optimizer and "
                "model.local.proximal."
            )
        self.keeps_momentum = pl_module.local.keep_optimizer_state

    def total_weight(self, record: Round, device: int) -> float:
        """a_k. Step i moves by the gradients so far, with the weights 1, m, m², and so on."""
        momentum = record.local_momentum  # a scheduler may have set it, as OneCycleLR does
        if momentum is None or (momentum and self.keeps_momentum):
            raise InputError(
                "FedNova needs one plain momentum, from rest in each round. Leave out "
                "model.local.keep_optimizer_state, and give all of model.local.groups the same momentum."
            )
        return float(np.cumsum(momentum ** np.arange(record.steps_of(device))).sum())

    def on_after_local_training(self, record: Round) -> None:
        active = record.gather(record.active[record.held]).astype(bool)
        if not active.any():
            return
        totals = np.array([self.total_weight(record, device) for device in record.devices])
        mean_total = np.average(totals[active], weights=record.shares[active])
        for row, position in enumerate(record.held):
            if active[position]:
                record.local_models[row] = record.received[row] + record.update(row) * (mean_total / totals[position])
