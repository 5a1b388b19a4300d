"""What this process may use of the machine."""

import contextlib
import ctypes
import gc
import os
import platform
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

PARENT_VARIABLE = "WFL_SWEEP_PROCESS"
"""Tells a sweep's run which process it must not outlive."""
_CGROUP_MEMORY_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def usable_cores(ranks_here: int = 1) -> int:
    """Count the cores for one of this machine's ranks, within the affinity, a container's quota and SLURM's grant."""
    import loky  # brings NumPy, which the help can do without

    cores, tasks = int(loky.cpu_count()), srun_tasks_per_node()
    per_task, on_this_node = _slurm_number("CPUS_PER_TASK"), _slurm_number("CPUS_ON_NODE")
    if not (per_task or on_this_node):
        return max(cores // ranks_here, 1)
    # A step may have fewer: some versions of srun do not inherit the job's --cpus-per-task, yet pass on its variable.
    granted = min(cores, per_task or cores, on_this_node // tasks if on_this_node else cores)
    ranks_in_this_task = max(ranks_here // tasks, 1)
    return max(granted // ranks_in_this_task, 1)


def usable_memory() -> int:
    """Return the free bytes, within any limit that a container or SLURM sets."""
    limits = [Path(name).read_text().strip() for name in _CGROUP_MEMORY_FILES if os.access(name, os.R_OK)]
    limits_in_bytes = [int(limit) for limit in limits if limit.isdigit()]
    cores = _slurm_number("CPUS_ON_NODE") or _slurm_number("CPUS_PER_TASK") * srun_tasks_per_node()
    if megabytes := _slurm_number("MEM_PER_NODE") or _slurm_number("MEM_PER_CPU") * cores:  # --mem=0 asks for all
        limits_in_bytes.append(megabytes * 2**20)
    in_use = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(limit - in_use for limit in limits_in_bytes)])


def _slurm_number(name: str) -> int:
    """Read SLURM_name. It is 0 if it is not set."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def srun_tasks() -> int:
    """Count the copies of this command that srun started. Without srun it is 1.

    A job is an allocation, and each call of `srun` in it is a step. SLURM_NTASKS and SLURM_NNODES may describe the job,
    even in a batch script that started no task, so only SLURM_STEP_* tell how this process began.
    """
    tasks = _slurm_number("STEP_NUM_TASKS")
    return tasks if tasks > 1 and not _typed_in_a_tasks_shell() else 1


def _typed_in_a_tasks_shell() -> bool:
    """Whether the command was typed in the interactive shell of a SLURM task.

    After `srun --ntasks 4 --pty bash`, only the first task has a terminal, and only it runs what is typed.
    """
    task = _slurm_number("TASK_PID")
    with contextlib.suppress(psutil.Error):
        return task not in (0, os.getpid()) and psutil.Process(task).terminal() is not None
    return False


def srun_nodes() -> int:
    return max(_slurm_number("STEP_NUM_NODES"), 1) if srun_tasks() > 1 else 1


def srun_tasks_per_node() -> int:
    return max(srun_tasks() // srun_nodes(), 1)


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Keep torch to at most so many threads. A forked process hangs on several, if its parent has used them."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(min(count, before))
    try:
        yield
    finally:
        torch.set_num_threads(before)


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an allocation failed. Torch reports that as a RuntimeError, on the CPU and on a GPU."""
    signs = ("can't allocate memory", "not enough memory", "out of memory", "std::bad_alloc")
    in_torch = isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)
    return in_torch or isinstance(error, MemoryError)


def keep_freed_memory() -> None:
    """Stop glibc returning activations to the kernel, which then faults every page in again at each step.

    It cannot be undone, so only processes that the package starts itself call it.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)  # the largest value glibc takes
        mallopt(_M_TRIM_THRESHOLD, 2**30)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Hide what imports make from the garbage collector, for good. Its visits add a quarter to a start and an exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def importing_torch() -> contextlib.AbstractContextManager[None]:
    """`collector_paused`, but not in a process that has torch already, which may be a user's own."""
    return contextlib.nullcontext() if "torch" in sys.modules else collector_paused()


def exit_with_parent(parent_id: int) -> None:
    """End this process when the one that started it is gone: a parent killed by SIGKILL cannot do it.

    `os.getppid` cannot tell. On Windows it never changes, and in a virtual environment there it names a launcher.
    """

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_id)
            while parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
