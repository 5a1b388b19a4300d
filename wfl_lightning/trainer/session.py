"""One call of `trainer.fit`: it turns Lightning's hooks into the rounds of a Simulation."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping
from torch.optim import Optimizer

from wfl_lightning.evaluation.stuck import describe_stuck
from wfl_lightning.preflight.run import preflight
from wfl_lightning.preflight.settings import FitSettings, FixedSettings
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.runs.checkpoint import Stamp
from wfl_lightning.runs.folder import SCORED_ROUNDS
from wfl_lightning.runs.slurm import LightningsRequeue
from wfl_lightning.simulation.loop import RoundResult, Simulation, timing
from wfl_lightning.simulation.rates import Rates
from wfl_lightning.simulation.server import Server
from wfl_lightning.state.layers import LayerModes
from wfl_lightning.state.vectors import FlatView
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.lightning_private import callbacks_of, data_of, detects_anomalies, logging_as_at_epoch_end
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.support.rules import LATEST_RULES, Correction
from wfl_lightning.trainer.flags import check_unused, evaluation_interval, limit_evaluation, site_of
from wfl_lightning.trainer.metrics_log import RoundLog
from wfl_lightning.trainer.resuming import Resumed, announce_corrections, engine_to_resume_on
from wfl_lightning.trainer.run_state import RunState
from wfl_lightning.trainer.stock_callbacks import (
    adapt_callbacks,
    call_validation_hooks,
    needs_every_score,
    step_server_schedulers,
)


class FitSession:
    """Adapts one fit to a Simulation. Its methods come in the order in which Lightning's hooks call them.

    Making one runs the preflight. By then Lightning has loaded any checkpoint, and has moved the network.
    """

    def __init__(self, run: RunState) -> None:
        self._run, self._continues, module = run, run.continues_a_fit, run.module
        self.trainer: Trainer = module.trainer
        callbacks, data = callbacks_of(self.trainer), data_of(self.trainer, "fit")
        self.federation = federation = run.federate(data)
        # A fit that continues the last one keeps its partition.
        fresh = Resumed(Stamp(share_remainder=run.stamp.share_remainder))
        self._resumed = fresh if self.trainer.ckpt_path is None else run.resumed
        self._stored = stored = self._resumed.stamp
        self._trainable = {parameter for parameter in module.parameters() if parameter.requires_grad}
        self._log = RoundLog(self.trainer, run.history)
        self._modes: LayerModes | None = None
        self._server: Server | None = None
        self._simulation: Simulation | None = None
        self._played: RoundResult | None = None  # until it is logged
        self._number, self._is_scored, self._silent_rounds, self._rounds_played = 0, False, 0, 0
        self._restarts = 0
        self._stuck: str | None = None
        self.device_scores: dict[int, dict[str, float]] = {}

        settings = self.settings()
        plan = preflight(settings, federation, callbacks, site_of(self.trainer, self._resumed.device_bytes))
        if self.trainer.is_global_zero:
            print(federation.describe(), file=sys.stderr)
        self.engine = engine_to_resume_on(stored, plan.engine)
        self.plan = replace(plan, engine=self.engine, task=limit_evaluation(self.trainer, plan.task))
        self._origin = Stamp(
            data=federation.fingerprint(settings.rules),
            share_remainder=bool(data.share_remainder) if stored.share_remainder is None else stored.share_remainder,
            rules=settings.rules,
            seed=settings.seed,
            private=federation.private,
        )
        self._fixed = FixedSettings(module, data, callbacks, plan.size)

    def settings(self) -> FitSettings:
        settings = self._run.settings()
        if not detects_anomalies(self.trainer):
            return settings
        if settings.engine == "native":
            raise InputError("trainer.detect_anomaly watches autograd, so it needs model.engine torch or auto.")
        return replace(settings, engine="torch", workers=1)  # it watches this process only

    def take_optimizer(self) -> None:
        """Set up the server with the optimiser that Lightning has built, before Lightning loads its state."""
        check_unused(self.trainer, self.plan.size.rounds, self._continues)
        optimizer, make = self.trainer.optimizers[0], self.settings().server_optimizer
        self._server = Server(self._run.module, optimizer, make, self._trainable, self._run.carried)
        if self._stored.optimizer_groups is not None:
            self._server.regroup(self._stored.optimizer_groups)
        elif self._stored.format_version == 1:  # it optimised none of the loss's weights; the first round takes them in
            groups = self._server.group_names()
            self._server.regroup([[name for name in names if not name.startswith("loss.")] for names in groups])

    def start(self) -> None:
        """Start the workers. The callbacks have now had their turn to prepare the network."""
        assert self._server is not None
        settings, stages = self.settings(), Stages(callbacks_of(self.trainer))
        self._mention_limits(settings, stages)
        announce_corrections(self._resumed, self.plan, stages, self.trainer.optimizers[0])
        self._needs_every_score = needs_every_score(self.trainer)
        self._modes = LayerModes(self._run.module, self._stored.switches or {})
        self._requeue = LightningsRequeue(self.trainer)
        self._simulation = Simulation(settings, self.plan, self._server, self._run.memory)
        self.engine = self._simulation.engine

    def _mention_limits(self, settings: FitSettings, stages: Stages) -> None:
        if settings.rules < LATEST_RULES:
            warn(
                f"This run began under version {settings.rules} of the rules, and keeps it. Some results have since "
                "been corrected, as docs/upgrading.md lists. For the corrections, start a new run."
            )
        uses_the_bound = "gap" in stages.owners or (stages.offer(Need.RADIO) and settings.local.optimizer is not None)
        if self.plan.beyond_theorem_1 and uses_the_bound:
            warn(
                f"Theorem 1 does not cover {' or '.join(self.plan.beyond_theorem_1)}. Power control and the logged "
                "G(t) use its formulas with the rate in use, but they bound nothing in this run."
            )
        if settings.personal and self.plan.task.held_out is None and self.plan.task.is_evaluated:
            warn(
                "With model.personal, the test scores are of the server's network, whose personal layers never train. "
                "To score each device's own model, set data.reserve.held_out."
            )

    def begin_round(self) -> None:
        """Bring the server's schedulers up to the round that is about to start."""
        if Correction.SERVER_SCHEDULERS.holds_under(self.plan.task.rules):
            step_server_schedulers(self.trainer)

    def optimizers_to_show(self) -> list[Optimizer]:
        """For LearningRateMonitor: the devices' optimiser in the coming round, then any given to the server."""
        settings = self.settings()
        parameters = FlatView(settings.network, settings.loss).parameters
        devices = Rates(self.plan.sizes, self._run.memory).optimizer_in(
            self.trainer.global_step + 1, settings, parameters
        )
        return [devices, *self.trainer.optimizers] if settings.server_optimizer else [devices]

    def play_round(self, take_step: Callable[..., object]) -> float:
        """Return the devices' training loss. `take_step` is the server optimiser's, as Lightning wraps it."""
        assert self._simulation is not None
        self._fixed.check()
        settings, number = self.settings(), self.trainer.global_step + 1
        self._is_scored = self.plan.task.is_evaluated and self._is_due_for_scores(number, settings.evaluate_every)
        played = self._simulation.play_round(number, settings, callbacks_of(self.trainer), self._is_scored, take_step)
        self._number, self._played = number, played
        self._rounds_played += 1
        if not played.metrics["devices/selected"]:
            self._silent_rounds += 1
        self.engine, self._restarts = self._simulation.engine, self._simulation.restarts
        self._log.begin(
            {"round": number, "train/learning_rate": played.learning_rate, **played.metrics}, played.seconds
        )
        return float(played.metrics["train/loss"])

    def _is_due_for_scores(self, number: int, every: int) -> bool:
        if interval := evaluation_interval(self.trainer):
            return number % interval == 0
        if number == 1 or number % every == 0 or number > (self.plan.size.rounds or math.inf) - SCORED_ROUNDS:
            return True
        askers = [callback for callback in callbacks_of(self.trainer) if hasattr(callback, "wants_scores")]
        return self._needs_every_score or any(asker.wants_scores(number - 1) for asker in askers)

    def end_round(self) -> None:
        """Log the round, once the callbacks that may change the weights have had their turn."""
        played, self._played = self._played, None
        if played is not None and self._is_scored:
            self._log_scored_round(played)
        elif played is not None:  # a subclass can skip a step
            self._log.write()
        self._requeue.act_if_due()

    def _rescore(self) -> dict[str, float]:
        """The scores of the model as it is now, if a callback has changed it since it was scored."""
        assert self._simulation is not None
        scores = self._simulation.rescore(self._number, self.settings())
        self.device_scores = self._simulation.device_scores
        return scores

    def _log_scored_round(self, played: RoundResult) -> None:
        call_validation_hooks(self.trainer, "on_validation_start", "on_validation_epoch_start")
        with timing(played.seconds, "time/evaluation", "time/round"):
            scores = self._rescore()
        played.metrics.update(scores)
        self._log.publish(scores)
        call_validation_hooks(self.trainer, "on_validation_epoch_end")
        self._log.write()
        call_validation_hooks(self.trainer, "on_validation_end")

    def score_a_stopped_fit(self) -> None:
        """Score the last round if the fit was stopped after it. Nothing can tell that when its row is written."""
        if not self.plan.task.is_evaluated or self._is_scored or self._number in (0, self.plan.size.rounds):
            return
        call_hooks = partial(call_validation_hooks, self.trainer, skipped=(Checkpoint, EarlyStopping))  # they are done
        with logging_as_at_epoch_end(self._run.module):
            call_hooks("on_validation_start", "on_validation_epoch_start")
            self._log.amend(self._rescore())
            call_hooks("on_validation_epoch_end", "on_validation_end")

    def end(self) -> None:
        """Leave in `callback_metrics` the scores of the network that the user is left with."""
        self.begin_round()  # a scheduler steps after the last round too
        if self._number and self.plan.task.is_evaluated:
            self._log.publish(self._rescore())
        if self.settings().devices_remember:  # so that every rank can give any device's personal layers
            self._run.memory.restore(self._run.memory.stored(self.plan.site.ranks), Ranks())
        if self._silent_rounds == self._rounds_played > 1:
            warn(f"No device was heard in any of these {self._rounds_played} rounds, so the model has learnt nothing.")
        self._stuck = describe_stuck(self._run.history.logged, self.plan.task.test, self.plan.scoring)
        if self._stuck:
            warn(f"The model is stuck: {self._stuck}. Lower the learning rate or the noise, or raise the power.")

    def choices(self) -> dict[str, Any]:
        task, doubted = self.plan.task, self._rounds_in_doubt()
        contract = task.calling.as_contract() | self.plan.scoring.as_contract() | {"changes": task.contract.changes}
        return {
            "engine": self.engine.name,
            "engine_declined": self.engine.declined,
            "rounds_in_doubt": doubted and list(doubted),
            "rules": task.rules,
            "contract": contract,
            "spill": self.plan.storage.spill,
            "data_on_accelerator": self.plan.storage.holds_data,
            "beyond_theorem_1": self.plan.beyond_theorem_1,
            "changes_noticed": self._restarts,
            "stuck": self._stuck,
        }

    def _rounds_in_doubt(self) -> tuple[int, int] | None:
        return self.engine.rounds_in_doubt or self._stored.rounds_in_doubt

    def stamp(self) -> Stamp:
        return self._origin._replace(
            engine=self.engine.name,
            engine_declined=self.engine.declined,
            rounds_in_doubt=self._rounds_in_doubt(),
            switches=self._modes.turned() if self._modes else self._stored.switches,
            optimizer_groups=self._server.group_names() if self._server else None,
        )

    def close(self) -> None:
        self._fixed.release()
        if self._simulation is not None:
            self._simulation.close()
            self._simulation = None


class FirstCompanion(Callback):
    """A module adds it to its Trainer, for the hooks that must come before those of every other callback."""

    def __init__(self, run: RunState) -> None:
        self._run = run

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            adapt_callbacks(trainer, self._optimizers_to_show)
            self._run.size_the_network(data_of(trainer, "fit"))  # other callbacks copy and freeze it in their `setup`

    def _optimizers_to_show(self) -> list[Optimizer]:
        return self._run.fit.optimizers_to_show()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.check_weights()
        self._run.session = FitSession(self._run)  # other callbacks rely on its checks in their `on_fit_start`
        self._run.stamp = self._run.session.stamp()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.fit.begin_round()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.fit.score_a_stopped_fit()


class LastCompanion(Callback):
    """A module adds it to its Trainer, between the user's callbacks and those that save checkpoints."""

    def __init__(self, run: RunState) -> None:
        self._run = run

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.fit.take_optimizer()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.fit.end()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        pl_module.teardown("fit")  # Lightning skips it after an error or Ctrl-C, which would leave the workers running
