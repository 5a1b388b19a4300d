"""Edge servers with a cell each, and a cloud above them."""

import math
from dataclasses import dataclass, field, replace
from statistics import mean
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike

from wfl_lightning.callbacks.channel import WirelessChannel
from wfl_lightning.callbacks.cost import CostMeter, of_each_device
from wfl_lightning.callbacks.fading_source import placement_of
from wfl_lightning.callbacks.power.base import PowerControl
from wfl_lightning.callbacks.topologies.base import Topology, path_loss_in, path_loss_over, weighted_sum
from wfl_lightning.callbacks.topologies.interference import Interference
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.device_state import begin_round
from wfl_lightning.rounds.matrices import weighted_rows
from wfl_lightning.rounds.outputs import LocalModels
from wfl_lightning.rounds.play import finish_round, play_exchanges
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.rounds.stages import PerfectLinks, Stages, TrainFrom
from wfl_lightning.state.vectors import ModelState
from wfl_lightning.support.errors import InputError, check_count
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.wireless.arrays import Floats, Integers
from wfl_lightning.wireless.channels.path_loss import PathLoss

_USUAL_CELLS = 3


class Cells(Topology):
    """Gives each of several edge servers a model, its own devices and its own copies of the stages (HierFAVG).

    An edge averages its cell in every round. The cloud averages the edges by their cells' shares Q_c of the data,
    free of noise. The network holds Σ Q_c w_c after every round.

    With channel.path_loss, the servers have places. Its ring puts the devices around them, in equal numbers, or its
    `positions` say where they stand. Without it, the devices are divided in order, and all links have the same gain.

    Args:
        count: The number of cells. Default: that of `members` or `positions`, or else 3.
        members: Each cell's devices. Default: every device joins the nearest server.
        cloud_every: τ, the rounds between two of the cloud's averages; or None for never.
        access: The cells' uplinks take turns, or are all sent at once on a shared band, where they interfere.
        plan_for_interference: Tell beams and power control of the noise plus the last round's interference.
        spacing: The distance between neighbouring servers on a hexagonal grid. Default: twice the ring's outer radius.
        positions: Each server's (x, y) or (x, y, z), in place of the grid.
        backhaul_seconds: The time that each of the cloud's averages takes.
        backhaul_joules: The energy that it takes for each edge.

    Example:
        >>> from wfl_lightning import radio_trials, callbacks as cb
        >>> stages = [cb.WirelessChannel(snr_db=20), cb.ChannelInversion(), cb.AirCompAggregation()]
        >>> for access in ("turns", "shared"):
        ...     trials = radio_trials([*stages, Cells(3, access=access)], devices=12, draws=20)
        ...     print(trials["topology/slots"].max(), trials["sinr/uplink_db"].mean() > 5)
        3 True
        1 False
    """

    _COPIED = ("channel", "participation", "scheduling", "beams", "power", "aggregation", "cost")
    _COMMON = ("gap",)
    _HAS_SERVERS = True

    count = Setting[int | None]("topology.count")
    members = Setting[list[list[int]] | None]("topology.members")
    cloud_every = Setting[int | None]("topology.cloud_every")
    access = Setting[str]("topology.access")
    plan_for_interference = Setting[bool]("topology.plan_for_interference")
    spacing = Setting[float | None]("topology.spacing")
    positions = Setting[list[list[float]] | None]("topology.positions")
    backhaul_seconds = Setting[float]("topology.backhaul_seconds")
    backhaul_joules = Setting[float]("topology.backhaul_joules")

    def __init__(
        self,
        count: int | None = None,
        members: list[list[int]] | None = None,
        cloud_every: int | None = 1,
        *,
        access: Literal["turns", "shared"] = "turns",
        plan_for_interference: bool = False,
        spacing: float | str | None = None,
        positions: list[list[float | str]] | None = None,
        backhaul_seconds: float | str = 0.0,
        backhaul_joules: float = 0.0,
    ) -> None:
        super().__init__()
        self._cell_of: Integers = np.zeros(0, np.int64)
        self._places: tuple[Floats, Floats] | None = None  # of the devices and of the servers
        self.count, self.members, self.cloud_every = count, members, cloud_every
        self.access, self.plan_for_interference = access, plan_for_interference
        self.spacing, self.positions = spacing, positions
        self.backhaul_seconds, self.backhaul_joules = backhaul_seconds, backhaul_joules

    def _settle(self) -> None:
        listed = {"members": self.members, "positions": self.positions}
        counts = {name: len(values) for name, values in listed.items() if values is not None}
        counts |= {} if self.count is None else {"count": self.count}
        if len(set(counts.values())) > 1:
            said = " and ".join(f"{count} by topology.{name}" for name, count in counts.items())
            raise InputError(f"The number of cells is {said}. Make them agree.")
        self._count = check_count("The number of cells", next(iter(counts.values()), _USUAL_CELLS))
        if self.spacing is not None and self.positions is not None:
            raise InputError("topology.spacing and topology.positions both place the servers. Leave one out.")
        if self.plan_for_interference and self.access != "shared":
            raise InputError("topology.plan_for_interference needs topology.access shared. Turns do not interfere.")
        if self.cloud_every is None and (self.backhaul_seconds or self.backhaul_joules):
            raise InputError("With no topology.cloud_every, there is no backhaul for its seconds and joules to count.")

    def _interferes(self, stages: Stages) -> bool:
        is_ideal = isinstance(stages.owners["channel"], PerfectLinks) or Need.PERFECT_LINKS in stages.asked
        return self.access == "shared" and self._count > 1 and not is_ideal

    def check_stages(self, stages: Any) -> None:
        super().check_stages(stages)
        power = stages.owners["power"]
        if getattr(power, "plans_computing", False):
            self.refuse(f"{type(power).__name__}, which plans the time of a whole round")
        if getattr(stages.owners.get("scheduling"), "unbiased", False):
            self.refuse("scheduling.unbiased")
        if self._interferes(stages):
            self._check_sum_in_the_air(stages, "on a shared band")
            if not isinstance(power, PowerControl):
                self.refuse(f"{type(power).__name__} on a shared band", "Subclass PowerControl.")

    def _lay_out(self, stages: Stages, devices: int, seed: int) -> None:
        if self._count > devices:
            raise InputError(f"There are {self._count} cells, but only {devices} devices.")
        in_order = np.arange(devices) * self._count // devices
        cell_of = in_order if self.members is None else _cells_as_listed(self.members, devices)
        ends, self._places = None, None
        if (path_loss := path_loss_in(stages)) is not None:
            places, servers = self._places = self._place(path_loss, cell_of, seed)
            if self.members is None:
                cell_of = np.linalg.norm(places[:, None] - servers, axis=2).argmin(1)
            ends = np.stack([places, servers[cell_of]])
        elif self.spacing is not None or self.positions is not None:
            self.refuse("topology.spacing or positions with no channel.path_loss", "Add --config channel/cell.")
        if empty := sorted(set(range(self._count)) - set(cell_of.tolist())):
            raise InputError(f"Cell {empty[0]} has no device. Move the servers, or list some in topology.members.")
        self._cell_of = cell_of
        self._note_links(np.arange(devices), cell_of, cell_of * (self.access == "turns"), ends)

    def _place(self, path_loss: PathLoss, homes: Integers, seed: int) -> tuple[Floats, Floats]:
        if self.positions is None:
            servers = _hexagonal_places(self._count) * (self.spacing or 2 * path_loss.max_distance)
        else:
            servers = np.array(self.positions)
        places = placement_of(path_loss, len(homes), seed).positions
        is_a_ring = path_loss.distances is None
        return places + servers[homes] * [1, 1, 0] if is_a_ring else places, servers

    def _build(self, record: Round, stages: Stages) -> None:
        self._shares, self._ranks = np.bincount(self._cell_of, record.shares).astype(np.float64), record.ranks
        self.receivers = [self._copies(stages, self._COPIED) for _ in self._shares]
        self._stages = [Stages(()) for _ in self._shares]
        for cell, own in enumerate(self.receivers):
            # Every copy of the channel draws each device's link to its own server, as one server's channel would.
            self._aim(own["channel"], self._cell_of)
            if self._interferes(stages):
                cross = self._copies(stages, ["channel"])["channel"]
                self._aim(cross, cell)
                own[self.stage] = Interference(cross, self.plan_for_interference)

    def _aim(self, channel: Any, cells: Integers | int) -> None:
        """Give a channel the path loss from the devices to these cells' servers."""
        if self._places is not None:
            places, servers = self._places
            channel.path_loss = path_loss_over(channel.path_loss, places - servers[cells])

    def _exchange(self, record: Round, stages: Stages, train: TrainFrom | None) -> None:
        for_all = [callback for callback in stages if callback.stage is None]
        begin_round(for_all, record)  # once, for the devices of all cells
        self._common = self._common.renewed(callback for callback in stages if callback.stage in self._COMMON)
        cells = [self._record_of(cell, record) for cell in range(self._count)]
        for cell, own in enumerate(self.receivers):
            self._stages[cell] = self._stages[cell].renewed([*own.values(), *for_all])
            self._stages[cell].with_device_state = list(own.values())
            if isinstance(interference := own.get(self.stage), Interference):
                interference.cells = cells

        def train_cell(cell: Round) -> LocalModels:
            assert train is not None and self.models is not None
            return train(cell, self.models.statistics[cell.receiver])

        play_exchanges(list(zip(cells, self._stages, strict=True)), None if train is None else train_cell)
        is_clouds_turn = self.cloud_every is not None and record.number % self.cloud_every == 0
        if self.models is not None:
            self._step(cells, is_clouds_turn)
        for exchange, own_stages in zip(cells, self._stages, strict=True):
            finish_round(exchange, own_stages)
        self._pool(record, cells)
        if isinstance(meter := stages.owners.get("cost"), CostMeter):
            self._count_costs(record, meter, cells, is_clouds_turn)
        cells.clear()  # or their models would stay until the next round's are there too

    def _record_of(self, cell: int, record: Round) -> Round:
        members = np.flatnonzero(self._cell_of == cell)
        model = record.global_model if self.models is None else self.models.weights[cell]
        ranks = _RanksOfACell(**vars(record.ranks), held=np.flatnonzero(np.isin(members, record.held_devices)))
        return replace(record, global_model=model, cohort=members, ranks=ranks, probe=None, receiver=cell)

    def _step(self, cells: list[Round], is_clouds_turn: bool) -> None:
        """Each edge takes its aggregate, unless it heard nobody."""
        assert self.models is not None
        weights, statistics = self.models = ModelState(*map(torch.clone, self.models))  # records keep the old rows
        for number, cell in enumerate(cells):
            if total := cell.weights.sum():
                weights[number] = cell.aggregate
                if statistics.shape[1]:
                    shares = cell.weights[cell.held] / total
                    statistics[number] = cell.ranks.sum(weighted_rows(shares, cell.local_buffers))
        if is_clouds_turn:
            for rows in self.models:
                rows.copy_(weighted_sum(self._shares, rows))

    def _pool(self, record: Round, cells: list[Round]) -> None:
        weights = np.zeros(len(record.devices))
        for share, cell in zip(self._shares, cells, strict=True):
            weights[cell.devices] = share * cell.weights
            if "snr/uplink_received_db" in cell.metrics:
                cell.metrics.setdefault("sinr/uplink_db", cell.metrics["snr/uplink_received_db"])
        if sinrs := [cell.metrics["sinr/uplink_db"] for cell in cells if "sinr/uplink_db" in cell.metrics]:
            record.metrics["sinr/worst_db"] = float(np.fmin.reduce(sinrs))
        record.learning_rate = mean(float(cell.learning_rate) for cell in cells)  # a callback may have set it
        if "devices/mean_steps" in cells[0].metrics and any(counts := [cell.trained.sum() for cell in cells]):
            steps = [cell.metrics["devices/mean_steps"] for cell in cells]
            record.metrics["devices/mean_steps"] = float(np.average(steps, weights=counts))
        if record.has_models:
            losses = np.array([cell.metrics["train/loss"] for cell in cells])
            trained = np.array([record.shares[cell.devices] @ cell.trained for cell in cells])
            known = np.isfinite(losses)
            record.metrics["train/loss"] = (
                np.average(losses[known], weights=trained[known]) if known.any() else math.nan
            )
        noises = {number: cell.predicted_noise() for number, cell in enumerate(cells) if cell.weights.any()}
        self._conclude(record, [cell.metrics for cell in cells], weights, noises)

    def _count_costs(self, record: Round, meter: CostMeter, cells: list[Round], is_clouds_turn: bool) -> None:
        if not all("costs" in vars(cell) for cell in cells):
            meter.charge(record, None)
            return
        of_devices = np.zeros((4, len(record.devices)))
        for cell in cells:
            of_devices[:, cell.devices] = of_each_device(cell.costs)
        uses = sum(cell.costs.channel_uses for cell in cells)
        if self.access == "shared":  # the uplinks overlap, but never the broadcasts
            uplinks = [cell.reception.airtime.channel_uses for cell in cells if cell.reception.airtime]
            uses -= sum(uplinks) - max(uplinks)
        joules = sum(cell.costs.joules for cell in cells) - of_devices[1].sum()
        joules += is_clouds_turn * self.backhaul_joules * self._count
        self._charge(record, meter, uses, of_devices, is_clouds_turn * self.backhaul_seconds, joules)
        averages = record.number // self.cloud_every if self.cloud_every else 0
        record.metrics["cost/backhaul_values"] = 2 * self._count * len(record.global_model) * averages

    def describe_devices(self) -> dict[str, Floats]:
        """Return the columns of link_budget.csv, for each device's link to its own server."""
        channel = self.receivers[0]["channel"] if self.receivers else None
        columns = channel.describe_devices() if isinstance(channel, WirelessChannel) else {}
        if columns and self._places is not None:
            columns |= zip(("x_m", "y_m", "z_m"), self._places[0].T, strict=True)
        return columns


