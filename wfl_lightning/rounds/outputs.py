"""The parts of a round's record, one for each stage, in the order in which they are written.

Arrays have an entry for each of the round's K devices. Matrices have a row for each device that this rank holds.
"""

import math
from collections.abc import Callable
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from wfl_lightning.state.extras import Extras
from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.power_control import PowerProblem
from wfl_lightning.wireless.uplinks import Subcarriers

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class RecordPart:
    name: ClassVar[str]
    """The record's attribute that holds it."""
    owner: ClassVar[str | None]
    """The stage that writes it."""
    open_in: ClassVar[str | None] = None
    """The hook, if any, in which other callbacks may change it too."""


@dataclass(frozen=True, eq=False)
class Links(RecordPart):
    """The channel in both directions, by antenna where the server has several.

    Attributes:
        downlink: From the server to the round's devices.
        uplink: From them to the server.
        noise_share: The share of a receiver's complex noise power that a link's `noise_variance` is.
        subcarriers: The uplink by subcarrier, where the channel has them.

    Example:
        >>> Links(downlink=Link.perfect(3), uplink=Link.perfect(3)).uplink.gains.tolist()
        [1.0, 1.0, 1.0]
    """

    name, owner = "links", "channel"
    downlink: Link
    uplink: Link
    noise_share: float = 1.0
    subcarriers: Subcarriers | None = None


@dataclass(frozen=True, eq=False)
class Limits(RecordPart):
    """What power control must plan with so that it reveals nothing: a bound on every ‖v_k‖², and caps on P_k."""

    name, owner = "limits", "privacy"
    signal_energy: float
    budgets: Floats


@dataclass(frozen=True, eq=False)
class EnergyQueues(RecordPart):
    """Each device's virtual queue Q_k as the round starts, and its budget ē_k for a mean round. Both are in joules."""

    name, owner = "energy", "energy"
    queues: Floats
    budgets: Floats


@dataclass(frozen=True, eq=False)
class Beam(RecordPart):
    """A unit vector over the server's antennas, the link with one coefficient per device, and a surface's phases."""

    owner = "beams"
    vector: Complexes
    link: Link
    phases: Complexes | None = None


class TransmitBeam(Beam):
    name = "transmit_beam"


@dataclass(frozen=True, eq=False)
class Broadcast(RecordPart):
    """What each device starts from, and its error's variance per parameter. A draw has only the variance."""

    name, owner, open_in = "broadcast", "channel", "on_broadcast"
    received: Tensor | None
    variance: Floats


@dataclass(frozen=True, eq=False)
class LocalModels(RecordPart):
    """All that the devices come back with. Nothing else of theirs reaches the server.

    Attributes:
        models: The trainable parameters, which go over the air. A device that did not stay finite has a row of NaN.
        buffers: The statistics, such as BatchNorm's, which the server averages free of noise.
        changes: The extras that training changed in the network, by the device's position in the round.
    """

    name, owner, open_in = "training", None, "on_after_local_training"
    models: Tensor
    buffers: Tensor | None = None
    changes: dict[int, Extras] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Signals(RecordPart):
    """What each device sends.

    Attributes:
        energy: ‖v_k‖².
        encoded: The vectors v_k, if they are not plain models or updates.
        symbols: The channel uses that one of them takes, if not d.
        bits: The size of all packets or of each, on a digital uplink.
    """

    name, owner = "signals", "aggregation"
    energy: Floats
    encoded: Tensor | None = None
    symbols: int | None = None
    bits: float | Floats | None = None


@dataclass(frozen=True, eq=False)
class FlatEquivalent(RecordPart):
    """The link with one coefficient per device on which each signal would cost what it does on the subcarriers."""

    name, owner = "flat_equivalent", "aggregation"
    link: Link


class ReceiveBeam(Beam):
    name = "receive_beam"


@dataclass(frozen=True, eq=False)
class Power(RecordPart):
    """The weights ρ. With a radio, also the amplitudes p, the receive scale ζ and the problem that they answer."""

    name, owner = "power", "power"
    weights: Floats
    amplitudes: Floats | None = None
    receive_scale: float = 1.0
    problem: PowerProblem | None = None


