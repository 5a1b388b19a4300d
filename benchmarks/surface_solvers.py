"""`max_min_surface` against alternating SDR, and its CPU time against the sizes, on CN(0, 1) links and hops.

python -m benchmarks.surface_solvers [--draws 8] [--seed 2026]
"""

import argparse
import time

import cvxpy
import numpy as np

from benchmarks.beams import mean, rayleigh
from wfl_lightning.wireless import max_min_surface
from wfl_lightning.wireless.beamforming import gains
from wfl_lightning.wireless.semidefinite import sdr_beam

SDR_SIZES = [(10, 1, 16), (10, 4, 16), (20, 4, 32), (20, 4, 64)]
USUAL = {"K": 20, "N": 4, "L": 64}
GROWING = {"K": (20, 80, 320), "N": (4, 16, 64), "L": (16, 64, 256, 1024)}


def draw(rng, devices, antennas, elements):
    return rayleigh(rng, devices, antennas), rayleigh(rng, antennas, elements) * rayleigh(rng, devices, 1, elements)


def least_gain(direct, cascade, steering):
    beam, phases = steering
    return gains(direct + cascade @ phases, beam).min()


def sdr_phases(rows, rng):
    """Maximise min_k |row_k · (θ, 1)|² by relaxation, and take the best of 1,000 Gaussian draws."""
    size = rows.shape[1]
    lifted, level = cvxpy.Variable((size, size), hermitian=True), cvxpy.Variable()
    scaled = rows / np.linalg.norm(rows, axis=1).mean()
    products = (scaled[:, :, None] * scaled[:, None].conj()).reshape(len(rows), -1)
    heard = cvxpy.real(products @ cvxpy.vec(lifted, order="C"))
    cvxpy.Problem(cvxpy.Maximize(level), [lifted >> 0, cvxpy.diag(lifted) == 1, heard >= level]).solve(cvxpy.SCS)
    values, vectors = np.linalg.eigh(lifted.value)
    drawn = rayleigh(rng, 1000, size) @ (vectors * np.sqrt(values.clip(0))).T
    settings = np.exp(1j * np.angle(drawn / drawn[:, -1:]))
    return settings[np.abs(settings @ rows.T).min(axis=1).argmax(), :-1]


def alternating_sdr(direct, cascade):
    """From random phases, relax the beam and the phases in turn, until a turn gains less than 0.1%."""
    rng = np.random.default_rng(0)
    phases = np.exp(2j * np.pi * rng.random(cascade.shape[2]))
    best = sdr_beam(direct + cascade @ phases), phases
    for _ in range(30):
        before, beam = least_gain(direct, cascade, best), best[0]
        phases = sdr_phases(np.column_stack([beam.conj() @ cascade, direct @ beam.conj()]), rng)
        tried = [best, (beam, phases), (sdr_beam(direct + cascade @ phases), phases)]
        best = max(tried, key=lambda steering: least_gain(direct, cascade, steering))
        if least_gain(direct, cascade, best) < 1.001 * before:
            break
    return best


def measure(solve, cases):
    """Each case's least gain, and the median CPU time in seconds."""
    values, seconds = [], []
    for case in cases:
        started = time.process_time()
        values.append(least_gain(*case, solve(*case)))
        seconds.append(time.process_time() - started)
    return np.array(values), np.median(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=8, help="for the comparison with SDR")
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    max_min_surface(*draw(rng, 2, 2, 2))  # imports SciPy
    for name, values in GROWING.items():
        sizes = [(USUAL | {name: value}).values() for value in values]
        times = [measure(max_min_surface, [draw(rng, *own) for _ in range(3)])[1] for own in sizes]
        print(", ".join(f"{name} = {value}: {seconds:.2f} s" for value, seconds in zip(values, times, strict=True)))
    for sizes in SDR_SIZES:
        cases = [draw(rng, *sizes) for _ in range(options.draws)]
        (ours, our_time), (theirs, their_time) = (measure(solve, cases) for solve in (max_min_surface, alternating_sdr))
        print(f"K, N, L = {sizes}: our least gain over SDR's {mean(ours / theirs)}, at least {min(ours / theirs):.3f};")
        print(f"  {our_time:.2f} s against {their_time:.2f} s")


if __name__ == "__main__":
    main()
