"""Plain FedAvg: the owners of the stages when there is no radio."""

import numpy as np

from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.outputs import Broadcast, Links, Power, Reception
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.requirements import Need
from wfl_lightning.wireless.channels.links import Link


def perfect_links(record: Round) -> Links:
    link = Link.perfect(len(record.devices))
    return Links(link, link)


class PerfectLinks(RoundCallback):
    """Every device receives the model as it is."""

    stage = "channel"
    offers = (Need.ONE_ANTENNA, Need.PERFECT_CSI, Need.PERFECT_LINKS)

    def on_round_start(self, record: Round) -> None:
        record.write(perfect_links(record))

    def on_broadcast(self, record: Round) -> None:
        record.write(Broadcast(record.received if record.has_models else None, np.zeros(len(record.devices))))


class DataShares(RoundCallback):
    """ρ = q, over the devices that are active."""

    stage = "power"
    offers = (Need.WEIGHTS_BY_SHARE,)

    def on_power_control(self, record: Round) -> None:
        shares = record.shares * record.active
        record.write(Power(shares / (shares.sum() or 1.0)))


class ExactMean(RoundCallback):
    """The weighted mean of the local models. Nothing is lost on the way, so that of the updates is the same."""

    stage = "aggregation"
    offers = (Need.UPDATES,)

    def on_aggregate(self, record: Round) -> None:
        if not record.has_models:
            record.write(Reception(None, follows_bound=True, gains=record.weights))
            return
        model = record.global_model
        mean = record.sum_of_signals(record.weights)
        if record.sends_updates or not record.weights.any():
            mean += model
        record.write(Reception(mean.to(model), follows_bound=True))
