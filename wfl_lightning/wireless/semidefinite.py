"""Running SCS on a CVXPY program, with care for failures and for Ctrl-C."""

import signal
import warnings
from typing import Any

from wfl_lightning.support.errors import first_line

_SCS_INTERRUPTED = -5  # scs.SIGINT


class SDRError(RuntimeError):
    """SCS gave no usable answer."""


def solve_with_scs(problem: Any, values: dict[Any, Any], tolerance: float, max_iterations: int) -> None:
    """Give the program's parameters these values and solve it, or raise an SDRError."""
    try:
        for parameter, value in values.items():
            parameter.value = value
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the status says the same
            _run(problem, {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": max_iterations})
    except Exception as error:
        raise SDRError(f"SCS failed: {first_line(error)}") from error
    if problem.status != "optimal":
        raise SDRError(f"SCS ended with status '{problem.status}'")


def _run(problem: Any, options: dict[str, float]) -> None:
    """`Problem.solve` in its three steps, since it reports Ctrl-C as a failure of the solver."""
    data, chain, inverse_data = problem.get_problem_data("SCS", solver_opts={})
    while True:
        # A warm start would make a round depend on the one before, and resume inexact.
        result = chain.solve_via_data(problem, data, warm_start=False, solver_opts=dict(options))
        if result["info"]["status_val"] != _SCS_INTERRUPTED:
            break
        signal.raise_signal(signal.SIGINT)  # SCS took it from the process's own handler, which may let us go on
    problem.unpack_results(result, chain, inverse_data)
