"""AirComp: the devices' signals add up in the air."""

import math
from typing import Literal

from wfl_lightning.learning.flat import energy
from wfl_lightning.rounds.phases import RoundCallback
from wfl_lightning.rounds.record import Round
from wfl_lightning.support.errors import check_choice
from wfl_lightning.support.streams import gaussian_like


class AirCompAggregation(RoundCallback):
    """Superposes the devices' signals with weights ρ, and adds the receiver's noise.

    Args:
        send: Devices send their model, as in the paper, or their update, which the server adds to its own model.
    """

    stage = "aggregation"

    def __init__(self, send: Literal["model", "update"] = "model") -> None:
        self.send = check_choice("aggregation.send", send, ("model", "update"))

    def on_round_start(self, record: Round) -> None:
        record.sends_updates |= self.send == "update"

    def on_aggregate(self, record: Round) -> None:
        model = record.global_model
        if not record.weights.any():
            record.aggregate = model.clone()
            record.metrics |= {"noise/uplink_predicted": math.nan, "noise/uplink_measured": math.nan}
            return
        # Devices invert their estimate of the channel, but their signals meet the true one.
        noiseless = record.weighted_sum(record.weights * record.uplink.alignment.real, record.signal, model)
        if record.sends_updates:
            noiseless += model
        # Every rank draws the same noise after the sum, so it enters once.
        std = math.sqrt(record.uplink.noise_variance) / record.receive_scale
        aggregate = noiseless + std * gaussian_like(noiseless, record.stream("uplink noise"))
        record.aggregate = aggregate.to(model)
        record.metrics["noise/uplink_predicted"] = std * std
        record.metrics["noise/uplink_measured"] = energy(aggregate - noiseless) / len(model)
