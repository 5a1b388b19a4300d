"""What SLURM says of this process, as the manuals of srun, sbatch and salloc define it; and requeueing its job.

A job is an allocation. Each call of `srun` in it is a step, and starts tasks. SLURM_NTASKS and SLURM_NNODES may
describe the job, even in a batch script that started no task, so only SLURM_STEP_* tell how this process began.
"""

import contextlib
import os
import re
import subprocess
import zlib

import psutil

from wfl_lightning.support.errors import first_line

_SCONTROL_SECONDS = 60


def _number(name: str) -> int:
    """Read SLURM_name. It is 0 if it is not set."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def in_a_job() -> bool:
    return "SLURM_JOB_ID" in os.environ or "SLURM_NTASKS" in os.environ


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


def step_tasks() -> int:
    """Count the copies of this command that srun started. Without srun it is 1."""
    tasks = _number("STEP_NUM_TASKS")
    return tasks if tasks > 1 and not _typed_in_a_tasks_shell() else 1


def _typed_in_a_tasks_shell() -> bool:
    """Whether the command was typed in the interactive shell of a SLURM task.

    After `srun --ntasks 4 --pty bash`, only the first task has a terminal, and only it runs what is typed.
    """
    task = _number("TASK_PID")
    with contextlib.suppress(psutil.Error):
        return task not in (0, os.getpid()) and psutil.Process(task).terminal() is not None
    return False


def step_nodes() -> int:
    return max(_number("STEP_NUM_NODES"), 1) if step_tasks() > 1 else 1


def tasks_per_node() -> int:
    return max(step_tasks() // step_nodes(), 1)


def tasks_are_even() -> bool:
    """Tell whether every node of the step has as many tasks. SLURM writes 2, 2, 2 and 1 as "2(x3),1"."""
    counts = re.sub(r"\(x\d+\)", "", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")).split(",")
    return step_tasks() == 1 or (len(set(counts)) == 1 and step_tasks() % step_nodes() == 0)


def cores_per_task() -> int | None:
    """Return the cores that this task may use, or None if SLURM does not say."""
    limits = []
    if asked_for := _number("CPUS_PER_TASK"):
        limits.append(asked_for)
    # A step may have fewer: some versions of srun do not inherit the job's --cpus-per-task, yet pass on its variable.
    if on_this_node := _number("CPUS_ON_NODE"):
        limits.append(max(on_this_node // tasks_per_node(), 1))
    return min(limits, default=None)


def bytes_per_node() -> int | None:
    """Return the memory that all tasks on this node share, or None if it has no limit. --mem=0 asks for all of it."""
    cores = _number("CPUS_ON_NODE") or _number("CPUS_PER_TASK") * tasks_per_node()
    megabytes = _number("MEM_PER_NODE") or _number("MEM_PER_CPU") * cores
    return megabytes * 2**20 or None
