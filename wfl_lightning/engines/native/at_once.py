"""Training many small devices in one native call, where Python would cost more than their arithmetic.

The results are those of the local loop, bit for bit. No user's code runs, and nothing draws from a global generator,
so threads can share the work.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import pairwise
from queue import SimpleQueue
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import TensorDataset

from wfl_lightning.data.batches import Shard
from wfl_lightning.engines.native.build import Build, Retracer, Variant
from wfl_lightning.engines.native.graph import Graph, Mask, is_plain
from wfl_lightning.engines.native.runtime import Compiled, Devices
from wfl_lightning.engines.optimizer import sgd_settings
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.task import JointJob, Task
from wfl_lightning.support.streams import Integers, Streams, stream

# Work is counted in the products of forward passes. A device with more gains nothing here, and goes to the workers.
_MOST_WORK_OF_A_DEVICE = 2 * 10**8
_WORK_OF_A_CALL = 2 * 10**7  # about a millisecond, which threads share evenly and whose samples fit the cache
_MOST_WORK_OF_A_CALL = 2 * 10**9  # Ctrl-C waits for it
_WORK_OF_AN_INPUT = 16


def can_train_at_once(task: Task, build: Build) -> bool:
    local, graph = task.local, build.training.graph
    if build.loss is None or local.needs_torch_optimizer or local.max_grad_norm is not None:
        return False
    if task.personal or task.frozen_batch_norm or any(isinstance(node.operation, Mask) for node in graph.nodes):
        return False
    largest = max(map(len, task.devices))
    is_small = local.steps_for(largest) * task.largest_batch() * _work_of_a_sample(graph) <= _MOST_WORK_OF_A_DEVICE
    return is_small and all(shard.in_memory and len(shard) for shard in task.devices) and _torch_rounds_a_step_once()


def _work_of_a_sample(graph: Graph) -> int:
    return graph.products() + _WORK_OF_AN_INPUT * graph.nodes[0].shape.size


@cache
def _torch_rounds_a_step_once() -> bool:
    """Whether it fuses the product and the sum of w + α g, as the C++ does. Only then is the result here not zero."""
    near_one = torch.full((67,), 1 + 2**-12, dtype=torch.float32, device="cpu")
    return bool((-near_one * near_one).add_(near_one, alpha=1 + 2**-12).all())


class _Batches(NamedTuple):
    """Those of some devices, one after another."""

    steps: Integers
    sizes: Integers
    """For each step."""
    samples: Integers
    """For each of a step's samples, its row in the device's data set."""


class AtOnce:
    """Trains the devices of a task that `can_train_at_once`.

    Args:
        sizes: Those of the weights and the statistics.
    """

    def __init__(self, model: BorrowedModel, build: Build, retracer: Retracer, sizes: tuple[int, int]) -> None:
        assert build.loss is not None
        self._model, self._task, self._build, self._loss = model, model.task, build, build.loss
        self._retracer, self._sizes, shards = retracer, sizes, model.task.devices
        self._compiled = [Compiled(build.libraries, build.training, sizes)]
        self._work_of_a_sample = _work_of_a_sample(build.training.graph)
        self._lengths = np.array([len(shard) for shard in shards])
        self._starts = _ends(self._lengths)[:-1]
        self._rows = np.concatenate([shard.indices for shard in shards]).astype(np.int64)
        self._dataset_ids = np.array([id(shard.dataset) for shard in shards])
        # Seen as unsigned, a negative index lies beyond any data set, and so is left to torch.
        last_rows = np.maximum.reduceat(self._rows.view(np.uint64), self._starts).tolist()
        by_size = sorted(zip(last_rows, self._dataset_ids.tolist(), strict=True))
        self._rows_needed = {dataset: last + 1 for last, dataset in by_size}
        self._idle_rng = stream(0, "unused")  # data in memory draw nothing

    def train(self, job: JointJob, threads: int) -> NDArray[np.float64]:
        """Fill in the job's matrices, and return each device's loss. The model must not be borrowed.

        A device with 0 steps, or one that is left to the local loop, has NaN. All others have stayed finite.
        """
        devices, matrices, local = job.devices, (job.received, job.models, job.statistics), self._task.local
        losses = np.full(len(devices), np.nan)
        if not (job.steps.any() and self._takes(matrices, len(devices))):
            return losses
        self._retracer.notice_changes()
        streams = Streams(self._task.seed, "batches", job.round_number, devices)
        batches = self._draw(streams, job.steps.astype(np.int64))
        if (variant := self._variant_for(batches.sizes, devices[0])) is None:
            return losses
        arrays = [*(matrix.numpy() for matrix in matrices), losses]
        descent = [*sgd_settings(local, job.learning_rate, job.options), local.proximal]

        def call(compiled: Compiled, rows: slice, part: _Batches) -> None:
            if tables := self._tables(self._task.devices[devices[rows.start]], part.samples):
                own = (array[rows] for array in arrays)
                compiled.train(self._loss, descent, Devices(part.steps, part.sizes, *tables, variant.constants, *own))

        work = len(batches.samples) * self._work_of_a_sample
        threads = min(threads, len(devices), work // _WORK_OF_A_CALL)
        is_one_call = len(self._rows_needed) == 1 and threads <= 1 and work <= _MOST_WORK_OF_A_CALL
        if is_one_call and (work <= _WORK_OF_A_CALL or self._tables_in_place(self._task.devices[0])):
            call(self._compiled[0], slice(0, len(devices)), batches)
        else:
            self._share(call, list(self._calls(devices, batches)), threads)
        return losses

    def _takes(self, matrices: Sequence[Tensor], rows: int) -> bool:
        shapes = [(rows, self._sizes[0]), (rows, self._sizes[0]), (rows, self._sizes[1])]
        pairs = zip(matrices, shapes, strict=True)
        return all(is_plain(matrix, torch.float32, shape) and matrix.is_contiguous() for matrix, shape in pairs)

    def _draw(self, streams: Streams, steps: Integers) -> _Batches:
        """The batches that `LocalSGD.batches` gives each device."""
        local, lengths = self._task.local, self._lengths[streams.devices]
        if local.draws_with_replacement:
            sizes = np.full(steps.sum(), local.batch_size, np.int64)
            positions = streams.integers(lengths, steps * local.batch_size)
        elif local.full_batch:
            sizes = lengths.repeat(steps)
            positions = np.arange(sizes.sum()) - _ends(sizes)[:-1].repeat(sizes)
        else:
            devices = zip(lengths.tolist(), streams, steps.tolist(), strict=True)
            drawn = [batch for length, rng, count in devices for batch in local.batches(length, rng, count)]
            sizes, positions = np.array([len(batch) for batch in drawn], np.int64), np.concatenate(drawn)
        positions += self._starts[streams.devices].repeat(steps).repeat(sizes)
        return _Batches(steps, sizes, self._rows[positions])

    def _variant_for(self, batch_sizes: Integers, device: int) -> Variant | None:
        """None unless the network and the loss do what was compiled on all these sizes, with the same constants."""
        sizes, variants = set(batch_sizes.tolist()), self._retracer.variants
        if new := [size for size in sizes if (True, size) not in variants]:
            model, shard = self._model, self._task.devices[device]
            with model.borrowed(), suppress(Exception):  # the local loop meets it again, and names the device
                for size in new:
                    batch = model.batch_in_any_layout(shard, np.zeros(size, np.int64), self._idle_rng)
                    self._retracer.variant(model.flat.read(), batch, training=True)
        first, *others = (variants.get((True, size)) for size in sizes)
        if first is None or first.loss is None:
            return None
        return first if all(other and other.loss and other.constants is first.constants for other in others) else None

    def _calls(self, devices: Integers, batches: _Batches) -> Iterator[tuple[slice, _Batches]]:
        """Cut the devices into runs that share a data set, and have about the work of a call."""
        step_ends = _ends(batches.steps)
        sample_ends = _ends(batches.sizes)[step_ends]
        turns, datasets = sample_ends[:-1] * self._work_of_a_sample // _WORK_OF_A_CALL, self._dataset_ids[devices]
        cuts = 1 + np.flatnonzero((turns[1:] != turns[:-1]) | (datasets[1:] != datasets[:-1]))
        for first, end in pairwise([0, *cuts.tolist(), len(devices)]):
            sizes = batches.sizes[step_ends[first] : step_ends[end]]
            if len(sizes):
                samples = batches.samples[sample_ends[first] : sample_ends[end]]
                yield slice(first, end), _Batches(batches.steps[first:end], sizes, samples)

    def _tables_in_place(self, shard: Shard) -> tuple[Tensor, Tensor] | None:
        """The inputs and the targets of the shard's data set, if the C++ can read them where they lie."""
        if type(shard.dataset) is not TensorDataset or len(shard.dataset.tensors) != 2:
            return None
        compiled, (inputs, targets) = self._compiled[0], shard.dataset.tensors
        is_ready = compiled.takes_inputs(inputs) and compiled.in_its_order(inputs).is_contiguous()
        is_ready = is_ready and self._loss.takes(targets, inputs.shape[0]) and self._loss.is_prepared(targets)
        return (inputs, targets) if is_ready and self._rows_needed[id(shard.dataset)] <= inputs.shape[0] else None

    def _tables(self, shard: Shard, samples: Integers) -> tuple[Integers, Tensor, Tensor] | None:
        """Return the samples' rows, and the inputs and targets that hold them. None if the C++ cannot take those."""
        if tables := self._tables_in_place(shard):
            return samples, *tables
        compiled, loss = self._compiled[0], self._loss
        rows = np.arange(len(samples))
        inputs, targets = self._model.batch_in_any_layout(replace(shard, indices=samples), rows, self._idle_rng)
        if not (compiled.takes_inputs(inputs) and loss.takes(targets, len(rows))):
            return None
        return rows, compiled.in_its_order(inputs).contiguous(), loss.prepared(targets)

    def _share(self, call: Callable[..., None], calls: list[tuple[slice, _Batches]], threads: int) -> None:
        """Make the calls on so many threads, each with a compiled network of its own."""
        if threads <= 1:
            for arguments in calls:
                call(self._compiled[0], *arguments)
            return
        while len(self._compiled) < threads:
            self._compiled.append(Compiled(self._build.libraries, self._build.training, self._sizes))
        idle: SimpleQueue[Compiled] = SimpleQueue()
        for compiled in self._compiled:
            idle.put(compiled)

        def on_an_idle_one(arguments: tuple[slice, _Batches]) -> None:
            compiled = idle.get()
            try:
                call(compiled, *arguments)
            finally:
                idle.put(compiled)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(on_an_idle_one, calls))


def _ends(counts: Integers) -> Integers:
    """Zero, and then the running sums."""
    ends = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=ends[1:])
    return ends
