"""The signal-to-noise ratio of a link: mean_k(P_k |h_k|²)/σ². docs/channel.md defines it.

P_k is the power in a channel use, |h_k|² the gain at one antenna, and σ² the noise variance on one real dimension.
"""

import numpy as np

from wfl_lightning.callbacks.power.base import PowerControl
from wfl_lightning.rounds.record import Round, StagesInPlay
from wfl_lightning.support.rules import Correction
from wfl_lightning.support.streams import stream
from wfl_lightning.wireless.arrays import Floats
from wfl_lightning.wireless.channels.path_loss import PathLoss
from wfl_lightning.wireless.units import decibels


def power_control_in(stages: StagesInPlay | None) -> PowerControl | None:
    """Return the owner of the power stage, if it has budgets."""
    power = None if stages is None else stages.owners["power"]
    return power if isinstance(power, PowerControl) else None


def has_snr(record: Round, noise_variance: float) -> bool:
    """Whether a link has an SNR to log.

    A link with no noise has none. Nor has a run under earlier rules, where the uplinks met unequal noise.
    """
    return noise_variance > 0 and Correction.EQUAL_NOISE.holds_under(record.rules)


def log_snr(record: Round, name: str, powers: Floats, noise_variance: float) -> None:
    """Log the mean of some devices' received powers over the noise, in dB."""
    if has_snr(record, noise_variance):
        mean_power = float(np.mean(powers)) if len(powers) else 0.0
        record.metrics[f"snr/{name}_db"] = decibels(mean_power / noise_variance)


def path_gains(path_loss: PathLoss | None, devices: int, seed: int) -> Floats:
    """Return the gain that each device's distance and shadowing give it in a run with this seed, shape (K,)."""
    return np.ones(devices) if path_loss is None else path_loss.gains(devices, stream(seed, "path loss"))


def link_budget(path_loss: PathLoss | None, seed: int, mean_snrs: Floats) -> dict[str, Floats]:
    """Return the columns of link_budget.csv, from each device's mean SNR on both links, shape (2, K)."""
    downlink, uplink = mean_snrs
    devices = len(downlink)
    positions, distances = np.full((devices, 3), np.nan), np.full(devices, np.nan)
    if isinstance(path_loss, PathLoss) and path_loss.places_its_devices:
        positions, distances = path_loss.placement(devices, stream(seed, "path loss"))
    x, y, z = positions.T
    with np.errstate(divide="ignore"):  # a device with no budget has an SNR of minus infinity
        return {
            "x_m": x,
            "y_m": y,
            "z_m": z,
            "distance_m": distances,
            "path_gain_db": 10 * np.log10(path_gains(path_loss, devices, seed)),
            "downlink_snr_db": 10 * np.log10(downlink),
            "uplink_snr_db": 10 * np.log10(uplink),
        }
