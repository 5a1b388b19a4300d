"""Compiling a task's network, and keeping what was compiled true to it during the fit."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.native.codegen import PlannedGraph, common_source, why_torch_is_faster, write_source
from wfl_lightning.engines.native.graph import Declined
from wfl_lightning.engines.native.losses import PlainLoss, gives_torchs_bits
from wfl_lightning.engines.native.runtime import Libraries, compiled_loss
from wfl_lightning.engines.native.trace import TracedPass, trace, trace_thoroughly
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.task import Task, TrainingJob
from wfl_lightning.state.change_detection import ObjectGraphHash, changeable, may_change, reachable
from wfl_lightning.state.trees import copied, same
from wfl_lightning.state.vectors import ModelState
from wfl_lightning.support.compiler import CannotCompile, library_for
from wfl_lightning.support.errors import first_line
from wfl_lightning.support.streams import stream

HEADERS = Path(__file__).parent / "cpp"


class Build(NamedTuple):
    """What a process needs to run a task natively."""

    libraries: Libraries
    training: PlannedGraph
    evaluation: PlannedGraph
    loss: PlainLoss | None
    """None leaves the loss to PyTorch."""
    torch_names: frozenset[str]
    """What a step may look up in the module `torch`."""


def sample_batch(model: BorrowedModel, samples: int) -> Batch:
    """The first device's first samples, repeated if it has too few."""
    shard, rng = model.task.devices[0], stream(model.task.seed, "rehearsal")
    with model.seeded(rng):
        return model.batch(shard, np.arange(samples) % len(shard), rng)


def traces_of(task: Task, only_if_faster: bool) -> tuple[TracedPass, TracedPass]:
    """One pass in training and one in evaluation. Raises `Declined` with the reason if no graph can stand for them."""
    if task.bfloat16:
        raise Declined("it needs float32, and the precision is bf16-mixed")
    model = BorrowedModel(task)
    with model.borrowed():
        state = model.flat.read()
        try:
            batch = sample_batch(model, task.largest_batch())
            trained, evaluated = (trace_thoroughly(model, state, batch, training) for training in (True, False))
        except Declined:
            raise
        except Exception as error:  # PyTorch may yet train it, if it never meets this batch or this mode
            raise Declined(f"a forward pass failed while it was traced ({first_line(error)})") from error
    if only_if_faster and (slower := why_torch_is_faster(trained.graph, task.largest_batch())):
        raise Declined(slower)
    return trained, evaluated


def build_for(task: Task, only_if_faster: bool = False) -> Build:
    """Raises `Declined` with the reason if the native engine cannot run the task."""
    trained, evaluated = traces_of(task, only_if_faster)
    source, (training, evaluation) = write_source([trained.graph, evaluated.graph])
    try:
        libraries = Libraries(library_for(common_source(), HEADERS), library_for(source, HEADERS))
    except CannotCompile as reason:
        raise Declined(str(reason)) from reason
    is_exact = trained.loss is not None and gives_torchs_bits(trained.loss, partial(compiled_loss, libraries))
    loss, names = trained.loss if is_exact else None, trained.torch_names | evaluated.torch_names
    return Build(libraries, training, evaluation, loss, names)


class Variant(NamedTuple):
    """What the compiled graph runs with, in one mode and on batches of one size."""

    constants: Tensor
    loss: PlainLoss | None


class Retracer:
    """Traces the network for each size of batch that it meets, since it may treat each size in its own way.

    It starts afresh when a tensor or an array that a trace has read is changed, such as a frozen layer or a mask, and
    when a function of torch or a method of a layer's class is replaced.
    """

    def __init__(self, model: BorrowedModel, build: Build) -> None:
        self._model, self._build = model, build
        kinds = dict.fromkeys(kind for layer in model.flat.layers.values() for kind in type(layer).__mro__)
        self._namespaces = [vars(owner) for owner in (Tensor, nn.functional, *kinds)]
        self._arrays = [item for item in reachable([model.network, model.loss]) if isinstance(item, np.ndarray)]
        self._code = self._present_code()
        self.variants: dict[tuple[bool, int], Variant | None] = {}
        """By whether it trains, and the size of the batch."""
        # By id: each tensor or array that was read, and a copy of what it held.
        self._read: dict[int, tuple[Any, Any]] = {}
        self._compiled_from = [model.network] if build.loss is None else [model.network, model.loss]
        self._changeable = changeable(reachable(self._compiled_from))
        self._any_job_may_change_them = may_change(model.between_passes, self._changeable)
        self._objects_as_compiled: ObjectGraphHash | None = None

    def watch(self, job: TrainingJob) -> bool:
        """Whether the job's code could change what was compiled. If so, ask `is_as_compiled` before each pass."""
        if not (self._any_job_may_change_them or may_change(reachable(job.hooks), self._changeable)):
            return False
        if self._objects_as_compiled is None:
            self._model.load(job.start, training=True)
            self._objects_as_compiled = ObjectGraphHash(self._compiled_from, unread=None)
        return True

    def is_as_compiled(self) -> bool:
        return ObjectGraphHash(self._compiled_from, unread=None) == self._objects_as_compiled and self._reads_the_same()

    def _reads_the_same(self) -> bool:
        return all(same(values, copy) for values, copy in self._read.values())

    def _present_code(self) -> list[list[object]]:
        in_torch = list(map(vars(torch).get, self._build.torch_names))  # it has too many to read in each round
        return [in_torch, *(list(namespace.values()) for namespace in self._namespaces)]

    def notice_changes(self) -> None:
        code = self._present_code()
        if code != self._code or not self._reads_the_same():
            self._code, self.variants, self._read = code, {}, {}

    def variant(self, state: ModelState, batch: Batch, training: bool) -> Variant | None:
        """None if the network runs another graph than the compiled one. The model must be borrowed."""
        key = training, batch[0].shape[0]
        if key not in self.variants:
            self.variants[key] = self._traced(state, self._model.laid_out(batch), training)
        return self.variants[key]

    def _traced(self, state: ModelState, batch: Batch, training: bool) -> Variant | None:
        (inputs, targets), loss = batch, self._build.loss
        if loss is not None:  # the answer is for the size, whatever this batch's targets are
            targets = torch.zeros(len(inputs), *loss.target_sides, dtype=loss.target_type)
        try:
            found = trace(self._model, state, (inputs, targets), training)
        except Declined:
            return None
        for values in (*self._arrays, *found.constants_read):
            if id(values) not in self._read:
                self._read[id(values)] = values, copied(values.detach() if isinstance(values, Tensor) else values)
        compiled = (self._build.training if training else self._build.evaluation).graph
        if found.graph != compiled:
            return None
        # A frozen backbone is held once, and not once for each size.
        known = [compiled.constants, *(variant.constants for variant in self.variants.values() if variant)]
        constants = next((each for each in known if same(each, found.graph.constants)), found.graph.constants)
        return Variant(constants, loss if found.loss == loss else None)
