"""SLURM's variables and a script named scontrol stand in for SLURM."""

import os
import signal
import sys
from pathlib import Path

import pytest
import torch

from tests.helpers import TINY, assert_identical, fit, read_metrics, read_summary, read_weights, wireless
from wfl_lightning.callbacks import RoundCallback

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGUSR1")
QUICK = [*TINY, "--power=ClosedFormPowerControl", "--model.engine=torch"]
SIGNALLED = [*QUICK, f"--trainer.callbacks+={__name__}.TimeIsUp"]


class TimeIsUp(RoundCallback):
    def on_broadcast(self, record):
        if record.number == 2 and "SLURM_JOB_ID" in os.environ:
            assert callable(signal.getsignal(signal.SIGUSR1))
            signal.raise_signal(signal.SIGUSR1)


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    script = tmp_path / "bin" / "scontrol"
    script.parent.mkdir()
    script.write_text('#!/bin/sh\necho "$@" >> asked\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", f"{script.parent}{os.pathsep}{os.environ['PATH']}")
    for name, value in {"JOB_ID": "71", "NTASKS": "1", "JOB_NAME": "fit", "PROCID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setenv("MASTER_PORT", "0")  # Lightning sets it under SLURM; this takes it away again
    return script


@pytest.mark.parametrize("where", [[], ["--run_dir=runs/named"]])
def test_the_same_command_continues_in_its_own_folder(wfl, slurm, monkeypatch, where):
    result = wfl("fit", *SIGNALLED, *where)
    [folder] = Path("runs").iterdir()
    assert (result.status, Path("asked").read_text()) == (75, "requeue 71\n"), result.err
    assert read_summary(folder)["status"] == "interrupted"
    assert torch.load(folder / "checkpoints/last.ckpt")["global_step"] == 2
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert wfl("fit", *SIGNALLED, *where).status == 0
    assert list(Path("runs").iterdir()) == [folder]
    assert wfl("fit", *QUICK).status == 0  # the job's next command
    [whole] = set(Path("runs").iterdir()) - {folder}
    assert_identical(read_weights(folder), read_weights(whole))
    assert read_metrics(folder).equals(read_metrics(whole))


def test_a_refused_requeue_of_an_array_task_is_reported(wfl, slurm, monkeypatch):
    slurm.write_text("#!/bin/sh\necho Requested operation is presently disabled >&2\nexit 1\n")
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "70")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "1")
    result = wfl("fit", *SIGNALLED, "--run_dir=a")
    assert "`scontrol requeue 70_1` failed (Requested operation is presently disabled). Continue with" in result.err


def test_a_stock_trainer_saves_a_whole_round_for_its_requeue(slurm):
    whole, _ = fit(callbacks=[*wireless(), TimeIsUp()], rounds=4, server_optimizer=torch.optim.Adam)
    assert Path("asked").read_text() == "requeue 71\n"
    resumed, rounds = fit(callbacks=wireless(), rounds=4, server_optimizer=torch.optim.Adam)
    assert [record.number for record in rounds.records] == [3, 4]
    assert_identical(resumed.state_dict(), whole.state_dict())
