"""The LightningModule: holds the global model, and runs one communication round per step."""

import copy
import os
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, cast

import torch
from lightning import Callback, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics import Metric

from wfl_lightning.data.federation import Federation
from wfl_lightning.engines.select import EngineName
from wfl_lightning.learning.contract import Contract
from wfl_lightning.learning.local import LocalSGD
from wfl_lightning.learning.losses import Loss, cross_entropy
from wfl_lightning.preflight.settings import NoiseOn, Spill
from wfl_lightning.runs.checkpoint import Stamp
from wfl_lightning.runs.initial_weights import load_initial_weights
from wfl_lightning.runs.wandb_logger import finish_previous_stock_run, note_stock_run
from wfl_lightning.simulation.server import build_optimizer
from wfl_lightning.state.sharing import Sharing
from wfl_lightning.state.trees import copied
from wfl_lightning.state.vectors import FlatView, loss_with_weights
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.files import user_path
from wfl_lightning.support.lightning_private import Loop, ModuleBase, callbacks_of, has_data
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.support.rules import LATEST_RULES
from wfl_lightning.trainer.flags import check_flags, check_launch, lightnings_seed, skip_idle_profiler
from wfl_lightning.trainer.run_state import DeviceStateKeeper, RunState
from wfl_lightning.trainer.scoring_loop import ScoringLoop
from wfl_lightning.trainer.session import FirstCompanion, LastCompanion
from wfl_lightning.trainer.stock_callbacks import refuse_misfits
from wfl_lightning.wireless.bound import Theory

if TYPE_CHECKING:
    import pandas as pd


