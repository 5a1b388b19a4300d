"""Training several devices in one vectorised call, for accelerators that one small batch leaves idle."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

from wfl_lightning.learning.conv_block import ConvBlock
from wfl_lightning.learning.flat import ModelState, pieces
from wfl_lightning.learning.local import Descent
from wfl_lightning.learning.replica import Replica, Trained, TrainingJob
from wfl_lightning.support.streams import seeded_globals, stream


def _stacked(tensors: dict[str, Tensor], vectors: list[Tensor], hardware: torch.device) -> dict[str, Tensor]:
    parts = pieces(tensors.values(), torch.stack(vectors).to(hardware))
    return {name: part.clone() for name, (_, part) in zip(tensors, parts, strict=True)}


def train_together(replica: Replica, jobs: list[TrainingJob]) -> list[Trained]:
    """Equals `train_in_turn` up to rounding, except that the group's dropout masks share one stream."""
    first = jobs[0]
    replica.load(first.start, training=True)
    for layer in replica.network.modules():
        if isinstance(layer, ConvBlock):
            layer.fused = False  # its hand-written gradient has no batching rule
    parameters = _stacked(replica.flat.parameters, [job.start.weights for job in jobs], replica.hardware)
    statistics = _stacked(replica.flat.statistics, [job.start.statistics for job in jobs], replica.hardware)
    stacks = [value.requires_grad_() for value in parameters.values()]
    descent = Descent(stacks, replica.task.local, first.learning_rate, [job.hooks for job in jobs])

    def device_loss(tensors: dict[str, Tensor], inputs: Any, targets: Any) -> Tensor:
        return replica.loss(torch.func.functional_call(replica.network, tensors, (inputs,)), targets)

    losses = []
    with seeded_globals(stream(replica.task.seed, "network", first.round_number, first.device), replica.hardware):
        for batches in zip(*map(replica.training_batches, jobs), strict=True):
            with replica.autocast():
                loss = torch.vmap(device_loss, randomness="different")(
                    parameters | statistics, *default_collate(list(batches))
                )
            descent.step(loss.sum())
            losses.append(loss.detach())

    def rows(tensors: dict[str, Tensor]) -> Tensor:
        nothing = first.start.weights.new_empty(len(jobs), 0, device=replica.hardware)
        return torch.cat([nothing, *(value.detach().reshape(len(jobs), -1) for value in tensors.values())], dim=1)

    results = zip(rows(parameters), rows(statistics), torch.stack(losses).mean(0).tolist(), strict=True)
    return [Trained(ModelState(weights, buffers), loss) for weights, buffers, loss in results]
