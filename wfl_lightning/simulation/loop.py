"""The rounds of one fit."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from lightning import Callback
from torch import Tensor

from wfl_lightning.devices.fleet import Fleet
from wfl_lightning.devices.workers import Workers
from wfl_lightning.engines.select import EngineChoice
from wfl_lightning.evaluation.evaluator import Evaluator
from wfl_lightning.learning.schedule import Options, momentum_in
from wfl_lightning.preflight.local_optimizer import check_local_optimizer
from wfl_lightning.preflight.memory import find_storage
from wfl_lightning.preflight.run import ExecutionPlan, check_size
from wfl_lightning.preflight.settings import FitSettings
from wfl_lightning.rounds.device_state import TrainingMemory
from wfl_lightning.rounds.matrices import all_finite
from wfl_lightning.rounds.outputs import LocalModels
from wfl_lightning.rounds.play import communicate, finish_round
from wfl_lightning.rounds.record import GradientMoments, Round, draw_cohort
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.simulation.rates import Rates, rescaled
from wfl_lightning.simulation.server import Server
from wfl_lightning.state.change_detection import WeightsSeen
from wfl_lightning.state.extras import Extras
from wfl_lightning.state.vectors import FlatView, ModelState, squared_norm
from wfl_lightning.support.errors import DivergedError, InputError, warn
from wfl_lightning.wireless.arrays import any_of

_HARMFUL_NOISE_RATIO = 0.01


class RoundResult(NamedTuple):
    metrics: dict[str, float]
    """The record's own mapping."""
    learning_rate: float
    seconds: dict[str, float]


class Simulation:
    """Plays rounds on a fit that has passed its checks. It starts the workers, so `close` it.

    Example:
        >>> import torch
        >>> from wfl_lightning import FederatedData
        >>> from wfl_lightning.preflight.run import preflight
        >>> from wfl_lightning.preflight.settings import Site
        >>> settings = FitSettings(torch.nn.Linear(3, 2), workers=1, engine="torch")
        >>> data = FederatedData((torch.randn(40, 3), torch.arange(40) % 2), devices=4)
        >>> server = Server(settings.network, torch.optim.SGD(settings.network.parameters(), lr=1.0))
        >>> simulation = Simulation(settings, preflight(settings, data.federate(0), [], Site()), server)
        >>> simulation.play_round(1, settings).metrics["devices/selected"]
        4
        >>> simulation.close()
    """

    def __init__(
        self, settings: FitSettings, plan: ExecutionPlan, server: Server, memory: TrainingMemory | None = None
    ) -> None:
        self._memory = memory or TrainingMemory()
        self._rates = Rates(plan.sizes, self._memory)
        self._settings, self._plan, self._server = settings, plan, server
        data_on = plan.storage.accelerator if plan.storage.holds_data else None
        self._fleet = Fleet(Workers(plan.task, plan.engine, plan.processes, plan.cores, data_on), self._memory)
        self._evaluator = Evaluator(plan.scoring, plan.site.ranks)
        self._watch = _DivergenceWatch(settings.server_optimizer is not None)
        self._scored: WeightsSeen | None = None
        # Kept from round to round, until a callback or a setting changes.
        self._stages = Stages(())
        self._task = plan.task
        self._followed: FitSettings | None = None  # the settings that `_task` was made from
        self._plan_steps(settings)

    @property
    def engine(self) -> EngineChoice:
        return self._fleet.workers.choice

    @property
    def restarts(self) -> int:
        """How often the workers started afresh, because the user's objects had changed."""
        return self._fleet.restarts

    @property
    def device_scores(self) -> dict[int, dict[str, float]]:
        return self._evaluator.device_scores

    def close(self) -> None:
        self._fleet.workers.close()

    def play_round(
        self,
        number: int,
        settings: FitSettings,
        callbacks: Sequence[Callback] = (),
        evaluate: bool = False,
        take_step: Callable[..., object] | None = None,
    ) -> RoundResult:
        """Broadcast, train, aggregate, and step the global model.

        Args:
            number: t, from 1.
            settings: As they are for this round.
            callbacks: The stages and the user's own.
            evaluate: Whether to score the new model.
            take_step: In place of the server optimiser's `step`, which Lightning wraps.
        """
        take_step = take_step or self._server.optimizer.step
        seconds = dict.fromkeys(("time/local_training", "time/probe", "time/evaluation", "time/round"), 0.0)
        with timing(seconds, "time/round"), self._watch.explaining(number):
            stages = self._stages = self._stages.renewed(
                [*callbacks, self._memory] if settings.devices_remember else callbacks
            )
            self._take_up(settings)
            self._follow(number, settings)
            self._fleet.begin_round()
            state = self._fleet.sharing.read()
            if self._plan.storage.spill != "never":
                state = ModelState(state.weights.cpu(), state.statistics.cpu())
            rate, options = self._rates.in_round(number, settings, self._fleet.flat.parameters)
            record = self._new_record(number, state.weights, rate, options)
            overwritten: Extras = {}  # the probe measures at w(t), even after the server has stepped

            def train(record: Round, statistics: Tensor = state.statistics) -> LocalModels:
                with timing(seconds, "time/local_training"):
                    return self._fleet.train(record, statistics, rescaled(options, record.learning_rate))

            def probe() -> GradientMoments:
                with timing(seconds, "time/probe"):
                    return self._fleet.probe(record, state, overwritten)

            record.probe = probe
            if (topology := stages.topology) is None:
                communicate(record, stages, train)
                overwritten |= self._server.step(self._fleet.sharing, record, take_step)
            else:
                topology.play(record, stages, train, state)
                self._server.show(self._fleet.flat, topology.mean_model(), take_step)
            self._watch.note(record)
            self._rates.note_loss(number, record.metrics["train/loss"])
            _check_finite(number, self._fleet.flat)
            if evaluate:
                with timing(seconds, "time/evaluation"):
                    record.metrics |= self._score(number, settings)
            if topology is None:
                finish_round(record, stages)
            else:
                topology.finish(record)
            record.probe = None  # it refers to the record, whose models would then wait for the garbage collector
        return RoundResult(record.metrics, record.learning_rate, seconds)

    def rescore(self, number: int, settings: FitSettings) -> dict[str, float]:
        """Score the model again if it is not the one that was scored last. Otherwise return nothing."""
        if self._scored is not None and self._scored == WeightsSeen(self._server.model):
            return {}
        with self._watch.explaining(number):
            return self._score(number, settings)

    def _take_up(self, settings: FitSettings) -> None:
        """Put what a callback has set through the checks that it would have met at the start."""
        if settings is self._settings:
            return
        before, self._settings, size, stages = self._settings, settings, self._plan.size, self._stages
        old, new = before.local, settings.local
        is_same_optimizer = (old.optimizer, old.groups, old.keep_optimizer_state) == (
            new.optimizer,
            new.groups,
            new.keep_optimizer_state,
        )
        if not is_same_optimizer and (old.keep_optimizer_state or new.keep_optimizer_state):
            raise InputError(
                "With model.local.keep_optimizer_state, the devices' optimiser must stay the same for the whole fit."
            )
        if not is_same_optimizer or old.scheduler is not new.scheduler:
            task = replace(self._plan.task, network=settings.network, local=new)
            task = check_local_optimizer(task, settings, size.rounds, "privacy" in stages.owners)
            self._plan = replace(self._plan, task=task)
        if settings.cohort != before.cohort:
            check_size(size._replace(cohort=settings.cohort or size.devices), stages, settings.seed)
        if settings.cohort != before.cohort or new.without_rate() != old.without_rate():
            self._plan = replace(self._plan, storage=find_storage(self._plan, settings, stages))
            self._plan_steps(settings)

    def _plan_steps(self, settings: FitSettings) -> None:
        self._device_steps = np.array([settings.local.steps_for(size) for size in self._plan.sizes.tolist()])
        self._most_steps = int(self._device_steps.max())

    def _follow(self, number: int, settings: FitSettings) -> None:
        """Bring the workers and the server up to the settings, and to what has been done to the network."""
        frozen = settings.batch_norm_is_frozen_in(number)
        if settings is not self._followed or frozen != self._task.frozen_batch_norm:
            task = replace(self._plan.task, network=settings.network, local=settings.local, frozen_batch_norm=frozen)
            self._task, self._followed = task, settings
        self._fleet.follow(self._task)
        self._server.follow(self._fleet.sharing)

    def _new_record(self, number: int, weights: Tensor, rate: float, options: Options | None) -> Round:
        settings, sizes = self._settings, self._plan.sizes
        return Round(
            number,
            weights,
            sizes,
            rate,
            self._most_steps,
            settings.seed,
            settings.theory,
            cohort=draw_cohort(settings.seed, number, len(sizes), settings.cohort),
            ranks=self._plan.site.ranks,
            device_steps=self._device_steps,
            rules=settings.rules,
            local_momentum=momentum_in(settings.local, options),
            storage=self._plan.storage,
        )

    def _score(self, number: int, settings: FitSettings) -> dict[str, float]:
        self._follow(number, settings)
        scores = self._evaluator.score(self._fleet, self._fleet.flat.read(), self._stages.topology)
        if not math.isfinite(scores.get("test/loss", 0)):
            raise DivergedError(number, "the test loss is not finite")
        self._scored = WeightsSeen(self._server.model)
        return scores


