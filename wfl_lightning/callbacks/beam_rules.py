"""The rules of the beams stage. See docs/schemes.md and docs/surfaces.md."""

import logging
from functools import partial
from typing import Any, Literal

import numpy as np

from wfl_lightning.callbacks.beams import Beams, SurfaceBeams, SurfaceProblem, estimated_paths, weighted_channels
from wfl_lightning.callbacks.fading_source import check_fits_in_memory
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.record import Round
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.beamforming import (
    least_gap_beams,
    least_gap_receive_beam,
    max_min_beam,
    select_greedily,
    strongest_beam,
)
from wfl_lightning.wireless.power_control import PowerProblem
from wfl_lightning.wireless.semidefinite import SDRError, dc_beam, sca_beam, sdr_beam
from wfl_lightning.wireless.surface_phases import (
    Paths,
    Steering,
    least_gap_receive_surface,
    least_gap_surface,
    max_min_surface,
    strongest_surface,
)

logger = logging.getLogger(__name__)

_SOLVERS = {"search": max_min_beam, "sdr": sdr_beam, "sca": sca_beam, "dc": dc_beam}
# A rough rule for CVXPY: the relaxed program has a 2N × 2N matrix for each device, and is copied as it is compiled.
_BYTES_PER_ENTRY = 200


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
            uplink = estimated_paths(record.uplink)
            return least_gap_receive_surface(self.problem_at_unit_gain(record), uplink, problem.bits, planned)
        downlink = estimated_paths(record.downlink)
        if (expected := self._expected_problem(record)) is None or record.uplink.cascade is None:
            can_send = self._power(record).budgets_in(record) * record.active > 0
            return strongest_surface(downlink.weighted(can_send), problem.bits)
        uplink = estimated_paths(record.uplink)
        steering, self._planned_steering = least_gap_surface(expected, downlink, uplink, problem.bits)
        return steering

    def _expected_problem(self, record: Round) -> PowerProblem | None:
        """The problem at unit gains, before training: a local model has about the energy of w, an update any."""
        power, model_energy = self._power(record), squared_norm(record.global_model)
        variance_in = getattr(record.owner("channel"), "variance_at_unit_gain", None)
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
