"""What topologies share: each receiver's model and stages, and the pooling of their logs."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import Any, ClassVar, NoReturn

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from wfl_lightning.callbacks.channel import WirelessChannel
from wfl_lightning.callbacks.cost import CostMeter
from wfl_lightning.callbacks.uplinks.aircomp import AirCompAggregation
from wfl_lightning.rounds.callback import RoundCallback, may_draw_globally
from wfl_lightning.rounds.declared import end_fit
from wfl_lightning.rounds.device_state import device_states
from wfl_lightning.rounds.matrices import squared_norms, weighted_rows
from wfl_lightning.rounds.metrics import log_weights
from wfl_lightning.rounds.outputs import Broadcast, Costs, LocalModels, Power, Reception
from wfl_lightning.rounds.play import finish_round
from wfl_lightning.rounds.record import Plan, Round
from wfl_lightning.rounds.stages import Stages, TrainFrom
from wfl_lightning.state.trees import SCALARS
from wfl_lightning.state.vectors import ModelState
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.support.streams import seeded_globals, stream
from wfl_lightning.wireless.arrays import Floats, Integers
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.channels.path_loss import PathLoss
from wfl_lightning.wireless.channels.trace import Trace

# How the exchanges' metrics become the round's. Any other is their mean.
_POOLED_BY: dict[str, Any] = {
    "devices/scheduled": sum,
    "devices/trained": sum,
    "devices/non_finite": sum,
    "uplink/late": sum,
    "uplink/lost": sum,
    "power/spent": sum,
    "beams/fallback": sum,
    "sdr/fallback": sum,
    "power/budget_use": max,
}


class Topology(RoundCallback, ABC):
    """Plays a round as one exchange for each of several receivers, each with a model and copies of the stages.

    The run's own record holds all devices, the pooled metrics, and the receivers' mean model as its aggregate.

    Attributes:
        models: A row for each receiver, of the weights and of the buffers. None before the first round.
        receivers: Each receiver's copies of the stages, by name, as in `receivers[0]["power"]`.
    """

    stage = "topology"
    models: ModelState | None = None
    receivers: Sequence[dict[str, RoundCallback]] = ()
    _COPIED: ClassVar[tuple[str, ...]]
    """The stages that each receiver has for itself."""
    _COMMON: ClassVar[tuple[str, ...]]
    """Those that play on the run's own record."""
    _HAS_SERVERS: ClassVar[bool]
    # These two belong to one process's fit, so a pickle goes without them.
    _ranks = Ranks()  # those that share a receiver's devices
    _never_copied: Sequence[object] = ()

    def __init__(self) -> None:
        self._shares = np.ones(1)  # of the receivers, in the mean model
        self._links: dict[str, Any] = {}
        self._common = Stages(())
        self._stages: list[Stages] = []  # of each receiver
        self._copied_from: dict[tuple[str, str], object] = {}
        self._to_restore: list[dict[str, Any]] | None = None

    @abstractmethod
    def _lay_out(self, stages: Stages, devices: int, seed: int) -> None:
        """Decide who hears whom, and tell `_note_links`."""

    @abstractmethod
    def _build(self, record: Round, stages: Stages) -> None:
        """Set `receivers`, `_stages` and `_shares`."""

    @abstractmethod
    def _exchange(self, record: Round, stages: Stages, train: TrainFrom | None) -> None:
        """Play all exchanges, bring `models` up to date, and `_conclude` the record."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._never_copied = [trainer, pl_module, pl_module.network]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_ranks", "_never_copied")}

    def on_round_start(self, record: Round) -> None:
        raise InputError(f"`communicate` plays one exchange. {type(self).__name__} needs a fit, or `radio_trials`.")

    def refuse(self, what: str, remedy: str = "Leave one of them out.") -> NoReturn:
        raise InputError(f"{type(self).__name__} does not support {what}. {remedy}")

    def check_stages(self, stages: Any) -> None:
        for callback in stages:
            name, has_state = type(callback).__name__, type(callback).state_dict is not Callback.state_dict
            if callback.stage not in (None, self.stage, *self._COPIED, *self._COMMON):
                self.refuse(f"{name}, or any other owner of the {callback.stage} stage")
            if callback.stage is None and has_state and not getattr(callback, "serves_all_receivers", False):
                self.refuse(
                    f"{name}, which keeps one server's state",
                    "If it is written for several receivers, give its class `serves_all_receivers = True`.",
                )
        if isinstance(channel := stages.owners["channel"], WirelessChannel):
            self._check_channel(channel)

    def check_run(self, stages: Stages, plan: Plan, seed: int) -> Plan:
        """Lay the devices out, or refuse. Return the plan that each receiver's stages must serve."""
        if plan.cohort < plan.devices:
            self.refuse("model.cohort", "Use participation.availability.")
        self._lay_out(stages, plan.devices, seed)
        return plan._replace(cohort=int(np.bincount(self._links["receiver"]).max()))

    def _check_channel(self, channel: WirelessChannel) -> None:
        if isinstance(channel.fading, Trace) or channel.export is not None:
            self.refuse("a Trace or channel.export, which hold one server's links")
        if channel.has_surface:
            self.refuse("channel.surface")
        if (path_loss := channel.path_loss) is None:
            return
        if type(path_loss) is not PathLoss:
            self.refuse(f"{type(path_loss).__name__}, which gives gains to one server", "Use PathLoss.")
        if path_loss.server_position.any():
            self.refuse("channel.path_loss.server", "The topology places the receivers.")

    def _check_sum_in_the_air(self, stages: Stages, use: str) -> None:
        """Refuse all but links that `draw` gives, and AirComp's plain sum."""
        channel, uplink = (type(stages.owners[stage]) for stage in ("channel", "aggregation"))
        if not issubclass(uplink, AirCompAggregation) or uplink.receive is not AirCompAggregation.receive:
            self.refuse(f"{uplink.__name__} {use}", "Use AirCompAggregation or StandardisedAggregation.")
        if channel.on_round_start is not WirelessChannel.on_round_start:
            self.refuse(f"{channel.__name__} {use}", "Use WirelessChannel, or a subclass that changes only `draw`.")

    def _note_links(self, devices: Integers, receivers: Integers, slots: Integers, places: Floats | None) -> None:
        """`places` has each link's two ends, shape (2, links, 3)."""
        self._links = {"device": devices, "receiver": receivers, "slot": slots}
        if places is not None:
            names = ("x_m", "y_m", "receiver_x_m", "receiver_y_m")
            self._links |= zip(names, (*places[0, :, :2].T, *places[1, :, :2].T), strict=True)

    def count_receivers(self) -> int:
        return int(self._links["receiver"].max()) + 1

    def describe_layout(self) -> dict[str, Any]:
        """Return the columns of layout.csv: a row for each device and a receiver that averages it."""
        is_server = np.full(len(self._links["device"]), int(self._HAS_SERVERS))
        return self._links | {"is_server": is_server}

    def _copies(self, stages: Stages, names: Iterable[str]) -> dict[str, Any]:
        """Copy these stages. Whatever else of the run they refer to stays the same object."""
        originals = {name: stages.owners[name] for name in names if name in stages.owners}
        kept = {id(other): other for other in (*self._never_copied, *stages)}
        for original in originals.values():
            del kept[id(original)]
        try:
            copies = copy.deepcopy(originals, kept)
        except (TypeError, RuntimeError) as error:
            self.refuse(f"stages that cannot be copied for each receiver ({error})", "Give them a `__deepcopy__`.")
        for stage in copies.values():
            end_fit(stage)
        return copies

    def play(self, record: Round, stages: Stages, train: TrainFrom | None, start: ModelState | None) -> None:
        """Play the round of `record`, up to its last phase. `start` is the network's state. A draw has neither."""
        if record.number == 1:
            self.models, self.receivers, self._to_restore = None, [], None
        if not self.receivers:
            self._build(record, stages)
            self._copied_from = self._attributes(stages)
            self._restore()
        self._check_unchanged(stages)
        if start is not None:
            self._take_up(start)

        def checked(exchange: Round, statistics: Tensor) -> LocalModels:
            assert train is not None
            trained = train(exchange, statistics)
            if names := {name for own in record.ranks.exchange(trained.changes) for of in own.values() for name in of}:
                self.refuse(
                    f"a network whose training changes {min(names)}", "Keep such state in floating-point buffers."
                )
            return trained

        self._exchange(record, stages, None if train is None else checked)

    def finish(self, record: Round) -> None:
        """Play the last phase, once the network holds the mean model."""
        finish_round(record, self._common)

    def _attributes(self, stages: Stages) -> dict[tuple[str, str], object]:
        owners = {name: stages.owners[name] for name in self._COPIED if name in stages.owners}
        return {
            (name, attribute): value
            for name, owner in owners.items()
            for attribute, value in vars(owner).items()
            # Lightning attaches `log` anew for each hook, and the run's own meter keeps the totals.
            if attribute not in ("log", "log_dict", "_fit") and not (name == "cost" and attribute.startswith("_"))
        }

    def _check_unchanged(self, stages: Stages) -> None:
        for key, value in sorted(self._attributes(stages).items(), key=lambda pair: pair[0][1].startswith("_")):
            before = self._copied_from.get(key)
            if value is not before and not (isinstance(value, SCALARS) and repr(value) == repr(before)):
                self.refuse(
                    f"a change to {'.'.join(key)} during the fit",
                    "Each receiver has its own copy of that stage: change those, in the topology's `receivers`.",
                )

    def _take_up(self, start: ModelState) -> None:
        if self.models is None:
            self.models = ModelState(*(vector.repeat(len(self._shares), 1) for vector in start))
            return
        self.models = ModelState(*(rows.to(start.weights) for rows in self.models))
        if len(self.models.weights) != len(self._shares) or not all(map(torch.equal, self.mean_model(), start)):
            self.refuse(
                "changing, pruning, freezing or unfreezing the network's weights between rounds",
                "The network only shows the mean of the receivers' models.",
            )

    def mean_model(self) -> ModelState:
        assert self.models is not None
        if all(bool((rows == rows[0]).all()) for rows in self.models):  # exactly, as after the cloud's average
            return ModelState(*(rows[0].clone() for rows in self.models))
        return ModelState(*(weighted_sum(self._shares, rows) for rows in self.models))

    def model_of(self, device: int) -> ModelState:
        """The model that a device starts its next round from."""
        assert self.models is not None
        receiver = self._links["receiver"][device] if self._HAS_SERVERS else device
        return ModelState(*(rows[receiver] for rows in self.models))

    def _conclude(
        self, record: Round, metrics: Sequence[dict[str, float]], weights: Floats, noises: dict[int, float]
    ) -> None:
        """Fill in the run's own record, from the exchanges' metrics and each device's weight in the mean model.

        `noises` has each receiver that heard someone, with the variance per parameter that its model took in. The
        largest explains a divergence.
        """
        listened, noise = list(noises), max(noises.values(), default=0.0)
        record.metrics = _pooled(metrics) | record.metrics
        mean = self.mean_model().weights if record.has_models else None
        if "broadcast" not in vars(record):
            record.broadcast = Broadcast(None, np.zeros(len(weights)))
        record.power = Power(weights)
        record.reception = Reception(mean, noise=noise, follows_bound=False, is_pooled=True)
        log_weights(record)
        slots = self._links["slot"][np.isin(self._links["receiver"], listened)]
        record.metrics["topology/slots"] = len(np.unique(slots))
        if self.models is not None and mean is not None:
            distances = squared_norms(self.models.weights - mean)
            record.metrics["topology/disagreement"] = float(self._shares @ distances) / len(mean)

    def _charge(
        self, record: Round, meter: CostMeter, uses: float, of_devices: Floats, seconds: float = 0, joules: float = 0
    ) -> None:
        """Add a round to the run's totals. It takes the slowest training, then `uses` of the band, then `seconds`.

        `of_devices` has a row for each array of `Costs`, and `joules` is all that is spent beside training.
        """
        seconds += float(of_devices[0].max()) + uses / meter.bandwidth
        meter.charge(record, Costs(seconds, joules + float(of_devices[1].sum()), uses, *of_devices))

    def state_dict(self) -> dict[str, Any]:
        receivers = self._to_restore or [
            {
                "stages": {name: stage.state_dict() for name, stage in own.items()},
                "devices": {name: state.gathered(self._ranks) for name, state in device_states(own.values()).items()},
            }
            for own in self.receivers
        ]
        return {"models": self.models and [rows.cpu() for rows in self.models], "receivers": receivers}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.models = state_dict["models"] and ModelState(*state_dict["models"])
        self.receivers, self._to_restore = [], state_dict["receivers"] or None

    def _restore(self) -> None:
        stored, self._to_restore = self._to_restore, None
        if stored is None:
            return
        if len(stored) != len(self.receivers):
            raise InputError(
                f"The checkpoint has {len(stored)} receivers, but this topology has {len(self.receivers)}."
            )
        for own, saved in zip(self.receivers, stored, strict=True):
            for name, stage in own.items():
                if saved["stages"].get(name):
                    stage.load_state_dict(saved["stages"][name])
            for name, state in device_states(own.values()).items():
                if name in saved["devices"]:
                    state.restore(saved["devices"][name], self._ranks)


