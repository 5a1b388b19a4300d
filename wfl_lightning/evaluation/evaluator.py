"""Scores that depend neither on how a set is cut into batches nor on who ran them."""

import itertools
import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from wfl_lightning.data.batches import Indices, Shard
from wfl_lightning.devices.fleet import Fleet
from wfl_lightning.engines.base import Engine
from wfl_lightning.engines.native.engine import NativeEngine
from wfl_lightning.evaluation.loss import combined, in_one_call, penalty_in
from wfl_lightning.evaluation.metrics import Metrics, leave_unit_range
from wfl_lightning.evaluation.predictions import Prediction, joined, moved, own_batches, prediction, with_losses_read
from wfl_lightning.evaluation.scoring import Scoring
from wfl_lightning.learning.losses import is_stock, scalar_loss
from wfl_lightning.learning.task import Task
from wfl_lightning.rounds.stages import SeveralReceivers
from wfl_lightning.state.extras import Extras
from wfl_lightning.state.vectors import ModelState
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.support.streams import stream

SCORE_PREFIXES = ("test/", "val/", "held_out/")

DeviceScores = dict[int, dict[str, float]]

# The outputs and targets that are kept for one call of the loss, and for one of a metric, which may need far more.
_MOST_BYTES_KEPT, _MOST_BYTES_FOR_METRICS = 2**28, 2**25
_SAMPLES_PER_JOB, _MOST_BATCHES_PER_JOB = 640, 20


