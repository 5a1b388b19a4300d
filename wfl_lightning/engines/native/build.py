"""From a task to a compiled library: tracing, generating code and compiling."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.native.codegen import PlannedGraph, write_source
from wfl_lightning.engines.native.convolutions import why_torch_is_faster
from wfl_lightning.engines.native.graph import Declined
from wfl_lightning.engines.native.losses import PlainLoss, gives_torchs_bits
from wfl_lightning.engines.native.runtime import compiled_loss
from wfl_lightning.engines.native.trace import trace_thoroughly
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.task import Task
from wfl_lightning.support.compiler import CannotCompile, library_for
from wfl_lightning.support.errors import first_line
from wfl_lightning.support.streams import stream

HEADERS = Path(__file__).parent / "cpp"


class Build(NamedTuple):
    """What a process needs to run a task natively."""

    library: Path
    training: PlannedGraph
    evaluation: PlannedGraph
    loss: PlainLoss | None
    """None leaves the loss to PyTorch."""
    samples: int
    """The size of the batch that was traced."""
    torch_names: frozenset[str]
    """What a step may look up in the module `torch`."""


def sample_batch(model: BorrowedModel, samples: int) -> Batch:
    """The first device's first samples, repeated if it has too few."""
    shard, rng = model.task.devices[0], stream(model.task.seed, "rehearsal")
    with model.seeded(rng):
        return model.batch(shard, np.arange(samples) % len(shard), rng)


def build_for(task: Task, only_if_faster: bool = False) -> Build:
    """Raises `Declined` with the reason if the native engine cannot run the task."""
    if task.bfloat16:
        raise Declined("it needs float32, and the precision is bf16-mixed")
    model, samples = BorrowedModel(task), task.local.largest_batch(max(map(len, task.devices)))
    with model.borrowed():
        state = model.flat.read()
        try:
            batch = sample_batch(model, samples)
            trained, evaluated = (trace_thoroughly(model, state, batch, training) for training in (True, False))
        except Declined:
            raise
        except Exception as error:  # PyTorch may yet train it, if it never meets this batch or this mode
            raise Declined(f"a forward pass failed while it was traced ({first_line(error)})") from error
    if only_if_faster and (slower := why_torch_is_faster(trained.graph, samples)):
        raise Declined(slower)
    source, (training, evaluation) = write_source([trained.graph, evaluated.graph])
    try:
        library = library_for(source, HEADERS)
    except CannotCompile as reason:
        raise Declined(str(reason)) from reason
    is_exact = trained.loss is not None and gives_torchs_bits(trained.loss, partial(compiled_loss, library))
    loss, names = trained.loss if is_exact else None, trained.torch_names | evaluated.torch_names
    return Build(library, training, evaluation, loss, samples, names)
