"""The native engine: compiled C++ on the flat vectors."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.data.batches import Indices, Shard
from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.base import Engine
from wfl_lightning.engines.native.at_once import AtOnce, can_train_at_once
from wfl_lightning.engines.native.build import Build, Retracer, Variant
from wfl_lightning.engines.native.runtime import Compiled
from wfl_lightning.engines.optimizer import Loss
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.losses import gradient_leaves, scalar_loss
from wfl_lightning.learning.task import Trained, TrainingJob
from wfl_lightning.state.extras import Extras
from wfl_lightning.state.vectors import CACHED_VALUES, ModelState, empty_like
from wfl_lightning.support.compiler import say_once

_STEPS_WORTH_A_REMARK = 20


class NativeEngine(Engine):
    """PyTorch takes the steps that the C++ declines: those that are not finite, or whose graph is another.

    Its own `train` steps a flat vector, and so suits only jobs that run no user's code. `hybrid.py` takes the others.
    """

    layout = "flat"

    def __init__(self, model: BorrowedModel, build: Build) -> None:
        super().__init__(model)
        self._build, self.retracer = build, Retracer(model, build)
        weights, statistics = model.flat.read()
        sizes = len(weights), len(statistics)
        self._compiled = {
            True: Compiled(build.libraries, build.training, sizes),
            False: Compiled(build.libraries, build.evaluation, sizes),
        }
        self.trains_at_once = can_train_at_once(model.task, build)
        self.at_once = AtOnce(model, build, self.retracer, sizes) if self.trains_at_once else None
        self._parameter_ids = set(map(id, model.flat.parameters.values()))
        self._sample_size = build.training.graph.nodes[0].shape.size
        self._may_draw = bool(self._compiled[True].masks) or build.loss is None
        self._native_steps = self._torch_steps = 0
        self._last_round: int | None = None
        self.rooms = empty_like(weights), empty_like(weights)
        """For the hybrid engine's weights and for a gradient, so that every step finds them in the same pages."""
        self._unseeded: tuple[ExitStack, TrainingJob] | None = None

    @property
    def statistics(self) -> Tensor:
        """Those that were loaded, as the training steps since then have left them."""
        return self._state.statistics

    def load(self, state: ModelState, training: bool, extras: Extras | None = None) -> None:
        self.retracer.notice_changes()
        self.hold(state, extras)
        if self._build.loss is None:  # the user's loss may look at the network
            self.model.set_mode(training)
            if training and not extras:
                self.model.flat.write(state)

    def hold(self, state: ModelState, extras: Extras | None = None) -> None:
        """Work on these very weights, and on a copy of the statistics. Unlike `load`, it leaves the network alone."""
        self._state, self._extras = ModelState(state.weights, state.statistics.clone()), extras
        self._state_fits = self._compiled[True].takes_state(self._state)

    def gradient(self, batch: Batch, room: Tensor | None = None) -> tuple[float, Tensor]:
        generator = torch.get_rng_state() if self._may_draw else None
        if (result := self.native_gradient(batch, room)) is not None:
            self._native_steps += 1
            return result
        self._seed_now()
        self._hand_over_to_torch(generator, training=True)
        loss, gradient = super().gradient(self.model.laid_out(batch))
        if not self._extras:
            self._state.statistics.copy_(self.model.flat.read().statistics)
            self._count_step_on_torch(loss)
        return loss, gradient

    def predict(self, batch: Batch) -> Any:
        generator = torch.get_rng_state() if self._compiled[False].masks else None
        if (outputs := self.native_outputs(batch)) is not None:
            return outputs
        self._hand_over_to_torch(generator, training=False)
        return super().predict(self.model.laid_out(batch))

    def _hand_over_to_torch(self, generator: Tensor | None, training: bool) -> None:
        """Undo the draws of a pass that the C++ declined, and put the model into the network."""
        if generator is not None:
            torch.set_rng_state(generator)
        self.model.load(self._state, training, self._extras)

    def native_outputs(self, batch: Batch) -> Tensor | None:
        """As `predict`, or None if the C++ declines."""
        if (variant := self._variant_for(batch, training=False)) is None:
            return None
        return self._compiled[False].forward(self._state, variant.constants, batch[0], None)

    def native_gradient(self, batch: Batch, room: Tensor | None = None) -> tuple[float, Tensor] | None:
        """As `gradient`, or None if the C++ declines, with the statistics unchanged. It may write into `room`."""
        if (variant := self._variant_for(batch, training=True)) is None:
            return None
        compiled, (inputs, targets) = self._compiled[True], batch
        room = empty_like(self._state.weights) if room is None else room
        if (outputs := compiled.forward(self._state, variant.constants, inputs, room)) is None:
            return None
        plain = None
        if variant.loss is not None and variant.loss.takes(targets, inputs.shape[0]):
            plain = compiled.plain_loss(variant.loss, targets)
        loss, to_outputs = plain or self._loss_in_torch(outputs, targets)
        if to_outputs is None or not math.isfinite(loss) or (gradient := compiled.backward(to_outputs)) is None:
            return None
        return loss, gradient

    def _variant_for(self, batch: Batch, training: bool) -> Variant | None:
        takes = self._state_fits and not self._extras and self._compiled[training].takes_inputs(batch[0])
        return self.retracer.variant(self._state, batch, training) if takes else None

    def batch(self, shard: Shard, positions: Indices, rng: np.random.Generator) -> Batch:
        return self.model.batch_in_any_layout(shard, positions, rng)

    def batches(self, shard: Shard, steps: list[Indices], rng: np.random.Generator) -> Iterator[Batch]:
        """Small batches are drawn at once, since drawing one takes as long as a small network's step."""
        sizes = [len(positions) for positions in steps]
        if not (shard.in_memory and sum(sizes) * self._sample_size <= CACHED_VALUES):
            return super().batches(shard, steps, rng)
        inputs, targets = self.batch(shard, np.concatenate(steps), rng)
        if not (isinstance(inputs, Tensor) and isinstance(targets, Tensor)):
            return super().batches(shard, steps, rng)
        return zip(inputs.split_with_sizes(sizes), targets.split_with_sizes(sizes), strict=True)

    def _loss_in_torch(self, outputs: Tensor, targets: Any) -> tuple[float, Tensor | None]:
        """Return the loss and its gradient at the outputs. None, if some gradient goes past them to the weights."""
        leaf = outputs.detach().requires_grad_()
        with torch.enable_grad():
            loss = scalar_loss(self.model.loss, leaf.clone(), targets)  # a copy, which the loss may change in place
        if not self._parameter_ids.isdisjoint(gradient_leaves(loss)):
            return loss.item(), None
        loss.backward()
        return loss.item(), leaf.grad

    def _count_step_on_torch(self, loss: float) -> None:
        if math.isfinite(loss):  # a run that diverges is reported as that
            self._torch_steps += 1
        if self._torch_steps >= max(_STEPS_WORTH_A_REMARK, self._native_steps):
            say_once(
                "PyTorch takes most of the native engine's steps, because their batches differ from the traced one, "
                "or their values are about to overflow."
            )

    @contextmanager
    def _seeded(self, job: TrainingJob) -> Iterator[None]:
        """Seeding takes as long as a small step, so it waits until something may draw."""
        with ExitStack() as stack:
            self._unseeded = stack, job
            try:
                if self._may_draw:
                    self._seed_now()
                yield
            finally:
                self._unseeded = None

    def _seed_now(self) -> None:
        if self._unseeded is not None:
            (stack, job), self._unseeded = self._unseeded, None
            stack.enter_context(super()._seeded(job))

    def _begin(self, jobs: Sequence[TrainingJob]) -> list[Tensor]:
        [job] = jobs
        if job.round_number != self._last_round:  # no callback runs between a round's devices
            self._last_round = job.round_number
            self.retracer.notice_changes()
        weights, statistics = job.start
        self.hold(ModelState(empty_like(weights).copy_(weights), statistics))
        if self._build.loss is None:
            self.model.set_mode(True)
        return [self._state.weights]

    def _backward(self, batches: Sequence[Batch]) -> float:
        loss, self._state.weights.grad = self.gradient(batches[0], self.rooms[1])
        return loss

    def _finish(self, jobs: Sequence[TrainingJob], losses: Sequence[Loss]) -> list[Trained]:
        self._state.weights.grad = None
        return [Trained(self._state, losses[0], {})]
