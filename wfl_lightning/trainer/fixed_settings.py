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


class FixedSettings:
    """Remembers such settings of the module and the data, as they are now. Tells the stages of the fit too."""

    def __init__(self, module: LightningModule, data: FederatedData, callbacks: Iterable[Callback], plan: Plan) -> None:
        self._owners = {"model": (module, _OF_THE_MODULE), "data": (data, _OF_THE_DATA)}
        self._at_start = self._read()
        self._stages = [callback for callback in callbacks if isinstance(callback, HasSettings)]
        for stage in self._stages:
            begin_fit(stage, plan)

    def release(self) -> None:
        for stage in self._stages:
            end_fit(stage)

    def _read(self) -> dict[str, tuple[object, object]]:
        """Each value, with what it is compared by: a group of settings by its fields, and an object by identity."""
        found: dict[str, tuple[object, object]] = {}
        for group, (owner, names) in self._owners.items():
            for name in names:
                value = getattr(owner, name, None)
                by_value = isinstance(value, SCALARS) or name in ("contract", "personal", "reserve")
                found[f"{group}.{name}"] = value, repr(value) if by_value else id(value)
        return found

    def check(self) -> None:
        for stage in self._stages:
            check_edits_in_place(stage)
        for name, (_, mark) in self._read().items():
            if mark != self._at_start[name][1]:
                raise InputError(
                    f"{name} was changed during the fit, where it cannot take effect. Between rounds, a callback may "
                    "set the module's network, local, theory, cohort and evaluate_every."
                )