class FederatedModule(ModuleBase):
    """The server's model and how it is trained. Without wireless callbacks this is plain FedAvg.

    In round t each device k trains from w(t) to w_k, and the server steps towards Σ ρ_k w_k. Between rounds, a callback
    may set `network`, `local`, `theory`, `cohort` and `evaluate_every`. A change to any other setting is refused.

    Args:
        network: Any nn.Module, called as network(inputs).
        loss: Called as loss(outputs, targets), giving the batch's mean. Default: cross-entropy.
        metrics: Torchmetrics by name, logged as test/NAME. Default: accuracy, for classification.
        local: What each device does.
        theory: What the convergence bound assumes.
        contract: How the network, the loss and the data fit together. Default: found out by trial.
        personal: Glob patterns of the network's state-dict keys that stay on each device, and are never sent.
        freeze_batch_norm_after: After so many rounds, BatchNorm trains on its running statistics, which then stay
            fixed and are no longer sent. Its scale and shift still train. Default: never.
        server_optimizer: Steps once a round with w − aggregate as its gradient. Default: take the aggregate.
        cohort: The number of devices sampled for each round. Default: all.
        evaluate_every: Evaluate every so many rounds, and also on the first round and each of the last 20.
        batched: Train this many devices in one vectorised call; meant for GPUs. 0 trains them one by one.
        noise_on: What draws the receivers' noise. The accelerator spares the host, but draws other values from a seed.
        spill: Where the devices' models go in a round if they do not fit beside the network: the host, or a file.
        workers: The CPU cores to use. Default: all that this process may use.
        seed: Keys every random draw of the fit, from the partition to the noise. Default: that of
            lightning.seed_everything when the fit starts, or else 0. A resumed run keeps its own.
        engine: What trains the devices. auto takes native where it can; a resumed run keeps the one it had.
        initial_weights: A state dict, a checkpoint or a run folder to start from. A resumed run does not need it.
        rules: The version of the rules to follow. Leave it: a stored run sets the one that it began with.

    Example:
        >>> import lightning
        >>> from wfl_lightning import FederatedData
        >>> module = FederatedModule(nn.Linear(3, 2), local=LocalSGD(steps=2, batch_size=8), workers=1, engine="torch")
        >>> data = FederatedData((torch.randn(40, 3), torch.arange(40) % 2), devices=4)
        >>> trainer = lightning.Trainer(max_epochs=3, devices=1, barebones=True)
        >>> trainer.fit(module, data)
        >>> int(trainer.callback_metrics["round"])
        3
    """

    def __init__(
        self,
        network: nn.Module,
        loss: nn.Module | Callable[[Any, Any], Tensor] | None = None,
        metrics: dict[str, Metric] | None = None,
        *,
        local: LocalSGD = LocalSGD(),  # noqa: B008
        theory: Theory = Theory(),  # noqa: B008
        contract: Contract = Contract(),  # noqa: B008
        personal: list[str] | None = None,
        freeze_batch_norm_after: int | None = None,
        server_optimizer: Callable[[Iterable], Optimizer] | None = None,
        cohort: int | None = None,
        evaluate_every: int = 10,
        batched: int = 0,
        noise_on: NoiseOn = "host",
        spill: Spill = "auto",
        workers: int | None = None,
        seed: int | None = None,
        engine: EngineName = "auto",
        initial_weights: str | os.PathLike | None = None,
        rules: int = LATEST_RULES,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network = network
        self.local, self.theory, self.contract, self.personal = local, theory, contract, personal
        self.freeze_batch_norm_after = freeze_batch_norm_after
        self.server_optimizer, self.cohort, self.evaluate_every = server_optimizer, cohort, evaluate_every
        self.batched, self.workers, self.rules = batched, workers, rules
        self.noise_on, self.spill = noise_on, spill
        self.engine: str = engine
        self._given_seed = seed
        self._run = RunState(self, cross_entropy if loss is None else loss, metrics)
        self._scoring_loop: ScoringLoop | None = None
        self._has_met_the_trainer = False
        checked = self._run.settings()
        self.local, self.theory, self.contract = checked.local, checked.theory, checked.contract
        self.engine = checked.engine
        if (weighted_loss := loss_with_weights(network, checked.loss)) is not None:
            self.loss = weighted_loss
        if initial_weights is not None:
            try:  # now, because callbacks copy the weights before any hook of ours
                load_initial_weights(network, user_path(initial_weights), weighted_loss)
            except InputError as error:
                self._run.missing_weights = str(error)

    @property
    def seed(self) -> int:
        """The seed that was given. Without one, that of the present or stored run, or else Lightning's."""
        if self._given_seed is not None:
            return self._given_seed
        return lightnings_seed() if self._run.stamp.seed is None else self._run.stamp.seed

    @seed.setter
    def seed(self, seed: int | None) -> None:
        self._given_seed = seed

    @property
    def backbone(self) -> nn.Module:
        """The network's, where Lightning's BackboneFinetuning looks for it."""
        return dict(self.named_children()).get("backbone") or self.network.backbone  # type: ignore[return-value]

    @property
    def engine_in_use(self) -> str | None:
        """torch or native, once a fit has chosen."""
        return self._run.session.engine.name if self._run.session else None

    @property
    def choices(self) -> dict[str, Any]:
        """What the present or last fit has chosen or found out, as summary.json records it."""
        return self._run.session.choices() if self._run.session else {}

    @property
    def given_loss(self) -> Loss:
        """The loss that the devices train with."""
        return self._run.loss

    @property
    def federation(self) -> Federation:
        """The data of the present or last fit, as the devices hold them. Callbacks have it from `on_fit_start` on."""
        return self._run.fit.federation

    @property
    def history(self) -> "pd.DataFrame":
        """A row for each round of the present or last fit, with the columns of metrics.csv. It needs no logger.

        A metric is NaN in the rounds that did not log it. Checkpoints hold the history, unless they hold only weights,
        so a resumed fit has its earlier rounds too.
        """
        return self._run.history.as_table()

    @property
    def device_scores(self) -> dict[int, dict[str, float]]:
        """Each device's loss and metrics on its own held-out samples, from the last round that was scored."""
        return self._run.session.device_scores if self._run.session else {}

    @property
    def state_outside_the_air(self) -> list[str]:
        """The names of the buffers and attributes that reach the server free of noise, as far as is known by now."""
        return [*self._sharing().statistics, *sorted(self._run.carried.names)]

    @property
    def keeps_hidden_state(self) -> bool:
        """Whether the trials before a fit left a trace outside the modules, as in a closure or a global."""
        return self._run.session is not None and self._run.session.plan.keeps_hidden_state

    def personal_state(self, device: int) -> dict[str, Any]:
        """A copy of a device's personal values by name, after a fit or from a checkpoint. Empty if it never trained.

        `network.load_state_dict(module.personal_state(device), strict=False)` makes the network that device's own.
        """
        return copied(self._run.memory.stored(Ranks())["devices"]["tensors"].get(device, {}).get("personal", {}))

    def _sharing(self) -> Sharing:
        """What is sent in the first round."""
        task = self._run.settings().task(precision="32-true")
        return Sharing(FlatView(task.network, task.loss), task.personal, task.frozen_layers())

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_scoring_loop": None}

    def __copy__(self) -> "FederatedModule":
        other = object.__new__(type(self))
        other.__setstate__(self.__getstate__() | {"_run": copy.copy(self._run)})
        other._run.module = other  # or a fit of the copy would read the original's settings
        return other

    def forward(self, inputs: Any) -> Any:
        self._run.check_weights()
        return self.network(inputs)

    def configure_callbacks(self) -> list[Callback]:
        # The one hook that runs before Lightning opens the loggers, checks the loops and sets callbacks up.
        self._meet_the_trainer(self.trainer)
        self._has_met_the_trainer = True
        return [LastCompanion(self._run), DeviceStateKeeper()]

    def _meet_the_trainer(self, trainer: Trainer) -> None:
        self._run.forget_data()
        finish_previous_stock_run(trainer.loggers)
        check_launch(trainer)
        if trainer.precision == "64-true":
            self.double()  # Lightning does it only after it has loaded a checkpoint, which would round that
        others = [callback for callback in callbacks_of(trainer) if not isinstance(callback, FirstCompanion)]
        callbacks_of(trainer)[:] = [FirstCompanion(self._run), *others]
        vars(self).pop("validation_step", None)
        if trainer.state.fn != "fit":
            return
        check_flags(trainer)
        refuse_misfits(trainer)
        skip_idle_profiler(trainer)
        if not self._run.continues_a_fit:
            self._run.stamp = Stamp(seed=lightnings_seed())
        has_own_step = type(self).validation_step is not FederatedModule.validation_step
        if not has_data(trainer, "validation in a fit") and not has_own_step:
            vars(self)["validation_step"] = None  # or Lightning would warn that it has no loader

    def _make_up_for_a_subclass(self, trainer: Trainer, stage: str) -> None:
        """Do late what a subclass's own `configure_callbacks` has left out of ours."""
        if not self._has_met_the_trainer:
            self._meet_the_trainer(trainer)
            callbacks_of(trainer)[0].setup(trainer, self, stage)
        self._has_met_the_trainer = False  # for the Trainer's next call
        for own in (LastCompanion(self._run), DeviceStateKeeper()):
            if not any(type(callback) is type(own) for callback in callbacks_of(trainer)):
                callbacks_of(trainer).append(own)
                own.setup(trainer, self, stage)

    def setup(self, stage: str) -> None:
        self._make_up_for_a_subclass(self.trainer, stage)
        self._scoring_loop = ScoringLoop(self._run)
        if type(self).forward is not FederatedModule.forward:
            warn(
                f"{type(self).__name__}.forward is not what devices train or what is scored: they call the network "
                "itself. Put any preprocessing into the network."
            )
        if stage == "fit":
            self._sharing()  # refuses a network with nothing to train, before DDP or an optimiser stumbles over it
        else:
            self._scoring_loop.attach_data(cast(Loop, getattr(stage, "value", stage)))

    def configure_optimizers(self) -> Optimizer:
        return build_optimizer(self.server_optimizer, self._sharing().parameters.values())

    def on_train_start(self) -> None:
        self._run.fit.start()
        note_stock_run(self.trainer.loggers)

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        # Mixed precision is for the devices' forward passes, not for the server's arithmetic.
        hardware = self.device.type
        with torch.autocast(hardware, enabled=False) if torch.is_autocast_enabled(hardware) else nullcontext():
            return torch.scalar_tensor(self._run.fit.play_round(self.optimizers().step))  # type: ignore[union-attr]

    def on_train_epoch_end(self) -> None:
        self._run.fit.end_round()

    def test_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        self._scores().update(batch, batch_index, dataloader_idx)

    def validation_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        self._scores().update(batch, batch_index, dataloader_idx)

    def predict_step(self, batch: Any, batch_index: int = 0, dataloader_idx: int = 0) -> Any:
        return self._scores().predict(batch)

    def on_test_epoch_end(self) -> None:
        self._scores().finish()

    def on_validation_epoch_end(self) -> None:
        self._scores().finish()

    def _scores(self) -> ScoringLoop:
        assert self._scoring_loop is not None
        self._run.check_weights()
        return self._scoring_loop

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._run.save(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._run.load(checkpoint)

    def teardown(self, stage: str) -> None:
        self._run.forget_data()
        if self._run.session is not None:
            self._run.session.close()
