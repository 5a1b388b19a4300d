"""The power-control problem of one round."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from wfl_lightning.support.errors import InputError, check_choice, check_number
from wfl_lightning.wireless.arrays import Floats, Mask, all_of

Constraint = Literal["individual", "sum"]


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
        part.theta, part.noise, part.cost, part.constraint = (
            self.theta[kept],
            self.noise,
            self.cost[kept],
            self.constraint,
        )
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
