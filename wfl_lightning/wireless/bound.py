"""Theorem 1 of Guo et al.: gap(t+1) = A(t) gap(t) + G(t)."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from wfl_lightning.support.errors import check_choice, check_number
from wfl_lightning.wireless.arrays import Floats


@dataclass
class Theory:
    """Holds what the convergence bound assumes. Power control and the gap tracker both use it.

    Args:
        smoothness: L, the assumed Lipschitz constant of the gradient. It sets the default learning rate.
        downlink_term: Term (c) with 2ηE as Theorem 1 prints it, or with the 2ηEL that its proof yields.
        pl_constant: A Polyak–Łojasiewicz constant, to replace the leading L in A(t) − 1.

    Example:
        >>> Bound(learning_rate=0.001, steps=5, parameters=100, theory=Theory(smoothness=10)).x  # ηEL
        0.05
    """

    smoothness: float = 10.0
    downlink_term: Literal["printed", "appendix"] = "printed"
    pl_constant: float | None = None

    def __post_init__(self) -> None:
        check_number("model.theory.smoothness", self.smoothness, above=True)
        term = check_choice("model.theory.downlink_term", self.downlink_term, ("printed", "appendix"))
        self.downlink_term = "printed" if term == "printed" else "appendix"
        if self.pl_constant is not None:
            check_number("model.theory.pl_constant", self.pl_constant, high=self.smoothness, above=True)


@dataclass(frozen=True)
class Bound:
    """The bound's formulas for one round, with η = `learning_rate`, E = `steps` and d = `parameters`.

    Formulas that divide by 1 − 4x² are NaN for x = ηEL ≥ 1/2, where the theorem says nothing.
    """

    learning_rate: float
    steps: int
    parameters: int
    theory: Theory = field(default_factory=Theory)

    @property
    def x(self) -> float:
        return self.learning_rate * self.steps * self.theory.smoothness

    @property
    def defined(self) -> bool:
        return self.x < 0.5

    @property
    def _margin(self) -> float:
        return 1 - 4 * self.x**2 if self.defined else math.nan

    @property
    def contraction(self) -> float:
        """A(t)."""
        curvature = self.theory.pl_constant or self.theory.smoothness
        x = min(self.x, 0.5)  # an absurd rate must give NaN, not an overflow
        return 1 + self.learning_rate * self.steps * curvature * (20 * x**2 + 16 * x - 1) / self._margin

    def gradient_variance_term(self, variance: float, divergence: float) -> float:
        """Term (a), with μ² = `variance` and δ = `divergence`."""
        return 2 * self.learning_rate * self.steps * self.x * (1 + self.x) * (variance + 4 * divergence) / self._margin

    def heterogeneity_term(self, divergence: float, shares: Floats) -> float:
        """Term (b)."""
        return self.learning_rate * divergence * self.steps * float(np.sum(1 / shares) + 1)

    def tight_heterogeneity_term(self, divergence: float, shares: Floats, weights: Floats) -> float:
        """Term (b) one line earlier in the proof, where it still depends on the weights ρ."""
        return self.learning_rate * divergence * self.steps * float(np.sum((weights - shares) ** 2 / shares))

    def theta(self, downlink_variance: Floats) -> Floats:
        """θ_k, from each device's σ_d²/(p_s² g_k). Where the bound is undefined, its limit for small η."""
        growth, x = 1.0, self.x
        if x < 0.5:
            drift = x if self.theory.downlink_term == "appendix" else self.learning_rate * self.steps
            growth = (1 + 2 * drift + 4 * x**2) / (1 - 4 * x**2)
        return self.parameters * self.theory.smoothness * growth * downlink_variance

    def uplink_noise(self, uplink_variance: float) -> float:
        """n = 2 d σ_u² L."""
        return 2 * self.parameters * uplink_variance * self.theory.smoothness