class Evaluator:
    """Scores one set after another: `add` each batch of a set, then `compute`. `score` does so for all of a fit's.

    Attributes:
        device_scores: From the last `score`: the loss and the metrics of each device that has held-out samples.
    """

    def __init__(self, scoring: Scoring, ranks: Ranks) -> None:
        self.scoring, self._ranks = scoring, ranks
        self.device_scores: DeviceScores = {}
        self._begin()

    def _begin(self) -> None:
        self._metrics, self._are_logits = self.scoring.metrics.fresh(), self.scoring.are_logits
        self._losses: list[Prediction] = []  # without their outputs and targets
        self._unread: list[Prediction] = []
        self._kept: list[Prediction] = []  # what the metrics have yet to see
        self._bytes = 0
        self._example: Prediction | None = None

    def add(self, batch: Prediction) -> None:
        """Take in one of this rank's batches."""
        self._unread.append(batch)
        self._bytes += batch.nbytes
        if self._metrics.tell_logits_by_range and not self._are_logits:
            self._are_logits = leave_unit_range(batch.outputs)
        if self._bytes > _MOST_BYTES_KEPT:
            self._read_losses()
            self._update_metrics([kept.pair for kept in self._kept], forgiving=not math.isfinite(self._kept[-1].loss))
            self._kept = []

    def _read_losses(self) -> None:
        batches, self._unread = with_losses_read(self._unread), []
        self._kept += batches
        self._losses += [batch._replace(outputs=None, targets=None) for batch in batches]
        self._example = self._example or next((batch for batch in batches if batch.terms), None)

    @torch.no_grad()
    def compute(self, task: Task, forgiving: bool = False) -> dict[str, float]:
        """Return the loss and the metrics of all the ranks' batches, and begin anew.

        The network must hold the weights that were scored, since the loss may refer to them. A metric that fails is
        NaN if the loss is not finite, or with `forgiving`.
        """
        self._read_losses()
        ranks = self._ranks
        losses, sizes, are_logits = zip(*ranks.exchange((self._losses, self._bytes, self._are_logits)), strict=True)
        self._losses, self._are_logits = list(itertools.chain(*losses)), any(are_logits)
        has_all = sum(sizes) <= _MOST_BYTES_KEPT
        if has_all and ranks.count > 1:
            self._kept = list(itertools.chain(*ranks.exchange(moved(self._kept, "cpu"))))
        loss = ranks.exchange(self._loss(task, has_all))[0]
        forgiving = forgiving or not math.isfinite(loss)
        is_small = has_all and sum(sizes) <= _MOST_BYTES_FOR_METRICS
        whole = joined(self._kept, self.scoring.sample_axes) if is_small else None
        self._update_metrics([whole] if whole else [batch.pair for batch in self._kept], forgiving)
        scores = self._metrics.compute(across_ranks=not has_all and ranks.count > 1, forgiving=forgiving)
        self._begin()
        return {"loss": loss, **scores}

    def _update_metrics(self, pairs: list[tuple[Any, Any]], forgiving: bool) -> None:
        for outputs, targets in pairs:
            self._metrics.update(outputs, targets, self._are_logits, forgiving)

    def _loss(self, task: Task, has_all: bool) -> float:
        hardware, axes = next(task.network.parameters()).device, self.scoring.sample_axes

        def loss(outputs: Any, targets: Any) -> float:
            with torch.autocast(hardware.type, torch.bfloat16, task.bfloat16):
                return float(scalar_loss(task.loss, *moved((outputs, targets), hardware)))

        # With smoothing, even a batch whose classes have no weight adds to the loss.
        is_plain = is_stock(task.loss) and not getattr(task.loss, "label_smoothing", 0)
        if is_plain or len(self._losses) == 1:
            return combined(self._losses, self.scoring.reduction)
        if has_all and (whole := in_one_call(loss, self._kept, axes)) is not None:
            return whole
        if self.scoring.reduction == "sum" and self._example is not None:
            return combined(self._losses, "sum", penalty_in(loss, self._example, axes))
        return combined(self._losses, self.scoring.reduction)

    def score(self, fleet: Fleet, state: ModelState, topology: SeveralReceivers | None = None) -> dict[str, float]:
        """Score the model, and any topology's models, under the names that are logged. Every rank must call this."""
        task, scores = fleet.workers.task, {}
        if task.test:
            scores["test"] = self._score_set(fleet, state, "test")
        if task.validation:
            scores["val"] = self._score_set(fleet, state, "validation")
        if task.held_out:
            self.device_scores = self._score_devices(fleet, state, topology)
            scores["held_out"] = _spread_of(self.device_scores, self.scoring.metrics)
        if topology is not None and topology.models is not None and (task.test or task.validation):
            prefix, name = ("test", "test") if task.test else ("val", "validation")
            scores[f"{prefix}/own"] = self._score_each(fleet, topology.models, name)
        return {f"{prefix}/{name}": value for prefix, own in scores.items() for name, value in own.items()}

    def _score_each(self, fleet: Fleet, models: ModelState, name: str) -> dict[str, float]:
        """The mean, the spread and the worst of the scores that the rows of `models` have on one set."""
        each = [self._score_set(fleet, ModelState(*state), name) for state in zip(*models, strict=True)]
        summary: dict[str, float] = {}
        for score in each[0]:
            values = np.array([own.get(score, math.nan) for own in each])
            with np.errstate(invalid="ignore", over="ignore"):
                ends = _ends(values.min(), values.max(), self.scoring.metrics.higher_is_better(score))
                figures = {"mean": values.mean(), "std": values.std(), **ends}
            summary |= {f"{score}/{figure}": float(value) for figure, value in figures.items()}
        return summary

    def _score_set(self, fleet: Fleet, state: ModelState, name: str) -> dict[str, float]:
        task, model, size = fleet.workers.task, fleet.workers.engine.model, self.scoring.batch_size
        batches = own_batches(len(getattr(task, name)), size, self._ranks)
        step, sizes = min(math.ceil(_SAMPLES_PER_JOB / size), _MOST_BATCHES_PER_JOB), self._engine_sizes(task)
        jobs = (_SetJob(name, batches[start : start + step], state, sizes) for start in range(0, len(batches), step))
        with closing(fleet.workers.map(_predict_set, jobs)) as results:
            for batch in itertools.chain.from_iterable(results):
                self.add(batch)
        with model.borrowed(), model.seeded(stream(task.seed, "evaluation")):
            model.load(state, training=False)
            return self.compute(task)

    def _engine_sizes(self, task: Task) -> set[int]:
        """The batch sizes that go to the fit's engine, which may compile for each. PyTorch takes any other size."""
        size, main = self.scoring.batch_size, task.test or task.validation
        batches = own_batches(len(main), size, self._ranks) if main else []
        return {len(batch) for batch in batches} or {size}

    def _score_devices(self, fleet: Fleet, state: ModelState, topology: SeveralReceivers | None) -> DeviceScores:
        task, ranks = fleet.workers.task, self._ranks
        holders = [device for device, shard in enumerate(task.held_out or ()) if len(shard)]
        personalised, sizes = fleet.own_models(state, ranks), self._engine_sizes(task)

        def own_model(device: int) -> tuple[ModelState, Extras]:
            return personalised(device) if topology is None else (topology.model_of(device), {})

        def results(devices: list[int], scoring: Scoring) -> dict[int, _DeviceResult]:
            own = devices[ranks.rank :: ranks.count]
            jobs = (_DeviceJob(device, *own_model(device), scoring, sizes) for device in own)
            found = dict(zip(own, list(fleet.workers.map(_score_device, jobs)), strict=True))
            return {device: result for share in ranks.exchange(found) for device, result in share.items()}

        found = results(holders, self.scoring)
        if any(result.are_logits for result in found.values()):  # a few logits can all lie in [0, 1]
            unsure = [device for device in holders if not found[device].are_logits]
            found |= results(unsure, replace(self.scoring, are_logits=True))
        return {device: found[device].scores for device in holders if found[device].has_targets}


