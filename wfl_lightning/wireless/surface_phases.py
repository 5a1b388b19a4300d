"""Choosing a surface's phases together with the beam.

Device k's channel is h_k(θ) = d_k + C_k θ, with the direct path d_k, the cascade C_k of shape (N, L), and |θ_l| = 1.
Every rule is a cost of the gains |fᴴh_k(θ)|², which one descent lowers.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.support.stage_settings import STAGE_SETTINGS
from wfl_lightning.wireless.arrays import Complexes, Floats, Mask
from wfl_lightning.wireless.beamforming import (
    beam_gradient,
    fixed_draws,
    gains,
    log_least_gap,
    max_min_beam,
    responses,
    run_lbfgs,
    strongest_beam,
    unit,
)
from wfl_lightning.wireless.power_control import PowerProblem

Cost = Callable[[Floats], tuple[float, Floats]]
"""Takes the gains, shape (links, K). Returns a logarithm to be lowered, and its slopes in the gains' logarithms."""

# A soft minimum of sharpness s is within ln(K)/s of the true one. Blunt ones have fewer local optima, so they go first.
# Each has the number of starts that are still followed, and their most steps. Fixed numbers keep the time linear.
_STARTS, _STEPS = 12, 100
_ROUGH_SEARCH = ((2, _STARTS, 15), (8, _STARTS, 25), (32, 3, 60))
_FINE_SHARPNESS = (256, 2048)
# The same for the least gap, whose cost is smooth, and whose optima differ less.
_GAP_STARTS, _GAP_STEPS = 4, 20
# For b-bit phases.
_ROUNDING_SHARPNESS = 16
_SETTINGS_OF_A_BLOCK = 1024
_MAX_SWEEPS = 4
_TINY = 1e-300


class Paths(NamedTuple):
    """One link's direct channel, shape (K, N), and its cascade through the surface, shape (K, N, L)."""

    direct: Complexes
    cascade: Complexes

    def channel(self, phases: Complexes) -> Complexes:
        """h_k(θ), shape (K, N)."""
        return self.direct + (self._stacked() @ phases).reshape(self.direct.shape)

    def by_element(self, weights: Complexes, beam: Complexes) -> Complexes:
        """Σ_k weight_k fᴴC_k, shape (L,)."""
        return np.outer(weights, beam.conj()).ravel() @ self._stacked()

    def weighted(self, weights: Floats | Mask) -> "Paths":
        return Paths(self.direct * weights[:, None], self.cascade * weights[:, None, None])

    def strengths(self) -> Floats:
        """The largest modulus among each device's paths."""
        return np.maximum(np.abs(self.direct).max(axis=1), np.abs(self.cascade).max(axis=(1, 2), initial=0))

    def _stacked(self) -> Complexes:
        return self.cascade.reshape(self.direct.size, self.cascade.shape[2])


class Steering(NamedTuple):
    """A unit beam, shape (N,), and the surface's phases, shape (L,), each of modulus 1."""

    beam: Complexes
    phases: Complexes


def max_min_surface(direct: ArrayLike, cascade: ArrayLike, bits: int | None = None) -> Steering:
    """Return the unit beam f and the phases θ with the largest min_k |fᴴ(direct_k + cascade_k θ)|² found.

    The problem is not convex, so this may be only a local optimum. The same channels always give the same answer.
    Devices whose channels are all zero are ignored.

    Args:
        direct: Shape (K, N).
        cascade: Shape (K, N, L).
        bits: Each phase is a multiple of 2π/2^bits. Default: any phase.

    Example:
        >>> direct, cascade = np.array([[1j]]), np.array([[[2, -3j]]])
        >>> beam, phases = max_min_surface(direct, cascade)
        >>> abs((direct + cascade @ phases) @ beam.conj()).round(3).tolist()  # all three paths add up
        [6.0]
    """
    paths = _checked(direct, cascade)
    bits = STAGE_SETTINGS["channel.surface.bits"].read("bits", bits)
    strengths = paths.strengths()
    elements, reached = paths.cascade.shape[2], strengths > 0
    if not elements or not reached.any():
        return Steering(max_min_beam(paths.direct), np.ones(elements, dtype=np.complex128))
    scale = np.median(strengths[reached])
    paths = Paths(paths.direct[reached] / scale, paths.cascade[reached] / scale)

    def best(steerings: list[Steering], count: int) -> list[Steering]:
        return sorted(steerings, key=lambda own: -gains(paths.channel(own.phases), own.beam).min())[:count]

    found = [_first_guess(paths.weighted(scale / strengths[reached])), *_drawn_starts(paths, _STARTS - 1)]
    for sharpness, count, steps in _ROUGH_SEARCH:
        cost = partial(_soft_minimum, sharpness)
        found = [_descend(cost, [paths], [start], steps=steps)[0] for start in best(found, count)]
    if bits is None:
        found = best(found, 1)
        for sharpness in _FINE_SHARPNESS:
            found = _descend(partial(_soft_minimum, sharpness), [paths], found)
    else:
        blunt, sharp = partial(_soft_minimum, _ROUNDING_SHARPNESS), partial(_soft_minimum, _FINE_SHARPNESS[-1])
        found = [_round(blunt, [paths], [start], bits)[0] for start in found]
        if bits * elements <= math.log2(_SETTINGS_OF_A_BLOCK):  # every setting is tried, so only the beams need starts
            found += [Steering(beam, np.ones_like(phases)) for beam, phases in _drawn_starts(paths, _STARTS)]
        found = [_turn_blocks(sharp, [paths], [start], bits)[0] for start in found]
    beam, phases = best(found, 1)[0]
    channel = paths.channel(phases)
    return Steering(max(beam, max_min_beam(channel), key=lambda beam: gains(channel, beam).min()), phases)


