"""What a module knows of the run that its weights come from, and how that goes into and out of checkpoints."""

import copy
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import WeightAveraging
from torch import nn
from torchmetrics import Metric

from wfl_lightning.data.datamodule import FederatedData
from wfl_lightning.data.federation import Federation
from wfl_lightning.learning.losses import Loss, may_take_signs
from wfl_lightning.learning.sizing import size_from_data, size_from_weights, unsized_networks
from wfl_lightning.preflight.run import is_private
from wfl_lightning.preflight.settings import FitSettings, are_identical, parts_of
from wfl_lightning.rounds.device_state import DeviceState, TrainingMemory, device_states
from wfl_lightning.runs.checkpoint import Stamp, large_frozen_part, read_stamp, restore_frozen, write_stamp
from wfl_lightning.state.extras import ChangedExtras
from wfl_lightning.state.layers import add_masks
from wfl_lightning.state.trees import tensors_in
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.lightning_private import (
    callbacks_of,
    checkpoint_being_loaded,
    data_of,
    is_being_fitted,
    resume_between_rounds,
)
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.trainer.flags import ranks_of
from wfl_lightning.trainer.metrics_log import History
from wfl_lightning.trainer.resuming import Resumed, changes_constants, check_data

if TYPE_CHECKING:
    from wfl_lightning.trainer.session import FitSession

_MODULES_ATTRIBUTES = [field.name for field in fields(FitSettings) if field.name not in ("loss", "metrics")]


