"""Checking the native engine against PyTorch: by a trial before the fit, and by replaying real steps during it."""

import math
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.base import Engine
from wfl_lightning.engines.hybrid import HybridEngine, needs_the_network
from wfl_lightning.engines.native.at_once import AtOnce
from wfl_lightning.engines.native.build import Build, sample_batch
from wfl_lightning.engines.native.engine import NativeEngine
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.task import JointJob, Task, Trained, TrainingJob
from wfl_lightning.state.trees import copied
from wfl_lightning.state.vectors import FlatView, ModelState, flatten, is_finite, views_like
from wfl_lightning.support.streams import gaussian_like, stream

# Of a value's own size. Gradients get more: at a near tie, rounding decides what a pooling or a ReLU passes.
_VALUE_TOLERANCE, _GRADIENT_TOLERANCE, _UPDATE_TOLERANCE = 1e-3, 1e-2, 3e-2
_NEGLIGIBLE_VALUE = 1e-5
_ROUNDING = 2 * torch.finfo(torch.float32).eps
_NUDGE = 1e-5  # of each weight: somewhat more than the rounding that a pass gathers
_ATTEMPTS = 4  # a near tie spoils one attempt of the trial, and a fault all
# The trial's batch. The kernel works on groups of samples, and 19 samples leave some groups full and one partly filled.
# The trial takes fewer if the fit's batches are smaller, since no more may fit into memory.
_FEWEST_SAMPLES, _MOST_SAMPLES = 5, 19


def native_agrees(task: Task, build: Build) -> bool:
    """Try the compiled network on fixed random weights and inputs, so that a resumed run gets the same answer."""
    model = BorrowedModel(task)
    native, plain = NativeEngine(model, build), Engine(model)
    with model.borrowed():
        state = model.flat.read()
        like, targets = sample_batch(model, min(max(task.largest_batch(), _FEWEST_SAMPLES), _MOST_SAMPLES))
        if not all(native.retracer.variant(state, (like, targets), training) for training in (True, False)):
            like, targets = sample_batch(model, task.largest_batch())
        for attempt in range(_ATTEMPTS):
            rng = stream(attempt, "native trial")
            inputs = torch.empty_like(like).copy_(torch.from_numpy(rng.standard_normal(like.shape, np.float32)))
            with suppress(Exception):  # such as a loss that refuses these outputs
                if _steps_agree(native, plain, random_state(model.flat, rng), (inputs, targets)):
                    return True
    return False


def random_state(flat: FlatView, rng: np.random.Generator) -> ModelState:
    """Weights that keep the activations near 1, with scales of both signs."""

    def draw(like: Tensor) -> Tensor:
        if like.ndim <= 1:
            return torch.from_numpy(rng.uniform(0.2, 1, like.numel()) * rng.choice([-1, 1, 1], like.numel())).float()
        return torch.from_numpy(rng.standard_normal(like.shape, np.float32)) / math.sqrt(like[0].numel())

    statistics = rng.uniform(0.5, 1.5, sum(value.numel() for value in flat.statistics.values()))
    return ModelState(flatten(map(draw, flat.parameters.values())), torch.from_numpy(statistics).float())


def _steps_agree(native: NativeEngine, plain: Engine, state: ModelState, batch: Batch) -> bool:
    flat = plain.model.flat

    def attempt(engine: Engine, step: Callable[[Batch], Any], training: bool) -> Any:
        engine.load(state, training)
        with engine.model.seeded(stream(0, "native trial")):  # both meet the same dropout
            return step((batch[0].clone(), batch[1]))  # a copy, since a first layer may work in place

    evaluated = attempt(native, native.native_outputs, training=False)
    trained = attempt(native, native.native_gradient, training=True)
    if evaluated is None or trained is None:
        return False
    outputs = attempt(plain, plain.predict, training=False)
    loss, gradient = attempt(plain, plain.gradient, training=True)
    values = [(evaluated, outputs), (trained[0], loss), (native.statistics, flat.read().statistics)]
    # Some gradients are zero but for rounding, such as that of a bias before BatchNorm.
    floor = 1e-2 * float(gradient.norm())
    parts = zip(*(views_like(flat.parameters.values(), whole) for whole in (trained[1], gradient)), strict=True)
    gradients_agree = all(_near(ours, theirs, _GRADIENT_TOLERANCE, floor) for ours, theirs in parts)
    return gradients_agree and all(_near(*pair, _VALUE_TOLERANCE) for pair in values)


def _near(ours: Tensor | float, theirs: Tensor | float, tolerance: float, floor: float = 0.0) -> bool:
    ours, theirs = torch.as_tensor(ours), torch.as_tensor(theirs)
    return ours.shape == theirs.shape and bool((ours - theirs).norm() <= tolerance * (theirs.norm() + floor))


class Disagreement(Exception):
    """The native engine's step is not PyTorch's."""

    def __init__(self, difference: str) -> None:
        super().__init__(difference)
        self.difference = difference


class ReplayCalendar:
    """Says when a replay is due: in rounds 1, 2, 4, 8 and so on, and first thing after a resume or a restart."""

    def __init__(self) -> None:
        self._is_owed = True
        self._last_agreed = 0  # also after a resume, since a checkpoint does not say what was checked

    def is_due(self, number: int) -> bool:
        """A replay stays due until there has been one, which takes a round in which a device trains."""
        self._is_owed |= number.bit_count() == 1
        return self._is_owed

    def note_restart(self) -> None:
        self._is_owed = True

    def note_agreement(self, number: int) -> None:
        self._is_owed, self._last_agreed = False, number

    def rounds_in_doubt(self, number: int) -> tuple[int, int] | None:
        """The first and the last round that were played since the last agreement, if any were."""
        first = self._last_agreed + 1
        return (first, number - 1) if first < number else None