def least_gap_surface(
    at_unit_gain: PowerProblem, downlink: Paths, uplink: Paths, bits: int | None = None
) -> list[Steering]:
    """Return the steering of the downlink and of the uplink with the least V found, as in `least_gap_beams`."""
    links = [paths.weighted(at_unit_gain.usable) for paths in (downlink, uplink)]
    return _minimise(lambda link_gains: log_least_gap(at_unit_gain, *link_gains), links, bits)


def least_gap_receive_surface(
    at_unit_gain: PowerProblem, uplink: Paths, bits: int | None = None, start: Steering | None = None
) -> Steering:
    """Return the uplink's steering with the least V found, once the broadcast has fixed θ. `start` spares a search."""

    def cost(link_gains: Floats) -> tuple[float, Floats]:
        value, slopes = log_least_gap(at_unit_gain, np.ones_like(link_gains[0]), link_gains[0])
        return value, slopes[1:]

    return _minimise(cost, [uplink.weighted(at_unit_gain.usable)], bits, None if start is None else [start])[0]


def strongest_surface(paths: Paths, bits: int | None = None) -> Steering:
    """Return the steering with the largest Σ_k g_k found. With no uplink noise, that downlink has the least (c)."""
    return _minimise(_total_gain, [paths], bits)[0]


def nearest_levels(phases: Complexes, bits: int) -> Complexes:
    """Round each phase to a multiple of 2π/2^bits."""
    step = 2 * np.pi / 2**bits
    return np.exp(1j * step * np.round(np.angle(phases) / step))


def _soft_minimum(sharpness: float, link_gains: Floats) -> tuple[float, Floats]:
    """About −ln min_k g_k."""
    losses = -np.log(link_gains + _TINY)
    worst = losses.max()
    weights = np.exp(sharpness * (losses - worst))
    return worst + math.log(weights.sum()) / sharpness, -weights / weights.sum()


def _total_gain(link_gains: Floats) -> tuple[float, Floats]:
    total = link_gains.sum() + _TINY
    return -math.log(total), -link_gains / total


def _first_guess(paths: Paths) -> Steering:
    """A few turns of the power method on Σ_k g_k. Drawn phases start it, since a gain of zero has no slope."""
    phases = np.exp(1j * np.angle(fixed_draws(1, paths.cascade.shape[2])[0]))
    for _ in range(4):
        channel = paths.channel(phases)
        beam = strongest_beam(channel)
        phases = np.exp(-1j * np.angle(paths.by_element(responses(channel, beam).conj(), beam)))
    nudge = 0.01 * fixed_draws(1, len(beam) + len(phases))[0]
    return Steering(unit(beam + nudge[: len(beam)]), phases * np.exp(1j * nudge[len(beam) :].real))


def _drawn_starts(paths: Paths, count: int) -> list[Steering]:
    _, antennas, elements = paths.cascade.shape
    draws = fixed_draws(count, antennas + elements)
    return [Steering(unit(row[:antennas]), row[antennas:] / np.abs(row[antennas:])) for row in draws]


def _heard(links: Sequence[Paths], steerings: Sequence[Steering]) -> Complexes:
    """fᴴh_k(θ), shape (links, K)."""
    pairs = zip(links, steerings, strict=True)
    return np.array([responses(paths.channel(phases), beam) for paths, (beam, phases) in pairs])


def _minimise(
    cost: Cost, links: Sequence[Paths], bits: int | None, start: list[Steering] | None = None
) -> list[Steering]:
    """Descend on a smooth cost from `start`, or else from the most promising of a few starts."""
    if start is None:
        starts = zip(*([_first_guess(paths), *_drawn_starts(paths, _GAP_STARTS - 1)] for paths in links), strict=True)
        ends = [_descend(cost, links, own, steps=_GAP_STEPS) for own in starts]
        start = min(ends, key=lambda own: cost(np.abs(_heard(links, own)) ** 2)[0])
    steerings = _descend(cost, links, start)
    return steerings if bits is None else _turn_blocks(cost, links, _round(cost, links, steerings, bits), bits)


