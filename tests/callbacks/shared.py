"""What several files of tests for the stages use."""

import pytest
from lightning.pytorch.callbacks import LambdaCallback

from wfl_lightning import callbacks as cb

ANALOG_SCHEMES = [
    cb.SDRPowerControl,
    cb.ClosedFormPowerControl,
    cb.ChannelInversion,
    cb.TruncatedInversion,
    cb.MSEThreshold,
    cb.FullPower,
    cb.MSEOptimal,
    cb.COTAF,
    cb.BalancedPowerControl,
]
constraints = pytest.mark.parametrize("constraint", ["individual", "sum"])


def in_round_2(change):
    """Calls `change(module)` before the second round."""
    return LambdaCallback(on_train_epoch_start=lambda trainer, module: trainer.current_epoch == 1 and change(module))


class Wasteful(cb.AirCompAggregation):
    """States an energy that is not the sum of the devices'."""

    def airtime(self, record):
        return super().airtime(record)._replace(energy=1e6)