class Airtime(NamedTuple):
    """What a round's uplink takes. On a bandwidth W, that is channel_uses/W seconds and energy/W joules.

    Example:
        >>> Airtime(channel_uses=1000, energy=250.0).energy / 1e6
        0.00025
    """

    channel_uses: float
    """Those that it holds, filled or not."""
    energy: float
    """The power in each channel use, added up over the uses and the devices."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PacketSchedule(Power):
    """The power stage's part on a digital uplink: the weights ρ of the packets that arrive, and what sending takes.

    Attributes:
        airtime: That of the whole uplink.
        in_turns: Whether devices send one after the other, or else side by side.
        channel_uses: For how long each device sends, in channel uses of the whole band.
        energies: Each device's part of the airtime's energy.
        frequency: The speed at which each has trained, or 0 if it was told not to.
        received_powers: The power in a channel use that reaches the server, from each device that sends.
    """

    airtime: Airtime
    in_turns: bool
    channel_uses: Floats
    energies: Floats
    frequency: Floats
    received_powers: Floats

    def add_up_to(self, airtime: Airtime) -> bool:
        """Whether the devices' parts are all of this airtime. A user's uplink or power stage may have added to it."""
        uses = self.channel_uses.sum() if self.in_turns else self.channel_uses.max()
        return math.isclose(uses, airtime.channel_uses) and math.isclose(self.energies.sum(), airtime.energy)


@dataclass(frozen=True, eq=False)
class Reception(RecordPart):
    """What the server makes of the uplink.

    Attributes:
        aggregate: The model that it will step towards. A draw has none.
        airtime: What the uplink took, if that is known.
        noise: The variance per parameter that the receiver adds, if not the paper's σ_u²/ζ².
        follows_bound: Whether the aggregate is the one weighted sum that G(t) describes. None if that is not known.
        gains: In a draw, the factor a_k ρ_k with which each signal enters the aggregate.
        is_pooled: Whether it stands for the several receivers of a topology.
    """

    name, owner, open_in = "reception", "aggregation", "on_aggregate"
    aggregate: Tensor | None
    airtime: Airtime | None = None
    noise: float | None = None
    follows_bound: bool | None = None
    gains: Floats | None = None
    is_pooled: bool = False


@dataclass(frozen=True, eq=False)
class Costs(RecordPart):
    """What the round took in all, and what each device spent. NaN if an uplink does not say how its airtime divides."""

    name, owner = "costs", "cost"
    seconds: float
    joules: float
    channel_uses: float
    computing_seconds: Floats
    computing_joules: Floats
    sending_seconds: Floats
    sending_joules: Floats


PARTS: tuple[type[RecordPart], ...] = (
    Links,
    Limits,
    EnergyQueues,
    TransmitBeam,
    Broadcast,
    LocalModels,
    Signals,
    FlatEquivalent,
    ReceiveBeam,
    Power,
    Reception,
    Costs,
)


class _ShortName(Generic[Value]):
    """Stands for a field of one of the record's parts, as `record.weights` does for `record.power.weights`.

    Setting it amends the part. A part that is not yet written is written once all its fields have been set.

    Args:
        places: Each part and field that may hold the value. The first part that has been written answers.
    """

    def __init__(self, *places: tuple[type[RecordPart], str]) -> None:
        self._places = places
        self._paths = [(part.name, name) for part, name in places]

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, record: "WrittenParts", owner: type | None = None) -> Value:
        if record is None:
            return self
        attributes = record.__dict__
        for part_name, name in self._paths:
            if part_name in attributes:
                value = getattr(attributes[part_name], name)
                break
        else:
            part, name = self._places[-1]
            value = record._drafts.get(part, {}).get(name)
        return record._in_place_of(self._name) if value is None else value

    def __set__(self, record: "WrittenParts", value: Value) -> None:
        part, name = next((place for place in self._places if place[0].name in vars(record)), self._places[-1])
        if record.guard is not None:
            record.guard(part.name, f"{part.name}.{name}")
        if part.name in vars(record):
            setattr(record, part.name, replace(vars(record)[part.name], **{name: value}))
            return
        draft = record._drafts.get(part, {}) | {name: value}
        record._drafts = record._drafts | {part: draft}  # a new mapping, since a copy of the record shares the old one
        if draft.keys() >= _REQUIRED_FIELDS[part]:
            setattr(record, part.name, part(**draft))


_REQUIRED_FIELDS = {
    part: {entry.name for entry in fields(part) if entry.default is entry.default_factory is MISSING} for part in PARTS
}


class WrittenParts:
    """The half of a `Round` that holds the parts, each absent until it is written, and short names for their fields."""

    links: Links
    limits: Limits | None = None
    transmit_beam: TransmitBeam
    broadcast: Broadcast
    training: LocalModels
    signals: Signals
    flat_equivalent: FlatEquivalent
    receive_beam: ReceiveBeam
    power: Power
    reception: Reception
    energy: EnergyQueues
    costs: Costs

    downlink = _ShortName[Link]((TransmitBeam, "link"), (Links, "downlink"))
    """The downlink; once its beam is chosen, the effective one."""
    uplink = _ShortName[Link]((ReceiveBeam, "link"), (FlatEquivalent, "link"), (Links, "uplink"))
    """The uplink; once its beam or its subcarriers are chosen, the effective one."""
    received = _ShortName[Tensor]((Broadcast, "received"))
    """What the held devices start from, shape (held, d). Before the broadcast, copies of the global model."""
    downlink_variance = _ShortName[Floats]((Broadcast, "variance"))
    """The noise variance per parameter in each received model, shape (K,)."""
    local_models = _ShortName[Tensor]((LocalModels, "models"))
    """What the held devices trained, shape (held, d)."""
    local_buffers = _ShortName[Tensor]((LocalModels, "buffers"))
    """Their floating-point buffers, one row each, which the server averages with the weights ρ and no noise."""
    signal_energy = _ShortName[Floats]((Signals, "energy"))
    """‖v_k‖², shape (K,)."""
    problem = _ShortName[PowerProblem]((Power, "problem"))
    """What power control solved."""
    amplitudes = _ShortName[Floats]((Power, "amplitudes"))
    """p, shape (K,)."""
    receive_scale = _ShortName[float]((Power, "receive_scale"))
    """ζ."""
    weights = _ShortName[Floats]((Power, "weights"))
    """ρ, shape (K,)."""
    aggregate = _ShortName[Tensor]((Reception, "aggregate"))
    """The model that the server will step towards, shape (d,)."""

    guard: Callable[[str, str], None] | None = None
    """Refuses an attribute, or a path in it, that the hook in play may not set. None when hooks are called by hand."""
    _drafts: dict[type[RecordPart], dict[str, Any]]
    """The fields that short names have set of parts that are not yet written."""

    def _in_place_of(self, short_name: str) -> Any:
        """Answer for a short name that has no value yet."""
        raise AttributeError(f"record.{short_name} comes later in the round, or not at all with these stages.")
