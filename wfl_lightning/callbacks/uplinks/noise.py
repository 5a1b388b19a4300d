"""The receiver's noise, for uplinks that fill both halves of a complex symbol."""

from wfl_lightning.rounds.record import Round
from wfl_lightning.support.rules import Correction


def complex_noise_power(record: Round) -> float:
    """Return the noise power in one channel use. Each half meets the variance that an analog parameter does."""
    if not Correction.EQUAL_NOISE.holds_under(record.rules):
        return record.uplink.noise_variance / record.links.noise_share
    return 2 * record.uplink.noise_variance
