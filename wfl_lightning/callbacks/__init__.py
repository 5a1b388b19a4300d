"""Lightning callbacks that act on the phases of a round."""

from wfl_lightning.callbacks.attacks import Attack, Collusion, LabelFlip, NoiseAttack, SignFlip
from wfl_lightning.callbacks.beam_rules import GreedySelection, LeastGapBeams, MaxMinBeams, RandomPhases
from wfl_lightning.callbacks.beams import Beams, SurfaceBeams, SurfaceProblem
from wfl_lightning.callbacks.channel import WirelessChannel
from wfl_lightning.callbacks.cost import CostMeter
from wfl_lightning.callbacks.defences import GroupAggregation, MedianAggregation, TrimmedMeanAggregation
from wfl_lightning.callbacks.energy import EnergyAwarePowerControl, EnergyBudget
from wfl_lightning.callbacks.gap import GapTracker
from wfl_lightning.callbacks.participation import Participation
from wfl_lightning.callbacks.power.base import Candidates, PowerControl
from wfl_lightning.callbacks.power.baselines import (
    COTAF,
    ChannelInversion,
    FullPower,
    IdealFedAvg,
    MSEOptimal,
    MSEThreshold,
    TruncatedInversion,
)
from wfl_lightning.callbacks.power.optimal import BalancedPowerControl, ClosedFormPowerControl, SDRPowerControl
from wfl_lightning.callbacks.power.optimal_rates import LeastCostRates, LeastLatencyRates, MatchedBlocks
from wfl_lightning.callbacks.power.rates import RateCandidates, RateControl, ShannonRates
from wfl_lightning.callbacks.privacy import ChannelPrivacy
from wfl_lightning.callbacks.scheduling import (
    BestChannel,
    LargestUpdate,
    OldestFirst,
    ProportionalFair,
    RandomScheduling,
    RoundRobin,
    Scheduler,
)
from wfl_lightning.callbacks.timing import Asynchronous
from wfl_lightning.callbacks.topologies.cells import Cells
from wfl_lightning.callbacks.topologies.graph import Graph
from wfl_lightning.callbacks.until import Until
from wfl_lightning.callbacks.uplinks.aircomp import AirCompAggregation, StandardisedAggregation
from wfl_lightning.callbacks.uplinks.base import Aggregation
from wfl_lightning.callbacks.uplinks.compressed import OneBitAggregation, SparseAggregation
from wfl_lightning.callbacks.uplinks.digital import DigitalAggregation
from wfl_lightning.callbacks.uplinks.ofdm import OFDMAggregation
from wfl_lightning.callbacks.uplinks.ofdm_channel import OFDMChannel
from wfl_lightning.learning.local import LocalHook, LocalStep
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.device_state import DeviceState
from wfl_lightning.rounds.outputs import Airtime, Links
from wfl_lightning.rounds.play import communicate, finish_round
from wfl_lightning.rounds.record import Plan
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.wireless.allocation import Allocation
from wfl_lightning.wireless.channels.links import Cascade, Link

__all__ = [
    "COTAF",
    "Aggregation",
    "AirCompAggregation",
    "Airtime",
    "Allocation",
    "Asynchronous",
    "Attack",
    "BalancedPowerControl",
    "Beams",
    "BestChannel",
    "Candidates",
    "Cascade",
    "Cells",
    "ChannelInversion",
    "ChannelPrivacy",
    "ClosedFormPowerControl",
    "Collusion",
    "CostMeter",
    "DeviceState",
    "DigitalAggregation",
    "EnergyAwarePowerControl",
    "EnergyBudget",
    "FullPower",
    "GapTracker",
    "Graph",
    "GreedySelection",
    "GroupAggregation",
    "IdealFedAvg",
    "LabelFlip",
    "LargestUpdate",
    "LeastCostRates",
    "LeastGapBeams",
    "LeastLatencyRates",
    "Link",
    "Links",
    "LocalHook",
    "LocalStep",
    "MSEOptimal",
    "MSEThreshold",
    "MatchedBlocks",
    "MaxMinBeams",
    "MedianAggregation",
    "Need",
    "NoiseAttack",
    "OFDMAggregation",
    "OFDMChannel",
    "OldestFirst",
    "OneBitAggregation",
    "Participation",
    "Plan",
    "PowerControl",
    "ProportionalFair",
    "RandomPhases",
    "RandomScheduling",
    "RateCandidates",
    "RateControl",
    "RoundCallback",
    "RoundRobin",
    "SDRPowerControl",
    "Scheduler",
    "ShannonRates",
    "SignFlip",
    "SparseAggregation",
    "StandardisedAggregation",
    "SurfaceBeams",
    "SurfaceProblem",
    "TrimmedMeanAggregation",
    "TruncatedInversion",
    "Until",
    "WirelessChannel",
    "communicate",
    "finish_round",
]
