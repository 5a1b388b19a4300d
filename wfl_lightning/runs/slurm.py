"""A fit as a SLURM job: matching its ranks to the launcher's, and going back into the queue at the time limit.

Ranks that do not match those of srun or torchrun would wait for ever, or quietly be fewer.
"""

import os
import re
import signal
import subprocess
import zlib
from types import FrameType
from typing import Any

from lightning import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.support.lightning_private import cluster_environment
from wfl_lightning.support.machine import srun_nodes, srun_tasks, srun_tasks_per_node

_FIRST_PORT, _PORTS = 15_000, 10_000  # the range that Lightning uses
_SCONTROL_SECONDS = 60


class SrunEnvironment(SLURMEnvironment):
    """The ranks of one call of `srun`. Lightning's own class reads the whole job, of which a step may be a part."""

    def __init__(self) -> None:
        # Lightning's requeueing would save half a round, and later prefer that checkpoint to ours.
        super().__init__(auto_requeue=False)

    @staticmethod
    def _validate_srun_variables() -> None:
        """Skip Lightning's demand for --ntasks-per-node. A step says how its tasks lie without it."""

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """Leave this check to `_check_tasks_match`, which makes it for a Trainer of one process too."""

    def world_size(self) -> int:
        return srun_tasks()

    @property
    def main_address(self) -> str:
        if "MASTER_ADDR" in os.environ or "SLURM_STEP_NODELIST" not in os.environ:
            return super().main_address
        return self.resolve_root_node_address(os.environ["SLURM_STEP_NODELIST"])

    @property
    def main_port(self) -> int:
        if "MASTER_PORT" in os.environ:
            return int(os.environ["MASTER_PORT"])
        job, step = (int(os.environ.get(f"SLURM_{name}_ID", 0)) for name in ("JOB", "STEP"))
        # Steps of one job may run side by side, and so may jobs with neighbouring numbers.
        return _FIRST_PORT + (job + 1009 * step) % _PORTS


def _in_a_job() -> bool:
    return "SLURM_JOB_ID" in os.environ or "SLURM_NTASKS" in os.environ


def _ranks_are_sruns() -> bool:
    return srun_tasks() > 1 and not TorchElasticEnvironment.detect()


def cluster_plugins() -> list[ClusterEnvironment]:
    """Say who starts the ranks. Lightning would guess it from the job's name."""
    if _ranks_are_sruns():
        return [SrunEnvironment()]
    if _in_a_job() and not TorchElasticEnvironment.detect():
        return [LightningEnvironment()]  # a single task starts its own ranks, as on any machine
    return []


def launcher_config() -> dict[str, Any]:
    """The layout of ranks that torchrun or srun has set up, which the Trainer must match."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        return {"trainer": {"devices": per_node, "num_nodes": int(os.environ["WORLD_SIZE"]) // per_node}}
    if _ranks_are_sruns():
        return {"trainer": {"devices": srun_tasks_per_node(), "num_nodes": srun_nodes()}}
    return {}


def check_launch(trainer: Trainer) -> None:
    """Refuse settings that overrule srun's layout. Its tasks would otherwise each write the same run."""
    if _ranks_are_sruns():
        _check_tasks_match(trainer)
    check_slurm_launch(trainer)


def _check_tasks_match(trainer: Trainer) -> None:
    """Refuse a Trainer that asks for other ranks than srun has started."""
    # SLURM writes 2, 2, 2 and 1 tasks on four nodes as "2(x3),1".
    counts = set(re.sub(r"\(x\d+\)", "", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")).split(","))
    if srun_tasks() > 1 and (len(counts) > 1 or srun_tasks() % srun_nodes()):
        raise InputError(
            f"srun spread {srun_tasks()} tasks unevenly over {srun_nodes()} nodes, but every node needs "
            "as many ranks. Give it --ntasks-per-node."
        )
    if (trainer.num_devices, trainer.num_nodes) != (srun_tasks_per_node(), srun_nodes()):
        raise InputError(
            f"trainer.devices is {trainer.num_devices} and trainer.num_nodes is {trainer.num_nodes}, but SLURM started "
            f"{srun_tasks_per_node()} task(s) on each of {srun_nodes()} node(s). Make them agree, as with "
            f"`srun --nodes {trainer.num_nodes} --ntasks-per-node {trainer.num_devices}`."
        )


def check_slurm_launch(trainer: Trainer) -> None:
    """Refuse a distributed Trainer whose ranks would never meet. Call it before they try."""
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if isinstance(environment, SLURMEnvironment):
        _check_tasks_match(trainer)
        if environment.world_size() != srun_tasks():
            raise InputError(
                f"Lightning would wait for the job's {environment.world_size()} tasks, but {srun_tasks()} "
                "started. Start the script with srun."
            )
        return
    launched_by_hand = "LOCAL_RANK" in os.environ or "NODE_RANK" in os.environ or "GROUP_RANK" in os.environ
    if not isinstance(environment, LightningEnvironment) or launched_by_hand or not _in_a_job():
        return
    if srun_tasks() > 1 and SLURMEnvironment.job_name() in ("bash", "interactive"):
        raise InputError(
            f"Lightning ignores srun's tasks in a job named '{SLURMEnvironment.job_name()}'. Give salloc another "
            "--job-name, or the Trainer plugins=[SLURMEnvironment()]."
        )
    if trainer.num_nodes > 1:
        _check_tasks_match(trainer)


class Notice:
    """Catches SLURM's signal that time is nearly up, and keeps it until the ranks can act together between rounds."""

    def __init__(self, signal_number: int) -> None:
        self._number, self._came = signal_number, False
        self._handler_before: Any = signal.signal(signal_number, self._catch)

    def _catch(self, signal_number: int, frame: FrameType | None) -> None:
        self._came = True

    def has_come(self, trainer: Trainer) -> bool:
        """True on every rank once any has caught it. All ranks must ask."""
        return bool(trainer.strategy.reduce_boolean_decision(self._came, all=False))

    def pass_on(self) -> None:
        self._came = False
        self._handler_before(self._number, None)

    def close(self) -> None:
        signal.signal(self._number, self._handler_before)


class LightningsRequeue:
    """Holds back a stock Trainer's own handler, which would save a checkpoint in the middle of a round."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._notice = trainer, None
        environment = cluster_environment(trainer)
        if isinstance(environment, SLURMEnvironment) and environment.auto_requeue:
            number = environment.requeue_signal
            # Lightning sets no handler outside the main thread. It puts the earlier one back when the fit ends.
            if number is not None and callable(signal.getsignal(number)):
                self._notice = Notice(number)

    def act_if_due(self) -> None:
        if self._notice is not None and self._notice.has_come(self._trainer):
            self._notice.pass_on()


def job() -> str | None:
    """The job's name for `scontrol`, which a requeue does not change."""
    if "SLURM_ARRAY_JOB_ID" in os.environ and "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def was_requeued() -> bool:
    return job() is not None and os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def command_tag(words: list[str]) -> str:
    """What tells this command of this job from any other, before and after a requeue."""
    return f"{zlib.crc32(repr((job(), words)).encode()):08x}"


def requeue() -> str:
    """Put the job back in the queue, and return a sentence on how that went."""
    command = ["scontrol", "requeue", str(job())]
    try:
        result = subprocess.run(command, capture_output=True, text=True, timeout=_SCONTROL_SECONDS, check=False)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"`{' '.join(command)}` failed ({first_line(error)})."
    if result.returncode:
        return f"`{' '.join(command)}` failed ({' '.join(result.stderr.split()) or result.returncode})."
    return f"SLURM job {job()} is back in the queue, and will continue by itself."
