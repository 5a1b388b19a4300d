"""wfl fit --trainer.callbacks+=callbacks.energy.EnergyMeter"""

from typing import Any

from wfl_lightning import Round
from wfl_lightning.callbacks import Need, RoundCallback


class EnergyMeter(RoundCallback):
    """Logs the energy that the devices radiate, taking powers as watts. `CostMeter` is the full version.

    Args:
        symbol_seconds: How long one symbol lasts.
    """

    needs = (Need.RADIO,)

    def __init__(self, symbol_seconds: float = 1e-6) -> None:
        self.symbol_seconds = symbol_seconds
        self.total_joules = 0.0

    def on_round_end(self, record: Round) -> None:
        joules = record.reception.airtime.energy * self.symbol_seconds
        self.total_joules += joules
        record.metrics |= {"energy/round": joules, "energy/total": self.total_joules}

    # With these two, the total survives --resume.
    def state_dict(self) -> dict[str, Any]:
        return {"total_joules": self.total_joules}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.total_joules = state_dict["total_joules"]
