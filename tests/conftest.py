import atexit
import functools
import os
import shutil
import signal
import sys
import tempfile
import warnings
from typing import NamedTuple

import pytest
from hypothesis import settings

from wfl_lightning.support.machine import importing_torch

os.environ |= {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "MASTER_ADDR": "127.0.0.1"}
os.environ["OMP_NUM_THREADS"] = "1"  # the tests themselves run side by side
os.environ.pop("WANDB_API_KEY", None)
if "PYTEST_XDIST_WORKER" not in os.environ:  # the workers share one cache of compiled networks, and not the user's
    os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="wfl-tests-")
    atexit.register(shutil.rmtree, os.environ["XDG_CACHE_HOME"], ignore_errors=True)
if sys.platform == "linux":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
# A shell's background job ignores Ctrl-C, and the processes that the tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection(session):
    if not session.config.pluginmanager.has_plugin("dsession"):  # xdist's controller runs no test
        with importing_torch():
            from lightning.fabric.utilities import registry

            import wfl_lightning.cli.fit  # noqa: F401
        # Each Trainer would search all installed packages for plug-ins again.
        registry.entry_points = functools.cache(registry.entry_points)


def pytest_ignore_collect(collection_path):
    """The search for doctests would import the tests' own modules too, and the pretend GPU changes torch for good."""
    if collection_path.is_file() and not collection_path.name.startswith("test_"):
        return True


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.environ.pop("PL_GLOBAL_SEED", None)  # or an earlier test would choose this one's seed
    monkeypatch.setattr(sys, "exit", sys.exit)  # W&B's client wraps it for good, and that shows in tracebacks


@pytest.fixture(autouse=True)
def _no_figure_of_the_run(request, monkeypatch):
    """Drawing it takes half of a tiny `wfl fit`."""
    if not request.node.get_closest_marker("draws_the_run"):
        monkeypatch.setattr("wfl_lightning.cli.fit.draw_run", lambda folder: None)


@pytest.fixture
def wfl(monkeypatch, capsys):
    """Run the real entry point in this process, which saves importing torch again."""
    from wfl_lightning.cli.main import main

    warnings.simplefilter("ignore", DeprecationWarning)  # as Python does outside pytest

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["wfl", *map(str, words)])
        capsys.readouterr()
        try:
            status = main()
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run
