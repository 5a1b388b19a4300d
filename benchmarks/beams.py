"""The quality and the CPU time of each beam design, for K = 20 devices under Rayleigh fading.

python -m benchmarks.beams [--draws 2000] [--slow-draws 50] [--seed 2026]
"""

import argparse
import time

import numpy as np
from scipy.optimize import nnls

from wfl_lightning.wireless import PowerProblem, max_min_beam
from wfl_lightning.wireless.beamforming import MaxMinProblem, gains, least_gap, least_gap_beams
from wfl_lightning.wireless.semidefinite import dc_beam, relax, sca_beam, sdr_beam

DEVICES = 20


def rayleigh(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def timed(solve, cases):
    solve(*cases[0])  # imports and compiles
    results, times = [], []
    for case in cases:
        started = time.process_time()
        results.append(solve(*case))
        times.append(1000 * (time.process_time() - started))
    return results, f"median {np.median(times):6.1f} ms, worst {max(times):6.1f} ms"


def mean(values):
    return f"{np.mean(values):.4f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.4f} ({len(values):4} draws)"


def global_optimum(b, best, tolerance=1e-3):
    """The largest min|fᴴb_k|² to within `tolerance`, by branch and bound on the phases of xᴴb_k, from a known value."""
    nodes = [{0: (0.0, 0.0)}]  # for some devices, the range of that phase; one phase is free to fix
    while nodes:
        node = nodes.pop()
        low, high = np.array(list(node.values())).T
        # Within its range, |xᴴb_k| ≥ 1 relaxes to three half-planes: the range's two sides and its chord.
        angles = np.concatenate([low + np.pi / 2, high - np.pi / 2, (low + high) / 2])
        normals = np.tile(b[list(node)], (3, 1)) * np.exp(-1j * angles)[:, None]
        offsets = np.concatenate([0 * low, 0 * low, np.cos((high - low) / 2)])
        system = np.vstack([normals.real.T, normals.imag.T, offsets])
        multipliers, residual = nnls(system, np.eye(len(system))[-1], maxiter=10_000)
        if residual**2 <= (1 - residual**2) * best * (1 + tolerance):  # the shortest x has ‖x‖² = 1/residual² − 1
            continue
        x = multipliers @ normals
        strength = gains(b, x / np.linalg.norm(x))
        best, weakest = max(best, strength.min()), strength.argmin()
        low, high = node.get(weakest, (0, 2 * np.pi))
        nodes += [node | {weakest: half} for half in ((low, (low + high) / 2), ((low + high) / 2, high))]
    return best


def sdr_bound(b):
    """The relaxation's value, which no beam's min_k |fᴴb_k|² exceeds. Rows of zeros are ignored."""
    problem = MaxMinProblem(b)
    if problem.obvious_beam() is not None:
        return problem.weakest**2
    return problem.weakest**2 / float(np.trace(relax(problem, np.eye(problem.antennas))).real)


def max_min(rng, antennas, draws, slow_draws):
    channels = rayleigh(rng, draws, DEVICES, antennas)
    bounds = np.array([sdr_bound(b) for b in channels])
    reached = {}
    for solve, count in ((max_min_beam, draws), (sdr_beam, slow_draws), (sca_beam, slow_draws), (dc_beam, slow_draws)):
        beams, times = timed(solve, [(b,) for b in channels[:count]])
        reached[solve] = values = np.array([gains(b, f).min() for b, f in zip(channels, beams, strict=False)])
        print(f"N={antennas} {solve.__name__:13} over the SDR bound {mean(values / bounds[:count])}  {times}")
    ours = reached[max_min_beam][:slow_draws]
    print(f"N={antennas} max_min_beam  on those same draws {mean(ours / bounds[:slow_draws])}")
    if antennas <= 4:  # the search grows too fast with N
        optima = np.array([global_optimum(b, value) for b, value in zip(channels, ours, strict=False)])
        print(f"N={antennas} max_min_beam  over the optimum   {mean(ours / optima)}  least {min(ours / optima):.4f}")


def gap(rng, antennas, draws, constraint):
    # The paper's settings, with d = 8,890 and ‖w‖²/d = 0.009.
    problem = PowerProblem(np.full(DEVICES, 0.8), 1778, np.full(DEVICES, 80), np.full(DEVICES, 44_450), constraint)
    channels = rayleigh(rng, draws, 2, DEVICES, antennas)
    beams, times = timed(least_gap_beams, [(problem, *links) for links in channels])
    ratios = [
        least_gap(problem, *map(gains, links, pair))[0]
        / least_gap(problem, *map(gains, links, map(max_min_beam, links)))[0]
        for links, pair in zip(channels, beams, strict=True)
    ]
    print(f"N={antennas} (c) + (d) over max-min's, {constraint:10} {mean(ratios)}  {times}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000, help="for max_min_beam")
    parser.add_argument("--slow-draws", type=int, default=50, help="for everything else")
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    for antennas in (4, 8):
        rng = np.random.default_rng([arguments.seed, antennas])
        max_min(rng, antennas, arguments.draws, min(arguments.draws, arguments.slow_draws))
        for constraint in ("individual", "sum"):
            gap(rng, antennas, arguments.slow_draws, constraint)


if __name__ == "__main__":
    main()