class _DivergenceWatch:
    """Remembers the last round's noise, by which it tells a noisy channel from too large a step."""

    def __init__(self, has_server_optimizer: bool) -> None:
        self._rates = "learning rate or the server optimiser's" if has_server_optimizer else "learning rate"
        self._noise, self._model = 0.0, torch.ones(1)  # the variance per parameter, and the model that it met

    def note(self, record: Round) -> None:
        """Take note of a round that has reached the server."""
        if record.metrics["devices/non_finite"]:
            warn("A device's model was not finite, so it stayed silent. The metric devices/non_finite counts these.")
        if any_of(record.weights):
            self._noise, self._model = record.predicted_noise(), record.global_model

    @contextmanager
    def explaining(self, number: int) -> Iterator[None]:
        """Add the likely cause to a divergence's symptom."""
        try:
            yield
        except DivergedError as error:
            raise DivergedError(number, self._explain(error.cause)) from None

    def _explain(self, symptom: str) -> str:
        ratio = self._noise * len(self._model) / (squared_norm(self._model) or math.inf)
        if ratio > _HARMFUL_NOISE_RATIO:
            return (
                f"channel noise ({symptom}, after noise with {ratio:.2g} times the model's power). "
                "Lower the noise, raise the power, or send updates."
            )
        return f"too large a step, or data that is not finite ({symptom}). Lower the {self._rates}."


def _check_finite(number: int, flat: FlatView) -> None:
    if not all_finite(*map(Tensor.detach, (flat.parameters | flat.statistics).values())):
        raise DivergedError(number, "the global model is not finite")


@contextmanager
def timing(seconds: dict[str, float], *names: str) -> Iterator[None]:
    """Add the time that the block takes to these entries of `seconds`."""
    started = time.perf_counter()
    yield
    for name in names:
        seconds[name] += time.perf_counter() - started
