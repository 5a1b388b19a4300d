"""The beams stage: how a server with several antennas sends and listens. docs/schemes.md states each rule."""

import logging
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from wfl_lightning.callbacks.fading_source import check_fits_in_memory
from wfl_lightning.callbacks.power.base import PowerControl
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.outputs import ReceiveBeam, TransmitBeam
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.requirements import Need
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.beams.least_gap import least_gap_beams, least_gap_receive_beam
from wfl_lightning.wireless.beams.max_min import max_min_beam, select_greedily
from wfl_lightning.wireless.beams.relaxation import dc_beam, sca_beam, sdr_beam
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
    needs = (Need.RADIO,)

    @abstractmethod
    def transmit(self, record: Round) -> ArrayLike:
        """Return the downlink's beam, shape (N,)."""

    @abstractmethod
    def receive(self, record: Round) -> ArrayLike:
        """Return the uplink's beam, shape (N,). The signals' energy is known by now."""

    def problem_at_unit_gain(self, record: Round) -> PowerProblem:
        """Return the round's power problem if every uplink gain were 1. Silenced devices are not `usable`."""
        return self._power(record).problem_for(record, np.ones(len(record.devices)))

    def on_transmit_beam(self, record: Round) -> None:
        if record.downlink.antennas > 1:
            beam = self._checked(self.transmit(record), record.downlink, "transmit")
            record.write(TransmitBeam(beam, record.downlink.along(beam)))

    def on_receive_beam(self, record: Round) -> None:
        if record.uplink.antennas > 1:
            beam = self._checked(self.receive(record), record.uplink, "receive")
            record.write(ReceiveBeam(beam, record.uplink.along(beam)))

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

    They minimise min_p (Σ θ_k p_k² + n)/(Σp)², where θ_k ∝ 1/|fᴴh_k^dl|² and c_k ∝ 1/|fᴴh_k^up|².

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

    def transmit(self, record: Round) -> Complexes:
        downlink, self._planned = record.downlink.estimates, None
        if (expected := self._expected_problem(record)) is None:
            return strongest_beam(downlink * (self._power(record).budgets_in(record) * record.active > 0)[:, None])
        beam, self._planned = least_gap_beams(expected, downlink, record.uplink.estimates)
        return beam

    def receive(self, record: Round) -> Complexes:
        return least_gap_receive_beam(self.problem_at_unit_gain(record), record.uplink.estimates, self._planned)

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

    Each beam f, shape (N,), maximises min_k |fᴴb_k|², with b_k = h_k down and b_k = h_k√P_k/(q_k‖v_k‖) up.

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
        return self._solve(record, _weighted_channels(record, self.problem_at_unit_gain(record)))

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
            _weighted_channels(record, problem),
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


def _weighted_channels(record: Round, at_unit_gain: PowerProblem) -> Complexes:
    """b_k = ĥ_k√P_k/(q_k‖v_k‖), and zero for a device that cannot transmit."""
    channels = record.uplink.estimates.reshape(len(record.devices), -1)
    return channels * np.where(at_unit_gain.usable, at_unit_gain.max_amplitudes / record.shares, 0)[:, None]
