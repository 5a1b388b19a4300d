"""`wfl` in a process of its own. On Linux that is a fork, as in a sweep, which saves importing torch again."""

import os
import sys
import tempfile
import time
from pathlib import Path

from lightning.pytorch.utilities.rank_zero import rank_zero_only

from tests.helpers import PROJECT
from wfl_lightning.cli.main import main
from wfl_lightning.experiments import launch


def _main_in_a_new_session():
    os.setsid()
    rank_zero_only.rank = int(os.environ.get("SLURM_PROCID", 0))  # as importing Lightning would
    return main()


def command(*words, **variables):
    """Start it. On Linux it leads a group of processes, which can be signalled together."""
    log = Path(tempfile.mkdtemp(dir=".")) / "output"
    environment = {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(PROJECT), **variables}
    if sys.platform == "linux":
        process = launch.Fork(_main_in_a_new_session, list(words), environment, log)
    else:
        process = launch.start_afresh(list(words), environment, log)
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
