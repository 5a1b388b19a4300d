"""The power-control problem of one round, and the amplitudes that solve it or a variant of it.

docs/schemes.md derives each rule. The paper's own method, by relaxation, is in semidefinite.py.
"""

import math
from typing import Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from wfl_lightning.support.errors import InputError, check_choice, check_number
from wfl_lightning.wireless.arrays import Floats, Mask, all_of, any_of, divide_or_inf

Constraint = Literal["individual", "sum"]
# With a price and no uplink noise, less power is always better. The search for Σp stops at this share of the most.
_LEAST_SHARE = 1e-9


class PowerProblem:
    """Minimise (Σ θ_k p_k² + n) / (Σ p_k)² over amplitudes p ≥ 0 within the budget.

    Args:
        theta: θ_k, shape (K,). Infinite for a device with no downlink gain.
        noise: n, the numerator of term (d).
        cost: c_k, shape (K,): amplitude p_k spends p_k² c_k. Infinite for a device with no uplink gain.
        budget: P_k (one for all, or K of them) under "individual"; P_tot under "sum", which pools K values.
        constraint: "individual" or "sum".

    Example:
        >>> problem = PowerProblem(theta=[1, 10], noise=1, cost=[1, 1], budget=1)
        >>> problem.objective(np.array([1.0, 1.0]))
        3.0
    """

    def __init__(
        self,
        theta: ArrayLike,
        noise: float,
        cost: ArrayLike,
        budget: ArrayLike,
        constraint: Constraint = "individual",
    ) -> None:
        self.theta: Floats = np.array(theta, dtype=np.float64)
        self.noise = check_number("noise", noise)
        self.cost: Floats = np.array(cost, dtype=np.float64)
        pooled = constraint != "individual" and check_choice("constraint", constraint, ("individual", "sum")) == "sum"
        self.constraint: Constraint = "sum" if pooled else "individual"
        budgets = np.array(budget, dtype=np.float64)
        shape = self.theta.shape
        if len(shape) != 1 or self.cost.shape != shape or budgets.shape not in ((), shape):
            raise InputError(
                "theta and cost need one value per device, and budget one value or one per device; "
                f"their shapes are {shape}, {self.cost.shape} and {budgets.shape}."
            )
        if not all_of(self.theta >= 0):
            raise InputError("theta must not be negative or NaN.")
        if not all_of(self.cost > 0):
            raise InputError("cost must be above 0, and not NaN.")
        if not all_of(np.isfinite(budgets) & (budgets >= 0)):
            raise InputError("budget must be finite and not negative.")
        if not pooled and not budgets.ndim:
            budgets = np.full(shape, budgets)
        self.budget: Floats = np.asarray(budgets.sum()) if pooled else budgets

    @property
    def pooled(self) -> bool:
        return self.constraint == "sum"

    @property
    def max_amplitudes(self) -> Floats:
        """u_k = √(P/c_k), the most that each device could reach if the others were silent."""
        return np.sqrt(self.budget / self.cost)

    @property
    def usable(self) -> Mask:
        return np.isfinite(self.theta) & (self.max_amplitudes > 0)

    def restricted_to(self, kept: Mask) -> "PowerProblem":
        """The problem of some devices alone. It needs no new checks."""
        part = object.__new__(PowerProblem)
        part.theta, part.cost = self.theta[kept], self.cost[kept]
        part.noise, part.constraint = self.noise, self.constraint
        part.budget = self.budget.copy() if self.pooled else self.budget[kept]
        return part

    def objective(self, amplitudes: Floats) -> float:
        """Terms (c) + (d) of G(t); infinite when nobody transmits."""
        on = amplitudes > 0
        if not on.any():
            return np.inf
        return float((self.theta[on] @ amplitudes[on] ** 2 + self.noise) / amplitudes.sum() ** 2)

    def terms(self, weights: Floats, receive_scale: float) -> tuple[float, float]:
        """Terms (c) and (d) apart, for weights ρ = p/ζ."""
        on = weights > 0
        return float(self.theta[on] @ weights[on] ** 2), self.noise / receive_scale**2

    def spent(self, amplitudes: Floats) -> Floats:
        on = amplitudes > 0
        return amplitudes**2 * (self.cost if all_of(on) else np.where(on, self.cost, 0.0))

    @np.errstate(divide="ignore", invalid="ignore")
    def budget_use(self, amplitudes: Floats) -> float:
        """The spent fraction of the tightest budget: above 1 is a violation."""
        spent = self.spent(amplitudes)
        use = (spent.sum() if self.pooled else spent) / self.budget
        return float(np.fmax.reduce(use, axis=None, initial=0.0))  # 0/0 is a device with no budget that spends nothing

    def scale_to_budget(self, weights: ArrayLike) -> Floats:
        """Return the largest amplitudes within the budget that are proportional to `weights`."""
        direction = np.asarray(weights, dtype=np.float64)
        use = self.budget_use(direction)
        return direction / math.sqrt(use) if use > 0 else np.zeros_like(direction)


