"""The beams stage: how the server steers its antennas and a surface. See docs/schemes.md and docs/surfaces.md."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wfl_lightning.callbacks.fading_source import check_fits_in_memory
from wfl_lightning.callbacks.power.base import PowerControl
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.outputs import ReceiveBeam, TransmitBeam
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.requirements import Need
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.beams.least_gap import least_gap_beams, least_gap_receive_beam
from wfl_lightning.wireless.beams.max_min import max_min_beam, select_greedily
from wfl_lightning.wireless.beams.relaxation import dc_beam, sca_beam, sdr_beam
from wfl_lightning.wireless.beams.surface import (
    Paths,
    Steering,
    least_gap_receive_surface,
    least_gap_surface,
    max_min_surface,
    nearest_levels,
    strongest_surface,
)
from wfl_lightning.wireless.beams.vectors import strongest_beam
from wfl_lightning.wireless.channels.fading import as_coefficients
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.power.problem import PowerProblem
from wfl_lightning.wireless.semidefinite import SDRError

_LENGTH_TOLERANCE = 1e-5  # passes a beam that was normalised in single precision
logger = logging.getLogger(__name__)

_SOLVERS = {"search": max_min_beam, "sdr": sdr_beam, "sca": sca_beam, "dc": dc_beam}
# A rough rule for CVXPY: the relaxed program has a 2N × 2N matrix for each device, and is copied as it is compiled.
_BYTES_PER_ENTRY = 200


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
    devices: NDArray[np.int64]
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
        paths, shares = _estimated_paths(link), record.shares[usable]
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
        if not isinstance(power := record.stages.owners["power"], PowerControl):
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


class LeastGapBeams(Beams):
    """Chooses the beams with the least terms (c) + (d) of G(t), given the paper's optimal amplitudes. The default.

    They minimise min_p (Σ θ_k p_k² + n)/(Σp)², where θ_k ∝ 1/|fᴴh_k^dl|² and c_k ∝ 1/|fᴴh_k^up|². A surface's
    phases are chosen with them.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> h = [[1, 1j]]  # shape (K, N), on both links
        >>> channel = cb.WirelessChannel(0, 0.1, antennas=2, fading=lambda t, devices, rng: [h, h])
        >>> record = Round(1, torch.ones(4), sizes=[10], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, cb.ChannelInversion(), cb.AirCompAggregation(), LeastGapBeams()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.uplink.gains.round(2).tolist()  # the antennas add up
        [2.0]
    """

    label = "Least-gap beams"
    data_blind = True
    _planned: Complexes | None = None
    """The receive beam that this round's transmit beam was chosen with."""
    _planned_steering: Steering | None = None
    """The same with a surface."""

    def transmit(self, record: Round) -> Complexes:
        downlink, self._planned = record.downlink.estimates, None
        if (expected := self._expected_problem(record)) is None:
            return strongest_beam(downlink * (self._power(record).budgets_in(record) * record.active > 0)[:, None])
        beam, self._planned = least_gap_beams(expected, downlink, record.uplink.estimates)
        return beam

    def receive(self, record: Round) -> Complexes:
        return least_gap_receive_beam(self.problem_at_unit_gain(record), record.uplink.estimates, self._planned)

    def steer(self, problem: SurfaceProblem) -> Steering:
        record, planned, self._planned_steering = problem.record, self._planned_steering, None
        if problem.link == "uplink":
            uplink = _estimated_paths(record.uplink)
            return least_gap_receive_surface(self.problem_at_unit_gain(record), uplink, problem.bits, planned)
        downlink = _estimated_paths(record.downlink)
        if (expected := self._expected_problem(record)) is None or record.uplink.cascade is None:
            can_send = self._power(record).budgets_in(record) * record.active > 0
            return strongest_surface(downlink.weighted(can_send), problem.bits)
        uplink = _estimated_paths(record.uplink)
        steering, self._planned_steering = least_gap_surface(expected, downlink, uplink, problem.bits)
        return steering

    def _expected_problem(self, record: Round) -> PowerProblem | None:
        """The problem at unit gains, before training: a local model has about the energy of w, an update any."""
        power, model_energy = self._power(record), squared_norm(record.global_model)
        channel = record.stages and record.stages.owners["channel"]
        variance_in = getattr(channel, "variance_at_unit_gain", None)
        if record.sends_updates or not model_energy > 0 or variance_in is None:
            return None
        return PowerProblem(
            theta=record.bound.theta(np.full(len(record.devices), variance_in(record))),
            noise=record.bound.uplink_noise(record.uplink.noise_variance),
            cost=np.where(record.active, model_energy, np.inf),
            budget=power.budgets_in(record),
            constraint=power.constraint,
        )


class MaxMinBeams(Beams):
    """Chooses the best downlink for the weakest device, and the least uplink noise for weights ρ = q.

    Each beam f, shape (N,), maximises min_k |fᴴb_k|², with b_k = h_k down and b_k = h_k√P_k/(q_k‖v_k‖) up. A surface's
    phases are chosen with it.

    Args:
        solver: Our search from many starts; or SDR with randomisation, SCA from its result, or DC programming.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> h = [[1, 0], [0, 2j]]  # shape (K, N), on both links
        >>> channel = cb.WirelessChannel(0, 0.1, antennas=2, fading=lambda t, devices, rng: [h, h])
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, cb.ChannelInversion(), cb.AirCompAggregation(), MaxMinBeams()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.downlink.gains.round(2).tolist()
        [0.8, 0.8]
    """

    label = "Max-min beams"
    data_blind = True

    solver = Setting[str]("beams.solver")

    def __init__(self, solver: Literal["search", "sdr", "sca", "dc"] = "search") -> None:
        self.solver = solver

    def on_round_start(self, record: Round) -> None:
        if self.solver != "search":
            record.metrics["beams/fallback"] = 0

    def transmit(self, record: Round) -> Complexes:
        return self._solve(record, record.downlink.estimates * record.active[:, None])

    def receive(self, record: Round) -> Complexes:
        return self._solve(record, weighted_channels(record, self.problem_at_unit_gain(record)))

    def steer(self, problem: SurfaceProblem) -> Steering:
        return max_min_surface(*Paths(problem.direct, problem.cascade).weighted(problem.weights), problem.bits)

    def check_steers_surfaces(self) -> None:
        super().check_steers_surfaces()
        if self.solver != "search":
            raise InputError(f"beams.solver {self.solver} chooses no phases for channel.surface. Set it to search.")

    def _solve(self, record: Round, b: Complexes) -> Complexes:
        if self.solver != "search":
            devices, antennas = b.shape
            check_fits_in_memory(
                _BYTES_PER_ENTRY * devices * (2 * antennas) ** 2,
                f"beams.solver {self.solver} for {devices:,} devices and {antennas:,} antennas",
                "Set beams.solver to search, or lower channel.antennas.",
            )
        try:
            return _SOLVERS[self.solver](b)
        except SDRError as error:
            if record.ranks.rank == 0:
                logger.warning("Round %d: %s. Using the search for this beam.", record.number, error)
            record.metrics["beams/fallback"] = 1
            return max_min_beam(b)


class GreedySelection(MaxMinBeams):
    """Keeps as many devices as an error threshold allows, under max-min beams, in the manner of Yang et al. (2020).

    The error per parameter is σ_u²/(min_k |fᴴb_k|² (Σ q_k)²), over the devices that are kept.

    Args:
        max_error: The uplink's error per parameter to reach with weights ρ ∝ q, as a fraction of ‖w‖²/d.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> h = [[1, 1j], [0.001, 0]]  # shape (K, N), on both links
        >>> channel = cb.WirelessChannel(0, 0.1, antennas=2, fading=lambda t, devices, rng: [h, h])
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, cb.ChannelInversion(), cb.AirCompAggregation(), GreedySelection(max_error=0.01)]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.weights.tolist()
        [1.0, 0.0]
    """

    label = "Greedy selection"
    data_blind = True

    max_error = Setting[float]("beams.max_error")

    def __init__(self, *, max_error: float | str = 1e-3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.max_error = max_error

    def receive(self, record: Round) -> Complexes:
        problem, model = self.problem_at_unit_gain(record), record.global_model
        kept, beam = select_greedily(
            weighted_channels(record, problem),
            record.shares,
            record.uplink.noise_variance,
            self.max_error * squared_norm(model) / len(model),
            partial(self._solve, record),
            pooled=problem.pooled,
        )
        record.active &= kept
        return beam

    def on_receive_beam(self, record: Round) -> None:
        if record.uplink.antennas == 1:
            self.receive(record)  # there is no beam to choose, but there are devices
        else:
            super().on_receive_beam(record)


def _estimated_paths(link: Link) -> Paths:
    assert link.cascade is not None
    return Paths(link.estimates.reshape(link.cascade.estimates.shape[:2]), link.cascade.estimates)


def weighted_channels(record: Round, at_unit_gain: PowerProblem) -> Complexes:
    """b_k = ĥ_k√P_k/(q_k‖v_k‖), and zero for a device that cannot transmit."""
    channels = record.uplink.estimates.reshape(len(record.devices), -1)
    return channels * np.where(at_unit_gain.usable, at_unit_gain.max_amplitudes / record.shares, 0)[:, None]
