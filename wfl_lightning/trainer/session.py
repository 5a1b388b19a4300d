"""One call of `trainer.fit`: it turns Lightning's hooks into the rounds of a Simulation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from lightning import LightningModule
from torch.optim import Optimizer

from wfl_lightning.data.datamodule import FederatedData
from wfl_lightning.devices.memory import TrainingMemory
from wfl_lightning.engines.select import EngineChoice
from wfl_lightning.preflight.run import ExecutionPlan, preflight
from wfl_lightning.preflight.settings import FitSettings
from wfl_lightning.rounds.requirements import Need
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.runs.checkpoint import Stamp
from wfl_lightning.simulation.loop import RoundResult, Simulation, timing
from wfl_lightning.simulation.rates import Rates
from wfl_lightning.simulation.server import Server
from wfl_lightning.state.carried import Carried
from wfl_lightning.state.freezing import LayerModes
from wfl_lightning.state.vectors import FlatView
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.lightning_private import callbacks_of, data_of, detects_anomalies
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.support.rules import LATEST_RULES, OLDEST_RULES, Correction
from wfl_lightning.trainer.fixed_settings import FixedSettings
from wfl_lightning.trainer.flags import check_unused, site_of
from wfl_lightning.trainer.history import History
from wfl_lightning.trainer.metrics_log import RoundLog
from wfl_lightning.trainer.requeue import LightningsRequeue
from wfl_lightning.trainer.server_schedulers import step_server_schedulers
from wfl_lightning.trainer.validation import call_validation_hooks, evaluates_in, limit_evaluation


class FitSession:
    """Adapts one fit to a Simulation. Its methods come in the order in which Lightning's hooks call them.

    Args:
        module: Holds the global model, and is attached to its Trainer.
        read_settings: Returns the module's settings as they are now.
        carried: The module's list of the state that devices have changed.
        memory: The module's store of what local training remembers.
        history: The module's store of what has been logged.
        continued: The module's last fit, if this one goes on from it in the same Trainer.
    """

    def __init__(
        self,
        module: LightningModule,
        read_settings: Callable[[], FitSettings],
        carried: Carried,
        memory: TrainingMemory,
        history: History,
        continued: "FitSession | None",
    ) -> None:
        self._module, self.trainer = module, module.trainer
        self._read_settings, self._carried, self._memory = read_settings, carried, memory
        self._data: FederatedData = data_of(self.trainer, "fit")
        self._continues = continued is not None
        # What the run began with, which comes before the module's and the data's own settings.
        self._kept: dict[str, Any] = continued._kept if continued else {}
        self._trainable = {parameter for parameter in module.parameters() if parameter.requires_grad}
        self._restored = Stamp()
        self._log = RoundLog(self.trainer, history)
        self._modes: LayerModes | None = None
        self._fixed: FixedSettings | None = None
        self._server: Server | None = None
        self._simulation: Simulation | None = None
        self._played: RoundResult | None = None  # until it is logged
        self._number, self._is_scored, self._silent_rounds, self._rounds_played = 0, False, 0, 0
        self.restarts = 0
        self.device_scores: dict[int, dict[str, float]] = {}
        self._refusal: InputError | None = None
        self.plan = self._first_preflight()

    def settings(self) -> FitSettings:
        settings = self._read_settings()
        if not detects_anomalies(self.trainer):
            return replace(settings, **self._kept) if self._kept else settings
        if settings.engine == "native":
            raise InputError("trainer.detect_anomaly watches autograd, so it needs model.engine torch or auto.")
        return replace(settings, **self._kept, engine="torch", workers=1)  # it watches this process only

    def _preflight(self, settings: FitSettings) -> ExecutionPlan:
        return preflight(settings, self._data, callbacks_of(self.trainer), site_of(self.trainer))

    def _first_preflight(self) -> ExecutionPlan:
        """Run the checks, and hold back a refusal that earlier rules would not make.

        Lightning has not yet said whether a checkpoint follows, whose rules may allow what today's refuse.
        """
        settings = self.settings()
        try:
            return self._preflight(settings)
        except InputError as refusal:
            if settings.rules == OLDEST_RULES:
                raise
            try:
                plan = self._preflight(replace(settings, rules=OLDEST_RULES))
            except InputError:
                raise refusal from refusal.__cause__
            self._refusal = refusal
            return plan

    def restore(self, stamp: Stamp) -> None:
        """Take up a checkpoint's rules, partition and engine. The module has taken up its seed."""
        self._restored, first = stamp, self.plan
        self._kept = {"rules": stamp.rules, "share_remainder": stamp.share_remainder}
        settings = self.settings()
        divides_alike = stamp.share_remainder in (None, self._data.share_remainder)
        if (settings.rules, settings.seed) != (first.task.rules, first.task.seed) or not divides_alike:
            self.plan = self._preflight(settings)
            self.plan = replace(self.plan, keeps_hidden_state=first.keeps_hidden_state or self.plan.keeps_hidden_state)
        self._refusal = None
        if stamp.seed not in (None, settings.seed):  # which divides the data otherwise, too
            warn(f"The checkpoint was trained with seed {stamp.seed}, but this fit has seed {settings.seed}.")
        elif stamp.data and stamp.data != self.plan.fingerprint:
            raise InputError(
                "The data differ from those that the checkpoint was trained on, or are divided otherwise. "
                "Check data.root and the other data settings."
            )
        if settings.engine == "auto" and stamp.engine == "torch" and self.plan.engine.name == "native":
            self.plan = replace(self.plan, engine=EngineChoice("auto", declined="the run began on the torch engine"))
        if stamp.engine not in (None, self.plan.engine.name):
            warn(
                f"The checkpoint was trained on the {stamp.engine} engine, but this fit uses the "
                f"{self.plan.engine.name} engine. It will equal an unbroken run up to rounding, not bit for bit."
            )

    def check_rules(self) -> None:
        """Raise the refusal that was held back, now that no checkpoint with earlier rules can excuse it."""
        if self._refusal is not None:
            raise self._refusal

    def take_optimizer(self) -> None:
        """Set up the server with the optimiser that Lightning has built, before Lightning loads its state."""
        check_unused(self.trainer, self.plan.size.rounds, self._continues)
        optimizer, make = self.trainer.optimizers[0], self.settings().server_optimizer
        self._server = Server(self._module, optimizer, make, self._trainable, self._carried)
        if self._restored.optimizer_groups is not None:
            self._server.regroup(self._restored.optimizer_groups)
        elif self._restored.data:  # format 1 optimised none of the loss's weights; the first round takes them in
            groups = self._server.group_names()
            self._server.regroup([[name for name in names if not name.startswith("loss.")] for names in groups])

    def start(self) -> None:
        """Start the workers. Only now has the network its final device, precision and restored weights."""
        assert self._server is not None
        settings, task = self.settings(), self.plan.task
        self.plan = replace(self.plan, task=limit_evaluation(self.trainer, task))
        self._mention_limits(settings)
        self._modes = LayerModes(self._module, self._restored.switches or {})
        self._requeue = LightningsRequeue(self.trainer)
        self._simulation = Simulation(settings, self.plan, self._server, self._memory)
        self.plan = replace(self.plan, engine=self._simulation.engine)

    def _mention_limits(self, settings: FitSettings) -> None:
        if settings.rules < LATEST_RULES:
            warn(
                f"This run began under version {settings.rules} of the rules, and keeps it. Some results have since "
                "been corrected, as docs/upgrading.md lists. For the corrections, start a new run."
            )
        stages = Stages(callbacks_of(self.trainer))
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

    def fix_settings(self) -> None:
        """Note the settings that the checks have relied on, which no callback may change from here on."""
        self._fixed = FixedSettings(self._module, self._data, callbacks_of(self.trainer), self.plan.size)

    def optimizers_to_show(self) -> list[Optimizer]:
        """For LearningRateMonitor: the devices' optimiser in the coming round, then any given to the server."""
        settings = self.settings()
        parameters = FlatView(settings.network, settings.loss).parameters
        devices = Rates(self.plan.sizes, self._memory).optimizer_in(self.trainer.global_step + 1, settings, parameters)
        return [devices, *self.trainer.optimizers] if settings.server_optimizer else [devices]

    def play_round(self, take_step: Callable[..., object]) -> float:
        """Return the devices' training loss. `take_step` is the server optimiser's, as Lightning wraps it."""
        assert self._simulation is not None
        assert self._fixed is not None
        self._fixed.check()
        settings, number = self.settings(), self.trainer.global_step + 1
        has_test = self.plan.task.is_evaluated
        self._is_scored = has_test and evaluates_in(
            number, self.plan.size.rounds, settings.evaluate_every, self.trainer
        )
        played = self._simulation.play_round(number, settings, callbacks_of(self.trainer), self._is_scored, take_step)
        self._number, self._played = number, played
        self._rounds_played += 1
        if not played.metrics["devices/selected"]:
            self._silent_rounds += 1
        self.plan, self.restarts = replace(self.plan, engine=self._simulation.engine), self._simulation.restarts
        self._log.begin(
            {"round": number, "train/learning_rate": played.learning_rate, **played.metrics}, played.seconds
        )
        return float(played.metrics["train/loss"])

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

    def end(self) -> None:
        """Leave in `callback_metrics` the scores of the network that the user is left with."""
        self.begin_round()  # a scheduler steps after the last round too
        if self._number and self.plan.task.is_evaluated:
            self._log.publish(self._rescore())
        if self.settings().devices_remember:  # so that every rank can give any device's personal layers
            self._memory.restore(self._memory.stored(self.plan.site.ranks), Ranks())
        if self._silent_rounds == self._rounds_played > 1:
            warn(f"No device was heard in any of these {self._rounds_played} rounds, so the model has learnt nothing.")

    def stamp(self) -> Stamp:
        share_remainder = self._kept.get("share_remainder")
        return Stamp(
            data=self.plan.fingerprint,
            engine=self.plan.engine.name,
            share_remainder=bool(self._data.share_remainder) if share_remainder is None else share_remainder,
            switches=self._modes.turned() if self._modes else self._restored.switches,
            optimizer_groups=self._server.group_names() if self._server else None,
            rules=self.plan.task.rules,
            seed=self.plan.task.seed,
            private=self.plan.private,
        )

    def close(self) -> None:
        if self._fixed is not None:
            self._fixed.release()
        if self._simulation is not None:
            self._simulation.close()
            self._simulation = None
