"""Saying what went wrong in a round, and the likely cause."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from wfl_lightning.rounds.record import Round
from wfl_lightning.state.vectors import FlatView, is_finite, squared_norm
from wfl_lightning.support.errors import DivergedError, warn

_HARMFUL_NOISE_RATIO = 0.01


class DivergenceWatch:
    """Remembers the last round's noise, by which it tells a noisy channel from too large a step."""

    def __init__(self, has_server_optimizer: bool) -> None:
        self._rates = "learning rate or the server optimiser's" if has_server_optimizer else "learning rate"
        self._noise, self._model = 0.0, torch.ones(1)  # the variance per parameter, and the model that it met

    def note(self, record: Round) -> None:
        """Take note of a round that has reached the server."""
        if record.metrics["devices/non_finite"]:
            warn("A device's model was not finite, so it stayed silent. The metric devices/non_finite counts these.")
        if record.weights.any():
            self._noise, self._model = record.predicted_noise(), record.global_model

    @staticmethod
    def check_finite(number: int, flat: FlatView) -> None:
        if not is_finite(*(tensor.detach() for tensor in (flat.parameters | flat.statistics).values())):
            raise DivergedError(number, "the global model is not finite")

    @contextmanager
    def explaining(self, number: int) -> Iterator[None]:
        """Add the likely cause to a divergence's symptom."""
        try:
            yield
        except DivergedError as error:
            raise DivergedError(number, self._explain(error.cause)) from None

    def _explain(self, symptom: str) -> str:
        ratio = self._noise * len(self._model) / (squared_norm(self._model) or math.inf)
        if ratio > _HARMFUL_NOISE_RATIO:
            return (
                f"channel noise ({symptom}, after noise with {ratio:.2g} times the model's power). "
                "Lower the noise, raise the power, or send updates."
            )
        return f"too large a step, or data that is not finite ({symptom}). Lower the {self._rates}."