def solve_closed_form(problem: PowerProblem) -> Floats:
    """Return the optimal amplitudes p, shape (K,), in O(K log K).

    With individual budgets, p_k = min(√(P_k/c_k), λ/θ_k). With a sum budget, p_k ∝ 1/(θ_k + n c_k/P_tot).

    Example:
        >>> problem = PowerProblem(theta=[1, 10], noise=1, cost=[1, 1], budget=1)
        >>> solve_closed_form(problem).tolist()
        [1.0, 0.2]
    """
    solve = _solve_sum if problem.pooled else _solve_individual
    usable = problem.usable
    if len(usable) and all_of(usable):
        return solve(problem)
    amplitudes = np.zeros(len(usable))
    if any_of(usable):
        amplitudes[usable] = solve(problem.restricted_to(usable))
    return amplitudes


def _solve_individual(problem: PowerProblem) -> Floats:
    """p_k = min(u_k, λ/θ_k): devices with small θ_k u_k use full power, the others back off."""
    limits = problem.max_amplitudes
    order = (problem.theta * limits).argsort()
    theta, limit = problem.theta[order], limits[order]
    level = ((problem.noise + np.add.accumulate(theta * limit**2)) / np.add.accumulate(limit)).min()
    return np.minimum(limits, divide_or_inf(level, problem.theta))


def _solve_sum(problem: PowerProblem) -> Floats:
    """p_k ∝ 1/(θ_k + n c_k/P_tot), scaled to spend the budget."""
    penalty = problem.theta + problem.noise * problem.cost / problem.budget
    noiseless = penalty == 0
    return problem.scale_to_budget(noiseless / problem.cost if noiseless.any() else penalty.min() / penalty)


def select_by_mse(
    problem: PowerProblem, shares: Floats, downlink_variance: Floats, uplink_variance: float, max_error: float
) -> Mask:
    """Drop the device whose absence lowers the error most, until the error is at most `max_error`.

    With weights ρ ∝ q at the largest amplitudes within budget, the error per parameter is
    Σ ρ_k² v_k + σ_u²/(Σp)². If no set reaches `max_error`, the best one seen is returned.
    """
    downlink = shares**2 * downlink_variance
    uplink = uplink_variance * shares**2 * problem.cost / problem.budget
    combine = np.add if problem.pooled else np.maximum

    def without_each(values: Floats, operation: np.ufunc) -> Floats:
        # Prefixes and suffixes, since subtracting a deep fade's term from a total would cancel every digit.
        before = operation.accumulate(np.append(0.0, values[:-1]))
        after = operation.accumulate(np.append(0.0, values[:0:-1]))[::-1]
        return np.asarray(operation(before, after))

    kept = best = np.arange(len(shares))
    best_error = (downlink.sum() + combine.reduce(uplink)) / shares.sum() ** 2
    while best_error > max_error and len(kept) > 1:
        errors = without_each(downlink[kept], np.add) + without_each(uplink[kept], combine)
        errors /= without_each(shares[kept], np.add) ** 2
        kept = np.delete(kept, errors.argmin())
        if errors.min() < best_error:
            best, best_error = kept, errors.min()
    return np.isin(np.arange(len(shares)), best)


