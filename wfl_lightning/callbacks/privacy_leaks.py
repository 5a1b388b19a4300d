"""Routes by which a device's data would pass the noise: stages, the network's state, or what steers the fit."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import SpikeDetection
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import TensorDataset

from wfl_lightning.callbacks.uplinks.aircomp import StandardisedAggregation
from wfl_lightning.data.batches import Shard
from wfl_lightning.data.datamodule import FederatedData
from wfl_lightning.data.federation import Federation
from wfl_lightning.rounds.callback import HOOKS, overrides
from wfl_lightning.rounds.record import StagesInPlay
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.lightning_private import callbacks_of, data_of
from wfl_lightning.support.rules import Correction

# Besides the test scores. Whole names, since `epoch_loss` is not `epoch`.
_PUBLIC_METRICS = ("privacy/epsilon", "round", "step", "epoch")


def check_stages(stages: StagesInPlay, trusted: Collection[str]) -> None:
    """Refuse a callback that could send a device's data, or decide anything by them."""
    if attack := stages.owners.get("attack"):
        raise InputError(
            f"Privacy needs every device to clip its own update, which {type(attack).__name__}'s attackers would not. "
            "Run the attack or privacy, not both."
        )
    if isinstance(uplink := stages.owners["aggregation"], StandardisedAggregation):
        raise InputError(
            f"Privacy cannot cover {type(uplink).__name__}, whose means and deviations would escape the noise. "
            "Use AirCompAggregation."
        )
    for callback in stages:
        name = type(callback).__name__
        if _acts_in_a_round(callback) and not (
            callback is stages.owners["privacy"] or _declares_itself_blind(callback) or name in trusted
        ):
            raise InputError(
                f"Privacy cannot vouch for {name}, which acts within a round: whatever it sends or decides from the "
                "devices' data would escape the noise. Leave it out. If it does neither, give its class "
                "`data_blind = True`, or list it in privacy.trusted."
            )


def _acts_in_a_round(callback: Callback) -> bool:
    return any(overrides(callback, hook) for hook in HOOKS if hook != "on_round_end")


def _declares_itself_blind(callback: Callback) -> bool:
    """Whether its own class says so. A base does not count, since a subclass may read what the base does not."""
    return vars(type(callback)).get("data_blind") is True


def check_network(module: LightningModule) -> None:
    """Refuse state that reaches the global model of a FederatedModule without going over the air."""
    names: list[str] = module.state_outside_the_air  # type: ignore[assignment]
    if names:
        raise InputError(
            f"Privacy cannot cover '{names[0]}', since the server takes over buffers, such as BatchNorm's, and "
            "whatever else training changes, free of noise. Use --config privacy, --model.network.batch_norm false "
            "or GroupNorm. Register a constant buffer with persistent=False."
        )


class Route(NamedTuple):
    """A way around the noise, as two sentences for the user."""

    cause: str
    remedy: str


def find_open_route(trainer: Trainer, module: LightningModule, trusted: Collection[str], rules: int) -> Route | None:
    """Return one route that voids the guarantee in a fit that is about to start, or None."""
    data: FederatedData = data_of(trainer, "fit")
    if not Correction.SOUND_PRIVACY.holds_under(rules) and isinstance(data.dataset, str | Path):
        return Route("Its inputs are standardised by statistics pooled over all devices.", "Start a new run.")
    network = type(module.network).__name__
    if module.keeps_hidden_state and network not in trusted:
        return Route(
            "The network, the loss or collate_fn keeps something in a closure, a global or a helper object, where one "
            "device's data could reach the next device.",
            f"Remove that state or, if it holds nothing of the data, list {network} in privacy.trusted.",
        )

    deciders = [(name, metric) for name, metric in _deciders(trainer) if name not in trusted]
    for name, metric in deciders:
        if not (metric.startswith("test/") or metric in _PUBLIC_METRICS):
            return Route(
                f"{name} decides by {metric}, which privacy does not cover.",
                "Leave it out or monitor a test/ metric. If you know that its metric is public, list it in "
                "privacy.trusted.",
            )
    by_test_scores = [name for name, metric in deciders if metric.startswith("test/")]
    federation: Federation = module.federation  # type: ignore[assignment]
    if by_test_scores and (device := _device_in_test_set(data, federation)) is not None:
        return Route(
            f"{by_test_scores[0]} decides by a test score, but the test set holds samples of device {device}.",
            "Privacy needs a test set that is public.",
        )
    return None


def _deciders(trainer: Trainer) -> list[tuple[str, str]]:
    """Return the name of everything that stops, steers or saves the fit by a metric, each with its metric."""
    found = []
    for callback in callbacks_of(trainer):
        metric = "train/loss" if isinstance(callback, SpikeDetection) else getattr(callback, "monitor", None)
        if isinstance(metric, str):
            found.append((type(callback).__name__, metric))
    for config in trainer.lr_scheduler_configs:
        if isinstance(config.scheduler, ReduceLROnPlateau):  # Lightning drops its monitor, and the user steps it
            found.append((type(config.scheduler).__name__, "an unknown metric"))
    return found


def _device_in_test_set(data: FederatedData, federation: Federation) -> int | None:
    """Return the first device that shares a sample with the test set. A copy of a sample goes unnoticed."""
    if data.test_dataset is data.dataset or (isinstance(data.dataset, Path) and data.test_dataset == data.dataset):
        return 0
    if isinstance(data.dataset, str | Path):  # read afresh, so they share no memory with anything
        return None
    if federation.test is None:
        return None
    tested = _places(federation.test)
    return next((device for device, shard in enumerate(federation.devices) if tested & _places(shard)), None)


def _places(shard: Shard) -> set[object]:
    """Return where each sample is kept: at an address, which slices of one tensor share, or in a data set."""
    if type(shard.dataset) is TensorDataset:
        inputs = shard.dataset.tensors[0]
        return set((inputs.data_ptr() + shard.indices * inputs.stride(0) * inputs.element_size()).tolist())
    return {(id(shard.dataset), index) for index in shard.indices.tolist()}
