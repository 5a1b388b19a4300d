"""A receiver's noise level, as a variance, a density or an SNR.

The SNR is mean_k(P_k |h_k|²)/σ². P_k is the power in a channel use, |h_k|² the gain at one antenna, and σ² the noise
variance on one real dimension.
"""

import math
from dataclasses import dataclass

from wfl_lightning.callbacks.cost import CostMeter
from wfl_lightning.callbacks.power.base import PowerControl
from wfl_lightning.rounds.record import Round, StagesInPlay
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.quantities import noise_level
from wfl_lightning.support.rules import Correction
from wfl_lightning.wireless.arrays import Floats

PAPER_NOISE_STD = 0.1


@dataclass(frozen=True)
class ReceiverNoise:
    """How one link's noise is set. Exactly one of the last three attributes is not None.

    Attributes:
        link: "downlink" or "uplink".
        setting: The setting that decides it, for messages.
        variance: σ², on each real dimension.
        per_hertz: That variance for each hertz of cost.bandwidth.
        snr_db: mean_k(P_k Ω_k)/σ², in decibels.
    """

    link: str
    setting: str
    variance: float | None = None
    per_hertz: float | None = None
    snr_db: float | None = None

    def check_stages(self, stages: StagesInPlay | None) -> None:
        """Refuse stages that lack the bandwidth for a density, or the budgets for an SNR."""
        if self.per_hertz is not None:
            self.over_the_band(stages)
        if self.snr_db is not None and self.link == "uplink" and power_control_in(stages) is None:
            cause = f"{self.setting} sets the uplink's noise from power.budget"
            if stages is None:
                raise InputError(f"{cause}, so play the round with `communicate`.")
            raise InputError(
                f"{cause}, which {type(stages.owners['power']).__name__} does not have. Subclass PowerControl, or set "
                "channel.uplink_noise_std."
            )

    def over_the_band(self, stages: StagesInPlay | None) -> float:
        """Return the σ² of a density."""
        assert self.per_hertz is not None
        meter = None if stages is None else stages.owners.get("cost")
        if not isinstance(meter, CostMeter):
            raise InputError(
                f"{self.setting} is a density, so it needs cost.bandwidth. Add CostMeter(bandwidth='1 MHz') to the "
                "callbacks, or give a power such as '-114 dBm'."
            )
        return self.per_hertz * meter.bandwidth

    def for_received_powers(self, powers: Floats) -> float:
        """Return the σ² at which the mean of P_k Ω_k, shape (K,), has the SNR."""
        assert self.snr_db is not None
        mean_power = float(powers.sum()) / len(powers)
        if not mean_power > 0:
            raise InputError(
                f"{self.setting} cannot be met, since channel.fading gives the {self.link} no gain at all."
            )
        return float(mean_power / 10 ** (self.snr_db / 10))


def read_noise(
    link: str, level: float | str | None, snr_db: float | None, snr_of_both: float | None, share: float
) -> ReceiverNoise:
    """Read the channel's settings for one link, and refuse two ways to set its noise.

    Args:
        link: "downlink" or "uplink".
        level: Its `noise_std`.
        snr_db: Its own SNR.
        snr_of_both: `channel.snr_db`.
        share: The share of a level's variance that a real dimension meets.
    """
    if snr_db is None and snr_of_both is None:
        setting = f"channel.{link}_noise_std"
        amount, is_density = noise_level(setting, PAPER_NOISE_STD if level is None else level)
        if is_density:
            return ReceiverNoise(link, setting, per_hertz=share * amount)
        return ReceiverNoise(link, setting, variance=share * amount)
    setting = "channel.snr_db" if snr_db is None else f"channel.{link}_snr_db"
    if level is not None:
        other_link = "uplink" if link == "downlink" else "downlink"
        raise InputError(
            f"{setting} and channel.{link}_noise_std both set the {link}'s noise. Leave one out, or set it to null. "
            f"For an SNR on the other link alone, use channel.{other_link}_snr_db."
        )
    return ReceiverNoise(link, setting, snr_db=snr_of_both if snr_db is None else snr_db)


def complex_noise_power(record: Round) -> float:
    """Return the uplink's noise power in one channel use. Each half meets an analog parameter's variance."""
    if not Correction.EQUAL_NOISE.holds_under(record.rules):
        return record.uplink.noise_variance / record.links.noise_share
    return 2 * record.uplink.noise_variance


def power_control_in(stages: StagesInPlay | None) -> PowerControl | None:
    """Return the owner of the power stage, if it has budgets."""
    power = None if stages is None else stages.owners["power"]
    return power if isinstance(power, PowerControl) else None


def has_snr(record: Round, noise_variance: float) -> bool:
    """A link with no noise has no SNR. Nor has a run under earlier rules, where the uplinks met unequal noise."""
    return noise_variance > 0 and Correction.EQUAL_NOISE.holds_under(record.rules)


def log_snr(record: Round, name: str, powers: Floats, noise_variance: float) -> None:
    """Log the mean of some devices' received powers over the noise, in dB. With no signal it is NaN."""
    if has_snr(record, noise_variance):
        ratio = float(powers.sum()) / max(len(powers), 1) / noise_variance
        record.metrics[f"snr/{name}_db"] = 10 * math.log10(ratio) if ratio > 0 else math.nan
