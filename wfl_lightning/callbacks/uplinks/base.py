"""What every uplink shares."""

from abc import ABC, abstractmethod
from typing import Literal

from torch import Tensor

from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.needs import Need
from wfl_lightning.rounds.parts import Reception
from wfl_lightning.rounds.record import Round
from wfl_lightning.support.errors import check_choice


class Aggregation(RoundCallback, ABC):
    """Owns what devices send and what the server receives. An uplink implements `receive`, and perhaps `encode`.

    Args:
        send: Devices send their model, as in the paper, or their update, which the server adds to its own model.
    """

    stage = "aggregation"

    def __init__(self, send: Literal["model", "update"] = "model") -> None:
        self.send = check_choice("aggregation.send", send, ("model", "update"))
        self.offers = (*self.offers, Need.UPDATES) if self.send == "update" else self.offers

    def encode(self, record: Round) -> Tensor | None:
        """Return what each held device transmits in place of `record.signal(row)`, as rows; or None to send that."""
        return None

    @abstractmethod
    def receive(self, record: Round) -> Tensor:
        """Return the aggregate, shape (d,): with updates, `record.global_model` plus the estimate of their mean."""

    def on_round_start(self, record: Round) -> None:
        record.sends_updates |= self.send == "update" or record.asks_for(Need.UPDATES)

    def on_signals(self, record: Round) -> None:
        record.measure_signals(self.encode(record))

    def on_aggregate(self, record: Round) -> None:
        model = record.global_model
        record.write(Reception(self.receive(record).to(model) if record.weights.any() else model.clone()))
