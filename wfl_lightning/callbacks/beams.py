"""The beams stage: what every rule for the server's antennas and a surface shares."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wfl_lightning.callbacks.power.base import PowerControl
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.outputs import ReceiveBeam, TransmitBeam
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless.arrays import Complexes, Floats, Integers
from wfl_lightning.wireless.beamforming import max_min_beam
from wfl_lightning.wireless.channels.fading import as_coefficients
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.power_control import PowerProblem
from wfl_lightning.wireless.surface_phases import (
    Paths,
    nearest_levels,
)

SURFACE = Need("a surface", "channel", "Set channel.surface, as --config channel/surface does.")

_LENGTH_TOLERANCE = 1e-5  # passes a beam that was normalised in single precision


@dataclass(frozen=True)
class SurfaceProblem:
    """One link with a surface, as a rule sees it. Each array has a row for each device that can use the link.

    Attributes:
        link: "downlink" or "uplink".
        devices: Their numbers in the federation.
        direct: The direct channel, as estimated, shape (K, N).
        cascade: The paths through each element, as estimated, shape (K, N, L).
        shares: Their data shares q_k, rescaled to add up to 1.
        signal_power: ‖what each sends‖²/d. On the downlink all hear one signal, and this is 1.
        weights: √P_k/(q_k‖v_k‖), or 1 on the downlink. Channel inversion's noise is set by the least weighted channel.
        bits: The phases will be rounded to multiples of 2π/2^bits. None: they will stay as they are.
        record: The whole round.

    Example:
        >>> from wfl_lightning.callbacks import SurfaceBeams
        >>> class Unturned(SurfaceBeams):
        ...     def steer(self, problem: SurfaceProblem):
        ...         return None, np.ones(problem.cascade.shape[2])
    """

    link: str
    devices: Integers
    direct: Complexes
    cascade: Complexes
    shares: Floats
    signal_power: Floats
    weights: Floats
    bits: int | None
    record: Round


class Beams(RoundCallback, ABC):
    """Chooses a unit vector for each link, from the estimates in `record.links`. Later stages see effective gains.

    A beam f, shape (N,), gives device k the gain |fᴴh_k|².

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> class FirstAntenna(Beams):
        ...     def transmit(self, record):
        ...         return [1, 0]
        ...     receive = transmit
        >>> h = [[1, 1j], [2, 0]]  # shape (K, N), on both links
        >>> channel = cb.WirelessChannel(0, 0.1, antennas=2, fading=lambda t, devices, rng: [h, h])
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, cb.ChannelInversion(), cb.AirCompAggregation(), FirstAntenna()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.uplink.gains.tolist()
        [1.0, 4.0]
    """

    stage = "beams"
    needs: Collection[Need] = (Need.RADIO,)

    @abstractmethod
    def transmit(self, record: Round) -> ArrayLike:
        """Return the downlink's beam, shape (N,)."""

    @abstractmethod
    def receive(self, record: Round) -> ArrayLike:
        """Return the uplink's beam, shape (N,). The signals' energy is known by now."""

    def steer(self, problem: SurfaceProblem) -> tuple[ArrayLike | None, ArrayLike]:
        """With a surface, return a link's beam and the L phases of modulus 1, in place of `transmit` and `receive`.

        A beam of None stands for the max-min beam under those phases.
        """
        raise NotImplementedError

    def check_steers_surfaces(self) -> None:
        """Refuse a surface unless `steer` belongs to this rule, and not only to a base whose beams it replaces."""
        namespaces = (vars(owner) for owner in (self, *type(self).__mro__))
        nearest = next(own for own in namespaces if own.keys() & {"steer", "transmit", "receive"})
        if "steer" not in nearest:
            raise InputError(
                f"{type(self).__name__} chooses no phases for channel.surface. Give it a method `steer`, or use "
                "LeastGapBeams, MaxMinBeams or RandomPhases."
            )

    def problem_at_unit_gain(self, record: Round) -> PowerProblem:
        """Return the round's power problem if every uplink gain were 1. Silenced devices are not `usable`."""
        return self._power(record).problem_for(record, np.ones(len(record.devices)))

    def on_transmit_beam(self, record: Round) -> None:
        if record.downlink.cascade is not None:
            record.write(TransmitBeam(*self._steered(record, "downlink")))
        elif record.downlink.antennas > 1:
            beam = self._checked(self.transmit(record), record.downlink, "transmit")
            record.write(TransmitBeam(beam, record.downlink.along(beam)))

    def on_receive_beam(self, record: Round) -> None:
        if record.uplink.cascade is not None:
            record.write(ReceiveBeam(*self._steered(record, "uplink")))
        elif record.uplink.antennas > 1:
            beam = self._checked(self.receive(record), record.uplink, "receive")
            record.write(ReceiveBeam(beam, record.uplink.along(beam)))

    def _steered(self, record: Round, name: str) -> tuple[Complexes, Link, Complexes]:
        """The beam, the effective link and the phases."""
        link, problem = getattr(record, name), self._surface_problem(record, name)
        _, antennas, elements = problem.cascade.shape
        answer = self.steer(problem) if len(problem.devices) else (np.eye(antennas)[0], np.ones(elements))
        rule = f"{type(self).__name__}.steer must return a beam or None, and {elements} phases of modulus 1"
        try:
            beam, phases = answer[0], as_coefficients(answer[1])
        except (TypeError, ValueError, LookupError) as error:
            raise InputError(f"{rule}, but returned a {type(answer).__name__} that is no such pair.") from error
        if phases.shape != (elements,):
            raise InputError(f"{rule}, but the phases have shape {phases.shape}.")
        if not (np.abs(np.abs(phases) - 1) <= _LENGTH_TOLERANCE).all():
            raise InputError(f"{rule}, but some have another modulus. For angles, return np.exp(1j * angles).")
        phases = phases / np.abs(phases) if problem.bits is None else nearest_levels(phases, problem.bits)
        if beam is None:
            beam = max_min_beam(Paths(problem.direct, problem.cascade).weighted(problem.weights).channel(phases))
        beam = self._checked(beam, link, "steer")
        return beam, link.through(phases).along(beam), phases

    def _surface_problem(self, record: Round, name: str) -> SurfaceProblem:
        link, ones = getattr(record, name), np.ones(len(record.devices))
        usable, signal_power, weights = record.active_on_all_ranks(), ones, ones
        if name == "uplink":
            at_unit_gain = self.problem_at_unit_gain(record)
            usable, signal_power = at_unit_gain.usable, at_unit_gain.cost / record.global_model.numel()
            weights = at_unit_gain.max_amplitudes / np.where(record.shares > 0, record.shares, np.inf)
        paths, shares = estimated_paths(link), record.shares[usable]
        return SurfaceProblem(
            name,
            record.devices[usable],
            paths.direct[usable],
            paths.cascade[usable],
            shares / (shares.sum() or 1.0),
            signal_power[usable],
            weights[usable],
            link.cascade.bits,
            record,
        )

    def _power(self, record: Round) -> PowerControl:
        if record.stages is None:
            raise InputError(f"{type(self).__name__} consults the other stages, so play the round with `communicate`.")
        if not isinstance(power := record.owner("power"), PowerControl):
            raise InputError(
                f"{type(self).__name__} steers by the budgets of a PowerControl, which {type(power).__name__} is not. "
                "Subclass PowerControl, or write Beams of your own."
            )
        return power

    def _checked(self, values: ArrayLike, link: Link, method: str) -> Complexes:
        rule = f"{type(self).__name__}.{method} must return a vector of length 1 and shape ({link.antennas},)"
        try:
            beam = as_coefficients(values)
        except (TypeError, ValueError) as error:
            raise InputError(f"{rule}, but returned a {type(values).__name__} that is no array of numbers.") from error
        length = np.linalg.norm(beam)
        if beam.shape != (link.antennas,) or not abs(length - 1) <= _LENGTH_TOLERANCE:
            raise InputError(f"{rule}, but returned length {length:.6g} and shape {beam.shape}.")
        return beam / length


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


def estimated_paths(link: Link) -> Paths:
    assert link.cascade is not None
    return Paths(link.estimates.reshape(link.cascade.estimates.shape[:2]), link.cascade.estimates)


def weighted_channels(record: Round, at_unit_gain: PowerProblem) -> Complexes:
    """b_k = ĥ_k√P_k/(q_k‖v_k‖), and zero for a device that cannot transmit."""
    channels = record.uplink.estimates.reshape(len(record.devices), -1)
    return channels * np.where(at_unit_gain.usable, at_unit_gain.max_amplitudes / record.shares, 0)[:, None]
