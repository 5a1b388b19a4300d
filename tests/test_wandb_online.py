"""The real W&B client, its `sweep` and its `agent`, against tests/wandb_server.py. No other test goes online."""

import copy
import os
import re
import shlex
import sys
import time
from pathlib import Path

import pytest
import wandb
import yaml

from tests.helpers import PROJECT, TINY, read_metrics, read_summary, start
from tests.wandb_server import USER, Server, StoredRun
from wfl_lightning.callbacks import RoundCallback
from wfl_lightning.runs import wandb_logger
from wfl_lightning.runs.identity import settings_of

TERMS = ["G/a_gradient_variance", "G/b_heterogeneity", "G/c_downlink", "G/d_uplink"]
ONLINE = [*TINY, "--wandb.mode=auto", "--model.engine=torch", "--power=ClosedFormPowerControl"]
BEFORE_ROUND = {}


class Events(RoundCallback):
    """Does in a round what the test has put in BEFORE_ROUND. Round 3 waits for as long as there is a file `hold`."""

    def on_round_start(self, record):
        BEFORE_ROUND.pop(record.number, lambda: None)()
        if record.number == 3:
            wait_until(lambda: not Path("hold").exists())


EVENTS = f"--trainer.callbacks+={__name__}.Events"


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def server(monkeypatch, tmp_path):
    wandb.teardown()  # the client reads the environment once
    stand_in = Server()
    stand_in.start()
    for name in list(os.environ):
        if name.startswith("WANDB_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    client = {"BASE_URL": stand_in.url, "API_KEY": "0" * 40, "ERROR_REPORTING": "false"}
    client |= {f"{kind}_DIR": str(tmp_path / "client") for kind in ("CONFIG", "CACHE", "DATA")}
    client |= {"X_FILE_STREAM_TRANSMIT_INTERVAL": "0.1", "X_DISABLE_STATS": "true"}
    for name, value in client.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    yield stand_in
    wandb.teardown()
    stand_in.vanish()
    BEFORE_ROUND.clear()


def assert_holds_the_csv(run, folder, rounds):
    """Every round is there once, at its own step, with each term of G(t) and every other value to the last bit."""
    rows, table = run.rows(), read_metrics(folder).to_dict("records")
    assert [row["_step"] for row in rows] == list(range(1, rounds + 1))
    for row, expected in zip(rows, table, strict=True):
        assert {name: row[name] for name in expected} == expected
        assert row["G/total"] == pytest.approx(sum(row[term] for term in TERMS))
    assert run.summary()["test/accuracy"] == table[-1]["test/accuracy"]


def finish(process):
    try:
        output = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    assert "Traceback" not in output
    return output


def test_an_agent_runs_a_sweep_and_a_run_that_is_stopped_resumes(server, wfl):
    sweep = yaml.safe_load((PROJECT / "sweeps/noise.yaml").read_text())
    sweep["command"] = ["wfl", "fit", *ONLINE, EVENTS, "${args}"]
    sweep["parameters"] |= {"rounds": {"value": 4}, "aggregation.send": {"value": "update"}}
    sweep["parameters"]["channel.downlink_noise_std"] = {"value": 0.25}
    Path("sweep.yaml").write_text(yaml.safe_dump(sweep))
    Path("hold").touch()  # so the run cannot end before it is stopped
    assert f"wandb agent {USER}/radio/grid" in finish(start("-m", "wandb", "sweep", "--project=radio", "sweep.yaml"))

    agent = start("-m", "wandb", "agent", f"{USER}/radio/grid")
    try:
        wait_until(lambda: agent.poll() is not None or any(len(run.rows()) == 2 for run in list(server.runs.values())))
        [stopped] = server.runs.values()
        stopped.stop_pressed = True
    finally:
        output = finish(agent)
    [folder] = Path("runs").iterdir()
    used = settings_of(yaml.safe_load((folder / "config.yaml").read_text()))
    assert used["channel.downlink_noise_std"] == used["channel.uplink_noise_std"] == 0.25
    assert stopped.config["data.devices"]["value"] == 5
    assert read_summary(folder)["status"] == "interrupted"
    assert stopped.exit_code is not None

    Path("hold").unlink()
    stopped.stop_pressed = False
    advice = re.search(r"Continue with: wfl (.*)", output)[1]
    assert wfl(*shlex.split(advice), "--rounds=5").status == 0
    assert list(server.runs) == [("radio", "run1")]
    assert_holds_the_csv(stopped, folder, rounds=5)
    assert (stopped.exit_code, stopped.config["rounds"]["value"]) == (0, 5)


def test_a_run_that_an_agent_has_assigned_ends_well(server, wfl, monkeypatch):
    server.runs["radio", "run1"] = assigned = StoredRun(sweep="grid")
    for name, value in {"SWEEP_ID": "grid", "RUN_ID": "run1", "PROJECT": "radio", "ENTITY": USER}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    assert wfl("fit", *ONLINE, "--run_dir=a", "--rounds=2").status == 0
    assert_holds_the_csv(assigned, "a", rounds=2)
    assert (list(server.runs), assigned.exit_code) == ([("radio", "run1")], 0)


def test_a_server_that_fails_for_a_while_gets_every_round(server, wfl):
    def recover():
        wait_until(lambda: server.failed_requests)
        server.failing = False

    BEFORE_ROUND.update({2: lambda: setattr(server, "failing", True), 4: recover})
    assert wfl("fit", *ONLINE, EVENTS, "--run_dir=a").status == 0
    [run] = server.runs.values()
    assert_holds_the_csv(run, "a", rounds=4)


@pytest.mark.skipif("finish_timeout" not in wandb.Settings.model_fields, reason="older clients wait for the server")
def test_a_server_that_vanishes_costs_nothing(server, wfl, monkeypatch):
    def vanish():
        wait_until(lambda: any(run.rows() for run in server.runs.values()))
        server.vanish()

    BEFORE_ROUND[2] = vanish
    with monkeypatch.context() as patch:
        patch.setattr(wandb_logger, "_UPLOAD_SECONDS", 1)
        result = wfl("fit", *ONLINE, EVENTS, "--run_dir=a")
    assert (result.status, read_summary("a")["status"]) == (0, "finished")
    [(key, run)] = server.runs.items()
    assert len(run.rows()) == 1
    as_it_was = copy.deepcopy(run)
    server.start()

    advice = re.search(r"To upload the rest: (wandb sync .*)", result.err)[1]
    finish(start("-m", *shlex.split(advice)))
    assert [row["_step"] for row in run.rows()[-4:]] == [1, 2, 3, 4]  # the client sends every round again
    assert [row["G/total"] for row in run.rows()[-4:]] == read_metrics("a")["G/total"].tolist()

    server.runs[key] = as_it_was  # resuming fills the gap too
    assert wfl("fit", "--run_dir=a", "--resume", "--rounds=5").status == 0
    assert_holds_the_csv(as_it_was, "a", rounds=5)
