import contextlib
import errno
import os
import shutil
import signal
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch
from filelock import FileLock

from tests.cli.processes import command, finish
from tests.helpers import (
    TINY,
    assert_identical,
    read_metrics,
    read_summary,
    read_weights,
    wait_for_round,
)

STATEFUL = [*TINY, "--config=channel/correlated", "--model.server_optimizer=Adam", "--gap.estimate_every=3"]
QUICK = [*STATEFUL, "--config=scheme/closed_form"]


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


@pytest.mark.skipif(sys.platform != "linux", reason="the run must lead a group of processes")
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_stopped_run_continues_to_identical_weights(wfl, number, status):
    words = ["fit", *STATEFUL, "--workers=2", "--model.evaluate_every=1"]
    if number == signal.SIGINT:  # SCS can drop one; the solvers' tests interrupt it where it cannot
        words.append("--config=scheme/closed_form")
    process = command(*words, "--rounds=100000", "--run_dir=cut")
    wait_for_round("cut", 4, process)
    workers = psutil.Process(process.pid).children()
    # A terminal or a scheduler signals the whole group; `kill -9` hits the main process alone.
    (os.kill if number == signal.SIGKILL else os.killpg)(process.pid, number)
    found, output = finish(process, 60)
    assert found == status, output
    deadline = time.monotonic() + 60
    while any(map(is_alive, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    assert "Traceback" not in output
    assert len(workers) == 2
    assert read_summary("cut")["status"] != "finished"

    rounds = f"--rounds={len(read_metrics('cut')) + 3}"
    assert wfl(*words, rounds, "--run_dir=cut", "--resume").status == 0
    assert wfl(*words, rounds, "--run_dir=whole", "--workers=1").status == 0
    assert_identical(read_weights("cut"), read_weights("whole"))
    assert read_metrics("cut").equals(read_metrics("whole"))


@pytest.fixture
def run(wfl):
    assert wfl("fit", *QUICK, "--run_dir=a").status == 0
    return {path: path.read_bytes() for path in Path("a").rglob("[!.]*.*")}


def test_what_a_kill_leaves_half_done_is_repaired(wfl, run):
    assert wfl("fit", "--run_dir=a", "--resume", "--rounds=6").status == 0
    weights, metrics = read_weights("a"), read_metrics("a")
    for checkpoint in (run[Path("a/checkpoints/last.ckpt")], None):
        Path("a/checkpoints/last.ckpt").write_bytes(checkpoint) if checkpoint else shutil.rmtree("a/checkpoints")
        Path("a/metrics.csv").write_bytes(Path("a/metrics.csv").read_bytes()[:-20])
        Path("a/summary.json").unlink()
        assert wfl("fit", "--run_dir=a", "--resume").status == 0
        assert_identical(read_weights("a"), weights)
        assert read_metrics("a").equals(metrics)
    Path("a/summary.json").unlink()  # killed just after the last checkpoint
    assert wfl("fit", "--run_dir=a", "--resume").status == 0
    assert read_summary("a")["rounds_completed"] == 6


def test_a_run_is_never_overwritten_or_continued_differently(wfl, run):
    for flags, cause in [
        ([], "is not empty"),
        (["--resume", "--seed=1", "--power.budget=2"], "seed was 0, now 1; power.budget was 5.0, now 2"),
        (["--resume", "--rounds=2"], "already run 4 rounds"),
    ]:
        result = wfl("fit", *QUICK, "--run_dir=a", *flags)
        assert (result.status, cause in result.err) == (2, True), result.err
    with FileLock("a/.lock"):
        assert "Another run is using" in wfl("fit", "--run_dir=a", "--resume").err
    assert wfl("fit", *QUICK, "--run_dir=a", "--resume").status == 0
    assert {path: path.read_bytes() for path in run} == run


LOGGING_STAGE = """
from wfl_lightning.callbacks import RoundCallback

class Diary(RoundCallback):
    def __init__(self, reads: str, writes: str):
        self.writes = writes

    def on_round_end(self, record):
        with open(self.writes, "a") as file:
            print(record.number, file=file)
"""


def test_a_run_resumes_only_from_the_same_sources_wherever_they_lie(wfl):
    for name, content in {"diary.py": LOGGING_STAGE, "in.txt": "1", "moved.txt": "1", "out.txt": ""}.items():
        Path(name).write_text(content)

    def resume(rounds, reads="in.txt"):
        stage = f"{{class_path: diary.Diary, init_args: {{reads: {reads}, writes: out.txt}}}}"
        return wfl("fit", *TINY, f"--trainer.callbacks+={stage}", "--run_dir=a", "--resume", f"--rounds={rounds}")

    assert resume(1).status == 0
    Path("in.txt").write_text("2")
    Path("diary.py").write_text(LOGGING_STAGE + "MORE = 1")
    for rounds in (1, 2):
        assert "diary.Diary (trainer.callbacks.0) and the content of in.txt" in resume(rounds).err
    assert len(read_metrics("a")) == 1
    Path("diary.py").write_text(LOGGING_STAGE)
    assert resume(2, reads="moved.txt").status == 0


def test_a_bad_checkpoint_is_named(wfl, run):
    path = Path("a/checkpoints/last.ckpt")
    whole, checkpoint = run[path], torch.load(path)
    weight = checkpoint["state_dict"]["network.1.weight"].numpy().tobytes()
    for content in (whole[:-200], whole.replace(weight, weight[::-1])):
        path.write_bytes(content)
        assert "is corrupt" in wfl("fit", "--run_dir=a", "--resume").err
    for stamp, cause in (({"format_version": 99}, "Upgrade"), ({"format_version": 1, "data": [1]}, "data differ")):
        torch.save(checkpoint | {"wfl_lightning": stamp}, path)
        assert cause in wfl("fit", "--run_dir=a", "--resume", "--rounds=5").err


def test_a_full_disk_leaves_the_previous_checkpoint(wfl, run, monkeypatch):
    def full(descriptor):
        if any(Path("a/checkpoints").glob(".*")):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        result = wfl("fit", "--run_dir=a", "--resume", "--rounds=6")
    assert (result.status, "No space left" in result.err) == (1, True)
    assert list(Path("a/checkpoints").iterdir()) == [path := Path("a/checkpoints/last.ckpt")]
    assert path.read_bytes() == run[path]
    assert wfl("fit", "--run_dir=a", "--resume").status == 0
    assert read_metrics("a")["round"].tolist() == [1, 2, 3, 4, 5, 6]


def test_a_time_limit_is_an_interruption_but_early_stopping_is_not(wfl):
    assert wfl("fit", *TINY, "--run_dir=a", "--trainer.max_time=00:00:00:00").status == 75
    assert wfl("fit", "--run_dir=a", "--resume", "--trainer.max_time=01:00:00:00").status == 0
    assert "Timer" not in torch.load("a/checkpoints/last.ckpt")["callbacks"]
    stopping = "{class_path: EarlyStopping, init_args: {monitor: test/loss, min_delta: 9, patience: 1}}"
    assert wfl("fit", *TINY, "--run_dir=b", f"--trainer.callbacks+={stopping}").status == 0
    assert read_summary("b")["rounds_completed"] == 2


@pytest.mark.draws_the_run
def test_a_diverged_run_keeps_its_last_good_checkpoint_and_is_reported(wfl):
    result = wfl("fit", *TINY, "--run_dir=a", "--rounds=50", "--channel.uplink_noise_std=1e6")
    failed_round = read_summary("a")["diverged_round"]
    assert result.status == 3
    assert f"diverged in round {failed_round}. Likely cause: channel noise" in result.err
    assert len(read_metrics("a")) == failed_round - 1
    assert all(tensor.isfinite().all() for tensor in read_weights("a").values())
    assert f"diverged in round {failed_round}" in wfl("report", "a").out
