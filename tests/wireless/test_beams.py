from functools import partial

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from benchmarks.beams import sdr_bound
from wfl_lightning import InputError
from wfl_lightning.wireless import PowerProblem, max_min_beam, semidefinite, solve_closed_form
from wfl_lightning.wireless.beamforming import least_gap_beams, least_gap_receive_beam, log_gap, select_greedily
from wfl_lightning.wireless.semidefinite import SDRError, dc_beam, sca_beam, sdr_beam

solvers = pytest.mark.parametrize("solve", [max_min_beam, sdr_beam, sca_beam, dc_beam])
constraints = pytest.mark.parametrize("constraint", ["individual", "sum"])


def rayleigh(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def gains(h, f):
    assert np.linalg.norm(f) == pytest.approx(1)
    return np.abs(np.asarray(h) @ f.conj()) ** 2


def all_beams(steps):
    """A grid over every beam of two antennas, up to a common phase."""
    tilt, phase = np.meshgrid(np.linspace(0, np.pi / 2, steps), np.linspace(0, 2 * np.pi, 2 * steps, endpoint=False))
    return np.stack([np.cos(tilt), np.sin(tilt) * np.exp(1j * phase)], -1).reshape(-1, 2)


@pytest.mark.parametrize("seed", range(5))
def test_max_min_matches_brute_force_with_two_antennas(seed):
    b = rayleigh(seed, 12, 2)
    brute = (np.abs(all_beams(200).conj() @ b.T) ** 2).min(axis=1).max()
    assert brute * (1 - 1e-6) <= gains(b, max_min_beam(b)).min() <= min(brute * 1.03, sdr_bound(b) * (1 + 1e-4))


@pytest.mark.parametrize("solve", [max_min_beam, sca_beam])
@pytest.mark.parametrize("norms", [[1, 1, 1, 1], [1, 2, 3], [1e-3, 1, 0.03, 1]])
def test_orthogonal_devices_have_a_known_optimum(solve, norms):
    b = np.eye(len(norms), 4) * np.array(norms)[:, None]
    optimum = 1 / np.sum(np.array(norms) ** -2.0)
    assert gains(b, solve(b.tolist())).min() == pytest.approx(optimum, rel=1e-4)
    assert sdr_bound(b) == pytest.approx(optimum, rel=1e-4)


@solvers
def test_three_devices_reach_the_bound_since_the_relaxation_is_then_tight(solve):
    b = rayleigh(0, 3, 4)
    assert gains(b, solve(b)).min() == pytest.approx(sdr_bound(b), rel=1e-3)


def test_the_baselines_improve_on_randomisation_and_the_search_on_them():
    channels = rayleigh(0, 4, 20, 4)
    sdr, sca, dc, search = (
        np.array([gains(b, solve(b)).min() / sdr_bound(b) for b in channels])
        for solve in (sdr_beam, sca_beam, dc_beam, max_min_beam)
    )
    assert (sca >= sdr).all()
    assert min(sca.mean(), dc.mean()) > sdr.mean() + 0.1
    assert (np.maximum(sca, dc) <= search + 1e-4).all()
    assert (search <= 1 + 1e-4).all()


def test_the_search_beats_the_feasibility_that_yang_et_al_report():
    # 0.77 for 1/J ≤ 2 dB at K = 20 and N = 6, as AirCompKit reads their Fig. 5.
    assert np.mean([gains(b, max_min_beam(b)).min() >= 10**-0.2 for b in rayleigh(0, 30, 20, 6)]) > 0.77


@solvers
def test_scale_and_rows_of_zeros_do_not_matter_and_calls_repeat(solve):
    b = rayleigh(1, 6, 3) * np.geomspace(1, 1e3, 6)[:, None]
    beam = solve(b)
    assert np.array_equal(beam, solve(b))
    assert gains(b, beam).min() > 0.9 * sdr_bound(b)
    for other in (b * 1e-12, b * 1e12, b * 1e-310, b * 1e300, np.insert(b, [0, 3], 0, axis=0)):
        assert gains(b, solve(other)).min() == pytest.approx(gains(b, beam).min(), rel=1e-3)


@solvers
def test_degenerate_shapes(solve):
    assert solve([[2j], [0.5]]).tolist() == [1]
    assert gains([[3, 4j]], solve([[3, 4j]])) == pytest.approx([25])
    assert gains([[3, 4]], solve([[3, 4], [-6, -8]])) == pytest.approx([25], rel=1e-4)
    assert gains(np.zeros((2, 3)), solve(np.zeros((2, 3)))).tolist() == [0, 0]
    assert gains(np.eye(3), solve(np.eye(3))).min() > 0.2


@pytest.mark.parametrize(
    ("b", "message"),
    [
        ([1, 2], r"shape \(2,\)"),
        (np.zeros((0, 4)), r"shape \(0, 4\)"),
        ([[1, 2], [3]], "array of numbers"),
        ([["one", "two"]], "array of numbers"),
        ([[1, 2], [np.nan, 1]], "row 1"),
    ],
)
def test_bad_input_is_named(b, message):
    with pytest.raises(InputError, match=message):
        max_min_beam(b)


def test_an_unconverged_relaxation_is_an_error(monkeypatch):
    monkeypatch.setattr(semidefinite, "_BEAM_MAX_ITERATIONS", 2)
    with pytest.raises(SDRError, match="SCS"):
        sdr_beam(rayleigh(0, 20, 4))


@pytest.mark.parametrize(
    ("max_error", "expected"),
    # By hand, with 1/J = Σ‖b_k‖⁻², the best 4, 3, 2 and 1 devices have errors of 102.25, 4, 5 and 4.
    [(103, [1, 1, 1, 1, 0]), (102, [1, 0, 1, 1, 0]), (4.1, [1, 0, 1, 1, 0])],
)
def test_selection_keeps_as_many_devices_as_the_error_allows(max_error, expected):
    b = np.eye(5, 4) * [1, 0.1, 2, 1]
    kept, beam = select_greedily(b, np.full(5, 0.25), 1.0, max_error)
    assert kept.tolist() == expected
    assert 1 / (gains(b[kept], beam).min() * (kept.sum() / 4) ** 2) <= max_error


def test_selection_returns_its_best_set_when_none_is_good_enough():
    # Errors of 102, 4.5 and 9.
    assert select_greedily(np.diag([1, 0.1, 1j]), np.full(3, 1 / 3), 1.0, 0.0)[0].tolist() == [True, False, True]
    assert not select_greedily(np.zeros((2, 2)), np.full(2, 0.5), 1.0, 1.0)[0].any()


def papers_problem(devices, constraint, theta=0.8, noise=1778):
    return PowerProblem(np.full(devices, theta), noise, np.full(devices, 80), np.full(devices, 44_450), constraint)


def gap(problem, downlink, uplink, transmit, receive):
    with np.errstate(divide="ignore"):
        theta, cost = problem.theta / gains(downlink, transmit), problem.cost / gains(uplink, receive)
    steered = PowerProblem(theta, problem.noise, cost, problem.budget, problem.constraint)
    return steered.objective(solve_closed_form(steered))


@constraints
@pytest.mark.parametrize("noise", [10, 1778, 1e6])
def test_the_gradient_matches_finite_differences(constraint, noise):
    problem, links, beams = papers_problem(8, constraint, noise=noise), rayleigh(0, 2, 8, 3), 2 * rayleigh(1, 6)

    def value(parts):
        return np.log(gap(problem, *links, *(f / np.linalg.norm(f) for f in parts.view(complex).reshape(2, 3))))

    log_value, gradient = log_gap(beams, problem, *links)
    assert log_value == pytest.approx(value(beams.view(float)))
    np.testing.assert_allclose(gradient.view(float), approx_fprime(beams.view(float), value), atol=1e-6)


@constraints
@pytest.mark.parametrize("seed", range(2))
def test_least_gap_beams_match_brute_force_with_two_antennas(constraint, seed):
    problem, (downlink, uplink) = papers_problem(10, constraint), rayleigh(seed, 2, 10, 2)
    value = partial(gap, problem, downlink, uplink)
    transmit, receive = least_gap_beams(problem, downlink, uplink)
    coarse, fine = all_beams(5), all_beams(16)
    brute = min(
        min(value(w, f) for w in coarse[::2] for f in coarse[1::2]),
        min(value(w, receive) for w in fine),
        best_receive := min(value(transmit, f) for f in fine),
    )
    assert 0.98 * brute <= value(transmit, receive) <= brute * (1 + 1e-5)
    after_broadcast = PowerProblem(0.8 / gains(downlink, transmit), 1778, problem.cost, problem.budget, constraint)
    assert value(transmit, least_gap_receive_beam(after_broadcast, uplink)) <= best_receive * (1 + 1e-5)


@constraints
@pytest.mark.parametrize("antennas", [4, 8])
def test_least_gap_beams_are_a_tenth_below_max_min(constraint, antennas):
    problem = papers_problem(20, constraint)
    ratios = [
        gap(problem, *links, *least_gap_beams(problem, *links)) / gap(problem, *links, *map(max_min_beam, links))
        for links in rayleigh(0, 4, 2, 20, antennas)
    ]
    assert np.mean(ratios) < 0.9


@constraints
def test_least_gap_beams_at_the_edges(constraint):
    downlink, uplink = rayleigh(0, 2, 5, 3)
    downlink[0] = uplink[1] = 0
    quiet = papers_problem(5, constraint, noise=0)
    optimum = 0.8 / np.linalg.norm(downlink[2:], 2) ** 2
    assert gap(quiet, downlink, uplink, *least_gap_beams(quiet, downlink, uplink)) == pytest.approx(optimum, rel=1e-4)
    for problem, links in [
        (papers_problem(5, constraint, 0, 0), (downlink, uplink)),
        (papers_problem(5, constraint, 0), (downlink, uplink)),
        (papers_problem(5, constraint), (0 * downlink, 0 * uplink)),
    ]:
        assert np.linalg.norm(least_gap_beams(problem, *links), axis=1) == pytest.approx([1, 1])
    plain, faint = papers_problem(5, constraint), papers_problem(5, constraint, 0.8e-24, 1778e-24)
    beams = least_gap_beams(faint, 1e-12 * downlink, 1e-12 * uplink)
    expected = gap(plain, downlink, uplink, *least_gap_beams(plain, downlink, uplink))
    assert gap(plain, downlink, uplink, *beams) == pytest.approx(expected, rel=1e-4)
