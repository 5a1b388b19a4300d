"""AirComp over OFDM, with truncated inversion on each subcarrier."""

import math
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wfl_lightning.callbacks.power.baselines import ChannelInversion
from wfl_lightning.callbacks.uplinks.base import Aggregation
from wfl_lightning.callbacks.uplinks.ofdm_channel import SUBCARRIERS, USES_SUBCARRIERS, OFDMChannel
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.outputs import FlatEquivalent
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.state.vectors import squared_norm, widened
from wfl_lightning.wireless.arrays import Floats, Mask
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.uplinks import Subcarriers, equivalent_gains, heard_shares

UNSENT = -1


def subcarriers_of(record: Round) -> Subcarriers:
    assert record.links.subcarriers is not None
    return record.links.subcarriers


def by_parameter(values: Floats | Mask, carriers: NDArray[np.int64], like: Tensor) -> Tensor:
    """Give each parameter the value of its subcarrier, and zero if it is not sent."""
    return torch.from_numpy(_spread(values, carriers)).to(like)


def _spread(values: Floats | Mask, carriers: NDArray[np.int64]) -> Floats:
    return np.where(carriers == UNSENT, 0.0, values[carriers])


class SubcarrierAggregation(Aggregation):
    """What the uplinks over OFDM share. Power control sees the flat gain at which each signal would cost the same.

    Args:
        cutoff: γ₀. A device leaves empty the subcarriers whose gain is below this multiple of its mean gain.
    """

    needs = (SUBCARRIERS, Need.ONE_ANTENNA)
    offers = (USES_SUBCARRIERS,)
    refuses = (Need.PERFECT_LINKS,)
    follows_bound = False
    model_copies = 1

    cutoff = Setting[float]("aggregation.cutoff")

    def __init__(self, send: Literal["model", "update"] = "update", *, cutoff: float | str = 0.1) -> None:
        super().__init__(send)
        self.cutoff = cutoff

    def default_stages(self) -> list[RoundCallback]:
        return [OFDMChannel(), ChannelInversion()]

    def positions(self, record: Round) -> NDArray[np.int64]:
        """The channel use that carries each parameter, or UNSENT. Use n lies on subcarrier n mod N_c."""
        return np.arange(len(record.global_model))

    def values(self, record: Round, row: int) -> Tensor:
        """What the held device in `row` would send if nothing were left out, shape (d,)."""
        return record.signal(row)

    def carriers(self, record: Round) -> NDArray[np.int64]:
        """The subcarrier of each parameter, or UNSENT."""
        positions = self.positions(record)
        return np.where(positions == UNSENT, UNSENT, positions % subcarriers_of(record).count)

    def inverted(self, record: Round) -> Mask:
        """The subcarriers that each device fills, shape (K, N_c). With few symbols, some carry nothing."""
        subcarriers = subcarriers_of(record)
        return subcarriers.inverted(self.cutoff) & (np.arange(subcarriers.count) <= self.positions(record).max())

    def superposed(self, record: Round, alignment: Floats) -> Tensor:
        """Σ ρ_k a_kj v_k before any noise, for real factors a of shape (K, N_c)."""
        carriers, model = self.carriers(record), record.global_model

        def arriving(row: int) -> Tensor:
            return record.signal(row) * by_parameter(alignment[record.held[row]], carriers, model)

        return record.weighted_sum(record.weights, arriving, model)

    def _arriving_energy(self, record: Round) -> Floats:
        left = np.abs(subcarriers_of(record).link.alignment)
        if (left == 1).all():
            return record.signal_energy
        carriers, model = self.carriers(record), record.global_model
        arriving = (record.signal(row) * by_parameter(left[k], carriers, model) for row, k in enumerate(record.held))
        return record.gather([squared_norm(signal) for signal in arriving])

    def encode(self, record: Round) -> Tensor:
        carriers, inverted = self.carriers(record), self.inverted(record)
        encoded = record.new_matrix()
        for row, position in enumerate(record.held):
            encoded[row] = self.values(record, row) * by_parameter(inverted[position], carriers, encoded)
        return encoded

    def on_signals(self, record: Round) -> None:
        record.measure_signals(self.encode(record), symbols=int(self.positions(record).max()) + 1)
        subcarriers, carriers, inverted = subcarriers_of(record), self.carriers(record), self.inverted(record)
        energies, sent = np.zeros((len(record.held), subcarriers.count)), carriers != UNSENT
        for row in np.flatnonzero(record.active[record.held]).tolist():
            squares = widened(record.signal(row)).square().numpy(force=True)
            energies[row] = np.bincount(carriers[sent], squares[sent], subcarriers.count)
        gains = record.gather(equivalent_gains(subcarriers.gains[record.held], inverted[record.held], energies))
        coefficients = np.sqrt(gains).astype(np.complex128)
        record.write(FlatEquivalent(Link(coefficients, coefficients, subcarriers.link.noise_variance)))
        record.metrics["uplink/truncated"] = 1 - inverted[:, : record.symbols].mean()

    def on_round_end(self, record: Round) -> None:
        if "csi/uplink_misalignment" in record.metrics:  # the channel cannot know which subcarriers were used
            errors = self.inverted(record) * np.abs(subcarriers_of(record).link.alignment - 1) ** 2
            record.metrics["csi/uplink_misalignment"] = record.weights @ errors[:, : record.symbols].mean(1)


