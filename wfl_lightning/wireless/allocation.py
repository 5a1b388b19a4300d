"""Sharing out a digital uplink's band, power and processor speeds. docs/resources.md states each rule.

Units are watts, hertz and seconds.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from wfl_lightning.wireless.arrays import Floats, divide_or_inf
from wfl_lightning.wireless.uplinks import waterfall_errors

# Nearer to its branch point than this, Lambert's W loses more digits than a short series does.
_NEAR_BRANCH = 1e-3


@dataclass(frozen=True, eq=False)
class RateProblem:
    """The devices that have a packet to send. Each array has one entry for each.

    Attributes:
        bits: Z_k.
        uplink_gains: g_k, as estimated, less any margin.
        max_power: The power budget.
        cycles: C_k, of the round's local training.
        max_frequency: The processor's top speed.
        capacitance: κ_k. A cycle at the speed f takes κ_k f² joules.
        shares: The data shares q_k, rescaled to add up to 1.
        bandwidth: W.
        noise_density: N₀, in watts per hertz.
    """

    bits: Floats
    uplink_gains: Floats
    max_power: Floats
    cycles: Floats
    max_frequency: Floats
    capacitance: Floats
    shares: Floats
    bandwidth: float
    noise_density: float

    def rates(self, band: float | Floats, power: float | Floats, interference: float | Floats = 0.0) -> Floats:
        """r_k = b_k log₂(1 + p_k g_k/(N₀ b_k + I_k)), in bits a second."""
        return np.asarray(
            band * np.log1p(power * self.uplink_gains / (self.noise_density * band + interference)) / np.log(2)
        )


@dataclass(frozen=True, eq=False)
class Allocation:
    """What each candidate gets. Each attribute is one value for all, or one for each.

    Attributes:
        power: p_k, in watts. A device with none stays silent.
        band: b_k, in hertz, for devices that send side by side. Default: they take turns on the whole band.
        frequency: f_k, in hertz; 0 tells a silent device not to train, so it costs nothing and is not waited for.
            Default: the top speed for those that send, and 0 for the others.
        interference: I_k, the watts that others add to the noise in the device's band.
        rate: Bits per channel use, lost if the channel cannot carry them. Default: the estimated capacity.

    Example:
        >>> Allocation(power=0.2, band=[250e3, 750e3]).frequency is None
        True
    """

    power: ArrayLike
    band: ArrayLike | None = None
    frequency: ArrayLike | None = None
    interference: ArrayLike = 0.0
    rate: ArrayLike | None = None


def _snr_at_efficiency(efficiency: Floats) -> Floats:
    """The x with ln(1 + x)/x = Γ, which is the nats that a joule buys over the most that it could. 0 for Γ ≥ 1."""
    short = np.maximum(1 - efficiency, 0)
    far = np.clip(efficiency, 1e-300, 1 - _NEAR_BRANCH)
    exact = -scipy.special.lambertw(-far * np.exp(-far), -1, tol=1e-12).real / far - 1
    return np.where(short < _NEAR_BRANCH, 2 * short + 8 / 3 * short**2 + 28 / 9 * short**3, exact)


def band_for_rate(rates: Floats, received_power: Floats, noise_density: float) -> Floats:
    """Return the hertz on which each rate, in bits a second, is the capacity. Infinite if no band suffices.

    Example:
        >>> band_for_rate(np.array([2.0, 5.0]), np.array([3.0, 3.0]), noise_density=1).round(9).tolist()
        [1.0, inf]
    """
    hertz_at_unit_snr = received_power / noise_density
    return divide_or_inf(hertz_at_unit_snr, _snr_at_efficiency(rates * np.log(2) / hertz_at_unit_snr))


def least_latency(problem: RateProblem) -> Allocation:
    """Divide the band so that all finish together, at full power and top speed. Every gain must be above 0."""
    computing, received = problem.cycles / problem.max_frequency, problem.max_power * problem.uplink_gains
    waits = computing.max() - computing  # time is counted from the slowest, whose computing could swamp a short packet

    def bands(seconds: float) -> Floats:
        return band_for_rate(problem.bits / (seconds + waits), received, problem.noise_density)

    def seconds_on(band: float) -> float:
        return float((problem.bits / problem.rates(band, problem.max_power) - waits).max())

    def spare(seconds: float) -> float:
        return float(problem.bandwidth / bands(seconds).sum() - 1)

    # Nobody can do better than on the whole band, and equal parts are one way to divide it.
    least, most = seconds_on(problem.bandwidth), seconds_on(problem.bandwidth / len(received))
    seconds = scipy.optimize.brentq(spare, least / 2, 2 * most, xtol=1e-300, maxiter=500)
    needed = np.minimum(bands(seconds), problem.bandwidth)
    return Allocation(problem.max_power, needed * (problem.bandwidth / needed.sum()))


def least_cost(problem: RateProblem, price: float, min_power: float, min_frequency: float) -> Allocation:
    """Minimise joules + price × seconds for devices that take turns, after Tran et al. Every gain must be above 0."""
    power_at_unit_snr = problem.noise_density * problem.bandwidth / problem.uplink_gains
    ratio = price / power_at_unit_snr
    series = np.sqrt(2 * ratio) - 2 / 3 * ratio
    nats = np.where(ratio < _NEAR_BRANCH**3, series, 1 + scipy.special.lambertw((ratio - 1) / np.e, tol=1e-12).real)
    power = np.clip(power_at_unit_snr * np.expm1(nats), min_power, problem.max_power)
    return Allocation(power, frequency=_cheapest_speeds(problem, price, min_frequency))


def _cheapest_speeds(problem: RateProblem, price: float, min_frequency: float) -> Floats:
    """Each device is as slow as it may be to finish by T, which is where a second more would save just the price."""
    cycles, top = problem.cycles, problem.max_frequency
    slowest, seconds = np.minimum(min_frequency, top), float((cycles / top).max())
    if not seconds:
        return top

    def slope(seconds: float) -> float:
        speeds = cycles / seconds
        return float(price - 2 * (problem.capacitance * speeds**3)[speeds > slowest].sum())

    if slope(seconds) < 0:
        with_no_floor = np.cbrt(2 * (problem.capacitance * cycles**3).sum() / price)
        seconds = scipy.optimize.brentq(slope, seconds, 2 * with_no_floor, xtol=1e-300, maxiter=500)
    return np.where(cycles > 0, np.clip(cycles / seconds, slowest, top), top)


def match_to_blocks(
    problem: RateProblem, interference: Floats, waterfall: float, max_delay: float, max_energy: float
) -> Allocation:
    """Give each of some equal blocks to one device, to maximise Σ q_k (1 − its chance of error), after Chen et al.

    A device uses the most power that keeps its joules within `max_energy`. Every gain must be above 0.
    """
    band = problem.bandwidth / len(interference)
    interference = interference[:, None]  # from here on, a row for each block and a column for each device
    power_at_unit_snr = (problem.noise_density * band + interference) / problem.uplink_gains
    joules_left = max_energy - problem.capacitance * problem.max_frequency**2 * problem.cycles
    least_joules = power_at_unit_snr * problem.bits * np.log(2) / band  # what sending takes as the power tends to 0
    snr = _snr_at_efficiency(least_joules / np.maximum(joules_left, least_joules))
    snr = np.minimum(snr, problem.max_power / power_at_unit_snr)
    power = np.minimum(snr * power_at_unit_snr, problem.max_power)
    sending = divide_or_inf(1.0, problem.rates(band, power, interference) / problem.bits)
    is_feasible = (power > 0) & (problem.cycles / problem.max_frequency + sending <= max_delay)
    worth = is_feasible * problem.shares * (1 - waterfall_errors(snr, waterfall))

    blocks, devices = scipy.optimize.linear_sum_assignment(worth, maximize=True)
    is_useful = worth[blocks, devices] > 0
    blocks, devices = blocks[is_useful], devices[is_useful]
    powers, bands, interferences = np.zeros((3, len(problem.bits)))
    powers[devices], bands[devices], interferences[devices] = power[blocks, devices], band, interference[blocks, 0]
    return Allocation(powers, bands, interference=interferences)
