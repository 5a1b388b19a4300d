"""Every private part of Lightning that the package uses.

Writing to an attribute that Lightning has renamed would raise nothing, so each access checks that it is there.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal, Self

import lightning
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint, ModelPruning
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.model_helpers import _restricted_classmethod
from lightning_utilities import apply_to_collection
from torch import Tensor

Loop = Literal["fit", "validation in a fit", "validate", "test", "predict"]

_LOOPS = {
    "fit": "fit_loop",
    "validation in a fit": "fit_loop.epoch_loop.val_loop",
    "validate": "validate_loop",
    "test": "test_loop",
    "predict": "predict_loop",
}
_BEING_LOADED: ContextVar[object] = ContextVar("the file given to load_from_checkpoint", default=None)


def _missing(name: str) -> RuntimeError:
    return RuntimeError(
        f"wfl-lightning uses the private '{name}' of Lightning, which Lightning {lightning.__version__} lacks. "
        "Upgrade wfl-lightning, or install an earlier Lightning."
    )


def _read(owner: Any, path: str) -> Any:
    for name in path.split("."):
        if not hasattr(owner, name):
            raise _missing(name)
        owner = getattr(owner, name)
    return owner


def _write(owner: Any, name: str, value: Any) -> None:
    _read(owner, name)
    setattr(owner, name, value)


def callbacks_of(trainer: Trainer) -> list[Callback]:
    """The Trainer's own list, which it does not declare for type checkers."""
    callbacks: list[Callback] = _read(trainer, "callbacks")
    return callbacks


def is_being_fitted(module: LightningModule) -> bool:
    trainer = _read(module, "_trainer")  # the public property raises where there is none
    return trainer is not None and trainer.state.fn == "fit"


def checkpoint_being_loaded(module: LightningModule) -> Path | None:
    """Where the checkpoint lies that `on_load_checkpoint` is given, which Lightning does not tell that hook."""
    trainer, file = _read(module, "_trainer"), _BEING_LOADED.get()
    if file is None and trainer is not None:
        file = trainer.ckpt_path
    return Path(file).expanduser() if isinstance(file, str | os.PathLike) else None


def detects_anomalies(trainer: Trainer) -> bool:
    return bool(_read(trainer, "_detect_anomaly"))


def syncs_batch_norm(trainer: Trainer) -> bool:
    return _read(trainer, "_accelerator_connector._layer_sync") is not None


def copies_itself_to_ranks(trainer: Trainer) -> bool:
    """Whether its ranks are forks or pickles of this process, and not new runs of the same command."""
    return isinstance(trainer.strategy, DDPStrategy) and _read(trainer.strategy, "_start_method") != "popen"


def validates_by_time(trainer: Trainer) -> bool:
    return _read(trainer, "_val_check_time_interval") is not None


def cluster_environment(trainer: Trainer) -> ClusterEnvironment:
    environment: ClusterEnvironment = _read(trainer, "_accelerator_connector.cluster_environment")
    return environment


def names_given_to_log(trainer: Trainer) -> set[str]:
    """What has been passed to `self.log` in this epoch."""
    results = _read(trainer, "_results")
    return {name for on_step in (True, False) for name in results.metrics(on_step)["callback"]}


@contextmanager
def logging_as_at_epoch_end(module: LightningModule) -> Iterator[None]:
    """Let callbacks call `self.log`, which Lightning forbids in `on_train_end`."""
    hook = _read(module, "_current_fx_name")
    _write(module, "_current_fx_name", "on_train_epoch_end")
    try:
        yield
    finally:
        _write(module, "_current_fx_name", hook)


def has_data(trainer: Trainer, loop: Loop) -> bool:
    return bool(_read(trainer, f"{_LOOPS[loop]}._data_source").is_defined())


def data_of(trainer: Trainer, loop: Loop) -> Any:
    return _read(trainer, f"{_LOOPS[loop]}._data_source.instance")


def give_data(trainer: Trainer, loop: Loop, loader: Any) -> None:
    _write(_read(trainer, f"{_LOOPS[loop]}._data_source"), "instance", loader)


