"""This rank's share of the devices: training them, probing them and evaluating, on the workers."""

import copy
import itertools
import math

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor
from torchmetrics import MetricCollection

from wfl_lightning.learning.batched import train_together
from wfl_lightning.learning.flat import ModelState, energy
from wfl_lightning.learning.measure import EvaluationJob, ProbeJob, predict, probe_gradient
from wfl_lightning.learning.replica import Task, TrainingJob, train_in_turn
from wfl_lightning.learning.workers import Workers
from wfl_lightning.rounds.record import GradientMoments, Round
from wfl_lightning.support.errors import DivergedError, InputError
from wfl_lightning.support.ranks import Ranks

_BATCHES_PER_EVALUATION_JOB = 5


class Fleet:
    def __init__(self, task: Task, ranks: Ranks, workers: Workers, batched: int) -> None:
        self._task = task
        self._ranks = ranks
        self._workers = workers
        self._group_size = batched or 1
        self._train = train_together if batched else train_in_turn
        self._statistics = torch.empty(0)

    def close(self) -> None:
        self._workers.close()

    def train(self, record: Round, statistics: Tensor) -> Tensor:
        """Return the held devices' models. A device that did not stay finite gets a row of NaN."""
        models = record.received.clone()
        self._statistics = statistics.repeat(len(models), 1)
        losses = np.full(len(models), np.nan)
        rows = [row for row, held in enumerate(record.held) if record.active[held] and _finite(models[row])]
        jobs = [self._job(record, record.held[row], ModelState(record.received[row], statistics)) for row in rows]
        groups = [jobs[start : start + self._group_size] for start in range(0, len(jobs), self._group_size)]
        results = itertools.chain.from_iterable(self._workers.map(self._train, groups))
        for row, (state, loss) in zip(rows, results, strict=True):
            if math.isfinite(loss) and _finite(*state):
                models[row], self._statistics[row], losses[row] = state.weights, state.statistics, loss
            else:
                models[row] = math.nan
        all_losses = record.gather(losses)
        sound = np.isfinite(all_losses)
        if not sound.any():
            self._check_clean_start(record, statistics)
        record.metrics["train/loss"] = (
            float(np.average(all_losses[sound], weights=record.shares[sound])) if sound.any() else math.nan
        )
        return models

    @staticmethod
    def _job(record: Round, position: int, start: ModelState) -> TrainingJob:
        device = int(record.devices[position])
        # A copy even in this process, or the number of workers would decide what a hook's side effects reach.
        hooks = copy.deepcopy(record.local_hooks.get(device, ()))
        return TrainingJob(record.number, record.learning_rate, device, start, hooks)

    def _check_clean_start(self, record: Round, statistics: Tensor) -> None:
        """Tell deep fades, which pass, from training that fails even with no noise and so would never recover."""
        job = self._job(record, 0, ModelState(record.global_model, statistics))
        [[(state, loss)]] = self._workers.map(self._train, [[job]])
        if not (math.isfinite(loss) and _finite(*state)):
            raise DivergedError(record.number, "local training is not finite even from the noise-free model")

    def mean_statistics(self, record: Round, like: Tensor) -> Tensor:
        """A convex combination, so variances stay positive whatever the scheme and the server optimiser do."""
        weights = record.weights / record.weights.sum()
        return record.weighted_sum(weights, self._statistics.__getitem__, like)

    def probe(self, record: Round, state: ModelState) -> GradientMoments:
        """μ² and δ bound every device in the paper's assumptions, so each is the largest over the devices."""
        jobs = (ProbeJob(record.number, int(device), state) for device in record.devices[record.held])
        results = list(self._workers.map(probe_gradient, jobs))
        mean = record.weighted_sum(record.shares, lambda row: results[row].gradient, state.weights)
        return GradientMoments(
            variance=float(record.gather([result.variance for result in results]).max()),
            divergence=float(record.gather([energy(result.gradient - mean) for result in results]).max()),
            loss=float(record.shares @ record.gather([result.loss for result in results])),
        )

    def evaluate(self, state: ModelState, metrics: MetricCollection) -> dict[str, float]:
        assert self._task.test is not None
        samples, ranks = len(self._task.test), self._ranks
        # A rank with nothing to evaluate would leave torchmetrics nothing to synchronise.
        batch_count = max(math.ceil(samples / self._task.local.batch_size), ranks.count)
        batches = np.array_split(np.arange(samples), batch_count)[ranks.rank :: ranks.count]
        starts = range(0, len(batches), _BATCHES_PER_EVALUATION_JOB)
        jobs = (EvaluationJob(batches[start : start + _BATCHES_PER_EVALUATION_JOB], state) for start in starts)
        summed_loss = 0.0
        metrics.to(state.weights.device).reset()
        for outputs, targets, loss in itertools.chain.from_iterable(self._workers.map(predict, jobs)):
            summed_loss += loss
            if len(metrics):
                metrics.update(*apply_to_collection((outputs, targets), Tensor, Tensor.to, state.weights.device))
        scores = {"test/loss": float(ranks.gather([summed_loss], ranks.count).sum() / samples)}
        for name, value in (metrics.compute() if len(metrics) else {}).items():
            if not isinstance(value, Tensor):
                raise InputError(f"The metric '{name}' must give a tensor, not a {type(value).__name__}.")
            entries = value.flatten().tolist()
            scores |= {f"test/{name}" + f"/{index}" * (len(entries) > 1): x for index, x in enumerate(entries)}
        return scores


def _finite(*vectors: Tensor) -> bool:
    return all(math.isfinite(energy(vector)) for vector in vectors)
