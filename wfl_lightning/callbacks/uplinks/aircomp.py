"""AirComp: the devices' signals add up in the air."""

import math

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.callbacks.uplinks.base import Aggregation
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.state.vectors import empty_like
from wfl_lightning.support.streams import Streams
from wfl_lightning.wireless.arrays import Floats, any_of


class AirCompAggregation(Aggregation):
    """Superposes the devices' signals with weights ρ, and adds the receiver's noise.

    The server gets Σ ρ_k Re(h_k/ĥ_k) v_k, shape (d,), plus noise of variance σ_u²/ζ² per parameter.

    Example:
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [cb.WirelessChannel(0, 0), cb.ChannelInversion(), AirCompAggregation()]
        >>> cb.communicate(record, stages, lambda r: r.received + 1)
        tensor([2., 2., 2., 2.])
    """

    offers = (Need.ADDITIVE_UPLINK,)
    follows_bound = True
    data_blind = True

    def on_aggregate(self, record: Round) -> None:
        if record.has_models:
            self._log_noise(record, math.nan, math.nan)  # for a round in which nobody is heard
        super().on_aggregate(record)

    def _gains(self, record: Round) -> Floats:
        """ρ_k Re(h_k/ĥ_k): devices invert their estimate of the channel, but their signals meet the true one."""
        uplink = record.uplink
        return record.weights * uplink.alignment.real if uplink.has_csi_errors else record.weights.copy()

    def _noise_std(self, record: Round) -> float:
        return math.sqrt(record.uplink.noise_variance) / record.receive_scale

    def _gains_in_a_draw(self, record: Round) -> Floats | None:
        for own in self._users_namespaces():
            if "encode" in own or "receive" in own:
                return None
        record.metrics["noise/uplink_predicted"] = self._noise_std(record) ** 2 if any_of(record.weights) else math.nan
        return self._gains(record)

    def _noiseless(self, record: Round) -> Tensor:
        total = record.sum_of_signals(self._gains(record))
        return total.add_(record.global_model) if record.sends_updates else total

    def receive(self, record: Round) -> Tensor:
        noiseless, std = self._noiseless(record), self._noise_std(record)
        aggregate = empty_like(noiseless)
        # Every rank draws the same noise after the sum, so it enters once.
        receiver = np.array([record.receiver or 0])
        server = Streams(record.seed, "uplink noise", record.number, receiver, record.storage.noise_on)
        [measured] = server.add_noise(noiseless, np.array([1.0]), np.array([std]), out=aggregate)
        self._log_noise(record, std * std, float(measured))
        record.note_linear(noiseless, aggregate)
        return aggregate


class StandardisedAggregation(AirCompAggregation):
    """AirComp on standardised signals: a device sends (v_k − m_k)/s_k, with the mean and deviation of its entries.

    m_k and s_k reach the server free of error and of cost. The device's amplitude is p_k s_k, so that the sum undoes
    the division. Hence `record.signal` is v_k − m_k, power control sees the power s_k², and the server adds Σ ρ_k m_k.

    Example:
        The mean of these models costs no power:

        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.tensor([99.0, 101.0]), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [cb.WirelessChannel(0, 0), cb.ChannelInversion(), StandardisedAggregation()]
        >>> cb.communicate(record, stages, lambda r: r.received + 1), record.signal_energy.tolist()
        (tensor([100., 102.]), [2.0, 2.0])
    """

    label = "Standardised"
    model_copies = 2

    def _plain_signals(self, record: Round) -> Tensor:
        if record.sends_updates:
            return torch.sub(record.local_models, record.received, out=record.new_matrix())
        return record.local_models

    def encode(self, record: Round) -> Tensor | None:
        if not record.has_models:  # a draw's signals are standardised already
            return None
        signals = self._plain_signals(record)
        return torch.sub(signals, signals.mean(1, keepdim=True), out=record.new_matrix())

    def _noiseless(self, record: Round) -> Tensor:
        means, heard = record.gather(self._plain_signals(record).mean(1).tolist()), record.weights > 0
        return super()._noiseless(record).add_(float(record.weights[heard] @ means[heard]))
