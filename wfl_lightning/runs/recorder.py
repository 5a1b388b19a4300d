"""Keeps a run folder such that the run can continue from it after a kill at any moment."""

import os
import platform
import re
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint, Timer

from wfl_lightning.rounds.stages import Stages
from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.runs.identity import settings_of
from wfl_lightning.runs.round_logger import CSVRoundLogger
from wfl_lightning.runs.slurm import Notice
from wfl_lightning.runs.sources import SourceKeeper
from wfl_lightning.runs.wandb_logger import WandbRunLogger
from wfl_lightning.support.errors import DivergedError, InputError, first_line
from wfl_lightning.support.files import write_atomically
from wfl_lightning.support.lightning_private import callbacks_of
from wfl_lightning.support.settings import dump_yaml

_PACKAGES = ("wfl-lightning", "torch", "lightning", "torchmetrics", "numpy", "cvxpy", "scs", "wandb")
# Checkpoints come as often as they can while taking no more than this share of the time.
_CHECKPOINT_TIME_SHARE = 0.01


def check_free(folder: RunFolder) -> None:
    if not folder.is_free():
        raise InputError(f"{folder.path} is not empty. Continue its run with --resume, or choose another --run_dir.")


def acquire(lock: FileLock) -> None:
    folder = Path(lock.lock_file).parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=3)  # a killed run's workers take a moment to let go
    except Timeout:
        raise InputError(f"Another run is using {folder}.") from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from error


class RunRecorder(Checkpoint):
    """Writes nothing until the module's checks have passed, and only on rank 0.

    Args:
        folder: Where the run lives.
        config: The run's whole config.
        sources: Records what the config names.
        csv: The logger of `folder`'s metrics.
        wandb: The logger of its W&B run.
        rounds_done: The rounds in the checkpoint that the fit starts from.
        lock: The folder's lock. A run that resumes holds it already; a new run takes it here.
        notice: SLURM's signal, at which the run saves a checkpoint and stops.
    """

    def __init__(
        self,
        folder: RunFolder,
        config: dict[str, Any],
        sources: SourceKeeper,
        csv: CSVRoundLogger,
        wandb: WandbRunLogger,
        rounds_done: int,
        lock: FileLock,
        notice: Notice | None = None,
    ) -> None:
        self._folder, self._config, self._csv, self._wandb = folder, config, csv, wandb
        self._sources = sources
        self._saved_round = rounds_done
        self._lock, self._notice = lock, notice
        self.stopped_by_notice = False
        self._facts: dict[str, Any] = {}  # only rank 0 has any, once the folder is its own
        self._next_save = 0.0

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        trainer.strategy.barrier()  # every rank has now passed its checks
        if not trainer.is_global_zero:
            return
        if not self._lock.is_locked:
            acquire(self._lock)
            check_free(self._folder)
        settings = settings_of(self._config)
        write_atomically(self._folder.config, dump_yaml(self._config))
        self._sources.record(pl_module.federation)
        self._wandb.continue_from(settings, self._csv.rewind(self._saved_round))
        self._facts = {
            "rounds": trainer.max_epochs,
            "dataset": settings["data.dataset"],
            "parameters": sum(value.numel() for value in pl_module.parameters() if value.requires_grad),
            "ranks": trainer.world_size,
            **pl_module.choices,
            "stages": {stage: owner.declaration() for stage, owner in Stages(callbacks_of(trainer)).owners.items()},
            **describe_hardware(trainer.strategy.root_device),
            "versions": {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
        }
        self._record(pl_module, "running")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._facts and self._facts | pl_module.choices != self._facts:  # as when the engine changes in mid-run
            self._record(pl_module, "running")
        last = trainer.global_step == trainer.max_epochs or trainer.should_stop
        self.stopped_by_notice = self._notice is not None and self._notice.has_come(trainer) and not last
        if trainer.strategy.broadcast(last or self.stopped_by_notice or time.monotonic() >= self._next_save):
            self._save(trainer, pl_module)
        if self.stopped_by_notice:
            raise KeyboardInterrupt

    def _save(self, trainer: Trainer, pl_module: Any) -> None:
        started = time.monotonic()
        if trainer.is_global_zero:
            self._csv.sync()
            self._folder.write_stage_tables(callbacks_of(trainer))
            self._folder.write_device_scores(pl_module.device_scores)
            self._sources.update()
        trainer.save_checkpoint(self._folder.checkpoint, weights_only=False)
        self._saved_round = trainer.global_step
        self._next_save = started + (time.monotonic() - started) / _CHECKPOINT_TIME_SHARE

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["callbacks"].pop("Timer", None)  # so that a resumed run gets trainer.max_time afresh

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        timers = [callback for callback in callbacks_of(trainer) if isinstance(callback, Timer)]
        out_of_time = any(left is not None and left <= 0 for left in (timer.time_remaining() for timer in timers))
        complete = self._saved_round == trainer.max_epochs or (trainer.should_stop and not out_of_time)
        if trainer.is_global_zero:  # a run that was stopped early has only now been scored
            self._folder.write_device_scores(pl_module.device_scores)
        self._record(pl_module, "finished" if complete else "interrupted")

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        with suppress(OSError):  # a full disk must not hide the first error
            if isinstance(exception, DivergedError):
                self._record(pl_module, "diverged", diverged_round=exception.round_number, error=str(exception))
            elif isinstance(exception, Exception):
                self._record(pl_module, "failed", error=first_line(exception))
            else:
                self._record(pl_module, "interrupted")

    def _record(self, pl_module: Any, status: str, **details: Any) -> None:
        if self._facts:
            self._facts |= pl_module.choices
            self._folder.write_summary({"status": status, **details, **self._facts})
            self._sources.update()


def describe_hardware(device: torch.device) -> dict[str, Any]:
    """The kind of device with its model, such as "cuda (NVIDIA A100)". On CUDA, also where TF32 is allowed."""
    if device.type != "cuda":
        return {"hardware": f"{device.type} ({_processor()})", "tf32": None}
    # Reading the older allow_tf32 raises once anyone has set fp32_precision, whereas this reads both.
    backends = {"matmul": torch.backends.cuda.matmul, "convolution": torch.backends.cudnn.conv}  # type: ignore[attr-defined]
    has_tf32 = torch.cuda.get_device_capability(device) >= (8, 0) and os.environ.get("NVIDIA_TF32_OVERRIDE") != "0"
    tf32 = {name: has_tf32 and backend.fp32_precision == "tf32" for name, backend in backends.items()}
    return {"hardware": f"cuda ({torch.cuda.get_device_name(device)})", "tf32": tf32}


def _processor() -> str:
    with suppress(OSError):
        if name := re.search(r"^model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return name[1]
    return platform.processor() or platform.machine()