class RunState:
    """Lasts from one call of the Trainer to the next, as the module's weights do.

    Attributes:
        loss: With `metrics`, kept here so that torch does not make them part of the model's state.
        stamp: The run's seed, rules and division of the data.
        resumed: The checkpoint that a fit has last resumed.
        carried: What devices change in the network, and `state_dict` lacks.
        memory: What local training keeps on the devices.
        missing_weights: Why the initial weights could not be loaded. A checkpoint makes that moot.
        session: The present or last fit.
    """

    def __init__(self, module: Any, loss: Loss, metrics: dict[str, Metric] | None) -> None:
        self.module, self.loss, self.metrics = module, loss, metrics
        self.stamp, self.resumed = Stamp(), Resumed()
        self.carried, self.memory, self.history = ChangedExtras(), TrainingMemory(), History()
        self.missing_weights: str | None = None
        self.session: FitSession | None = None
        self._checked: tuple[FitSettings, list[object]] | None = None  # with what they were made from
        self._federations: dict[tuple, Federation] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"session": None, "_checked": None, "_federations": {}}

    @property
    def rules(self) -> int:
        return self.stamp.rules or self.module.rules

    @property
    def fit(self) -> "FitSession":
        assert self.session is not None
        return self.session

    @property
    def continues_a_fit(self) -> bool:
        """Whether the module's last fit was in the Trainer that has it now."""
        return self.session is not None and self.session.trainer is self.module.trainer

    def settings(self) -> FitSettings:
        """The module's settings as they are now, checked. It is the same object until one of them changes."""
        given = {name: getattr(self.module, name) for name in _MODULES_ATTRIBUTES}
        given |= {"loss": self.loss, "metrics": self.metrics, "rules": self.rules}
        parts, last = parts_of(given), self._checked
        # A round's record holds the checked theory, where a callback may have changed it for that round.
        if not (last and are_identical(parts, last[1]) and last[0].theory == given["theory"]):
            last = self._checked = FitSettings(**given), parts
        return last[0]

    def check_weights(self) -> None:
        if self.missing_weights is not None:
            raise InputError(self.missing_weights)

    def federate(self, data: FederatedData) -> Federation:
        """Divide the data as the run does. They are read once, until `forget_data`."""
        module, stamp = self.module, self.stamp
        was_private = bool(stamp.private) and not is_being_fitted(module)
        private = was_private or is_private(callbacks_of(module.trainer), self.rules)
        share_remainder = data.share_remainder if stamp.share_remainder is None else stamp.share_remainder
        division = (module.seed, share_remainder, self.rules, private, may_take_signs(self.loss))
        if (data, division) not in self._federations:
            self._federations = {(data, division): data.federate(*division)}
        return self._federations[data, division]

    def forget_data(self) -> None:
        self._federations.clear()

    def size_the_network(self, data: object) -> None:
        """Build a network that takes its sizes from the data."""
        network = self.module.network
        if unsized_networks(network) and isinstance(data, FederatedData):
            federation = self.federate(data)
            size_from_data(network, federation.input_shape, federation.classes, self.module.seed)
            if self.module.trainer.precision == "64-true":
                network.double()

    def save(self, checkpoint: dict[str, Any]) -> None:
        module, is_whole = self.module, "optimizer_states" in checkpoint
        if not is_whole:
            _store_the_average(module, checkpoint)
        remembers = self.settings().devices_remember or self.memory.losses
        stamp = self.session.stamp() if self.session else Stamp(seed=module.seed, rules=self.rules)
        stamp = stamp._replace(
            masked_state=_masked_state(module, checkpoint) if is_whole else None,
            carried=self.carried.state_dict(module.network, self.loss),
            memory=self.memory.stored(ranks_of(module.trainer)) if remembers else None,
            history=self.history.stored() if is_whole else None,
            frozen=large_frozen_part(module, checkpoint["state_dict"]),
        )
        write_stamp(checkpoint, stamp)

    def load(self, checkpoint: dict[str, Any]) -> None:
        """Take up all but the weights, and leave those ready for Lightning to load."""
        module, resuming = self.module, is_being_fitted(self.module)
        stamp = read_stamp(checkpoint)
        restore_frozen(checkpoint["state_dict"], checkpoint_being_loaded(module))
        size_from_weights(module, checkpoint["state_dict"])
        # Formats 1 and 2 store no seed. Where none was given, theirs was 0.
        self.stamp = stamp.without_state()._replace(seed=stamp.seed or 0)
        if resuming or not self.history:  # to test the best checkpoint must not cut the fit's history short
            self.history.restore(stamp.history)
        if resuming:
            self._resume(checkpoint, stamp)
        checkpoint["state_dict"] = _with_the_modules_keys(module, checkpoint["state_dict"], resuming)
        self.carried.load_state_dict(module.network, self.loss, stamp.carried or {})
        if stamp.memory is not None:
            self.memory.restore(stamp.memory, ranks_of(module.trainer) if resuming else Ranks())
        self.missing_weights = None

    def _resume(self, checkpoint: dict[str, Any], stamp: Stamp) -> None:
        check_data(stamp, self.settings(), lambda: self.federate(data_of(self.module.trainer, "fit")))
        of_devices = tensors_in([checkpoint.get("callbacks", {}).get(DeviceStateKeeper.__name__), stamp.memory])
        self.resumed = Resumed(
            stamp.without_state(),
            sum(tensor.nbytes for tensor in of_devices if not tensor.is_sparse),
            stamp.predates_corrections and changes_constants(checkpoint["state_dict"], self.module.network),
        )
        resume_between_rounds(checkpoint)
        checkpoint["state_dict"] = stamp.masked_state or checkpoint["state_dict"]


def _store_the_average(module: LightningModule, checkpoint: dict[str, Any]) -> None:
    """Store the averaged weights, which were scored. With `save_weights_only` Lightning does not ask for them."""
    for callback in callbacks_of(module.trainer):
        if isinstance(callback, WeightAveraging):
            averaged = dict(checkpoint)
            callback.on_save_checkpoint(module.trainer, module, averaged)
            checkpoint["state_dict"] = averaged["state_dict"]


def _masked_state(module: nn.Module, checkpoint: dict[str, Any]) -> dict[str, Any] | None:
    """The state with the masks that ModelPruning leaves out, without which a resumed fit would grow weights back."""
    state = module.state_dict()
    return state if any(name.endswith("_mask") for name in state.keys() - checkpoint["state_dict"].keys()) else None


def _with_the_modules_keys(module: nn.Module, stored: dict[str, Any], resuming: bool) -> dict[str, Any]:
    """Make the module's keys and a stored state's agree, where they differ for a known reason."""
    state = copy.copy(stored)  # keeps the layers' version numbers
    add_masks(module, state)
    of_the_loss = [name for name in state if name.startswith("loss.")]
    if not of_the_loss:  # format 1 kept none
        state.update({name: value for name, value in module.state_dict().items() if name.startswith("loss.")})
    elif not resuming and "loss" not in dict(module.named_children()):  # the network alone is enough to predict
        for name in of_the_loss:
            del state[name]
    return state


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