def minimise_mse(
    problem: PowerProblem, shares: Floats, signal_power: Floats, uplink_variance: float
) -> tuple[Floats, float]:
    """Return the amplitudes p and receive scale ζ that minimise Σ s_k (p_k/ζ − q_k)² + σ_u²/ζ²."""
    if problem.pooled:
        weights = shares * signal_power / (signal_power + uplink_variance * problem.cost / problem.budget)
        scale = problem.budget_use(weights) ** -0.5
        return scale * weights, scale
    limits = problem.max_amplitudes
    order = (limits / shares).argsort()
    limit, power = limits[order], signal_power[order]
    received = uplink_variance + np.add.accumulate(power * limit**2)
    scale = float((received / np.add.accumulate(power * shares[order] * limit)).min())
    return np.minimum(limits, scale * shares), scale


def balanced_problem(
    limits: PowerProblem,
    shares: Floats,
    downlink_variance: Floats,
    uplink_variance: float,
    update_power: float,
    parameters: int,
) -> PowerProblem:
    """Return the problem of the least S Σ(ρ_k − q_k)²/(K q_k) + Σ ρ_k² v_k + σ_u²/(Σp)², where S = s√(d/K).

    Both ρ and q add up to 1, so the first sum is Σ ρ_k²/(K q_k) less a constant, and only adds to θ.

    Args:
        limits: The problem whose costs and budget hold.
        shares: q_k, shape (K,).
        downlink_variance: v_k, shape (K,).
        uplink_variance: σ_u².
        update_power: s, the power per parameter of a typical update.
        parameters: d.
    """
    devices = len(shares)
    # Updates differ in at least K directions and at most all d. The geometric mean is off by the least factor.
    directions = min(math.sqrt(devices * parameters), parameters)
    spread = update_power * parameters / directions
    theta = downlink_variance + spread / (devices * shares)
    return PowerProblem(theta, uplink_variance, limits.cost, limits.budget, limits.constraint)


def solve_priced(problem: PowerProblem, prices: Floats) -> Floats:
    """Minimise (Σ θ_k p_k² + n)/(Σp)² + Σ prices_k c_k p_k² within individual budgets, for usable devices.

    The problem is convex in ρ and 1/(Σp)². So there is one best Σp, and for each Σp the amplitudes fill up to a level.

    Example:
        >>> solve_priced(PowerProblem(theta=[0], noise=16, cost=[1], budget=100), prices=np.ones(1)).round(4).tolist()
        [2.0]
    """
    if not any_of(prices):
        return solve_closed_form(problem)
    limits, per_square = problem.max_amplitudes, prices * problem.cost

    def amplitudes(log_total: float) -> Floats:
        total = math.exp(log_total)
        return _fill(problem.theta / total**2 + per_square, limits, total)

    def objective(log_total: float) -> float:
        chosen = amplitudes(log_total)
        return problem.objective(chosen) + float(per_square @ chosen**2)

    most = float(limits.sum())
    # Below this Σp, term (d) alone is more than all that full power costs.
    least = max(math.sqrt(problem.noise / objective(math.log(most))), _LEAST_SHARE * most)
    bounds = math.log(min(least, most)), math.log(most)
    best = scipy.optimize.minimize_scalar(objective, bounds=bounds, method="bounded", options={"xatol": 1e-7})
    return amplitudes(best.x)


def _fill(penalties: Floats, limits: Floats, total: float) -> Floats:
    """The p ≤ limits with Σp = total and the least Σ penalties_k p_k², which is p_k = min(limit_k, λ/penalty_k)."""
    ease = 1 / np.maximum(penalties / penalties.max(), 1e-12)  # a device with no penalty fills up first
    order = (limits / ease).argsort()
    taken = limits[order].cumsum() - limits[order]
    level = ((total - taken) / ease[order][::-1].cumsum()[::-1]).max()
    return np.minimum(limits, level * ease)
