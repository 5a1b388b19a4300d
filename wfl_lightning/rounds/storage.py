"""Where a round keeps its models and samples: on an accelerator, on the host, or in a file."""

import mmap
import os
import tempfile
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from wfl_lightning.data.images import Images
from wfl_lightning.learning.task import Task
from wfl_lightning.state.vectors import empty_like


class Storage(NamedTuple):
    """What preflight/memory.py has decided for a fit.

    Attributes:
        accelerator: The network's, if it is on one.
        spill: With "host" or "file", all of the record is on the host, and only local training uses the accelerator.
            With "file", the matrices that have a row for each device are mapped from files too.
        holds_data: Whether the accelerator keeps a copy of the samples that are in memory.
        noise_on: The accelerator, if it draws the receivers' noise.
    """

    accelerator: torch.device | None = None
    spill: str = "never"
    holds_data: bool = False
    noise_on: torch.device | None = None

    def new_matrix(self, rows: int, like: Tensor) -> Tensor:
        """Room for so many vectors `like` this one. The system pages a file in and out, and deletes it after use."""
        if self.spill != "file" or not rows:
            return empty_like(like, rows)
        size = rows * like.nbytes
        with tempfile.TemporaryFile(dir=spill_folder()) as file:
            try:
                if hasattr(os, "posix_fallocate"):  # or a full disk would end the process at some later write
                    os.posix_fallocate(file.fileno(), 0, size)
                file.truncate(size)
            except OSError as error:
                raise OSError(error.errno, error.strerror, spill_folder()) from error
            return torch.frombuffer(mmap.mmap(file.fileno(), size), dtype=like.dtype).view(rows, len(like))


def spill_folder() -> str:
    """TMPDIR if that is set. Otherwise /var/tmp, since many systems keep /tmp in main memory."""
    if "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK):
        return "/var/tmp"
    return tempfile.gettempdir()


def datasets_to_upload(task: Task) -> list[Any]:
    """Those whose batches an accelerator can draw by itself, from a copy of their `tensors`."""
    shards = [shard for shard in (*task.devices, task.test, task.validation, *(task.held_out or ())) if shard]
    datasets = {id(shard.dataset): shard.dataset for shard in shards if shard.in_memory}
    lacking = (torch.float64, torch.complex128) if next(task.network.parameters()).is_mps else ()

    def can_go(tensor: Tensor) -> bool:
        return tensor.is_cpu and tensor.layout == torch.strided and tensor.dtype not in lacking

    return [dataset for dataset in datasets.values() if all(map(can_go, dataset.tensors))]


def with_data_on(accelerator: torch.device, task: Task) -> Task:
    """The task, with shards that draw from copies of the `datasets_to_upload`."""
    copies = {id(dataset): _uploaded(dataset, accelerator) for dataset in datasets_to_upload(task)}

    def moved(shard: Any) -> Any:
        has_copy = shard and shard.in_memory and id(shard.dataset) in copies
        return replace(shard, dataset=copies[id(shard.dataset)]) if has_copy else shard

    devices, held_out = list(map(moved, task.devices)), task.held_out and list(map(moved, task.held_out))
    return replace(task, devices=devices, held_out=held_out, test=moved(task.test), validation=moved(task.validation))


def _uploaded(dataset: Images | TensorDataset, accelerator: torch.device) -> Images | TensorDataset:
    if isinstance(dataset, Images):
        return dataset.to(accelerator)
    return TensorDataset(*(tensor.detach().to(accelerator) for tensor in dataset.tensors))
