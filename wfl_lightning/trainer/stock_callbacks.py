"""Lightning's own callbacks and schedulers, in a fit whose step is a round. Each works, is adapted, or is refused."""

from collections.abc import Callable
from functools import partial
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch import callbacks as stock
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from wfl_lightning.evaluation.evaluator import SCORE_PREFIXES
from wfl_lightning.state.layers import renew_derived_weights
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.lightning_private import (
    callbacks_of,
    count_steps_as_epochs,
    methods_that_read_optimizers,
    prunes_at_epoch_end,
    saves_by_time,
    wait_for_validation,
    waits_for_validation,
)
from wfl_lightning.support.torch_private import scheduler_steps
from wfl_lightning.trainer.flags import evaluation_interval

_REFUSED: dict[type[Callback], str] = {
    stock.StochasticWeightAveraging: "its rates and its extra pass for BatchNorm cannot reach the devices. "
    "Use WeightAveraging or EMAWeightAveraging",
    stock.GradientAccumulationScheduler: "it cannot reach the devices' steps. Raise model.local.batch_size",
    stock.BatchSizeFinder: "each device draws its own batches. Set model.local.batch_size",
    stock.LearningRateFinder: "it would tune the server's rate. Sweep model.local.learning_rate",
    stock.ThroughputMonitor: "it cannot see the devices' batches. Read the metric time/round",
    stock.OnExceptionCheckpoint: "it could save half a round. Use ModelCheckpoint(save_last=True)",
}
_HOOKS_OUT_OF_REACH = (
    "on_before_backward",
    "on_after_backward",
    "on_before_zero_grad",
    "on_validation_batch_start",
    "on_validation_batch_end",
)


def adapt_callbacks(trainer: Trainer, optimizers: Callable[[], list[Optimizer]]) -> None:
    """Make the stock callbacks count rounds, and show LearningRateMonitor the devices' `optimizers`."""
    refuse_misfits(trainer)  # also among those that a subclass of the module has added
    for callback in callbacks_of(trainer):
        if isinstance(callback, stock.ModelCheckpoint):
            # At the end of the epoch the round is whole: scored, logged, and pruned if a callback does that.
            count_steps_as_epochs(callback)
        judges = isinstance(callback, stock.ModelCheckpoint | stock.EarlyStopping) and reads_test_scores(callback)
        if judges and evaluation_interval(trainer):  # only the rounds that are evaluated have a score to judge
            wait_for_validation(callback)  # type: ignore[arg-type]
        if isinstance(callback, stock.WeightAveraging):  # it copies the model, which a weight with a graph forbids
            renew_derived_weights(trainer.lightning_module.modules())
        if isinstance(callback, stock.LearningRateMonitor):
            for name, method in methods_that_read_optimizers(callback).items():
                setattr(callback, name, partial(_show_the_devices, partial(method, callback), optimizers))
        _warn_of_hooks_out_of_reach(trainer, callback)


def reads_test_scores(callback: Callback) -> bool:
    """Whether it monitors a score that only the evaluated rounds have, or puts one into a file's name."""
    monitor, filename = (str(getattr(callback, name, "")) for name in ("monitor", "filename"))
    return monitor.startswith(SCORE_PREFIXES) or any("{" + prefix in filename for prefix in SCORE_PREFIXES)


def refuse_misfits(trainer: Trainer) -> None:
    for callback in callbacks_of(trainer):
        if reason := _misfit(callback, trainer):
            # It would answer this very error by saving over its last checkpoint.
            kept = [other for other in callbacks_of(trainer) if not isinstance(other, stock.OnExceptionCheckpoint)]
            callbacks_of(trainer)[:] = kept
            raise InputError(f"{type(callback).__name__} is not supported: {reason}.")


def _misfit(callback: Callback, trainer: Trainer) -> str | None:
    if reads_test_scores(callback) and not trainer.limit_val_batches:
        return "it reads a score, but trainer.limit_val_batches is 0. Drop one of the two"
    if isinstance(callback, stock.ModelCheckpoint):
        if callback.save_on_exception:
            return "with save_on_exception=True it could save half a round. Leave that off"
        if saves_by_time(callback):
            return "Lightning ignores train_time_interval under manual optimisation. Use every_n_epochs"
    if isinstance(callback, stock.ModelPruning):
        if not prunes_at_epoch_end(callback):
            return "with prune_on_train_epoch_end=False it would prune weights after they are scored. Leave that on"
        if any(isinstance(other, stock.WeightAveraging) for other in callbacks_of(trainer)):
            return "it renames the weights that WeightAveraging pairs up. Use one of the two"
    if isinstance(callback, stock.BackboneFinetuning):
        has_backbone = isinstance(getattr(trainer.lightning_module, "backbone", None), nn.Module)
        return None if has_backbone else "the network has no layer named `backbone`. Name one so"
    return next((reason for kind, reason in _REFUSED.items() if isinstance(callback, kind)), None)


def _warn_of_hooks_out_of_reach(trainer: Trainer, callback: Callback) -> None:
    for hook in _HOOKS_OUT_OF_REACH:
        home = getattr(getattr(callback, hook), "__module__", None) or ""
        if not home.startswith("lightning.") and not (hook.startswith("on_val") and trainer.enable_validation):
            warn(
                f"A fit never calls {type(callback).__name__}.{hook}, because the devices' batches are out of "
                "Lightning's sight. docs/lightning.md lists the hooks that it does call."
            )


class _WithOtherOptimizers:
    """A Trainer as LearningRateMonitor should see it."""

    def __init__(self, trainer: Trainer, optimizers: list[Optimizer]) -> None:
        self._trainer, self.optimizers = trainer, optimizers

    def __getattr__(self, name: str) -> Any:
        return getattr(self._trainer, name)


def _show_the_devices(method: Callable, optimizers: Callable, trainer: Trainer, *arguments: object) -> object:
    return method(_WithOtherOptimizers(trainer, optimizers()), *arguments)


def needs_every_score(trainer: Trainer) -> bool:
    """Whether a callback reads the scores in each round. It must never judge one round by another's."""
    return any(reads_test_scores(callback) or waits_for_validation(callback) for callback in callbacks_of(trainer))


def call_validation_hooks(trainer: Trainer, *hooks: str, skipped: tuple[type, ...] = ()) -> None:
    """Call the hooks in which callbacks swap averaged weights in, stop, or save. Evaluation is a fit's validation."""
    for hook in hooks:
        for callback in callbacks_of(trainer):
            # With a validation loader, Lightning's own loop has called the hooks. Progress bars need that loop.
            wanted = isinstance(callback, stock.WeightAveraging) or not trainer.enable_validation
            if wanted and not isinstance(callback, (stock.ProgressBar, *skipped)):
                getattr(callback, hook)(trainer, trainer.lightning_module)


def step_server_schedulers(trainer: Trainer) -> None:
    """Step those from `configure_optimizers`, which manual optimisation leaves alone, unless the user's code has."""
    for config in trainer.lr_scheduler_configs:
        scheduler, due = config.scheduler, trainer.global_step // config.frequency
        if isinstance(scheduler, ReduceLROnPlateau):
            if due and not scheduler.last_epoch:
                warn(
                    "The server's ReduceLROnPlateau has not been stepped, since Lightning drops its monitor under "
                    "manual optimisation. Step this scheduler yourself, in on_train_epoch_end."
                )
        elif scheduler_steps(scheduler) < due:
            scheduler.step()
