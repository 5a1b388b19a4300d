"""The beams stage: how a server with several antennas sends and listens."""

from abc import ABC, abstractmethod

from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.parts import ReceiveBeam, TransmitBeam
from wfl_lightning.rounds.record import Round
from wfl_lightning.wireless.arrays import Complexes


class Beams(RoundCallback, ABC):
    """Chooses a unit vector for each link, from the estimates in `record.links`. Later stages see effective gains."""

    stage = "beams"

    @abstractmethod
    def transmit(self, record: Round) -> Complexes:
        """Return the downlink's beam, shape (N,)."""

    @abstractmethod
    def receive(self, record: Round) -> Complexes:
        """Return the uplink's beam, shape (N,). The signals' energy is known by now."""

    def on_transmit_beam(self, record: Round) -> None:
        if record.downlink.antennas > 1:
            beam = self.transmit(record)
            record.write(TransmitBeam(beam, record.downlink.along(beam)))

    def on_receive_beam(self, record: Round) -> None:
        if record.uplink.antennas > 1:
            beam = self.receive(record)
            record.write(ReceiveBeam(beam, record.uplink.along(beam)))
