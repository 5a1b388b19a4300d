"""What an edge server hears of the other cells' devices, on a band that all share."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from wfl_lightning.callbacks.channel import WirelessChannel
from wfl_lightning.callbacks.topologies.base import draw_links
from wfl_lightning.callbacks.uplinks.base import Aggregation
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.record import Round
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.errors import warn
from wfl_lightning.support.streams import stream
from wfl_lightning.wireless.arrays import Floats, any_of
from wfl_lightning.wireless.channels.fading import Rician
from wfl_lightning.wireless.channels.links import Link


class Interference(RoundCallback):
    """Adds Σ_j Re(h_cj/ĥ_j) p_j v_j/ζ to cell c's aggregate, over the devices j of the other cells.

    Device j inverts ĥ_j, its estimate of the link to its own server, and its signal meets the cross link h_cj.

    Args:
        channel: Draws the links from all devices to this server.
        plans: Whether beams and power control take the last round's interference for part of the noise.

    Attributes:
        cells: The round's records, set before it is played.
    """

    stage = "topology"

    def __init__(self, channel: WirelessChannel, plans: bool) -> None:
        self._channel, self._plans = channel, plans
        self._heard = 0.0  # the power on each real dimension, before the division by ζ
        self._true_noise = 0.0
        self.cells: list[Round] = []

    def on_signals(self, record: Round) -> None:
        if self._plans:
            self._true_noise = record.uplink.noise_variance
            _set_uplink_noise(record, self._true_noise + self._heard)

    def on_power_control(self, record: Round) -> None:
        if self._plans:
            _set_uplink_noise(record, self._true_noise)

    def on_aggregate(self, record: Round) -> None:
        cross = self._draw_cross_links(record)
        if cross.antennas > 1:
            cross = cross.along(record.receive_beam.vector)
        others = [(cell, _gains(cell, cross)) for cell in self.cells if cell is not record]
        is_listening, aggregate = any_of(record.weights), record.reception.aggregate
        if aggregate is None:  # a draw's signals are independent, and of unit power
            self._heard = sum(float(gains @ gains) for _, gains in others)
        else:
            first, *rest = (cell.sum_of_signals(gains) for cell, gains in others)
            signal = sum(rest, first)
            self._heard = squared_norm(signal) / len(signal)
            if is_listening:
                aggregate = (aggregate + signal / record.receive_scale).to(aggregate)
            if record.linear is not None:
                record.note_linear(record.linear.noiseless, aggregate)
        added = self._heard / record.receive_scale**2
        noise = record.receiver_noise() + added
        record.reception = replace(record.reception, aggregate=aggregate, noise=noise, follows_bound=False)
        record.metrics["noise/interference"] = added if is_listening else math.nan
        self._log_sinr(record)

    def _draw_cross_links(self, record: Round) -> Link:
        """Draw the links from all devices to this server. Their phases must not be those that the devices invert."""
        devices, server, fading = len(record.sizes), record.receiver or 0, self._channel.fading
        cross = draw_links(self._channel, record.stages, record, devices, server)
        if isinstance(fading, Rician) and fading.k_factor:  # it gives every line of sight the phase 0
            turns = np.exp(2j * np.pi * stream(record.seed, "phases of cross links", device=server).random(devices))
            turned = (cross.coefficients.T * turns).T
            cross = Link(turned, turned, cross.noise_variance)
        # The cell's own devices have now been drawn twice, which shows whether the source gives other phases each time.
        if np.allclose(np.angle(cross.coefficients[record.devices]), np.angle(record.links.uplink.coefficients)):
            warn(
                "channel.fading gives a device the same phase to every server, so all interference adds up in phase. "
                "For links that fade apart, draw complex coefficients from the `rng` that the source is given."
            )
        return cross

    def _log_sinr(self, record: Round) -> None:
        uplink = record.owner("aggregation")
        powers = uplink.received_powers(record) if isinstance(uplink, Aggregation) else None
        if powers is not None:
            unwanted = record.uplink.noise_variance + self._heard
            is_defined = unwanted > 0 and any_of(powers > 0)
            record.metrics["sinr/uplink_db"] = 10 * math.log10(powers.mean() / unwanted) if is_defined else math.nan

    def state_dict(self) -> dict[str, Any]:
        return {"heard": self._heard, "channel": self._channel.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._heard = state_dict["heard"]
        self._channel.load_state_dict(state_dict["channel"])


def _gains(cell: Round, cross: Link) -> Floats:
    """Re(h_cj/ĥ_j) p_j, for the devices of another cell."""
    on, gains = cell.amplitudes > 0, np.zeros(len(cell.devices))
    gains[on] = (cross.coefficients[cell.devices[on]] / cell.uplink.estimates[on]).real * cell.amplitudes[on]
    return gains


def _set_uplink_noise(record: Round, variance: float) -> None:
    record.links = replace(record.links, uplink=replace(record.links.uplink, noise_variance=variance))
    if "receive_beam" in vars(record):
        beam = record.receive_beam
        record.receive_beam = replace(beam, link=replace(beam.link, noise_variance=variance))
