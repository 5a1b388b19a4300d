"""Devices with no server, which average their models with their neighbours'."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.callbacks.channel import WirelessChannel
from wfl_lightning.callbacks.cost import CostMeter
from wfl_lightning.callbacks.fading_source import placement_of
from wfl_lightning.callbacks.power.base import PowerControl
from wfl_lightning.callbacks.receiver_noise import PAPER_NOISE_STD, log_snr
from wfl_lightning.callbacks.topologies.base import Topology, draw_links, path_loss_in, path_loss_over, weighted_sum
from wfl_lightning.rounds.callback import RoundCallback, overrides
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.outputs import Broadcast, Links, LocalModels
from wfl_lightning.rounds.play import finish_round, play_exchanges, play_until_trained
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.rounds.stages import DataShares, ExactMean, PerfectLinks, Stages, TrainFrom
from wfl_lightning.state.vectors import ModelState
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.wireless import layouts
from wfl_lightning.wireless.arrays import Floats, Mask
from wfl_lightning.wireless.channels.links import Link

_HOOKS_OF_A_SERVER = ("on_ready", "on_signals", "on_receive_beam", "on_power_control", "on_aggregate")
_NO_ONE_LINK = "A device has a link to each neighbour, and only power control sees those."


class Graph(Topology):
    """Lets each device keep a model, train it, and then average it with its neighbours' over the air: X ← WX + noise.

    Device i is the receiver of an exchange in which its neighbours j send their models, with shares ∝ W_ij. It then
    takes W_ii of its own model, and 1 − W_ii of the aggregate. ChannelInversion gives exactly W, and other power rules
    move weight among the neighbours. The network holds the plain mean of the devices' models after every round.

    Args:
        graph: ring, grid, complete, or radius; or a symmetric matrix, of W or of zeros and ones. All but W get
            Metropolis weights, 1/(1 + max(deg_i, deg_j)). Default: radius if that is given, or else ring.
        radius: Joins the devices that channel.path_loss places within this distance of each other.

    Example:
        >>> from wfl_lightning import radio_trials, callbacks as cb
        >>> stages = [cb.WirelessChannel(snr_db=20), cb.ChannelInversion(), cb.AirCompAggregation(), Graph("ring")]
        >>> radio_trials(stages, devices=12, draws=1)["topology/slots"].tolist()
        [3]
    """

    _COPIED = ("channel", "power", "aggregation")
    _COMMON = ("participation", "gap", "cost")
    _HAS_SERVERS = False

    graph = Setting[Any]("topology.graph")
    radius = Setting[float | None]("topology.radius")

    def __init__(self, graph: str | list[list[float]] | None = None, radius: float | str | None = None) -> None:
        super().__init__()
        self._weights: Any = None  # W without its diagonal. Its entries are the links, by receiver.
        self._offsets: Floats | None = None  # of each link's sender from its receiver
        self._drawing: Stages | None = None  # their channel draws all links at once
        self._without_a_radio = (_NoLinks(), DataShares(), ExactMean())  # for the record of all devices
        self.graph, self.radius = graph, radius

    def _settle(self) -> None:
        self._shape = ("ring" if self.radius is None else "radius") if self.graph is None else self.graph
        is_named = isinstance(self._shape, str)
        if (is_named and self._shape == "radius") != (self.radius is not None):
            raise InputError("topology.radius goes with topology.graph radius, and with no other graph.")
        self._given = None if is_named else layouts.weights_from(self._shape, "topology.graph")

    def check_stages(self, stages: Any) -> None:
        super().check_stages(stages)
        for callback in stages:
            hooks = [hook for hook in _HOOKS_OF_A_SERVER if callback.stage is None and overrides(callback, hook)]
            if hooks:
                self.refuse(
                    f"{type(callback).__name__}.{hooks[0]}", "A callback with no stage acts only on the devices."
                )
            if callback.stage is None and Need.RADIO in callback.needs:
                self.refuse(f"{type(callback).__name__}, which needs a server's channel", _NO_ONE_LINK)
        channel: Any = stages.owners["channel"]
        askers = [type(callback).__name__ for callback in stages if Need.UPDATES in callback.asks]
        if askers or getattr(stages.owners["aggregation"], "send", None) == "update":
            self.refuse(
                f"sending updates, as {askers[0] if askers else type(stages.owners['aggregation']).__name__} does",
                "Neighbours do not know each other's models, so they must send those.",
            )
        if isinstance(channel, PerfectLinks):
            return
        self._check_sum_in_the_air(stages, "between devices")
        if not isinstance(power := stages.owners["power"], PowerControl):
            self.refuse(type(power).__name__, "Subclass PowerControl.")
        of_a_server = {
            "channel.antennas": channel.antennas > 1,
            "channel.reciprocal": channel.reciprocal,
            "channel.broadcast": channel.broadcast in ("offset", "tracked"),
            "channel.downlink_snr_db": channel.downlink_snr_db is not None,
            "cost.count_broadcast": getattr(stages.owners.get("cost"), "count_broadcast", False),
        }
        for name in filter(of_a_server.get, of_a_server):
            self.refuse(name, "There is no server, and no downlink.")
        has_a_level = channel.downlink_noise_std not in (None, 0, PAPER_NOISE_STD)
        if has_a_level or channel.downlink_csi_error or channel.downlink_power != WirelessChannel().downlink_power:
            warn("A graph has no downlink, so the downlink's noise, power and CSI error change nothing.")

    def _lay_out(self, stages: Stages, devices: int, seed: int) -> None:
        if devices < 2:
            raise InputError("A graph needs at least two devices.")
        path_loss = path_loss_in(stages)
        places = None if path_loss is None else placement_of(path_loss, devices, seed).positions
        if self._given is not None:
            if self._given.shape[0] != devices:
                raise InputError(f"topology.graph has {self._given.shape[0]} rows, but there are {devices} devices.")
            self._weights = self._given
        elif self.radius is None:
            self._weights = layouts.metropolis(layouts.pairs_of(self._shape, devices), devices)
        elif places is None:
            self.refuse(
                "topology.radius with no channel.path_loss, which places the devices", "Add --config channel/cell."
            )
        else:
            self._weights = layouts.metropolis(layouts.pairs_within(places, self.radius), devices)
        layouts.check_connected(self._weights)
        senders = self._weights.indices.astype(np.int64)
        receivers = np.repeat(np.arange(devices), np.diff(self._weights.indptr))
        ends = None if places is None else places[np.stack([senders, receivers])]
        self._offsets = None if ends is None else ends[0] - ends[1]
        self._note_links(senders, receivers, layouts.slots_of(self._weights)[receivers], ends)

    def _build(self, record: Round, stages: Stages) -> None:
        self._shares = np.full(len(record.devices), 1 / len(record.devices))
        self.receivers = [self._copies(stages, ("power", "aggregation")) for _ in self._shares]
        offers = tuple(stages.owners["channel"].offers)
        self._stages = [Stages([_GivenLinks(offers), *own.values()]) for own in self.receivers]
        self._drawing = None
        if not isinstance(stages.owners["channel"], PerfectLinks) and Need.PERFECT_LINKS not in stages.asked:
            copies = self._copies(stages, (*self._COPIED, "cost"))
            channel, power = copies["channel"], copies["power"]
            power.budget = power.budgets_per_use(len(record.sizes))[self._links["device"]]
            if self._offsets is not None:
                channel.path_loss = path_loss_over(channel.path_loss, self._offsets)
            self._drawing = Stages(copies.values())
            self.receivers[0]["channel"] = channel  # so that checkpoints hold it

    def _exchange(self, record: Round, stages: Stages, train: TrainFrom | None) -> None:
        for_all = (callback for callback in stages if callback.stage in (None, "participation", "gap"))
        self._common = self._common.renewed([*self._without_a_radio, *for_all])
        with self._refusing_reads_of_links(record):
            trained, active = self._train(record, train)
        links, meter = self._draw(record), stages.owners.get("cost")
        radio_meter = CostMeter(meter.bandwidth) if isinstance(meter, CostMeter) and self._drawing else None
        weights, sending = self._shares.copy(), np.zeros((2, len(active)))
        is_heard, metrics, noises = np.zeros(len(active), bool), [], {}
        for receiver in np.flatnonzero(active & (self._weights @ active > 0)).tolist():
            exchange, taken = self._listen(receiver, record, trained, active, links)
            metrics.append(exchange.metrics)
            if not exchange.weights.any():
                continue
            weights[exchange.devices] += taken * exchange.weights / len(active)
            weights[receiver] -= taken / len(active)
            is_heard[exchange.devices] |= exchange.weights > 0
            noises[receiver] = taken**2 * exchange.predicted_noise()
            if radio_meter is not None and (costs := radio_meter.measure(exchange)) is not None:
                sending[:, exchange.devices] += (costs.sending_seconds, costs.sending_joules)
        self._conclude(record, metrics, weights, noises)
        record.metrics["devices/selected"] = int(is_heard.sum())
        if isinstance(meter, CostMeter) and radio_meter is not None:
            working = meter.processors(record)
            of_devices = np.vstack([working.seconds * record.trained, working.joules * record.trained, sending])
            uses = record.metrics["topology/slots"] * len(record.global_model)
            self._charge(record, meter, uses, of_devices, joules=sending[1].sum())

    def finish(self, record: Round) -> None:
        with self._refusing_reads_of_links(record):
            super().finish(record)

    @contextmanager
    def _refusing_reads_of_links(self, record: Round) -> Iterator[None]:
        try:
            yield
        except AttributeError as error:
            if error.obj is record and error.name in ("links", "downlink", "uplink"):
                self.refuse(f"a callback that reads record.{error.name}", _NO_ONE_LINK)
            raise

    def _train(self, record: Round, train: TrainFrom | None) -> tuple[ModelState | None, Mask]:
        """Train every device once, from its own model. Return the results on all ranks, and who can take part."""
        if train is None or self.models is None:
            play_until_trained(record, self._common, None)
            return None, record.active
        before, shares = self.models, record.shares.copy()
        record.received = before.weights[record.held]
        play_until_trained(record, self._common, lambda record: train(record, before.statistics[record.held]))
        if record.sends_updates or record.step not in (None, 1) or not np.array_equal(record.shares, shares):
            self.refuse("a callback that sets record.shares, step or sends_updates", "The graph sets the weights.")
        trained = ModelState(_on_all_ranks(record, record.local_models), _on_all_ranks(record, record.local_buffers))
        is_lost = ~trained.weights.isfinite().all(1)
        for rows, old in zip(trained, before, strict=True):
            rows[is_lost] = old[is_lost]
        record.metrics["devices/non_finite"] = int(is_lost.sum())
        self.models = ModelState(*map(torch.clone, trained))
        return trained, record.active_on_all_ranks() & ~is_lost.cpu().numpy()

    def _draw(self, record: Round) -> Link:
        count = len(self._links["device"])
        if self._drawing is None:
            return Link.perfect(count)
        owners: Any = self._drawing.owners
        links = draw_links(owners["channel"], self._drawing, record, count)
        log_snr(record, "uplink", owners["power"].budget * links.true_gains, links.noise_variance)
        return links

    def _listen(
        self, receiver: int, record: Round, trained: ModelState | None, active: Mask, links: Link
    ) -> tuple[Round, float]:
        """Play one device's exchange, and mix it into its model. Return it, with the weight that it was given.

        The weight of a neighbour that takes no part stays with the receiver, so that the mean is kept.
        """
        own = slice(*self._weights.indptr[receiver : receiver + 2])
        neighbours, weights, stages = self._links["device"][own], self._weights.data[own], self._stages[receiver]
        model = record.global_model if trained is None else trained.weights[receiver]
        # Every rank holds all models, and plays every exchange for itself.
        exchange = replace(record, global_model=model, cohort=neighbours, ranks=Ranks(), probe=None, receiver=receiver)
        exchange.shares, exchange.active = weights / weights.sum(), active[neighbours]
        uplink = Link(links.coefficients[own], links.estimates[own], links.noise_variance)
        exchange.links = Links(Link.perfect(len(neighbours)), uplink)
        sent = None if trained is None else LocalModels(trained.weights[neighbours], trained.statistics[neighbours])
        play_exchanges([(exchange, stages)], None if sent is None else lambda exchange: sent)
        taken = float(weights @ active[neighbours])
        if self.models is not None and (total := exchange.weights.sum()):
            self.models.weights[receiver].lerp_(exchange.aggregate, taken)
            self.models.statistics[receiver].lerp_(
                weighted_sum(exchange.weights / total, exchange.local_buffers), taken
            )
        finish_round(exchange, stages)
        return exchange, taken


class _NoLinks(PerfectLinks):
    """The channel of the record of all devices. It writes no links, since a callback would take them for real ones."""

    def on_round_start(self, record: Round) -> None:
        pass


class _GivenLinks(RoundCallback):
    """The channel of one device's exchange. The graph has drawn its links, and there is nothing to broadcast."""

    stage = "channel"

    def __init__(self, offers: tuple[Need, ...]) -> None:
        self.offers = offers

    def on_broadcast(self, record: Round) -> None:
        record.write(Broadcast(record.global_model.expand(len(record.held), -1), np.zeros(len(record.devices))))


def _on_all_ranks(record: Round, held_rows: Tensor) -> Tensor:
    rows = held_rows.new_zeros(len(record.devices), held_rows.shape[1])
    rows[record.held] = held_rows
    return record.ranks.sum(rows) if rows.numel() else rows
