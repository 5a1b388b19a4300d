import os
import signal
import threading
from functools import partial

import numpy as np
import pytest
import scs
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from wfl_lightning import InputError
from wfl_lightning.wireless import PowerProblem, solve_closed_form, solve_sdr
from wfl_lightning.wireless.semidefinite import _power_program, relax_and_recover, sdr_beam

SOLVERS = pytest.mark.parametrize("solve", [solve_sdr, solve_closed_form])
CONSTRAINTS = pytest.mark.parametrize("constraint", ["individual", "sum"])


def random_problem(seed, devices, constraint, spread_db):
    rng = np.random.default_rng(seed)
    downlink, uplink = 10 ** (-rng.uniform(0, spread_db, devices) / 10) * rng.exponential(size=(2, devices))
    budgets = 44_450 * 10 ** rng.uniform(-1, 1, devices)
    return PowerProblem(
        0.8 / downlink, 1778, 80 / uplink, budgets if constraint == "individual" else budgets.sum(), constraint
    )


def objective(problem, p):
    return (np.sum(problem.theta * p**2) + problem.noise) / p.sum() ** 2


def assert_within_budget(problem, p):
    spent = p**2 * problem.cost
    assert p.dtype == np.float64
    assert (p >= 0).all()
    assert np.all((spent.sum() if problem.constraint == "sum" else spent) <= problem.budget * (1 + 1e-9))


def general_purpose_optimum(problem):
    """SLSQP on p = u·x, which knows nothing of either solver's structure."""
    limits = np.sqrt(problem.budget / problem.cost)
    pooled = [{"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x}] * (problem.constraint == "sum")

    def log_objective(x):
        p = limits * x
        numerator = problem.theta @ p**2 + problem.noise
        return np.log(numerator / p.sum() ** 2), limits * (2 * problem.theta * p / numerator - 2 / p.sum())

    start = np.full(len(limits), 0.5 / np.sqrt(len(limits)))
    options = {"ftol": 1e-15, "maxiter": 2000}
    bounds = [(1e-12, 1)] * len(limits)
    return np.exp(
        minimize(log_objective, start, jac=True, method="SLSQP", bounds=bounds, constraints=pooled, options=options).fun
    )


@CONSTRAINTS
@pytest.mark.parametrize("spread_db", [0, 60])
@pytest.mark.parametrize("devices", [1, 2, 7, 20, 50])
def test_sdr_closed_form_and_slsqp_agree(constraint, spread_db, devices):
    problem = random_problem(devices, devices, constraint, spread_db)
    reference = general_purpose_optimum(problem)
    relaxed, residual = relax_and_recover(problem)
    exact = solve_closed_form(problem)
    assert residual < 1e-4
    assert objective(problem, relaxed) == pytest.approx(objective(problem, exact), rel=1e-6)
    for p in (relaxed, exact):
        assert_within_budget(problem, p)
        assert objective(problem, p) == pytest.approx(reference, rel=1e-6)


@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from(["individual", "sum"]), st.floats(0, 60))
def test_no_feasible_point_beats_the_solvers(seed, devices, constraint, spread_db):
    problem = random_problem(seed, devices, constraint, spread_db)
    best, relaxed = solve_closed_form(problem), solve_sdr(problem)
    assert_within_budget(problem, best)
    assert_within_budget(problem, relaxed)
    assert objective(problem, relaxed) == pytest.approx(objective(problem, best), rel=1e-6)
    for factors in np.random.default_rng(seed).uniform(0.8, 1.25, (20, devices)):
        assert objective(problem, problem.scale_to_budget(best * factors)) >= objective(problem, best) * (1 - 1e-12)


@SOLVERS
def test_by_hand(solve):
    # u = (1, 1). λ = min(2/1, 12/2) = 2, so the second device backs off to 2/10.
    assert solve(PowerProblem([1, 10], 1, [1, 1], 1)) == pytest.approx([1, 0.2], rel=1e-4)
    # p ∝ 1/(θ + n c/P) = (1/3, 1/4), and 4² + 3² = 25.
    assert solve(PowerProblem([2, 3], 25, [1, 1], 25, "sum")) == pytest.approx([4, 3], rel=1e-4)


@SOLVERS
@CONSTRAINTS
def test_a_noiseless_uplink_weighs_by_the_downlink(solve, constraint):
    p = solve(PowerProblem([1, 3], 0, [5, 2], 4, constraint))
    assert p / p.sum() == pytest.approx([0.75, 0.25], abs=1e-5)


@SOLVERS
def test_a_noiseless_downlink_maximises_the_received_amplitude(solve):
    assert solve(PowerProblem([0, 0], 1, [1, 4], 4)) == pytest.approx([2, 1], rel=1e-5)
    assert solve(PowerProblem([0, 0], 1, [1, 4], 20, "sum")) == pytest.approx([4, 1], rel=1e-5)


@SOLVERS
@CONSTRAINTS
def test_no_noise_at_all_uses_the_noiseless_devices(solve, constraint):
    assert solve(PowerProblem([0, 1], 0, [1, 1], 4, constraint)) == pytest.approx([2, 0])


@SOLVERS
@CONSTRAINTS
def test_a_zero_gain_on_either_link_silences_the_device(solve, constraint):
    assert solve(PowerProblem([np.inf, 1, 1], 1, [1, np.inf, 1], 4, constraint)) == pytest.approx([0, 0, 2])
    assert solve(PowerProblem([np.inf], 1, [1], 4, constraint)).tolist() == [0]


def test_the_program_is_compiled_once():
    solve_sdr(random_problem(0, 4, "individual", 0))
    compiled = _power_program.cache_info().misses
    solve_sdr(random_problem(1, 4, "individual", 0))
    assert _power_program.cache_info().misses == compiled
    assert _power_program(4, False).is_dpp()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([np.nan], 1, [1], 1), "theta"),
        (([1], -1, [1], 1), "noise"),
        (([1], 1, [0], 1), "cost"),
        (([1], 1, [1], -1), "budget"),
        (([1, 2], 1, [1], 1), "shapes"),
        (([1], 1, [1], 1, "summ"), "Did you mean 'sum'"),
    ],
)
def test_a_wrong_problem_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        PowerProblem(*arguments)


def through_sigint(solve, handler):
    """A tolerance that it cannot meet keeps the real SCS busy until the signal comes."""
    patch, real = pytest.MonkeyPatch(), scs.solve

    def interrupt():
        patch.undo()
        os.kill(os.getpid(), signal.SIGINT)

    def endless(*data, **options):
        timer.start()
        return real(*data, **options | {"eps_abs": 1e-300, "eps_rel": 1e-300, "max_iters": 10**6})

    timer, previous = threading.Timer(0.2, interrupt), signal.signal(signal.SIGINT, handler)
    patch.setattr(scs, "solve", endless)
    try:
        return solve()
    finally:
        timer.cancel()
        patch.undo()
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(
    "solve",
    [
        partial(solve_sdr, random_problem(0, 20, "individual", 20)),
        partial(sdr_beam, np.random.default_rng(0).standard_normal((20, 4, 2)) @ [1, 1j]),
    ],
    ids=["power", "beam"],
)
def test_ctrl_c_inside_scs_is_an_interrupt_and_no_failure(solve):
    with pytest.raises(KeyboardInterrupt):
        through_sigint(solve, signal.default_int_handler)
    assert np.array_equal(through_sigint(solve, signal.SIG_IGN), solve())
