"""Lightning callbacks that act on the phases of a round."""

from wfl_lightning.callbacks.aggregation import AirCompAggregation
from wfl_lightning.callbacks.channel import WirelessChannel
from wfl_lightning.callbacks.gap import GapTracker
from wfl_lightning.callbacks.optimal import ClosedFormPowerControl, SDRPowerControl
from wfl_lightning.callbacks.power import Candidates, PowerControl
from wfl_lightning.callbacks.schemes import (
    COTAF,
    ChannelInversion,
    FullPower,
    IdealFedAvg,
    MSEOptimal,
    MSEThreshold,
    TruncatedInversion,
)
from wfl_lightning.rounds.phases import RoundCallback, communicate, finish_round

__all__ = [
    "COTAF",
    "AirCompAggregation",
    "Candidates",
    "ChannelInversion",
    "ClosedFormPowerControl",
    "FullPower",
    "GapTracker",
    "IdealFedAvg",
    "MSEOptimal",
    "MSEThreshold",
    "PowerControl",
    "RoundCallback",
    "SDRPowerControl",
    "TruncatedInversion",
    "WirelessChannel",
    "communicate",
    "finish_round",
]
