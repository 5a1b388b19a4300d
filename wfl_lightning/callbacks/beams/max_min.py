"""The field's baselines: beams that serve the weakest device."""

import logging
from functools import partial
from typing import Any, Literal

import numpy as np

from wfl_lightning.callbacks.beams.base import Beams
from wfl_lightning.callbacks.fading_source import check_fits_in_memory
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.record import Round
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.beams.max_min import max_min_beam
from wfl_lightning.wireless.beams.relaxation import dc_beam, sca_beam, sdr_beam
from wfl_lightning.wireless.beams.selection import select_greedily
from wfl_lightning.wireless.power.problem import PowerProblem
from wfl_lightning.wireless.semidefinite import SDRError

logger = logging.getLogger(__name__)

_SOLVERS = {"search": max_min_beam, "sdr": sdr_beam, "sca": sca_beam, "dc": dc_beam}
# A rough rule for CVXPY: the relaxed program has a 2N × 2N matrix for each device, and is copied as it is compiled.
_BYTES_PER_ENTRY = 200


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
