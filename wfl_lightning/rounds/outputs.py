"""The parts of a round's record, one for each stage, in the order in which they are written.

Arrays have an entry for each of the round's K devices. Matrices have a row for each device that this rank holds.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from torch import Tensor

from wfl_lightning.state.extras import Extras
from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.power_control import PowerProblem
from wfl_lightning.wireless.uplinks import Subcarriers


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
    """

    name, owner, open_in = "reception", "aggregation", "on_aggregate"
    aggregate: Tensor | None
    airtime: Airtime | None = None
    noise: float | None = None
    follows_bound: bool | None = None
    gains: Floats | None = None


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
