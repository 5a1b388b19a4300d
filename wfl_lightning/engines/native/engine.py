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
from wfl_lightning.engines.base import Engine, Trained, TrainingJob
from wfl_lightning.engines.eager import EagerEngine
from wfl_lightning.engines.native.build import Build
from wfl_lightning.engines.native.graph import Declined
from wfl_lightning.engines.native.obstacles import library_code
from wfl_lightning.engines.native.runtime import Compiled
from wfl_lightning.engines.native.trace import trace
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.losses import scalar_loss
from wfl_lightning.state.snapshot import Changes
from wfl_lightning.state.vectors import CACHED_VALUES, ModelState, empty_like
from wfl_lightning.support.compiler import say_once

_STEPS_WORTH_A_REMARK = 20


class NativeEngine(Engine):
    """PyTorch takes the steps that the C++ declines, such as those that are not finite.

    A network may act differently on a batch of another size. So it is traced again for each size that it meets, and
    PyTorch also takes the batches whose graph is not the compiled one.
    """

    def __init__(self, model: BorrowedModel, build: Build) -> None:
        super().__init__(model)
        self._build, self._fallback = build, EagerEngine(model)
        weights, statistics = model.flat.read()
        self._programs = {True: build.training, False: build.evaluation}
        self._compiled = {
            training: Compiled(build.library, program, (len(weights), len(statistics)))
            for training, program in self._programs.items()
        }
        self._sample_size = build.training.graph.nodes[0].shape.size
        self._may_draw = bool(self._compiled[True].masks) or build.loss == "other"
        self._library_code = library_code(model)
        self._same_graph = {(True, build.samples): True, (False, build.samples): True}
        self._native_steps = self._torch_steps = 0
        self._last_round: int | None = None
        # Every step's gradient goes to the same pages, unless a user's optimiser might hold on to the last one.
        self._room = None if self.task.local.needs_torch_optimizer else empty_like(weights)
        self._unseeded: tuple[ExitStack, TrainingJob] | None = None

    @property
    def statistics(self) -> Tensor:
        """Those that were loaded, as the training steps since then have left them."""
        return self._state.statistics

    def load(self, state: ModelState, training: bool, rest: Changes | None = None) -> None:
        self._notice_patches()
        self._hold(state, training)

    def _hold(self, state: ModelState, training: bool) -> None:
        self._state = ModelState(state.weights, state.statistics.clone())  # a training step updates the statistics
        self._state_fits = self._compiled[training].takes_state(self._state)
        if self._build.loss == "other":
            self.model.set_mode(training)

    def _notice_patches(self) -> None:
        """Trace again if a function of torch, or a method of a layer's class, has been replaced."""
        if (code := library_code(self.model)) != self._library_code:
            self._library_code, self._same_graph = code, {}

    def gradient(self, batch: Batch, room: Tensor | None = None) -> tuple[float, Tensor]:
        generator = torch.get_rng_state() if self._may_draw else None
        if (result := self.native_gradient(batch, room)) is not None:
            self._native_steps += 1
            return result
        if generator is not None:
            torch.set_rng_state(generator)
        self._seed_now()
        self._fallback.load(self._state, training=True)
        loss, gradient = self._fallback.gradient(self._for_torch(batch))
        self._state.statistics.copy_(self.model.flat.read().statistics)
        self._count_step_on_torch(loss)
        return loss, gradient

    def predict(self, batch: Batch) -> Any:
        generator = torch.get_rng_state() if self._compiled[False].masks else None
        if (outputs := self.native_outputs(batch)) is not None:
            return outputs
        if generator is not None:
            torch.set_rng_state(generator)
        self._fallback.load(self._state, training=False)
        return self._fallback.predict(self._for_torch(batch))

    def native_outputs(self, batch: Batch) -> Tensor | None:
        """As `predict`, or None if the C++ declines."""
        return self._forward(batch, gradient=None)

    def _forward(self, batch: Batch, gradient: Tensor | None) -> Tensor | None:
        training = gradient is not None
        compiled = self._compiled[training]
        if not (self._state_fits and compiled.takes_inputs(batch[0]) and self.has_same_graph(batch, training)):
            return None
        return compiled.forward(self._state, batch[0], gradient)

    def native_gradient(self, batch: Batch, room: Tensor | None = None) -> tuple[float, Tensor] | None:
        """As `gradient`, or None if the C++ declines, with the statistics unchanged. It may write into `room`."""
        if (outputs := self._forward(batch, empty_like(self._state.weights) if room is None else room)) is None:
            return None
        compiled, kind = self._compiled[True], self._build.loss
        plain = None if kind == "other" else compiled.plain_loss(batch[1], takes_logits=kind == "cross_entropy")
        loss, to_outputs = plain or self._loss_in_torch(outputs, batch[1])
        if to_outputs is None or not math.isfinite(loss) or (gradient := compiled.backward(to_outputs)) is None:
            return None
        return loss, gradient

    def batch(self, shard: Shard, positions: Indices, rng: np.random.Generator) -> Batch:
        return self.model.batch_in_any_layout(shard, positions, rng)

    def _batches(self, shard: Shard, steps: list[Indices], rng: np.random.Generator) -> Iterator[Batch]:
        """Small batches are drawn at once, since drawing one takes as long as a small network's step."""
        sizes = [len(positions) for positions in steps]
        if not (shard.in_memory and sum(sizes) * self._sample_size <= CACHED_VALUES):
            return super()._batches(shard, steps, rng)
        inputs, targets = self.batch(shard, np.concatenate(steps), rng)
        if not (isinstance(inputs, Tensor) and isinstance(targets, Tensor)):
            return super()._batches(shard, steps, rng)
        return zip(inputs.split_with_sizes(sizes), targets.split_with_sizes(sizes), strict=True)

    def _loss_in_torch(self, outputs: Tensor, targets: Any) -> tuple[float, Tensor | None]:
        leaf = outputs.detach().requires_grad_()
        with torch.enable_grad():
            loss = scalar_loss(self.model.loss, leaf.clone(), targets)  # a copy, which the loss may change in place
            loss.backward()
        return loss.item(), leaf.grad

    def has_same_graph(self, batch: Batch, training: bool) -> bool:
        """Whether the compiled graph is what the network runs on a batch of this size."""
        key = training, batch[0].shape[0]
        if key not in self._same_graph:
            inputs, targets = self._for_torch(batch)
            if self._build.loss != "other":  # the answer is for the size, whatever this batch's targets are
                targets = torch.zeros(len(inputs), dtype=torch.int64)
            try:
                found = trace(self.model, self._state, (inputs, targets), training)
                same_loss = not training or self._build.loss in ("other", found.loss)
                self._same_graph[key] = same_loss and found.graph.same_as(self._programs[training].graph)
            except Declined:
                self._same_graph[key] = False
        return self._same_graph[key]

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
                if self._may_draw or job.hooks:
                    self._seed_now()
                yield
            finally:
                self._unseeded = None

    def _seed_now(self) -> None:
        if self._unseeded is not None:
            (stack, job), self._unseeded = self._unseeded, None
            stack.enter_context(super()._seeded(job))

    def _for_torch(self, batch: Batch) -> Batch:
        """With images in the memory layout that the torch engine gives them."""
        inputs, targets = batch
        if isinstance(inputs, Tensor) and inputs.ndim == 4:
            layout = torch.channels_last if self.task.channels_last else torch.contiguous_format
            inputs = inputs.clone(memory_format=layout)
        return inputs, targets

    def _begin(self, jobs: Sequence[TrainingJob]) -> list[Tensor]:
        [job] = jobs
        if job.round_number != self._last_round:  # no callback runs between a round's devices
            self._last_round = job.round_number
            self._notice_patches()
        weights, statistics = job.start
        self._hold(ModelState(empty_like(weights).copy_(weights), statistics), training=True)
        return [self._state.weights]

    def _backward(self, batches: Sequence[Batch]) -> float:
        loss, self._state.weights.grad = self.gradient(batches[0], self._room)
        return loss

    def _finish(self, jobs: Sequence[TrainingJob], losses: list[float]) -> list[Trained]:
        self._state.weights.grad = None
        return [Trained(self._state, losses[0], {})]