def _hexagonal_places(count: int) -> Floats:
    """Return the points of a hexagonal grid with unit spacing that lie nearest the origin, shape (count, 3).

    Example:
        >>> _hexagonal_places(3).round(2).tolist()
        [[0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [0.5, 0.87, 0.0]]
    """
    reach = math.isqrt(count) + 1
    a, b = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    x, y = a + b / 2, b * math.sqrt(3) / 2
    nearest = np.lexsort((np.arctan2(y, x) % (2 * np.pi), a * a + a * b + b * b))[:count]
    return np.column_stack([x, y, np.zeros(len(x))])[nearest]


def _cells_as_listed(members: list[list[int]], devices: int) -> Integers:
    listed = np.array([device for cell in members for device in cell], dtype=np.int64)
    if (listed >= devices).any():
        raise InputError(f"topology.members lists device {listed.max()}, but the devices are 0 to {devices - 1}.")
    if (wrong := np.flatnonzero(np.bincount(listed, minlength=devices) != 1)).size:
        raise InputError(f"topology.members must list device {wrong[0]} exactly once.")
    return np.repeat(np.arange(len(members)), list(map(len, members)))[np.argsort(listed)]


@dataclass(frozen=True)
class _RanksOfACell(Ranks):
    """Leaves each device of a cell with the rank that holds it in the whole round."""

    held: Integers = field(kw_only=True)

    def share(self, items: int) -> Integers:
        return self.held

    def gather(self, own_values: ArrayLike, items: int) -> Floats:
        values = np.zeros(items)
        values[self.held] = own_values
        return values if self.count == 1 else self.sum(torch.from_numpy(values)).numpy()
