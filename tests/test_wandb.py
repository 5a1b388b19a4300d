import contextlib
import ntpath
import os
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import wandb
from lightning.pytorch.loggers import WandbLogger
from wandb.sdk.wandb_run import Run

from tests.cli.processes import command, finish
from tests.helpers import TINY, fit, read_metrics, wireless
from tests.wandb_file import history, records
from wfl_lightning.callbacks import RoundCallback
from wfl_lightning.loggers import WandbRunLogger

TERMS = ["G/a_gradient_variance", "G/b_heterogeneity", "G/c_downlink", "G/d_uplink"]


@pytest.fixture(autouse=True)
def _fresh_client(monkeypatch, tmp_path):
    monkeypatch.setenv("NETRC", str(tmp_path / "no netrc"))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path / "config"))
    yield
    wandb.teardown()


def run_files(folder="."):
    wandb.teardown()  # the client's own process writes the files
    return sorted(Path(folder).glob("wandb/offline-run-*/*.wandb"))


def test_the_terms_read_back_from_the_clients_file_and_a_resumed_run_is_whole(wfl):
    Path("elsewhere").mkdir()
    with contextlib.chdir("elsewhere"):
        wandb.init(mode="offline").finish()  # which starts the client's own process there
    words = ["fit", *TINY, "--wandb.mode", "auto", "--run_dir", "a"]
    assert wfl(*words).err.count("wandb sync a/wandb/offline-run-") == 1
    time.sleep(1)  # W&B names its folder by the second
    assert wfl(*words, "--resume", "--rounds", 6).status == 0
    first, second = run_files("a")
    assert first.name == second.name
    table = read_metrics("a").to_dict("records")
    for path, rounds in ((first, 4), (second, 6)):
        logged = history(path)
        assert [row["round"] for row in logged] == list(range(1, rounds + 1))
        for row, expected in zip(logged, table, strict=False):
            assert {name: row[name] for name in expected} == expected
            assert row["G/total"] == pytest.approx(sum(row[term] for term in TERMS))
            assert min(row[term] for term in TERMS) > 0


def test_without_a_login_it_goes_offline_instead_of_prompting(wfl, monkeypatch):
    monkeypatch.setattr(wandb, "setup", as_if_online)
    monkeypatch.setattr(wandb, "init", offline_only(wandb.init, asked := []))
    assert "W&B is offline" in wfl("fit", *TINY, "--wandb.mode", "auto").err
    assert asked == ["offline"]


def test_with_a_login_it_tries_online_first(wfl, monkeypatch):
    monkeypatch.setattr(wandb, "setup", as_if_online)
    monkeypatch.setattr(wandb, "login", lambda **options: True)
    monkeypatch.setattr(wandb, "init", offline_only(wandb.init, asked := []))
    assert "cannot go online" in wfl("fit", *TINY, "--wandb.mode", "auto").err
    assert asked == [None, "offline"]


def as_if_online():
    """The settings of a user who has chosen no mode. The client itself stays offline throughout."""
    return SimpleNamespace(settings=SimpleNamespace(mode="online"))


def offline_only(init, asked):
    def guarded(**options):
        asked.append(options.get("mode"))
        if options.get("mode") != "offline":
            raise wandb.errors.CommError("no network")
        return init(**options)

    return guarded


def test_when_wandb_fails_mid_run_training_and_the_csv_go_on(wfl, monkeypatch):
    log = Run.log

    def failing(self, row, **options):
        if row["round"] >= 2:
            raise BrokenPipeError("the service is gone")
        log(self, row, **options)

    monkeypatch.setattr(Run, "log", failing)
    result = wfl("fit", *TINY, "--wandb.mode", "offline", "--run_dir", "a")
    assert result.status == 0
    assert result.err.count("W&B failed (the service is gone)") == 1
    assert read_metrics("a")["round"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("make_logger", [WandbRunLogger, lambda: WandbLogger(offline=True)], ids=["ours", "stock"])
def test_two_fits_in_one_process_give_two_runs(make_logger):
    for rounds in (2, 3):
        fit(callbacks=wireless(), rounds=rounds, trainer={"logger": make_logger()})
    assert sorted([row["round"] for row in history(path)] for path in run_files()) == [[1, 2], [1, 2, 3]]


@pytest.mark.filterwarnings("ignore:There is a wandb run already")
def test_a_run_that_the_user_opened_stays_open():
    with wandb.init() as run:
        for logger in (WandbLogger(experiment=run), WandbLogger(), WandbLogger(), WandbRunLogger()):
            fit(rounds=1, trainer={"logger": logger})
        run.log({"round": 99})
    assert sorted([row["round"] for row in history(path)] for path in run_files()) == [[1], [1, 1, 1, 99]]


@pytest.mark.parametrize("opened_by_the_user", [False, True])
def test_an_agents_run_gets_the_metrics(wfl, monkeypatch, opened_by_the_user):
    Path("assigned.yaml").write_text("seed: {value: 7}")
    for name, value in {"SWEEP_ID": "sweep", "RUN_ID": "assigned", "SWEEP_PARAM_PATH": "assigned.yaml"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    if opened_by_the_user:
        with wandb.init() as run:
            for _ in range(3):
                run.log({"round": 0})
            fit(rounds=2, seed=run.config["seed"], trainer={"logger": WandbRunLogger()})
            run.log({"round": 0})
    else:
        assert wfl("fit", *TINY, "--wandb.mode=auto", "--run_dir=a", "--seed=7", "--rounds=2").status == 0
    [path] = run_files("." if opened_by_the_user else "a")
    assert path.name == "run-assigned.wandb"
    assert [row["round"] for row in history(path)] == ([0, 0, 0, 1, 2, 0] if opened_by_the_user else [1, 2])


def test_late_scores_reach_the_summary_also_on_another_of_windows_drives(monkeypatch):
    on_two_drives = SimpleNamespace(relpath=lambda path: ntpath.relpath(r"D:\runs", r"C:\work"))
    monkeypatch.setattr("wfl_lightning.runs.wandb_logger.os", SimpleNamespace(path=on_two_drives, environ=os.environ))
    logger = WandbRunLogger(mode="offline")
    for row in ({"round": 1, "train/loss": 2.0}, {"round": 1, "test/loss": 3.0}):
        logger.log_metrics(row, step=1)
    logger.finalize("success")
    [path] = run_files()
    summary = {item.key: item.value_json for record in records(path) for item in record.summary.update}
    assert ([row["train/loss"] for row in history(path)], float(summary["test/loss"])) == ([2], 3)


class KillTheClient(RoundCallback):
    def on_round_start(self, record):
        if record.number == 3:
            [service] = [child for child in psutil.Process().children() if child.name() == "wandb-core"]
            service.kill()


def test_the_clients_own_process_may_die():
    callback = "--trainer.callbacks+=tests.test_wandb.KillTheClient"
    status, output = finish(command("fit", *TINY, "--wandb.mode=offline", "--rounds=30", callback, "--run_dir=a"))
    assert status == 0, output
    assert "Traceback" not in output
    assert len(read_metrics("a")) == 30
