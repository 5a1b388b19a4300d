"""The stages of a round. The parser, the reports and the round itself all read this table, which needs no torch."""

from typing import NamedTuple


class Stage(NamedTuple):
    """A place in the round that one callback owns.

    Attributes:
        words: What it is, for the help.
        default: The class in `wfl_lightning.callbacks` that `wfl fit` takes unless another is named.
        required: Whether `wfl fit` always has it. Any other stage is off until a setting names it.
        is_scheme: Whether reports count its class as part of the scheme that they compare.
        needs_models: Whether it has no meaning in draws with no training.
    """

    words: str
    default: str | None = None
    required: bool = False
    is_scheme: bool = False
    needs_models: bool = False


# Owners act in this order within each phase. Callbacks with no stage come last, in the order of their list.
STAGES = {
    "channel": Stage("The channel", "WirelessChannel", required=True),
    "participation": Stage("Devices that are absent, slow or lost", "Participation"),
    "energy": Stage("Budgets for each device's energy over time", "EnergyBudget", is_scheme=True),
    "beams": Stage("How the server steers its antennas", is_scheme=True),
    "attack": Stage("What some devices do to spoil training", needs_models=True),
    "privacy": Stage("Differential privacy from the receiver's noise", "ChannelPrivacy", needs_models=True),
    "power": Stage("The power-control scheme", "SDRPowerControl", required=True, is_scheme=True),
    "timing": Stage("When the server steps, if it does not wait for all", is_scheme=True),
    "scheduling": Stage("Who takes part", is_scheme=True),
    "aggregation": Stage("The uplink", "AirCompAggregation", required=True, is_scheme=True),
    "topology": Stage("Several receivers: cells, or devices that talk to each other"),
    "gap": Stage("What logs the bound", "GapTracker", required=True, needs_models=True),
    "cost": Stage("What logs the costs", "CostMeter", required=True),
}
