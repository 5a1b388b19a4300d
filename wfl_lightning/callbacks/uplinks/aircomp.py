"""AirComp: the devices' signals add up in the air."""

import math

from torch import Tensor

from wfl_lightning.callbacks.uplinks.base import Aggregation
from wfl_lightning.rounds.noise import add_noise
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.requirements import Need
from wfl_lightning.state.vectors import empty_like


class AirCompAggregation(Aggregation):
    """Superposes the devices' signals with weights ρ, and adds the receiver's noise.

    The server gets Σ ρ_k Re(h_k/ĥ_k) v_k, shape (d,), plus noise of variance σ_u²/ζ² per parameter.

    Example:
        >>> import torch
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
        self._log_noise(record, math.nan, math.nan)  # for a round in which nobody is heard
        super().on_aggregate(record)

    def receive(self, record: Round) -> Tensor:
        model = record.global_model
        # Devices invert their estimate of the channel, but their signals meet the true one.
        noiseless = record.weighted_sum(record.weights * record.uplink.alignment.real, record.signal, model)
        if record.sends_updates:
            noiseless += model
        # Every rank draws the same noise after the sum, so it enters once.
        std = math.sqrt(record.uplink.noise_variance) / record.receive_scale
        aggregate = empty_like(noiseless)
        measured = add_noise(noiseless, std, record.stream("uplink noise"), out=aggregate)
        self._log_noise(record, std * std, measured)
        return aggregate
