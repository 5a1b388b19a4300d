"""The stages of a round, with what one can need of another. The parser and the reports read this too, without torch."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple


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


@dataclass(frozen=True)
class Need:
    """Something that a callback lists in its `needs`, and that the owner of `stage` must list in its `offers`.

    Attributes:
        what: Completes "X needs ...".
        stage: The stage whose owner decides it.
        remedy: A sentence on how to get it.
        can_be_asked_for: Whether the owner provides it to a callback that lists it in its `asks`.

    Example:
        >>> from wfl_lightning.callbacks import RoundCallback
        >>> class CompareUpdates(RoundCallback):
        ...     needs = (Need.UPDATES,)
        >>> Need.UPDATES.can_be_asked_for, Need.RADIO.can_be_asked_for
        (True, False)
    """

    what: str
    stage: str
    remedy: str
    can_be_asked_for: bool = False

    UPDATES: ClassVar["Need"]
    ADDITIVE_UPLINK: ClassVar["Need"]
    RADIO: ClassVar["Need"]
    ONE_ANTENNA: ClassVar["Need"]
    PERFECT_CSI: ClassVar["Need"]
    PERFECT_LINKS: ClassVar["Need"]
    POWER_CAPS: ClassVar["Need"]
    WEIGHTS_BY_SHARE: ClassVar["Need"]
    STALE_UPDATES: ClassVar["Need"]


Need.UPDATES = Need("updates on the uplink", "aggregation", "Set aggregation.send to update.", can_be_asked_for=True)
Need.ADDITIVE_UPLINK = Need("signals that add up in the air", "aggregation", "Use AirCompAggregation.")
Need.RADIO = Need("a wireless channel", "channel", "Add WirelessChannel, power control and aggregation.")
Need.ONE_ANTENNA = Need("a single antenna at the server", "channel", "Set channel.antennas to 1.")
Need.PERFECT_CSI = Need("exact knowledge of the uplink", "channel", "Set channel.uplink_csi_error to 0.")
Need.PERFECT_LINKS = Need(
    "links with no fading and no noise", "channel", "Leave the wireless stages out.", can_be_asked_for=True
)
Need.POWER_CAPS = Need(
    "a cap on each device's own power", "power", "Use a PowerControl, with power.constraint set to individual."
)
Need.WEIGHTS_BY_SHARE = Need(
    "weights in proportion to the data shares", "power", "Use ChannelInversion, IdealFedAvg or the digital uplink."
)
Need.STALE_UPDATES = Need(
    "updates that arrive in later rounds", "timing", "Use --timing Asynchronous.", can_be_asked_for=True
)
