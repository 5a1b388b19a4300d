import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch

from tests.helpers import PROJECT, TINY, assert_identical, read_metrics, read_weights, start
from wfl_lightning.experiments import launch
from wfl_lightning.experiments.plan import plan_runs
from wfl_lightning.experiments.sweep_file import Sweep


@pytest.fixture(autouse=True)
def _threads_are_restored(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


OWN_CODE = """
import atexit, os, signal
import torch
from wfl_lightning.callbacks import RoundCallback

class Note(RoundCallback):
    def __init__(self, fate: str = "live"):
        if fate == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        global unclosed
        unclosed = open("note.txt", "w")
        atexit.register(unclosed.write, "said at exit")

torch.set_default_dtype(torch.float64)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_forked_runs_equal_runs_alone_whatever_their_neighbours_import_or_suffer(wfl):
    Path("own.py").write_text(OWN_CODE)
    Path("plain.yaml").write_text("seed: 3")
    for fate in ("live", "die"):
        Path(f"{fate}.yaml").write_text(f"trainer.callbacks: [{{class_path: own.Note, init_args: {{fate: {fate}}}}}]")
    Path("s.yaml").write_text("method: grid\nparameters: {config: {values: [die.yaml, live.yaml, plain.yaml]}}")
    process = start("-m", "wfl_lightning", "sweep", "s.yaml", "--out=out", "--jobs=1", *TINY)
    output = process.communicate(timeout=200)[0]
    assert "killed by signal 9" in output
    assert "2 of 3 runs are finished" in output
    assert Path("note.txt").read_text() == "said at exit"
    [forked], [log] = Path("out").glob("config=plain*"), Path("out/logs").glob("config=plain*")
    assert [line.split()[0] for line in log.read_text().splitlines()[:2]] == ["Read", "Finished"]
    assert "Finished 4 rounds" in log.read_text()
    assert not (forked / "figure.png").exists()

    assert wfl("fit", "--config=plain.yaml", *TINY, "--run_dir=alone").status == 0
    assert read_metrics(forked).equals(read_metrics("alone"))
    assert_identical(read_weights(forked), read_weights("alone"))


@pytest.mark.parametrize(
    ("count", "visible", "flags", "jobs", "workers", "expected"),
    [
        (3, None, [], 4, 3, ["0", "1", "2", "0"]),
        (2, "5, GPU-ab, absent", [], 4, 3, ["5", "GPU-ab", "5", "GPU-ab"]),
        (4, "4,5,6,7", ["--trainer.devices=2"], 4, 3, ["4,5", "6,7", "4,5", "6,7"]),
        (2, "4,5", ["--trainer.devices=[1]"], 4, 3, [None]),
        (2, None, [], None, 6, ["0", "1"]),
        (1, None, [], None, 12, [None]),
        (5, None, ["--trainer.devices=2"], None, 6, ["0,1", "2,3"]),
        (2, None, ["--trainer.devices=auto"], None, 12, [None]),
        (1, None, ["--trainer.accelerator=CPU"], None, 3, [None]),
        (1, None, ["--draws=5"], None, 3, [None]),
        (0, "", [], None, 3, [None]),
    ],
)
def test_four_runs_share_out_twelve_cores_and_the_gpus(monkeypatch, count, visible, flags, jobs, workers, expected):
    for variable in ("HIP_VISIBLE_DEVICES", "CUDA_VISIBLE_DEVICES"):
        monkeypatch.delenv(variable, raising=False)
    if visible is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    monkeypatch.setattr(launch, "usable_cores", lambda: 12)
    given = []

    def note(words, environment, log):
        assert words[1] == f"--workers={workers}"
        given.append(environment.get("CUDA_VISIBLE_DEVICES"))
        return SimpleNamespace(poll=lambda: 0)

    monkeypatch.setattr(launch, "start_afresh", note)
    runs = plan_runs(Sweep(["${args}"], [{"seed": seed} for seed in range(4)]), flags, Path("out"))
    launch.run_all(runs, jobs, launch.Launcher(None, len))
    assert given == (expected * 4)[:4]


WITH_TWO_GPUS = """
import sys
from pathlib import Path
from types import SimpleNamespace
from wfl_lightning.experiments import launch, plan, sweep_file

launch._GPU_DRIVERS, launch.metadata = ["torch.py"], SimpleNamespace(version=lambda name: "2.9+cu128")
launch.usable_cores = lambda: 8
runs = plan.plan_runs(sweep_file.Sweep(["${args}"], [{"seed": seed} for seed in range(8)]), [], Path("out"))
print(launch.Launcher(None, len).prepare(runs, None), "torch" in sys.modules)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_the_gpus_are_counted_outside_the_sweeps_own_process(monkeypatch):
    monkeypatch.setenv("HIP_VISIBLE_DEVICES", "0,1")
    Path("torch.py").write_text("class cuda:\n    device_count = lambda: 2")
    assert start("-c", WITH_TWO_GPUS).communicate()[0] == "2 False\n"


@pytest.mark.skipif(sys.platform != "linux" or torch.cuda.is_available(), reason="only Linux forks, with no GPU")
def test_runs_are_forked_where_a_driver_has_no_gpu_to_give(monkeypatch):
    monkeypatch.setattr(launch, "is_untouched", lambda: True)
    monkeypatch.setattr(launch, "_may_have_gpus", lambda: True)
    monkeypatch.setattr(launch, "Fork", lambda *arguments: "forked")
    [run] = plan_runs(Sweep(["${args}"], [{}]), [*TINY, "--power=FullPower"], Path("out"))
    launcher = launch.Launcher(None, len)
    assert (launcher.prepare([run], None), launcher.start(run, 0)) == (1, "forked")


@pytest.mark.skipif(sys.platform == "win32", reason="the launcher is a shell script")
def test_a_run_started_afresh_works_behind_a_launcher(monkeypatch):
    launcher = Path("python.sh").absolute()
    launcher.write_text(f'#!/bin/sh\n"{sys.executable}" "$@"\nexit $?\n')
    launcher.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(launcher))
    environment = {"PYTHONPATH": str(PROJECT), launch.PARENT_VARIABLE: str(os.getpid())}
    assert launch.start_afresh(["report", "nowhere"], environment, Path("log")).wait() == 2
    assert "nowhere does not exist" in Path("log").read_text()