def weighted_sum(weights: Floats, rows: Tensor) -> Tensor:
    """Σ weights[k] × rows[k], added up in double precision."""
    return weighted_rows(weights, rows).to(rows) if rows.shape[1] else rows.new_empty(0)


def _pooled(metrics: Sequence[dict[str, float]]) -> dict[str, float]:
    """An exchange that lacks a metric, or has NaN for it, is left out of it."""
    pooled = {}
    for name in dict.fromkeys(name for own in metrics for name in own if not name.startswith("cost/")):
        values = [own[name] for own in metrics if not math.isnan(own.get(name, math.nan))]
        pool = _POOLED_BY.get(name, lambda values: sum(map(float, values)) / len(values))
        pooled[name] = pool(values) if values else math.nan
    return pooled


def path_loss_in(stages: Stages) -> PathLoss | None:
    channel = stages.owners["channel"]
    return channel.path_loss if isinstance(channel, WirelessChannel) else None


def path_loss_over(path_loss: PathLoss, offsets: Floats) -> PathLoss:
    """The same law of loss, for links whose senders stand at these offsets from their receivers."""
    if not np.linalg.norm(offsets, axis=1).all():
        raise InputError("A device stands exactly where a receiver does, so its path loss has no value. Move one.")
    return PathLoss(
        offsets.tolist(),
        exponent=path_loss.exponent,
        loss_at_1m_db=path_loss.loss_at_1m_db,
        shadowing_db=path_loss.shadowing_db,
    )


def draw_links(channel: WirelessChannel, stages: Any, record: Round, count: int, number: int = 0) -> Link:
    """Draw `count` uplinks for a round, from streams that only this `number` has."""
    seed = int(stream(record.seed, "links of a topology", device=number).integers(2**32))
    links = Round(record.number, record.global_model, np.ones(count, np.int64), 1.0, 1, seed, rules=record.rules)
    links.stages = stages  # an SNR and a noise density depend on them
    with seeded_globals(links.stream("draw")) if may_draw_globally(channel) else nullcontext():
        return channel.draw(links).uplink
