"""Logging every term of the paper's bound."""

import logging
import math
from typing import Any

from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.record import GradientMoments, Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.support.errors import InputError, check_number, warn
from wfl_lightning.wireless.arrays import any_of
from wfl_lightning.wireless.bound import Bound

logger = logging.getLogger(__name__)

_ESTIMATE_EVERY = 50


class GapTracker(RoundCallback):
    """Logs the terms of G(t), A(t) and the running bound, for uplinks that they describe.

    Theorem 1 of Guo et al. is gap(t+1) = A(t) gap(t) + G(t).

    Args:
        estimate_every: The rounds between two estimates of μ² and δ, each a pass over the devices' data.
        gradient_variance: μ², if it is to be given rather than estimated.
        gradient_divergence: δ, if it is to be given rather than estimated.
        initial_loss: F(w(1)), if it is to be given rather than measured.
        optimal_loss: F*.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(4), sizes=[10, 10], learning_rate=0.001, local_steps=5)
        >>> stages = [GapTracker(gradient_variance=0, gradient_divergence=1, initial_loss=2)]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> cb.finish_round(record, stages)
        >>> round(record.metrics["G/b_heterogeneity"], 3)  # ηδE(Σ 1/q_k + 1)
        0.025
    """

    stage = "gap"

    estimate_every = Setting[int]("gap.estimate_every")
    gradient_variance = Setting[float | None]("gap.gradient_variance")
    gradient_divergence = Setting[float | None]("gap.gradient_divergence")
    initial_loss = Setting[float | None]("gap.initial_loss")
    optimal_loss = Setting[float]("gap.optimal_loss")

    def __init__(
        self,
        estimate_every: int = _ESTIMATE_EVERY,
        gradient_variance: float | None = None,
        gradient_divergence: float | None = None,
        initial_loss: float | None = None,
        optimal_loss: float = 0.0,
    ) -> None:
        self._moments: GradientMoments | None = None
        self._gap = math.nan
        self.estimate_every = estimate_every
        self.gradient_variance, self.gradient_divergence = gradient_variance, gradient_divergence
        self.initial_loss, self.optimal_loss = initial_loss, optimal_loss

    def _settle(self) -> None:
        if self.initial_loss is not None:
            check_number("gap.initial_loss", self.initial_loss, low=self.optimal_loss)
        if not self._estimates_again and self.estimate_every != _ESTIMATE_EVERY:
            warn("gap.gradient_variance and gap.gradient_divergence are given, so gap.estimate_every changes nothing.")

    @property
    def _given(self) -> dict[str, float]:
        """The fields of GradientMoments that need no measuring."""
        moments = {
            "variance": self.gradient_variance,
            "divergence": self.gradient_divergence,
            "loss": self.initial_loss,
        }
        return {name: value for name, value in moments.items() if value is not None}

    @property
    def _estimates_again(self) -> bool:
        return self.gradient_variance is None or self.gradient_divergence is None

    def on_round_end(self, record: Round) -> None:
        if (cause := _beyond_the_bound(record)) is not None:
            self._explain_absence(record, cause)
            return
        bound, moments = record.bound, self._update_moments(record)
        downlink, uplink = _noise_terms(record, bound)
        stepped = any_of(record.weights)
        terms = {
            "G/a_gradient_variance": bound.gradient_variance_term(moments.variance, moments.divergence),
            "G/b_heterogeneity": bound.heterogeneity_term(moments.divergence, record.shares),
            "G/c_downlink": downlink if stepped else math.nan,
            "G/d_uplink": uplink if stepped else math.nan,
        }
        total = sum(terms.values())
        if stepped:
            self._gap = bound.contraction * self._gap + total
        record.metrics |= terms | {
            "G/total": total,
            "G/b_tight": bound.tight_heterogeneity_term(moments.divergence, record.shares, record.weights),
            "bound/A": bound.contraction,
            "bound/gap": self._gap,
            "bound/mu_squared": moments.variance,
            "bound/delta": moments.divergence,
        }

    def _explain_absence(self, record: Round, cause: str) -> None:
        if record.reception.follows_bound is None:
            uplink = type(record.owner("aggregation")).__name__ if record.stages else "The uplink"
            warn(
                f"{uplink} does not say that the paper's bound describes it, so G(t), μ² and δ are not logged. Give "
                "its class `follows_bound = True` if its aggregate is Σ ρ_k v_k plus noise, and False otherwise."
            )
        elif self._given or self.optimal_loss:
            raise InputError(
                f"GapTracker was given values for the bound, which does not describe {cause}. Leave them out."
            )
        elif record.number == 1 and record.ranks.rank == 0:
            logger.warning(
                "The paper's bound does not describe %s, so G(t), μ² and δ are not logged, and "
                "gap.estimate_every and model.theory.pl_constant have no effect.",
                cause,
            )

    def _update_moments(self, record: Round) -> GradientMoments:
        if record.number == 1 or self._moments is None:
            self._moments = self._measure(record) if len(self._given) < 3 else GradientMoments(**self._given)
            self._gap = self._moments.loss - self.optimal_loss
            if record.ranks.rank == 0:
                _explain_large_rate(record.bound)
        elif self._estimates_again and (record.number - 1) % self.estimate_every == 0:
            self._moments = self._measure(record)
        return self._moments

    def _measure(self, record: Round) -> GradientMoments:
        if record.probe is None:
            raise InputError(
                "With no FederatedModule, GapTracker needs gradient_variance, gradient_divergence and initial_loss."
            )
        return record.probe()._replace(**self._given)

    def state_dict(self) -> dict[str, Any]:
        return {"gap": float(self._gap), "moments": [float(value) for value in self._moments or ()]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._gap = state_dict["gap"]
        self._moments = GradientMoments(*state_dict["moments"]) if state_dict["moments"] else None


def _beyond_the_bound(record: Round) -> str | None:
    """What keeps G(t) from describing the round, if anything does."""
    if record.reception.is_pooled:
        return "cells or a graph"
    if not record.reception.follows_bound:
        return "this uplink"
    if record.asks_for(Need.STALE_UPDATES):
        return "asynchronous rounds"
    return None if record.step is None else "weights that do not add up to 1"


def _noise_terms(record: Round, bound: Bound) -> tuple[float, float]:
    """Terms (c) and (d), from the links and the weights. A user's power stage may have solved any problem, or none."""
    heard = record.weights > 0
    downlink = float(bound.theta(record.downlink_variance[heard]) @ record.weights[heard] ** 2)
    if record.reception.noise is not None:
        return downlink, bound.uplink_noise(record.reception.noise)
    return downlink, bound.uplink_noise(record.uplink.noise_variance) / record.receive_scale**2


def _explain_large_rate(bound: Bound) -> None:
    if not bound.defined:
        logger.warning(
            "ηEL = %.3g, but the paper's bound needs less than 0.5. Training goes on. Until the rate decays that far, "
            "θ takes its limit for small η, and A(t), term (a) and G/total are logged as NaN; bound/gap stays NaN.",
            bound.x,
        )
    elif bound.contraction > 1:
        decimals = max(2, 1 - math.floor(math.log10(bound.contraction - 1)))  # two digits of what exceeds 1
        logger.warning(
            "ηEL = %.3g is above about 0.058, so A(t) = %.*f and the logged bound grows without limit. "
            "Training goes on, and θ follows the paper's formula.",
            bound.x,
            decimals,
            bound.contraction,
        )