def test_a_process_ends_with_the_one_that_it_watches():
    watched = subprocess.Popen([sys.executable, "-S", "-c", "input()"], stdin=subprocess.PIPE)
    code = f"from wfl_lightning.support.machine import *; exit_with_parent({watched.pid}); print(flush=True); input()"
    with watched, start("-c", code, stdin=subprocess.PIPE) as watcher:
        watcher.stdout.readline()
        with pytest.raises(psutil.TimeoutExpired):
            psutil.Process(watcher.pid).wait(0.5)
        watched.kill()
        assert watcher.wait(30) == 1


def test_the_help_imports_nothing_heavy():
    imported = start("-X", "importtime", "-m", "wfl_lightning", "--help").communicate()[0].split()
    assert "argparse" in imported
    assert not {"torch", "numpy", "pandas", "matplotlib", "wandb", "cvxpy"} & set(imported)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGUSR1")
def test_slurms_notice_reaches_the_runs_and_no_more_start(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    code = f"import os, signal, time; time.sleep(0.3); os.kill({os.getpid()}, signal.SIGUSR1); time.sleep(60)"
    monkeypatch.setattr(launch, "_last_words", lambda log, status: status)
    monkeypatch.setattr(launch, "start_afresh", lambda *_: subprocess.Popen([sys.executable, "-S", "-c", code]))
    runs = plan_runs(Sweep(["${args}"], [{"seed": 0}, {"seed": 1}]), [], Path("out"))
    launch.run_all(runs, 1, launch.Launcher(None, len))
    assert [run.error for run in runs] == [-signal.SIGUSR1, None]
