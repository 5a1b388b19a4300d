"""`trainer.test`, `validate` and `predict`: hands Lightning's batches to an Evaluator, and logs its scores."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, default_collate

from wfl_lightning.data.batches import Indices, Shard
from wfl_lightning.data.datamodule import FederatedData
from wfl_lightning.data.rows import Batch, split
from wfl_lightning.engines.trials import checked_on_the_host
from wfl_lightning.evaluation.evaluator import Evaluator
from wfl_lightning.evaluation.predictions import evaluating, own_batches, predict, whole_outputs
from wfl_lightning.evaluation.scoring import TARGETS_SAMPLED, Samples, distinct_targets, find_scoring
from wfl_lightning.learning.contract import CallConvention
from wfl_lightning.learning.guess_convention import find_convention
from wfl_lightning.learning.sizing import unsized_networks
from wfl_lightning.learning.task import Task
from wfl_lightning.state.trees import tensors_in
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.lightning_private import Loop, give_data, has_data
from wfl_lightning.support.streams import stream
from wfl_lightning.support.torch_private import tree_leaves
from wfl_lightning.trainer.flags import ranks_of
from wfl_lightning.trainer.run_state import RunState


class ScoringLoop:
    """One call of the Trainer. It reads settings and data late, since a checkpoint brings its own seed and rules."""

    def __init__(self, run: RunState) -> None:
        self._run, self._module, self._trainer = run, run.module, run.module.trainer
        self._open: dict[int, tuple[Task, Evaluator]] = {}  # by loader, until it is logged
        self._calling: CallConvention | None = None
        self._stage: Loop = "fit"

    def _task(self) -> Task:
        return self._run.settings().task(str(self._trainer.precision))

    def attach_data(self, stage: Loop) -> None:
        """Give Lightning a FederatedData's set. A `val_dataloader` hook would start its loop in fits too."""
        if has_data(self._trainer, stage):
            return
        self._stage = stage

        def load(positions: Any) -> Any:
            rng = stream(self._run.settings().seed, "evaluation", device=positions[0])
            return self._shard.collated(np.asarray(positions), rng)

        if stage == "predict":  # a DataLoader, for a BasePredictionWriter's indices
            positions: Any = _LazySequence(lambda: range(len(self._shard)))
            give_data(self._trainer, stage, DataLoader(positions, self._task().local.batch_size, collate_fn=load))
        else:
            give_data(self._trainer, stage, _LazySequence(self._own_batches, load))

    @cached_property
    def _shard(self) -> Shard:
        data, shard = getattr(self._trainer, "datamodule", None), None
        if isinstance(data, FederatedData):
            federation = self._run.federate(data)
            shard = (federation.validation if self._stage == "validate" else None) or federation.test
        if not shard:
            raise InputError(f"trainer.{self._stage} needs a DataLoader, or a FederatedData with a test_dataset.")
        if unsized_networks(network := self._module.network):
            with torch.inference_mode(False):  # or a later fit could not train the new layers
                self._run.size_the_network(data)
                network.to(self._module.device, self._module.dtype)
        return shard

    def _own_batches(self) -> list[Indices]:
        """Return this rank's batches, with no sample twice.

        Lightning would pad a DataLoader's share of the samples with repeated ones, which shifts the scores.
        """
        trainer, shard, task = self._trainer, self._shard, self._task()
        if len(shard) < trainer.world_size:
            raise InputError(f"The set to score needs at least one sample for each of the {trainer.world_size} ranks.")
        values = distinct_targets(shard, 1 + len(shard) // TARGETS_SAMPLED, at_once=1)
        self._begin(0, Samples.of(shard, task), values, listed=not shard.in_memory)
        samples, size = len(shard), self._open[0][1].scoring.batch_size
        if task.local.batch_size == 1 and not shard.in_memory:  # such samples may differ in shape
            size = 1
        limit = trainer.limit_test_batches if trainer.testing else trainer.limit_val_batches
        if isinstance(limit, int):  # it counts batches of the devices' size, as in a fit
            samples, size = min(samples, limit * task.local.batch_size * trainer.world_size), task.local.batch_size
        elif limit < 1:
            size = task.local.batch_size
        return own_batches(samples, size, ranks_of(trainer))

    def _begin(self, loader: int, samples: Samples, values: Tensor | None = None, listed: bool = False) -> None:
        """Find out how to score a loader. `values` are as in `find_scoring`, and `listed` as in `find_convention`."""
        task = self._task()

        def attempt(calling: CallConvention) -> None:
            predict(replace(task, calling=calling), samples.example, 1)

        with evaluating(task), checked_on_the_host(self._module.device):
            task = replace(task, calling=find_convention(task, samples.example, attempt, listed))
            scoring = find_scoring(task, self._run.settings().metrics, samples, values)
        self._open[loader] = task, Evaluator(scoring, ranks_of(self._trainer))

    def predict(self, batch: Any) -> Any:
        task, pair = self._task(), split(batch, labelled=False)
        if self._calling is None:
            with checked_on_the_host(self._module.device):
                self._calling = find_convention(task, pair, lambda calling: whole_outputs(task, calling, pair))
        return whole_outputs(task, self._calling, pair)

    def update(self, batch: Any, batch_index: int, loader: int) -> None:
        pair, trainer = split(batch), self._trainer
        if loader not in self._open:
            loaders = tree_leaves(trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders)
            self._begin(loader, _samples_of(loaders[loader] if len(loaders) == len(self._counts()) else None, pair))
        task, evaluator = self._open[loader]
        with evaluating(task):
            scored = predict(task, pair, evaluator.scoring.sample_axes)
        with torch.autocast(self._module.device.type, enabled=False):  # mixed precision is not for the metrics
            evaluator.add(scored)
        if batch_index + 1 == self._counts()[loader]:  # now, so that Lightning files it under this loader
            self._log(loader)

    def finish(self) -> None:
        """Log the loaders that have no length."""
        for loader in list(self._open):
            self._log(loader)

    def _counts(self) -> list[float]:
        """The number of batches in each loader."""
        trainer = self._trainer
        if trainer.sanity_checking:
            return list(trainer.num_sanity_val_batches)
        return list(trainer.num_test_batches if trainer.testing else trainer.num_val_batches)

    def _log(self, loader: int) -> None:
        task, evaluator = self._open.pop(loader)
        with evaluating(task), torch.autocast(self._module.device.type, enabled=False):
            scores = evaluator.compute(task)
        prefix = "test" if self._trainer.testing else "val"
        suffix = f"/dataloader_idx_{loader}" if len(self._counts()) > 1 else ""
        for name, value in scores.items():
            # Every rank has the same value, so the mean over the ranks only quiets Lightning's advice to take it.
            self._module.log(f"{prefix}/{name}{suffix}", value, batch_size=1, add_dataloader_idx=False, sync_dist=True)


class _LazySequence:
    """Batches, or positions, that are made when Lightning first asks: by then it has loaded any checkpoint."""

    def __init__(self, make: Callable[[], Any], load: Callable[[Any], Any] = lambda item: item) -> None:
        self._make, self._load = make, load

    @cached_property
    def _items(self) -> Any:
        return self._make()

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> Any:
        return self._load(self._items[index])

    def __iter__(self) -> Iterator[Any]:
        return map(self._load, self._items)


def _samples_of(loader: object, first: Batch) -> Samples:
    """Draw from the data set if a collate_fn may lay batches out in its own way, and else from the first batch."""
    if (
        isinstance(loader, DataLoader)
        and not isinstance(loader.dataset, IterableDataset)
        and loader.batch_sampler is not None
        and loader.collate_fn is not default_collate
    ):
        shard = Shard.whole(loader.dataset, loader.collate_fn)
        return Samples(first, lambda positions: shard.batch(positions, stream(0, "rehearsal")), len(shard), True)

    def rows(positions: Indices) -> Batch:
        batch: Batch = apply_to_collection(first, Tensor, lambda part: part[torch.from_numpy(positions)])
        return batch

    return Samples(first, rows, next((len(part) for part in tensors_in(first) if part.ndim), 1), False)
