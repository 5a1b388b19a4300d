"""The solvers for a surface's phases, against closed forms, enumeration and a published trial."""

import itertools

import numpy as np
import pytest

from wfl_lightning import InputError
from wfl_lightning.experiments.ris_fl import draw_trial, objective
from wfl_lightning.wireless import PowerProblem, max_min_beam, max_min_surface, solve_closed_form
from wfl_lightning.wireless.surface_phases import Paths, least_gap_receive_surface, least_gap_surface, strongest_surface


def rayleigh(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def drawn_paths(rng, devices, antennas, elements):
    return Paths(
        rayleigh(rng, devices, antennas), rayleigh(rng, antennas, elements) * rayleigh(rng, devices, 1, elements)
    )


def gains_of(paths, steering):
    beam, phases = steering
    return np.array(
        [abs(np.vdot(beam, direct + cascade @ phases)) ** 2 for direct, cascade in zip(*paths, strict=True)]
    )


def every_setting(levels, elements):
    return np.exp(2j * np.pi / levels * np.array(list(itertools.product(range(levels), repeat=elements))))


@pytest.mark.parametrize("solve", [lambda paths: max_min_surface(*paths), strongest_surface])
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_one_device_gets_all_its_paths_in_phase(solve, scale):
    paths = drawn_paths(np.random.default_rng(0), 1, 1, 24).weighted(np.array([scale]))
    amplitude = abs(paths.direct).sum() + abs(paths.cascade).sum()
    assert gains_of(paths, solve(paths)) == pytest.approx(amplitude**2, rel=1e-5, abs=0)


@pytest.mark.parametrize(("bits", "loss_db"), [(1, 3.92), (2, 0.91), (3, 0.22)])
def test_few_bits_lose_no_more_than_plain_rounding_does(bits, loss_db):
    cascade = drawn_paths(np.random.default_rng(bits), 1, 1, 200).cascade
    _, phases = max_min_surface(np.zeros((1, 1)), cascade, bits)
    assert phases ** (2**bits) == pytest.approx(np.ones(200))
    lost = -20 * np.log10(abs(cascade[0, 0] @ phases) / abs(cascade).sum())
    assert 0.6 * loss_db < lost < 1.05 * loss_db


@pytest.mark.parametrize(("bits", "elements"), [(1, 8), (2, 5), (3, 3)])
def test_a_small_surface_gets_the_enumerated_optimum(bits, elements):
    rng = np.random.default_rng(bits)
    for _ in range(3):
        paths = drawn_paths(rng, 3, 1, elements)
        best = (abs(paths.direct + paths.cascade[:, 0] @ every_setting(2**bits, elements).T) ** 2).min(axis=0).max()
        assert gains_of(paths, max_min_surface(*paths, bits)).min() == pytest.approx(best, rel=1e-3)


def test_any_phases_are_at_least_as_good_as_a_fine_grid_of_them_and_of_beams():
    rng = np.random.default_rng(0)
    beams = rayleigh(rng, 300, 2)
    beams /= np.linalg.norm(beams, axis=1, keepdims=True)
    for _ in range(3):
        paths = drawn_paths(rng, 4, 2, 3)
        channels = paths.direct[..., None] + paths.cascade @ every_setting(8, 3).T
        assert gains_of(paths, max_min_surface(*paths)).min() >= (abs(beams.conj() @ channels) ** 2).min(axis=0).max()


def test_the_first_trial_of_ris_fl_is_solved_better_than_its_authors_did():
    assert 2.4e-4 < objective(draw_trial(1)) < 2.76e-4


def test_no_elements_and_devices_with_no_channel_change_nothing():
    paths = drawn_paths(np.random.default_rng(0), 4, 2, 3)
    beam, phases = max_min_surface(paths.direct, paths.cascade[..., :0])
    assert np.array_equal(beam, max_min_beam(paths.direct))
    assert phases.shape == (0,)
    with_a_dead_one = max_min_surface(*paths.weighted(np.array([1, 1, 1, 0])))
    assert np.array_equal(with_a_dead_one.phases, max_min_surface(paths.direct[:3], paths.cascade[:3]).phases)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((np.ones((2, 3)), np.ones((3, 2, 4))), "must have shapes"),
        ((np.ones(2), np.ones((2, 4))), "must have shapes"),
        (([[np.nan]], [[[1]]]), "finite"),
        (([["a"]], [[[1]]]), "arrays of numbers"),
        (([[1]], [[[1]]], 0), "bits"),
        (([[1]], [[[1]]], 5000), "bits"),
    ],
)
def test_bad_arguments_are_named(arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        max_min_surface(*arguments)


def least_value(problem, downlink_gains, uplink_gains):
    own = PowerProblem(
        problem.theta / downlink_gains, problem.noise, problem.cost / uplink_gains, problem.budget, problem.constraint
    )
    return own.objective(solve_closed_form(own))


@pytest.mark.parametrize("constraint", ["individual", "sum"])
def test_the_least_gap_is_a_local_optimum_and_below_that_of_max_min(constraint):
    rng = np.random.default_rng(0)
    problem = PowerProblem(rng.uniform(0.5, 2, 6), 6, rng.uniform(0.5, 2, 6), np.ones(6), constraint)
    links = [drawn_paths(rng, 6, 2, 8) for _ in range(2)]

    def value(steerings):
        return least_value(problem, *map(gains_of, links, steerings))

    found = least_gap_surface(problem, *links)
    assert value(found) < value([max_min_surface(*paths) for paths in links])
    for _ in range(50):
        turned = [(beam, phases * np.exp(0.05j * rng.standard_normal(8))) for beam, phases in found]
        assert value(turned) > value(found)


def test_the_least_gap_with_one_bit_is_near_the_enumerated_optimum():
    rng = np.random.default_rng(0)
    problem = PowerProblem(np.full(4, 0.1), 4, np.ones(4), np.ones(4))
    for _ in range(4):
        paths = drawn_paths(rng, 4, 1, 6)
        values = [least_value(problem, 1, gains_of(paths, ([1], phases))) for phases in every_setting(2, 6)]
        found = least_value(problem, 1, gains_of(paths, least_gap_receive_surface(problem, paths, bits=1)))
        assert min(values) * (1 - 1e-9) <= found <= 1.1 * min(values)