class _SetJob(NamedTuple):
    name: str
    """The task's attribute that holds the set."""
    batches: list[Indices]
    state: ModelState
    engine_sizes: set[int]


class _DeviceJob(NamedTuple):
    device: int
    state: ModelState
    extras: Extras
    scoring: Scoring
    engine_sizes: set[int]


class _DeviceResult(NamedTuple):
    scores: dict[str, float]
    are_logits: bool
    has_targets: bool


def _predict_set(engine: Engine, job: _SetJob) -> list[Prediction]:
    _load(engine, job.state, {})
    return list(_predictions(engine, getattr(engine.task, job.name), job.batches, job.engine_sizes))


def _score_device(engine: Engine, job: _DeviceJob) -> _DeviceResult:
    task, evaluator = engine.task, Evaluator(job.scoring, Ranks())
    assert task.held_out is not None
    shard = task.held_out[job.device]
    _load(engine, job.state, job.extras)
    batches = own_batches(len(shard), job.scoring.batch_size, Ranks())
    for batch in _predictions(engine, shard, batches, job.engine_sizes):
        evaluator.add(batch)
    evaluator._read_losses()
    are_logits, has_targets = evaluator._are_logits, evaluator._example is not None
    with engine.model.seeded(stream(task.seed, "evaluation")):
        return _DeviceResult(evaluator.compute(task, forgiving=True), are_logits, has_targets)


def _load(engine: Engine, state: ModelState, extras: Extras) -> None:
    engine.load(state, False, extras)
    if isinstance(engine, NativeEngine):  # the loss may read the network's weights, and torch runs some batches
        engine.model.load(state, False, extras)


@torch.no_grad()
def _predictions(engine: Engine, shard: Shard, batches: list[Indices], sizes: set[int]) -> Iterator[Prediction]:
    task = engine.task
    for positions in batches:
        runner = engine if len(positions) in sizes else Engine(engine.model)
        rng = stream(task.seed, "evaluation", device=positions[0])
        try:
            batch = runner.batch(shard, positions, rng)
        except InputError:
            if task.local.batch_size > 1 or len(positions) == 1:
                raise
            # Samples that train one at a time may differ in shape.
            yield from _predictions(engine, shard, list(positions[:, None]), sizes)
            continue
        with engine.model.seeded(rng), engine.model.autocast():
            result = prediction(task.loss, runner.predict(batch), batch[1], len(positions))
        yield result


def _spread_of(device_scores: DeviceScores, metrics: Metrics) -> dict[str, float]:
    """For each score, its mean, standard deviation and worst tenth, in which every device counts once."""
    names = dict.fromkeys(name for scores in device_scores.values() for name in scores)
    summary: dict[str, float] = {}
    for name in names:
        values = np.array([scores.get(name, math.nan) for scores in device_scores.values()])
        if name != "loss":  # a metric need not be defined on a few samples, but a loss that is not finite must show
            values = values[~np.isnan(values)]
        ordered = np.sort(values) if len(values) else np.array([math.nan])  # NaN sorts last
        tenth = math.ceil(len(ordered) / 10)
        with np.errstate(invalid="ignore", over="ignore"):
            figures = {"mean": float(ordered.mean()), "std": float(ordered.std()), "devices": len(values)}
            ends = _ends(float(ordered[:tenth].mean()), float(ordered[-tenth:].mean()), metrics.higher_is_better(name))
        summary |= {f"{name}/{figure}": value for figure, value in figures.items()}
        summary |= {f"{name}/{end}_tenth": value for end, value in ends.items()}
    return summary


def _ends(lowest: float, highest: float, higher_is_better: bool | None) -> dict[str, float]:
    """The worse of the two, or both if the metric does not say which that is."""
    if higher_is_better is None:
        return {"lowest": lowest, "highest": highest}
    return {"worst": lowest if higher_is_better else highest}