def _descend(
    cost: Cost, links: Sequence[Paths], starts: Sequence[Steering], free: np.ndarray | bool = True, steps: int = _STEPS
) -> list[Steering]:
    """L-BFGS over each link's beam and angles. `free`, shape (links, L), says which angles may move."""
    _, antennas, elements = links[0].cascade.shape

    def unpacked(variables: Floats) -> tuple[Complexes, Complexes]:
        rows = variables.reshape(len(links), -1)
        return rows[:, :antennas] + 1j * rows[:, antennas : 2 * antennas], np.exp(1j * rows[:, 2 * antennas :])

    def packed(beams: Complexes, angles: Floats) -> Floats:
        return np.hstack([beams.real, beams.imag, angles]).ravel()

    def cost_and_gradient(variables: Floats, origin: float) -> tuple[float, Floats]:
        beams, phases = unpacked(variables)
        channels = [paths.channel(own) for paths, own in zip(links, phases, strict=True)]
        value, slopes = cost(np.array([gains(*pair) for pair in zip(channels, unit(beams), strict=True)]))
        by_beam, by_angle = np.empty_like(beams), np.empty(phases.shape)
        for link, paths in enumerate(links):
            response = responses(channels[link], beams[link])
            pulls = np.divide(slopes[link], response, out=np.zeros_like(response), where=response != 0)
            by_beam[link] = beam_gradient(channels[link], beams[link], slopes[link])
            by_angle[link] = -2 * (paths.by_element(pulls, beams[link]) * phases[link]).imag
        return value - origin, packed(by_beam, by_angle * free)

    # One angle of L has 1/L of the beam's effect. At this length of the beam, the cost curves alike in both.
    beams = math.sqrt(elements) * np.array([start.beam for start in starts])
    first = packed(beams, np.angle(np.array([start.phases for start in starts])))
    origin = cost_and_gradient(first, 0)[0]  # the solver's tolerance grows with |cost|
    end = run_lbfgs(partial(cost_and_gradient, origin=origin), first, maxiter=steps, ftol=1e-7, gtol=0)
    beams, phases = unpacked(end.x)
    return [Steering(*pair) for pair in zip(unit(beams), phases, strict=True)]


def _round(cost: Cost, links: Sequence[Paths], steerings: list[Steering], bits: int) -> list[Steering]:
    """Round the phases a part at a time, nearest first, and let the others and the beams make up for it."""
    for share in (0.4, 0.65, 0.8, 0.9, 1.0):
        phases = np.array([steering.phases for steering in steerings])
        levels = nearest_levels(phases, bits)
        ranks = np.abs(phases - levels).argsort(axis=1).argsort(axis=1)
        free = ranks >= share * phases.shape[1]
        partly = [Steering(own.beam, row) for own, row in zip(steerings, np.where(free, phases, levels), strict=True)]
        steerings = _descend(cost, links, partly, free)
    return steerings


def _turn_blocks(cost: Cost, links: Sequence[Paths], steerings: list[Steering], bits: int) -> list[Steering]:
    """Improve rounded phases by trying every setting of a few elements at a time. A small surface is one block."""
    elements = links[0].cascade.shape[2]
    moves = range(2**bits) if bits <= 3 else (0, 1, -1)  # of many levels, only the neighbours
    size = min(elements, round(math.log(_SETTINGS_OF_A_BLOCK, len(moves))))
    turns = np.exp(2j * np.pi / 2**bits * np.array(list(product(moves, repeat=size))))
    rng = np.random.default_rng(0)
    for _ in range(_MAX_SWEEPS):
        heard = _heard(links, steerings)
        least, slopes = cost(np.abs(heard) ** 2)
        first = least
        for link, (beam, phases) in enumerate(steerings):
            reflected = (beam.conj() @ links[link].cascade).T
            for block in np.resize(rng.permutation(elements), (math.ceil(elements / size), size)):
                tried = heard[link] + ((turns - 1) * phases[block]) @ reflected[block]
                logs, before = np.log(tried.real**2 + tried.imag**2 + _TINY), phases[block]
                # The cost is too slow for them all. It judges the best for the weakest device, and by its own slopes.
                for setting in (logs.min(axis=1).argmax(), (logs @ slopes[link]).argmin()):
                    trial = heard.copy()
                    trial[link] = tried[setting]
                    if (found := cost(np.abs(trial) ** 2))[0] < least:
                        (least, slopes), heard, phases[block] = found, trial, before * turns[setting]
        if not least < first:
            break
        steerings = _descend(cost, links, steerings, free=False)
    return [Steering(beam, nearest_levels(phases, bits)) for beam, phases in steerings]


def _checked(direct: ArrayLike, cascade: ArrayLike) -> Paths:
    try:
        paths = Paths(np.asarray(direct, dtype=np.complex128), np.asarray(cascade, dtype=np.complex128))
    except (TypeError, ValueError) as error:
        raise InputError(f"direct and cascade must be arrays of numbers: {first_line(error)}") from error
    if paths.cascade.ndim != 3 or paths.cascade.shape[:2] != paths.direct.shape or not paths.direct.size:
        raise InputError(
            f"direct has shape {paths.direct.shape} and cascade {paths.cascade.shape}, but they must have shapes "
            "(devices, antennas) and (devices, antennas, elements), with at least one device and one antenna."
        )
    if not (np.isfinite(paths.direct).all() and np.isfinite(paths.cascade).all()):
        raise InputError("direct and cascade must be finite.")
    return paths
