"""Rules that exist only for a surface's phases: the base of a user's own, and random phases."""

from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from wfl_lightning.callbacks.beams import Beams, SurfaceProblem, weighted_channels
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.requirements import Need
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.beams.max_min import max_min_beam

SURFACE = Need("a surface", "channel", "Set channel.surface, as --config channel/surface does.")


class SurfaceBeams(Beams):
    """A rule for a surface, which implements only `steer`. A link with no elements gets the max-min beam.

    Example:
        >>> from wfl_lightning import callbacks as cb, radio_trials
        >>> from wfl_lightning.wireless import Surface
        >>> class ServeTheLargest(SurfaceBeams):
        ...     def steer(self, problem):
        ...         k = problem.shares.argmax()
        ...         return None, np.exp(1j * np.angle(problem.direct[k, 0] / problem.cascade[k, 0]))
        >>> channel = cb.WirelessChannel(surface=Surface(elements=8))
        >>> len(radio_trials([channel, ServeTheLargest(), cb.FullPower(), cb.AirCompAggregation()], [10, 30], draws=2))
        2
    """

    needs = (Need.RADIO, SURFACE)

    @abstractmethod
    def steer(self, problem: SurfaceProblem) -> tuple[ArrayLike | None, ArrayLike]:
        """Return the link's unit beam, or None for the max-min beam; and the L phases, of modulus 1."""

    def transmit(self, record: Round) -> ArrayLike:
        return max_min_beam(record.downlink.estimates * record.active[:, None])

    def receive(self, record: Round) -> ArrayLike:
        return max_min_beam(weighted_channels(record, self.problem_at_unit_gain(record)))


class RandomPhases(SurfaceBeams):
    """Draws a surface's phases anew for each link and round, and takes the max-min beam under them.

    Example:
        >>> from wfl_lightning import callbacks as cb, radio_trials
        >>> from wfl_lightning.wireless import Surface
        >>> channel = cb.WirelessChannel(surface=Surface(elements=8, bits=1))
        >>> len(radio_trials([channel, RandomPhases(), cb.FullPower(), cb.AirCompAggregation()], draws=2))
        2
    """

    label = "Random phases"
    data_blind = True

    def steer(self, problem: SurfaceProblem) -> tuple[None, Complexes]:
        turns = problem.record.stream(f"{problem.link} phases").random(problem.cascade.shape[2])
        return None, np.exp(2j * np.pi * turns)
