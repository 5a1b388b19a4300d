"""What the devices train: a fit's task, one device's job in a round, and its result."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn

from wfl_lightning.data.batches import Shard
from wfl_lightning.learning.contract import CallConvention, Contract
from wfl_lightning.learning.local import LocalHook, LocalSGD
from wfl_lightning.learning.losses import Loss
from wfl_lightning.learning.schedule import Options
from wfl_lightning.state.change_detection import reachable
from wfl_lightning.state.extras import Extras
from wfl_lightning.state.layers import batch_norms
from wfl_lightning.state.vectors import ModelState
from wfl_lightning.support.rules import LATEST_RULES
from wfl_lightning.support.torch_private import global_hooks


@dataclass(frozen=True)
class Task:
    """A network and its loss, the devices' data, and how they train. It is all that a worker process is given.

    Attributes:
        held_out: For each device, samples of its own that it does not train on.
        bfloat16: Whether forward passes run in mixed precision.
        channels_last: Whether images and filters take that memory layout, which the preflight has found to be safe.
        calling: How the network and the loss are called, as the contract says or the preflight has found.
        personal: Patterns of the names that stay on the devices.
        frozen_batch_norm: Whether BatchNorm trains on its running statistics, which then stay fixed.
    """

    network: nn.Module
    loss: Loss
    local: LocalSGD
    seed: int
    devices: Sequence[Shard] = ()
    test: Shard | None = None
    validation: Shard | None = None
    held_out: Sequence[Shard] | None = None
    bfloat16: bool = False
    channels_last: bool = False
    calling: CallConvention = field(default_factory=CallConvention)
    contract: Contract = field(default_factory=Contract)
    personal: tuple[str, ...] = ()
    frozen_batch_norm: bool = False
    rules: int = LATEST_RULES

    @property
    def is_evaluated(self) -> bool:
        return not (self.test is None and self.validation is None and self.held_out is None)

    def largest_batch(self) -> int:
        return self.local.largest_batch(max(map(len, self.devices)))

    def frozen_layers(self) -> list[nn.Module]:
        """The layers that are held in eval mode while the devices train."""
        return list(batch_norms(self.network).values()) if self.frozen_batch_norm else []

    def user_code(self) -> list[Any]:
        """The user's objects that a step runs, other than the data. A global hook's number stands for it."""
        return [
            self.network,
            self.loss,
            self.local.optimizer,
            *(number for table in global_hooks() for number in table),
        ]

    def is_network_reached_from(self, roots: Iterable[Any]) -> bool:
        """Whether the roots refer to a layer or a parameter of the network."""
        parts = {id(part) for part in (*self.network.modules(), *self.network.parameters())}
        return any(id(item) in parts for item in reachable(roots, are_data=True))

    def data_sources(self) -> list[Any]:
        """The data sets and collate functions, each once."""
        shards = [shard for shard in (*self.devices, self.test, self.validation, *(self.held_out or ())) if shard]
        parts = [part for shard in shards for part in (shard.dataset, shard.collate_fn)]
        return list({id(part): part for part in parts}.values())


class TrainingJob(NamedTuple):
    """One device's local training in one round."""

    round_number: int
    device: int
    steps: int
    learning_rate: float
    start: ModelState
    hooks: tuple[LocalHook, ...] = ()
    options: Options | None = None
    """The settings of the optimiser's groups in this round, if `learning_rate` does not say it all."""
    optimizer_state: dict[str, Any] | None = None
    """What the device has kept of its optimiser."""
    extras: Extras | None = None
    """The device's personal extras."""


class JointJob(NamedTuple):
    """Many devices' local training in one round. Each device has a row in the arrays and the matrices."""

    round_number: int
    devices: NDArray[np.int64]
    steps: NDArray[np.int64]
    learning_rate: float
    options: Options | None
    received: Tensor
    """The weights that each starts from."""
    models: Tensor
    """Gets the trained weights."""
    statistics: Tensor
    """Those that each starts from, which the trained ones replace."""


class Trained(NamedTuple):
    state: ModelState
    loss: float | Tensor
    """The mean over the steps. On an accelerator it stays a tensor, so that the host need not wait for it."""
    changes: Extras
    """The extras that the steps changed."""
    optimizer_state: dict[str, Any] | None = None
