"""Refusing a change in mid-fit to a setting that is read only at the start."""

import inspect
from collections.abc import Iterable

from lightning import Callback, LightningModule

from wfl_lightning.data.datamodule import FederatedData
from wfl_lightning.rounds.declared import HasSettings, begin_fit, check_edits_in_place, end_fit
from wfl_lightning.rounds.record import Plan
from wfl_lightning.state.trees import SCALARS
from wfl_lightning.support.errors import InputError

# The module's other settings are read afresh in each round.
_OF_THE_MODULE = (
    "loss",
    "metrics",
    "contract",
    "personal",
    "freeze_batch_norm_after",
    "server_optimizer",
    "batched",
    "workers",
    "seed",
    "engine",
    "initial_weights",
    "rules",
)
_OF_THE_DATA = tuple(inspect.signature(FederatedData).parameters)
_EDITABLE_IN_PLACE = ("model.contract", "model.personal", "data.reserve")


class FixedSettings:
    """Remembers such settings of the module and the data, as they are now. Tells the stages of the fit too."""

    def __init__(self, module: LightningModule, data: FederatedData, callbacks: Iterable[Callback], plan: Plan) -> None:
        self._places: list[tuple[str, object, str]] = [(f"model.{name}", module, name) for name in _OF_THE_MODULE]
        self._places += [(f"data.{name}", data, name) for name in _OF_THE_DATA]
        self._at_start = {key: getattr(owner, name, None) for key, owner, name in self._places}
        self._shown = {key: repr(self._at_start[key]) for key in _EDITABLE_IN_PLACE}
        self._stages = [callback for callback in callbacks if isinstance(callback, HasSettings)]
        for stage in self._stages:
            begin_fit(stage, plan)

    def release(self) -> None:
        for stage in self._stages:
            end_fit(stage)

    def check(self) -> None:
        for stage in self._stages:
            check_edits_in_place(stage)
        for name, owner, attribute in self._places:
            value, before = getattr(owner, attribute, None), self._at_start[name]
            if name in self._shown:
                is_same = repr(value) == self._shown[name]
            else:
                is_same = value is before or (isinstance(value, SCALARS) and repr(value) == repr(before))
            if not is_same:
                raise InputError(
                    f"{name} was changed during the fit, where it cannot take effect. Between rounds, a callback may "
                    "set the module's network, local, theory, cohort and evaluate_every."
                )
