"""The power stage's part of a record on a digital uplink."""

import math
from dataclasses import dataclass

from wfl_lightning.rounds.outputs import Airtime, Power
from wfl_lightning.wireless.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class PacketSchedule(Power):
    """The weights ρ of the packets that arrive, and what sending them takes.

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
