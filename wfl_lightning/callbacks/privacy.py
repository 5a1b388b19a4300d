"""The privacy stage: clips updates, caps power, and keeps each device's account. docs/privacy.md has the guarantee."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import SpikeDetection
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import TensorDataset

from wfl_lightning.callbacks.uplinks.aircomp import StandardisedAggregation
from wfl_lightning.data.batches import Shard
from wfl_lightning.data.datamodule import FederatedData
from wfl_lightning.data.federation import Federation
from wfl_lightning.rounds.callback import HOOKS, RoundCallback, overrides
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.outputs import Limits
from wfl_lightning.rounds.record import Plan, Round, StagesInPlay
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.lightning_private import callbacks_of, data_of
from wfl_lightning.support.rules import LATEST_RULES, Correction
from wfl_lightning.wireless.privacy import energy_cap, gaussian_epsilon, largest_m, leakage

# The share of m² that is held back, so that no rounding can take ε over the target.
_RESERVE = 1e-8
# An update is stored as a difference of models, whose rounding can lengthen it. These factors are tried in turn.
_CLIPPING_MARGINS = (1 - 1e-6, 1 - 1e-4, 0.99, 0.5, 0.0)
# Besides the test scores. Whole names, since `epoch_loss` is not `epoch`.
_PUBLIC_METRICS = ("privacy/epsilon", "round", "step", "epoch")


class ChannelPrivacy(RoundCallback):
    """Keeps all of each device's data (ε, δ)-private from the server, with no noise but the receiver's own.

    Each update is clipped to the norm C, and each device's power is capped. With amplitudes p_k(t), one antenna and a
    noise variance σ², device k spends m² = Σ_t (2C p_k(t)/σ)². The metric privacy/epsilon is the ε of a Gaussian
    mechanism with the largest m. docs/privacy.md says what is taken to be public, and what is refused.

    Args:
        epsilon: The target ε for the whole run.
        delta: δ.
        max_norm: C, the norm that each update is clipped to.
        rounds: The rounds to spread the target over, which leaves room to extend the run. Default: the run's.
        trusted: Class names of callbacks, a scheduler or the network that send and decide nothing by the devices' data.

    Example:
        One round, in which two devices try to send updates of length 20:

        >>> from wfl_lightning.callbacks import AirCompAggregation, FullPower, WirelessChannel, communicate
        >>> privacy = ChannelPrivacy(epsilon=2, max_norm=0.5, rounds=1)
        >>> stages = [WirelessChannel(), FullPower(), AirCompAggregation(), privacy]
        >>> record = Round(1, torch.ones(4), sizes=[10, 10], learning_rate=0.01, local_steps=1)
        >>> _ = communicate(record, stages, train=lambda record: record.received + 10)
        >>> round(float(record.signal(0).norm()), 4), round(record.metrics["privacy/epsilon"], 4)
        (0.5, 2.0)
    """

    stage = "privacy"
    needs = (Need.RADIO, Need.ADDITIVE_UPLINK, Need.PERFECT_CSI, Need.POWER_CAPS)
    asks = (Need.UPDATES,)
    refuses = (Need.PERFECT_LINKS,)
    network_settings: ClassVar[Mapping[str, object]] = {"batch_norm": False}

    epsilon = Setting[float]("privacy.epsilon")
    delta = Setting[float]("privacy.delta")
    max_norm = Setting[float]("privacy.max_norm")
    rounds = Setting[int | None]("privacy.rounds")
    trusted = Setting[list[str]]("privacy.trusted")

    def __init__(
        self,
        epsilon: float = 10.0,
        delta: float = 1e-5,
        max_norm: float = 0.05,
        rounds: int | None = None,
        trusted: list[str] | None = None,
    ) -> None:
        self._promised: tuple[float, float, int | None] | None = None  # as they were when the account opened
        self._horizon: int | None = None  # the rounds that the target is spread over
        self._rounds_done = 0
        self._spent = np.zeros(0)  # m², for each device of the federation
        self._federation: list[int] | None = None  # the seed and the sizes, which say whose account each one is
        self._rules = LATEST_RULES
        self._void_because: str | None = None  # only a run under earlier rules goes on with no guarantee
        self.epsilon, self.delta, self.max_norm, self.rounds, self.trusted = epsilon, delta, max_norm, rounds, trusted

    def _settle(self) -> None:
        self._target = largest_m(self.epsilon, self.delta) ** 2
        if not self._rounds_done:
            self._horizon = self.rounds

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        stages = Stages(callbacks_of(trainer))
        _check_callbacks(stages, self.trusted)
        _check_network(pl_module)
        # Each round checks its own noise. A channel that states its noise beforehand is refused before the fit starts.
        _, uplink_variance = getattr(stages.owners["channel"], "noise_variances", (None, None))
        if uplink_variance is not None:
            _check_noise(uplink_variance)

    def check_plan(self, plan: Plan) -> None:
        if plan.rounds is None:
            raise InputError("Privacy spreads its target over the run, so the run needs an end. Set its rounds.")
        self._rules = plan.rules
        if not self._rounds_done:
            self._horizon = self.rounds or plan.rounds
        self._check_horizon(plan.rounds)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Refuse a route around the noise. Only now has a checkpoint said which rules the run follows."""
        if (route := _find_open_route(trainer, pl_module, self.trusted, self._rules)) is not None:
            cause, remedy = route
            if Correction.SOUND_PRIVACY.holds_under(self._rules):
                raise InputError(f"{cause} {remedy}")
            self._void_because = cause
        if self._void_because is not None:
            warn(
                f"This run's ε is not covered by the privacy guarantee. {self._void_because} The run goes on as it "
                "began, but logs privacy/epsilon as NaN. Do not quote its target or its earlier values."
            )

    def _check_horizon(self, rounds: int) -> None:
        if self._horizon is None:
            raise InputError("With no Trainer, ChannelPrivacy needs `rounds`.")
        if rounds > self._horizon:
            raise InputError(
                f"privacy.epsilon ({self.epsilon:g}) is spread over {self._horizon} rounds, so {rounds} rounds would "
                "overspend it. To be able to extend a run, start it with privacy.rounds at the most that it may reach."
            )

    def on_round_start(self, record: Round) -> None:
        if record.stages is None:
            raise InputError("ChannelPrivacy consults the other stages, so play the round with `communicate`.")
        _check_callbacks(record.stages, self.trusted)
        _check_noise(record.uplink.noise_variance)
        if not np.array_equal(record.uplink.estimates, record.uplink.coefficients):
            raise InputError("Privacy needs exact knowledge of the uplink, but the channel's estimates are not exact.")
        self._open_account(record)
        assert self._horizon is not None
        # What a device has left goes evenly to this round and to those that it can expect to take part in.
        turns = 1 + (self._horizon - record.number) * len(record.devices) / len(record.sizes)
        allowance = (self._target * (1 - _RESERVE) - self._spent[record.devices]).clip(min=0) / turns
        caps = energy_cap(allowance, record.links.uplink.gains, record.uplink.noise_variance)
        record.write(Limits(self.max_norm**2, caps))

    def _open_account(self, record: Round) -> None:
        """Start the account in round 1. Later, check that it is that of these devices and of all rounds so far."""
        if self._promised not in (None, self._promise()):
            raise InputError("privacy.epsilon, delta and rounds cannot be changed. Give them to a new ChannelPrivacy.")
        self._check_horizon(record.number)
        if record.number != self._rounds_done + 1:
            raise InputError(
                f"This is round {record.number}, but the privacy account covers {self._rounds_done} rounds. Resume "
                "from a checkpoint of a private run, or give a new model a new ChannelPrivacy."
            )
        federation = [int(number) for number in (record.seed, *record.sizes)]
        if record.number == 1:
            self._spent = np.zeros(len(record.sizes))
        elif self._federation not in (None, federation):
            raise InputError(
                "The privacy account was kept with another seed or other data sizes, so samples may have moved "
                "between devices. Resume with the seed and the data that the run began with."
            )
        self._federation, self._promised = federation, self._promise()

    def _promise(self) -> tuple[float, float, int | None]:
        return self.epsilon, self.delta, self.rounds

    def on_after_local_training(self, record: Round) -> None:
        norms = record.gather([self._clip(record, row) for row in range(len(record.held))])
        record.metrics["privacy/clipped"] = int((norms > self.max_norm).sum())
        record.metrics["privacy/non_finite"] = int(np.isnan(norms).sum())
        if np.isnan(norms).any():
            warn("A device's update was not finite, so it sent zeros. The metric privacy/non_finite counts these.")

    def _clip(self, record: Round, row: int) -> float:
        """Clip an update. Return the norm that it had: NaN if it was not finite, and 0 if the broadcast was not."""
        update, start = record.update(row), record.received[row]
        norm = math.sqrt(squared_norm(update))
        if not math.isfinite(norm):
            record.local_models[row] = start  # falling silent would tell the server that training failed
            return math.nan if start.isfinite().all() else 0.0
        for margin in _CLIPPING_MARGINS:
            if squared_norm(record.update(row)) <= self.max_norm**2:
                break
            record.local_models[row] = start + update * (margin * self.max_norm / norm)
        return norm

    def on_aggregate(self, record: Round) -> None:
        """Charge each device's account. The signals and the power are final by now, and the uplink comes next."""
        amplitudes = record.weights * record.receive_scale
        on = amplitudes != 0
        energies = record.gather([squared_norm(record.signal(row)) for row in range(len(record.held))])
        if not (energies[on] <= self.max_norm**2).all():
            raise InputError(f"In round {record.number}, a callback took a signal past privacy.max_norm. Leave it out.")
        transmitted = amplitudes[on] ** 2 * self.max_norm**2 / record.uplink.gains[on]
        spent = self._spent.copy()
        # The server hears with all its antennas, whichever beam it says that it uses.
        spent[record.devices[on]] += leakage(transmitted, record.links.uplink.gains[on], record.uplink.noise_variance)
        if not spent.max() <= self._target:
            raise InputError(f"In round {record.number}, the amplitudes would overspend privacy.epsilon.")
        self._spent, self._rounds_done = spent, record.number
        epsilon = gaussian_epsilon(math.sqrt(spent.max()), self.delta)
        record.metrics["privacy/epsilon"] = epsilon if self._void_because is None else math.nan

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *step: Any, **named: Any) -> None:
        _check_network(pl_module)  # some state shows only in training; the round is not yet logged or saved

    def state_dict(self) -> dict[str, Any]:
        return {
            "epsilon": self.epsilon,
            "delta": self.delta,
            "horizon": self._horizon,
            "rounds_done": self._rounds_done,
            "spent": torch.tensor(self._spent),
            "federation": self._federation,
            "void_because": self._void_because,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if (target := (state_dict["epsilon"], state_dict["delta"])) != (self.epsilon, self.delta):
            raise InputError(f"The checkpoint's privacy.epsilon and privacy.delta are {target}. Resume with those.")
        self._horizon, self._rounds_done = state_dict["horizon"], state_dict["rounds_done"]
        self._spent = state_dict["spent"].numpy(force=True).copy()
        # Formats 1 and 2 have neither of these.
        self._federation, self._void_because = state_dict.get("federation"), state_dict.get("void_because")
        self._promised = self._promise()
        self._check_horizon(self.rounds or 0)


def _check_noise(variance: float) -> None:
    if not variance > 0:
        raise InputError("Privacy comes from the receiver's noise, and there is none. Raise channel.uplink_noise_std.")


def _check_callbacks(stages: StagesInPlay, trusted: Collection[str]) -> None:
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
        acts_in_a_round = any(overrides(callback, hook) for hook in HOOKS if hook != "on_round_end")
        # Only its own class can say so, since a subclass may read what its base does not.
        is_blind = vars(type(callback)).get("data_blind") is True
        if acts_in_a_round and not (callback is stages.owners["privacy"] or is_blind or name in trusted):
            raise InputError(
                f"Privacy cannot vouch for {name}, which acts within a round: whatever it sends or decides from the "
                "devices' data would escape the noise. Leave it out. If it does neither, give its class "
                "`data_blind = True`, or list it in privacy.trusted."
            )


def _check_network(module: LightningModule) -> None:
    """Refuse state that reaches the global model of a FederatedModule without going over the air."""
    names: list[str] = module.state_outside_the_air  # type: ignore[assignment]
    if names:
        raise InputError(
            f"Privacy cannot cover '{names[0]}', since the server takes over buffers, such as BatchNorm's, and "
            "whatever else training changes, free of noise. Use --config privacy, --model.network.batch_norm false "
            "or GroupNorm. Register a constant buffer with persistent=False."
        )


def _find_open_route(
    trainer: Trainer, module: LightningModule, trusted: Collection[str], rules: int
) -> tuple[str, str] | None:
    """Return the cause and the remedy of one route around the noise, in a fit that is about to start."""
    data: FederatedData = data_of(trainer, "fit")
    if not Correction.SOUND_PRIVACY.holds_under(rules) and isinstance(data.dataset, str | Path):
        return "Its inputs are standardised by statistics pooled over all devices.", "Start a new run."
    network = type(module.network).__name__
    if module.keeps_hidden_state and network not in trusted:
        return (
            "The network, the loss or collate_fn keeps something in a closure, a global or a helper object, where one "
            "device's data could reach the next device.",
            f"Remove that state or, if it holds nothing of the data, list {network} in privacy.trusted.",
        )

    deciders = [(name, metric) for name, metric in _deciders(trainer) if name not in trusted]
    for name, metric in deciders:
        if not (metric.startswith("test/") or metric in _PUBLIC_METRICS):
            return (
                f"{name} decides by {metric}, which privacy does not cover.",
                "Leave it out or monitor a test/ metric. If you know that its metric is public, list it in "
                "privacy.trusted.",
            )
    by_test_scores = [name for name, metric in deciders if metric.startswith("test/")]
    federation: Federation = module.federation  # type: ignore[assignment]
    if by_test_scores and (device := _device_in_test_set(data, federation)) is not None:
        return (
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