class _Step(NamedTuple):
    loss: float
    update: Tensor
    statistics: Tensor


def replay(native: NativeEngine, job: TrainingJob, at_once: bool) -> Trained | None:
    """Raise a `Disagreement` unless both engines take the job's first step alike. The model must not be borrowed.

    A hook, an optimiser or a data set may count its calls, so none of them is ever run twice. A job that has one is
    trained here for good, with its first pass made on both engines, and its result is returned. All else in such a
    step is PyTorch's own work on the network itself.

    Args:
        native: The engine of this process, which works on the user's live objects.
        job: As the round would run it.
        at_once: Whether the round offers the job to the one call for all devices.
    """
    first_step = job._replace(steps=1)
    ours = _step_at_once(native.at_once, first_step) if at_once and native.at_once else None
    with native.model.borrowed():
        if ours is None and needs_the_network(native, job):
            return _ReplayingEngine(native, job).train([job])[0]

        def step_on(engine: Engine, start: ModelState) -> _Step:
            [trained] = engine.train([first_step._replace(start=start)])
            return _Step(float(trained.loss), trained.state.weights - start.weights, trained.state.statistics)

        plain = Engine(native.model)
        _compare(native.model.flat, job.start, ours or step_on(native, job.start), lambda start: step_on(plain, start))
    return None


def _step_at_once(at_once: AtOnce, job: TrainingJob) -> _Step | None:
    received = job.start.weights[None]
    models, statistics = torch.empty_like(received), job.start.statistics.repeat(1, 1)
    devices, steps = np.array([job.device]), np.array([job.steps])
    joint = JointJob(job.round_number, devices, steps, job.learning_rate, job.options, received, models, statistics)
    [loss] = at_once.train(joint, threads=1)
    return None if np.isnan(loss) else _Step(float(loss), models[0] - received[0], statistics[0])


class _ReplayingEngine(HybridEngine):
    """Trains as the hybrid engine does. Before its first native pass, it tries that very batch on both engines."""

    def __init__(self, native: NativeEngine, job: TrainingJob) -> None:
        super().__init__(native)
        self._job, self._has_replayed = job, False

    def _native_gradient(self, batch: Batch) -> tuple[float, Tensor]:
        if not self._has_replayed:
            self._has_replayed = True
            self._replay(batch)
        return super()._native_gradient(batch)

    def _replay(self, batch: Batch) -> None:
        flat, job = self.model.flat, self._job

        def pass_by(gradient_of: Callable[[Batch], tuple[float, Tensor]], start: ModelState) -> _Step:
            flat.write(start)
            with self.model.seeded(stream(self.task.seed, "replay", job.round_number)):  # both meet the same dropout
                loss, gradient = gradient_of(copied(batch))  # a copy, since a first layer may work in place
            return _Step(loss, -job.learning_rate * gradient, flat.read().statistics)

        start = flat.read()
        ours = pass_by(super()._native_gradient, start)
        _compare(flat, start, ours, lambda state: pass_by(self.gradient, state))
        flat.write(start)


def _compare(flat: FlatView, start: ModelState, ours: _Step, on_torch: Callable[[ModelState], _Step]) -> None:
    """Raise a `Disagreement` if the native step differs from PyTorch's by more than rounding explains."""
    theirs = on_torch(start)

    def gaps_to(step: _Step) -> NDArray[np.float64]:
        return _norms(flat, _Step(*map(operator.sub, step, theirs)))

    is_finite_on = [math.isfinite(step.loss) and is_finite(step.update, step.statistics) for step in (ours, theirs)]
    if not any(is_finite_on):  # the device diverges, or the batch has no targets
        return
    if not all(is_finite_on):
        raise Disagreement("only one of them stays finite")
    gaps, sizes, updates = gaps_to(ours), _norms(flat, theirs), slice(1, 1 + len(flat.parameters))
    allowed = _VALUE_TOLERANCE * sizes + _NEGLIGIBLE_VALUE
    # Some updates are zero but for rounding, such as that of a bias before BatchNorm.
    negligible_update = _VALUE_TOLERANCE * np.linalg.norm(sizes[updates]) + _ROUNDING * _norm(start.weights)
    allowed[updates] = _UPDATE_TOLERANCE * sizes[updates] + negligible_update
    if (gaps <= allowed).all():
        return
    # At a near tie, or near the optimum, PyTorch's own step changes as much when the weights barely do.
    nudge = _NUDGE * start.weights * gaussian_like(start.weights, stream(0, "replay"))
    allowed += sum(gaps_to(on_torch(start._replace(weights=start.weights + sign * nudge))) for sign in (1, -1))
    names = ["the loss", *(f"the update of '{name}'" for name in flat.parameters), *map(repr, flat.statistics)]
    for name, gap, most in zip(names, gaps, allowed, strict=True):
        if gap > most:
            raise Disagreement(f"they differ in {name}")


def _norms(flat: FlatView, step: _Step) -> NDArray[np.float64]:
    """Those of the loss, of each parameter's update, and of each statistic."""
    parts = views_like(flat.parameters.values(), step.update) + views_like(flat.statistics.values(), step.statistics)
    return np.array([abs(step.loss), *map(_norm, parts)])


def _norm(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values, dtype=torch.float64))