def count_steps_as_epochs(saver: ModelCheckpoint) -> None:
    """Make a ModelCheckpoint that saves every so many steps do so at the end of that many epochs."""
    if steps := _read(saver, "_every_n_train_steps"):
        _write(saver, "_every_n_epochs", steps)
        _write(saver, "_every_n_train_steps", 0)
        _write(saver, "_save_on_train_epoch_end", True)


def _at_epoch_end_switch(callback: ModelCheckpoint | EarlyStopping) -> str:
    return "_save_on_train_epoch_end" if isinstance(callback, ModelCheckpoint) else "_check_on_train_epoch_end"


def wait_for_validation(callback: ModelCheckpoint | EarlyStopping) -> None:
    _write(callback, _at_epoch_end_switch(callback), False)


def waits_for_validation(callback: Callback) -> bool:
    if not isinstance(callback, ModelCheckpoint | EarlyStopping):
        return False
    return _read(callback, _at_epoch_end_switch(callback)) is False


def saves_by_time(saver: ModelCheckpoint) -> bool:
    return _read(saver, "_train_time_interval") is not None


def prunes_at_epoch_end(pruning: ModelPruning) -> bool:
    return bool(_read(pruning, "_prune_on_train_epoch_end"))


def methods_that_read_optimizers(monitor: LearningRateMonitor) -> dict[str, Any]:
    """Return the monitor's unbound methods that read optimisers, by name. Each takes the Trainer first."""
    return {name: _read(type(monitor), name) for name in ("on_train_start", "_extract_stats")}


def has_opened_its_run(logger: WandbLogger) -> bool:
    return _read(logger, "_experiment") is not None


def resume_between_rounds(checkpoint: dict[str, Any]) -> None:
    """Set Lightning's counters in a checkpoint to the gap between two rounds.

    From within an epoch, or with `max_steps`, it would skip the next round's `on_train_epoch_start`.
    """
    loop = checkpoint.get("loops", {}).get("fit_loop")
    if loop is None:
        return
    done = dict.fromkeys(("ready", "started", "processed", "completed"), checkpoint["global_step"])
    counters = {
        "epoch_progress": {"total": dict(done), "current": dict(done)},
        "epoch_loop.batch_progress": {"total": done, "current": dict.fromkeys(done, 0), "is_last_batch": False},
        "epoch_loop.state_dict": {"_batches_that_stepped": checkpoint["global_step"]},
    }
    if unknown := counters.keys() - loop.keys():
        raise _missing(min(unknown))
    loop.update(counters)


class ModuleBase(LightningModule):
    """The overrides of a FederatedModule that rest on Lightning's private parts."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_current_fx_name":  # Lightning sets it over thirty times a round, and torch's own method is slow
            vars(self)[name] = value
        else:
            super().__setattr__(name, value)

    @_restricted_classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **options: Any) -> Self:
        token = _BEING_LOADED.set(checkpoint_path)
        try:
            # Lightning's own wrapper would only repeat the slow check that ours has made.
            load = super().load_from_checkpoint.__func__  # type: ignore[attr-defined]
            return load(cls, checkpoint_path, *arguments, **options)
        finally:
            _BEING_LOADED.reset(token)

    def _apply_batch_transfer_handler(self, batch: Any, device: Any = None, dataloader_idx: int = 0) -> Any:
        """Narrow float64, as from NumPy, for Apple's MPS. Beside a DataModule, the public hook would draw a warning."""
        if self._trainer is not None and self._trainer.training:  # a fit's one batch only counts the round
            return batch
        hardware = device or self.device
        if hardware.type != "cpu" and torch.empty(0, device=hardware).is_mps:
            batch = apply_to_collection(
                batch, Tensor, lambda part: part.float() if part.dtype == torch.float64 else part
            )
        return super()._apply_batch_transfer_handler(batch, device, dataloader_idx)


# Subclasses of ours override these.
_read(LightningModule, "_apply_batch_transfer_handler")
_read(SLURMEnvironment, "_validate_srun_variables")