class LinearAggregation(SubcarrierAggregation):
    """One parameter in each channel use, and a server that scales what it receives."""

    def rescaling(self, record: Round) -> Floats:
        """What the server multiplies each subcarrier by, after dividing by ζ. Zero where nobody is heard."""
        return (heard_shares(record.weights, self.inverted(record)) > 0).astype(np.float64)

    def added_noise(self, record: Round) -> float:
        factors = _spread(self.rescaling(record), self.carriers(record))
        return float(record.uplink.noise_variance / record.receive_scale**2 * np.mean(factors**2))

    def receive(self, record: Round) -> Tensor:
        model = record.global_model
        # Devices invert their estimate of the channel, but their signals meet the true one.
        total = self.superposed(record, subcarriers_of(record).link.alignment.real)
        factors = by_parameter(self.rescaling(record), self.carriers(record), total)
        std = math.sqrt(record.uplink.noise_variance) / record.receive_scale
        noise = std * factors * record.noise_like(total, "uplink noise")
        self._log_noise(record, self.added_noise(record), squared_norm(noise) / len(model))
        noiseless, aggregate = (
            model + estimate if record.sends_updates else torch.where(factors > 0, estimate, model)
            for estimate in (factors * total, factors * total + noise)
        )
        record.note_linear(noiseless, aggregate)
        return aggregate

    def on_aggregate(self, record: Round) -> None:
        self._log_noise(record, math.nan, math.nan)  # for a round in which nobody is heard
        super().on_aggregate(record)


class OFDMAggregation(LinearAggregation):
    """Adds up analog signals over OFDM, with truncated inversion, after Zhu, Wang and Huang (2020).

    Entry i lies on subcarrier j = i mod N_c. The server gets Σ ρ_k v_ki/Σ ρ_k over the devices with |ĥ_kj|² ≥ γ₀Ω_k.

    Args:
        send: Devices send their model or their update.
        cutoff: γ₀. A device leaves empty the subcarriers whose gain is below this multiple of its mean gain.
        average_over: On each subcarrier, the devices heard there; or all, so that a missing value counts as zero.

    Example:
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [cb.OFDMChannel(downlink_noise_std=0, uplink_noise_std=0), OFDMAggregation(cutoff=0)]
        >>> cb.communicate(record, stages, lambda r: r.received + 1)
        tensor([2., 2., 2., 2.])
    """

    label = "OFDM uplink"

    average_over = Setting[str]("aggregation.average_over")

    def __init__(
        self,
        send: Literal["model", "update"] = "update",
        *,
        cutoff: float | str = 0.1,
        average_over: Literal["heard", "all"] = "heard",
    ) -> None:
        super().__init__(send, cutoff=cutoff)
        self.average_over = average_over

    def rescaling(self, record: Round) -> Floats:
        if self.average_over == "all":
            return super().rescaling(record)
        shares = heard_shares(record.weights, self.inverted(record))
        return np.divide(1, shares, out=np.zeros_like(shares), where=shares > 0)
