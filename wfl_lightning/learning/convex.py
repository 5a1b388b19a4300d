"""Ridge and logistic regression, whose least loss, smoothness and curvature can be computed."""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

Array = NDArray[np.float64]


class ConvexProblem:
    """F(w) = Σ q_k F_k(w), where F_k(w) is the mean of ℓ(xᵀw, y) over device k's samples, plus λ‖w‖²/2.

    Args:
        inputs: Each device's, of shape (D_k, d).
        targets: Each device's, of shape (D_k,).
        penalty: λ.

    Example:
        >>> problem = Ridge([np.array([[1.0], [1.0]])], [np.array([1.0, 3.0])], penalty=2.0)
        >>> round(problem.least_loss, 6), problem.smoothness  # F(w) = (w − 2)² + 1 + w²
        (3.0, 4.0)
    """

    curvatures: ClassVar[tuple[float, float]]
    """The least and the greatest second derivative of ℓ."""

    def __init__(self, inputs: Sequence[Array], targets: Sequence[Array], penalty: float) -> None:
        self.penalty, self.sizes = penalty, np.array([len(own) for own in inputs])
        self._inputs, self._targets = np.concatenate(inputs), np.concatenate(targets)
        self._starts = np.cumsum(self.sizes) - self.sizes
        self._squared_lengths = np.square(self._inputs).sum(1)

    def _losses(self, scores: Array) -> Array:
        """ℓ for each sample."""
        raise NotImplementedError

    def _derivatives(self, scores: Array) -> tuple[Array, Array]:
        """ℓ's first and second derivative by the score, for each sample."""
        raise NotImplementedError

    def loss(self, weights: Array) -> float:
        return float(self._losses(self._inputs @ weights).mean() + self.penalty * (weights @ weights) / 2)

    def _gradient(self, weights: Array) -> Array:
        slopes, _ = self._derivatives(self._inputs @ weights)
        return slopes @ self._inputs / len(slopes) + self.penalty * weights

    def _hessian(self, weights: Array) -> Array:
        _, bends = self._derivatives(self._inputs @ weights)
        return (self._inputs.T * bends) @ self._inputs / len(bends) + self.penalty * np.eye(len(weights))

    @cached_property
    def least_loss(self) -> float:
        """F*, by Newton's method. It needs a `strong_convexity` above 0."""
        start = np.zeros(self._inputs.shape[1])
        method = {"method": "trust-exact", "options": {"gtol": 1e-12, "max_trust_radius": np.inf}}
        return float(optimize.minimize(self.loss, start, jac=self._gradient, hess=self._hessian, **method).fun)

    @cached_property
    def smoothness(self) -> float:
        """L: the least Lipschitz constant that holds for the gradient of every F_k."""
        spreads = [np.linalg.norm(own, 2) ** 2 / len(own) for own in np.split(self._inputs, self._starts[1:])]
        return float(self.curvatures[1] * max(spreads) + self.penalty)

    @cached_property
    def strong_convexity(self) -> float:
        """μ, of F. It is also a Polyak–Łojasiewicz constant."""
        least_spread = np.linalg.eigvalsh(self._inputs.T @ self._inputs / len(self._inputs))[0]
        return float(self.curvatures[0] * max(least_spread, 0) + self.penalty)

    def gradient_spreads(self, weights: Array) -> tuple[Array, Array]:
        """For each device, the variance of one sample's gradient, and ‖∇F_k − ∇F‖². The penalty is in neither."""
        slopes, _ = self._derivatives(self._inputs @ weights)
        gradients = np.add.reduceat(self._inputs * slopes[:, None], self._starts) / self.sizes[:, None]
        mean_squares = np.add.reduceat(slopes**2 * self._squared_lengths, self._starts) / self.sizes
        variances = (mean_squares - np.square(gradients).sum(1)).clip(min=0)
        return variances, np.square(gradients - self.sizes @ gradients / self.sizes.sum()).sum(1)


class Ridge(ConvexProblem):
    """ℓ = (xᵀw − y)², as in `nn.MSELoss`."""

    curvatures = (2.0, 2.0)

    def _losses(self, scores: Array) -> Array:
        return np.square(scores - self._targets)

    def _derivatives(self, scores: Array) -> tuple[Array, Array]:
        return 2 * (scores - self._targets), np.full_like(scores, 2.0)


class Logistic(ConvexProblem):
    """ℓ = ln(1 + exp(xᵀw)) − y xᵀw, as in `nn.BCEWithLogitsLoss`."""

    curvatures = (0.0, 0.25)

    def _losses(self, scores: Array) -> Array:
        return np.logaddexp(0, scores) - self._targets * scores

    def _derivatives(self, scores: Array) -> tuple[Array, Array]:
        chances = special.expit(scores)
        return chances - self._targets, chances * (1 - chances)
