"""What a receiver makes of noisy copies: a channel from its pilots, and a moving model from its broadcasts.

Pilots are y = h + e, where e ~ CN(0, σ²). Inverting y itself would shrink every signal, since E[h/y] < 1. The estimate
ĥ = E[h | y] has the least mean squared error, and leaves E[h/ĥ] = 1 whichever devices their estimates then favour.
"""

import numpy as np
import scipy

from wfl_lightning.wireless.arrays import Complexes, Floats, Integers

# In tracking, lag counts more than noise: noise averages out over the devices, but lag is much the same on all.
LAG_WEIGHT = 10.0


def gaussian_estimates(pilots: Complexes, error_variance: Floats, mean: Complexes, variance: Floats) -> Complexes:
    """Return E[h | y] for h ~ CN(`mean`, `variance`). All arguments broadcast against each other.

    ĥ = mean + variance/(variance + σ²) × (y − mean).

    Example:
        >>> gaussian_estimates(np.array([3j]), np.array([0.5]), mean=np.zeros(1), variance=np.ones(1)).imag.tolist()
        [2.0]
    """
    total = variance + error_variance
    trust = np.divide(variance, total, out=np.ones_like(total), where=total > 0)
    return mean + trust * (pilots - mean)


class SampledLaw:
    """What M draws of one link, shape (M, K, N), tell of its law.

    Antennas may be correlated, so each device's channel is split along its principal axes, whose parts are not.

    Attributes:
        mean_gains: E|h|² at an antenna, shape (K,).

    Example:
        >>> SampledLaw(np.array([[[1j]], [[3.0]]])).mean_gains.tolist()  # two draws for one device and antenna
        [5.0]
    """

    def __init__(self, draws: Complexes) -> None:
        self.mean_gains: Floats = np.mean(np.abs(draws) ** 2, axis=(0, 2))
        by_device = draws.swapaxes(0, 1)
        self._axes = np.linalg.eigh(by_device.conj().swapaxes(1, 2) @ by_device)[1]
        self._amplitudes = np.abs(by_device @ self._axes).swapaxes(0, 1)

    def estimates(self, devices: Integers, pilots: Complexes, error_variance: Floats, true: Complexes) -> Complexes:
        """Return E[h | y] for some devices, where `pilots` and `true` have shape (devices, N).

        The true h counts as one more draw. Otherwise a gain beyond the range of the others would be cut off.
        """
        axes, amplitudes = self._axes[devices], self._amplitudes[:, devices]
        pilots, true = (np.einsum("kn,kna->ka", values, axes) for values in (pilots, true))
        parts = [
            _by_amplitudes(pilots[:, axis], error_variance, np.vstack([amplitudes[..., axis], np.abs(true[:, axis])]))
            for axis in range(pilots.shape[1])
        ]
        return np.asarray(np.einsum("ak,kna->kn", parts, axes.conj()))


def _by_amplitudes(pilots: Complexes, error_variance: Floats, amplitudes: Floats) -> Complexes:
    """Return E[h | y] for a channel whose phase is unknown, and whose |h| is any of some amplitudes with equal odds.

    `amplitudes` has M values for each device, shape (M, K). The other arrays have shape (K,).
    """
    estimates, noisy = pilots.copy(), error_variance > 0
    error_std = np.sqrt(error_variance[noisy])
    seen, possible = np.abs(pilots[noisy]) / error_std, amplitudes[:, noisy] / error_std
    # Given |h|, |y| has Rice's density, and the mean cosine of its error of phase is I₁/I₀.
    distance = (possible - seen) ** 2
    closeness = np.exp(distance.min(axis=0) - distance)
    concentration = 2 * possible * seen
    i1, i0 = scipy.special.i1e(concentration), scipy.special.i0e(concentration)
    size = (closeness * possible * i1).sum(axis=0) / (closeness * i0).sum(axis=0)
    estimates[noisy] = size * error_std * np.exp(1j * np.angle(pilots[noisy]))
    return estimates


def tracking_gain(noise: Floats, lag: Floats, copy_variance: Floats) -> Floats:
    """Return the κ for which (1 − κ) × estimate + κ × copy has the least noise + LAG_WEIGHT × lag.

    κ = e/(e + v), where e = noise + LAG_WEIGHT × lag and v is the copy's variance. All arrays have shape (K,).

    Args:
        noise: The variance per entry of each estimate.
        lag: The squared distance per entry from the estimate's mean to the vector, as that is now.
        copy_variance: The variance per entry of each new copy; infinite if nothing arrives.

    Example:
        >>> tracking_gain(np.ones(2), np.zeros(2), np.array([3, np.inf])).tolist()
        [0.25, 0.0]
    """
    prior = noise + LAG_WEIGHT * lag
    return np.divide(prior, prior + copy_variance, out=np.ones_like(prior), where=prior + copy_variance > 0)


def tracked_noise(noise: Floats, gain: Floats, copy_variance: Floats) -> Floats:
    """Return the estimate's variance after the blend, (1 − κ)² u + κ² v, shape (K,).

    Example:
        >>> tracked_noise(np.ones(1), np.array([0.25]), np.array([3.0])).tolist()
        [0.75]
    """
    return (1 - gain) ** 2 * noise + gain**2 * np.where(gain > 0, copy_variance, 0)
