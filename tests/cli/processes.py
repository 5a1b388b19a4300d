"""A command in a process of its own. On Linux that is a fork, as in a sweep, which saves importing torch again."""

import os
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from lightning.pytorch.utilities.rank_zero import rank_zero_only

from tests.helpers import PROJECT
from wfl_lightning.experiments import launch


def _run_module(name):
    os.setsid()
    rank_zero_only.rank = int(os.environ.get("SLURM_PROCID", 0))  # as importing Lightning would
    warnings.filterwarnings("ignore", module="runpy")  # which says so if the module is imported already
    runpy.run_module(name, run_name="__main__", alter_sys=True)


def command(*words, module="wfl_lightning", **variables):
    """Start `python -m module`. On Linux it leads a group of processes, which can be signalled together."""
    log = Path(tempfile.mkdtemp(dir=".")) / "output"
    environment = {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(PROJECT), **variables}
    if sys.platform == "linux":
        process = launch.Fork(lambda: _run_module(module), list(words), environment, log)
    else:
        with log.open("wb") as file:
            words = [sys.executable, "-m", module, *words]
            process = subprocess.Popen(words, stdout=file, stderr=file, env=os.environ | environment)
    process.communicate = lambda: [log.read_text()]
    return process


def finish(process, seconds=200):
    """Wait for its status and its output."""
    deadline = time.monotonic() + seconds
    while process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.01)
    status = process.poll()
    process.terminate()
    return status, process.communicate()[0]
