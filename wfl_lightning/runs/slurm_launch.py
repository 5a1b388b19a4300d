"""A Trainer under SLURM or torchrun: its ranks, and the notice of the time limit.

Ranks that do not match the launcher's would wait for ever, or quietly be fewer.
"""

import os
import signal
from types import FrameType
from typing import Any

from lightning import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from wfl_lightning.support import slurm
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.lightning_private import cluster_environment

_FIRST_PORT, _PORTS = 15_000, 10_000  # the range that Lightning uses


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
        return slurm.step_tasks()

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


def _ranks_are_sruns() -> bool:
    return slurm.step_tasks() > 1 and not TorchElasticEnvironment.detect()


def cluster_plugins() -> list[ClusterEnvironment]:
    """Say who starts the ranks. Lightning would guess it from the job's name."""
    if _ranks_are_sruns():
        return [SrunEnvironment()]
    if slurm.in_a_job() and not TorchElasticEnvironment.detect():
        return [LightningEnvironment()]  # a single task starts its own ranks, as on any machine
    return []


def launcher_config() -> dict[str, Any]:
    """The layout of ranks that torchrun or srun has set up, which the Trainer must match."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        return {"trainer": {"devices": per_node, "num_nodes": int(os.environ["WORLD_SIZE"]) // per_node}}
    if _ranks_are_sruns():
        return {"trainer": {"devices": slurm.tasks_per_node(), "num_nodes": slurm.step_nodes()}}
    return {}


def check_launch(trainer: Trainer) -> None:
    """Refuse settings that overrule srun's layout. Its tasks would otherwise each write the same run."""
    if _ranks_are_sruns():
        _check_tasks_match(trainer)
    check_slurm_launch(trainer)


def _check_tasks_match(trainer: Trainer) -> None:
    """Refuse a Trainer that asks for other ranks than srun has started."""
    if not slurm.tasks_are_even():
        raise InputError(
            f"srun spread {slurm.step_tasks()} tasks unevenly over {slurm.step_nodes()} nodes, but every node needs "
            "as many ranks. Give it --ntasks-per-node."
        )
    if (trainer.num_devices, trainer.num_nodes) != (slurm.tasks_per_node(), slurm.step_nodes()):
        raise InputError(
            f"trainer.devices is {trainer.num_devices} and trainer.num_nodes is {trainer.num_nodes}, but SLURM started "
            f"{slurm.tasks_per_node()} task(s) on each of {slurm.step_nodes()} node(s). Make them agree, as with "
            f"`srun --nodes {trainer.num_nodes} --ntasks-per-node {trainer.num_devices}`."
        )


def check_slurm_launch(trainer: Trainer) -> None:
    """Refuse a distributed Trainer whose ranks would never meet. Call it before they try."""
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if isinstance(environment, SLURMEnvironment):
        _check_tasks_match(trainer)
        if environment.world_size() != slurm.step_tasks():
            raise InputError(
                f"Lightning would wait for the job's {environment.world_size()} tasks, but {slurm.step_tasks()} "
                "started. Start the script with srun."
            )
        return
    launched_by_hand = "LOCAL_RANK" in os.environ or "NODE_RANK" in os.environ or "GROUP_RANK" in os.environ
    if not isinstance(environment, LightningEnvironment) or launched_by_hand or not slurm.in_a_job():
        return
    if slurm.step_tasks() > 1 and SLURMEnvironment.job_name() in ("bash", "interactive"):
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
        number = (
            environment.requeue_signal
            if isinstance(environment, SLURMEnvironment) and environment.auto_requeue
            else None
        )
        # Lightning sets no handler outside the main thread. It puts the earlier one back when the fit ends.
        if number is not None and callable(signal.getsignal(number)):
            self._notice = Notice(number)

    def act_if_due(self) -> None:
        if self._notice is not None and self._notice.has_come(self._trainer):
            self._notice.pass_on()
