"""The contract that every stage and round callback must keep, as a test to call on your own."""

import copy
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.utils.data import TensorDataset

from wfl_lightning.callbacks import AirCompAggregation, ClosedFormPowerControl, Need, RoundCallback, WirelessChannel
from wfl_lightning.data.datamodule import FederatedData
from wfl_lightning.devices.workers import can_fork
from wfl_lightning.learning.local import LocalSGD
from wfl_lightning.module import FederatedModule
from wfl_lightning.rounds.guard import BreachError
from wfl_lightning.rounds.record import Round
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.streams import seeded_globals, stream

__all__ = ["check_stage"]

_ROUNDS, _CUT = 5, 2
_TOLERANCE = 1e-6


def check_stage(stage: RoundCallback, *others: RoundCallback, devices: int = 6, cohort: int | None = 4) -> None:
    """Raise an AssertionError unless `stage` keeps the contract, in a few short fits of a tiny classifier.

    It must leave other stages' output alone, keep the power budget, resume exactly, and give the same on two ranks.

    Args:
        stage: A stage or any other round callback, not yet used. The fits work on copies.
        others: Callbacks that it runs with. The paper's channel, closed form and AirComp fill any stage that is left.
        devices: The number of devices, K.
        cohort: The devices in a round. With fewer than K, they change ranks and miss rounds.

    Example:
        >>> from wfl_lightning.callbacks import FullPower
        >>> check_stage(FullPower())  # doctest: +SKIP
    """
    name, callbacks = type(stage).__name__, _completed([stage, *others])
    with tempfile.TemporaryDirectory() as scratch:

        def fit(folder: str, own: Sequence[RoundCallback], *extra: Any, **options: Any) -> list[dict[str, Any]]:
            return _fit(Path(scratch, folder), [*own, *extra], devices, cohort, **options)

        watched = copy.deepcopy(callbacks)
        # Our own stages play unguarded, unless one of their methods is set on the object.
        for callback in watched:
            vars(callback)["check_plan"] = callback.check_plan
        checkpoint = Path(scratch, "cut.ckpt")
        try:
            whole = fit("whole", watched, _BudgetAudit(name), _SaveMidway(checkpoint))
        except BreachError as breach:
            raise AssertionError(str(breach)) from breach
        resumed = fit("resumed", copy.deepcopy(callbacks), checkpoint=checkpoint)
        _compare(whole[_CUT:], resumed, 0, f"{name} does not resume exactly. Is all its state in `state_dict`?")
        shared = fit("ranks", copy.deepcopy(callbacks), ranks=2)
        _compare(whole, shared, _TOLERANCE, f"{name} gives another result on two ranks. Does it mind `record.held`?")


def _completed(callbacks: list[RoundCallback]) -> list[RoundCallback]:
    owned = {callback.stage for given in callbacks for callback in (given, *given.default_stages())}
    updates = any(Need.UPDATES in callback.needs for callback in callbacks)
    usual = [WirelessChannel(), ClosedFormPowerControl(), AirCompAggregation("update" if updates else "model")]
    return callbacks + [callback for callback in usual if callback.stage not in owned]


def _fit(
    folder: Path, callbacks: list[Any], devices: int, cohort: int | None, checkpoint: Path | None = None, ranks: int = 1
) -> list[dict[str, Any]]:
    """Return each round's aggregate and metrics."""
    with seeded_globals(stream(0, "contract")):
        labels = torch.arange(20 * devices) % 3
        samples = TensorDataset(torch.randn(len(labels), 6) + 2 * torch.eye(3, 6)[labels], labels)
        network = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 3)).double()
    folder.mkdir()
    loopback = {"MASTER_ADDR": "127.0.0.1"} | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})
    with mock.patch.dict(os.environ, loopback):
        os.environ.pop("MASTER_PORT", None)  # so that Lightning finds a free one
        Trainer(
            max_epochs=_ROUNDS,
            callbacks=[*callbacks, _Notes(folder / "rounds.pt")],
            accelerator="cpu",
            devices=ranks,
            strategy=DDPStrategy(start_method="fork" if can_fork() else "spawn") if ranks > 1 else "auto",
            precision="64-true",  # so that rounding cannot flip a sign or a choice between one rank and two
            default_root_dir=folder,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(
            FederatedModule(network, local=LocalSGD(2, 8, 0.002), cohort=cohort, workers=1),
            FederatedData(samples, devices=devices, balanced=False),
            ckpt_path=checkpoint,
            weights_only=True,
        )
    return list(torch.load(folder / "rounds.pt"))


class _SaveMidway(Callback):
    def __init__(self, path: Path) -> None:
        self._path = path

    def on_train_batch_end(self, trainer: Trainer, *arguments: Any, **named: Any) -> None:
        if trainer.global_step == _CUT:
            trainer.save_checkpoint(self._path, weights_only=False)


class _Notes(RoundCallback):
    """Saves each round's aggregate and metrics to a file, since ranks are other processes."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._rounds: list[dict[str, Any]] = []

    def on_round_end(self, record: Round) -> None:
        metrics = {name: float(value) for name, value in record.metrics.items() if not name.startswith("time/")}
        self._rounds.append({"round": record.number, "aggregate": record.aggregate.clone(), **metrics})

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            torch.save(self._rounds, self._path)


def _compare(expected: list[dict[str, Any]], actual: list[dict[str, Any]], tolerance: float, complaint: str) -> None:
    for first, second in zip(expected, actual, strict=True):
        for key in first | second:
            both = key in first and key in second
            if not (both and np.allclose(first[key], second[key], tolerance, tolerance / 100, equal_nan=True)):
                raise AssertionError(f"{complaint} In round {first['round']}, {key} differs.")


class _BudgetAudit(RoundCallback):
    data_blind = True

    def __init__(self, name: str) -> None:
        self._name = name

    def on_aggregate(self, record: Round) -> None:
        sent = np.array([squared_norm(record.signal(row)) for row in range(len(record.held))])
        if (sent > record.signal_energy * (1 + _TOLERANCE))[record.weights > 0].any():
            raise AssertionError(f"With {self._name}, devices send more energy than power control was told.")
        problem, amplitudes = record.power.problem, record.power.amplitudes
        if problem is not None and amplitudes is not None and (use := problem.budget_use(amplitudes)) > 1 + _TOLERANCE:
            raise AssertionError(f"With {self._name}, devices spend {use:.6g} times their power budget.")
