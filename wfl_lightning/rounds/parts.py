"""The parts of a round's record, one for each stage, in the order in which they are written.

Arrays have an entry for each of the round's K devices. Matrices have a row for each device that this rank holds.
"""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.power.problem import PowerProblem


@dataclass(frozen=True, eq=False)
class Part:
    name: ClassVar[str]
    """The record's attribute that holds it."""
    owner: ClassVar[str | None]
    """The stage that writes it."""


@dataclass(frozen=True, eq=False)
class Links(Part):
    """The channel in both directions, by antenna where the server has several."""

    name, owner = "links", "channel"
    downlink: Link
    uplink: Link


@dataclass(frozen=True, eq=False)
class Beam(Part):
    """A unit vector over the server's antennas, and the link with one coefficient per device that it leaves."""

    owner = "beams"
    vector: Complexes
    link: Link


class TransmitBeam(Beam):
    name = "transmit_beam"


@dataclass(frozen=True, eq=False)
class Broadcast(Part):
    """What each device starts from, and its error's variance per parameter."""

    name, owner = "broadcast", "channel"
    received: Tensor
    variance: Floats


@dataclass(frozen=True, eq=False)
class Training(Part):
    """The models that local training gave."""

    name, owner = "training", None
    models: Tensor


@dataclass(frozen=True, eq=False)
class Signals(Part):
    """The energy ‖v_k‖² of what each device sends, and the vectors v_k if they are not plain models or updates."""

    name, owner = "signals", "aggregation"
    energy: Floats
    encoded: Tensor | None = None


class ReceiveBeam(Beam):
    name = "receive_beam"


@dataclass(frozen=True, eq=False)
class Power(Part):
    """The weights ρ. With a radio, also the amplitudes p, the receive scale ζ and the problem that they answer."""

    name, owner = "power", "power"
    weights: Floats
    amplitudes: Floats | None = None
    receive_scale: float = 1.0
    problem: PowerProblem | None = None


@dataclass(frozen=True, eq=False)
class Reception(Part):
    """What the server makes of the uplink: the model that it will step towards."""

    name, owner = "reception", "aggregation"
    aggregate: Tensor


PARTS: tuple[type[Part], ...] = (Links, TransmitBeam, Broadcast, Training, Signals, ReceiveBeam, Power, Reception)
