from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml
from wandb import wandb_agent

from tests.helpers import PROJECT, TINY, read_metrics, write_colour_images
from wfl_lightning import load_runs
from wfl_lightning.experiments import launch
from wfl_lightning.experiments.grids import CASES, SCHEMES, paper_accuracy, paper_sweep
from wfl_lightning.experiments.report import files
from wfl_lightning.experiments.sweep_file import read_sweep
from wfl_lightning.runs.identity import settings_of
from wfl_lightning.support.settings import flat_settings

SAMPLE = PROJECT / "wfl_lightning/data/sample"


@pytest.fixture(autouse=True)
def _quick_runs(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # so that it is restored
    monkeypatch.setenv("PYTHONPATH", str(PROJECT))
    monkeypatch.setattr(launch, "is_untouched", lambda: True)  # forking from here saves importing torch again


def test_a_sweep_survives_a_failed_run_then_skips_and_resumes(wfl):
    Path("sweep.yaml").write_text("method: grid\nparameters:\n  power.budget: {values: [1, -1, 2]}\n")
    words = ["sweep", "sweep.yaml", "--out", "out", *TINY, "--power=FullPower", "--rounds=2"]
    result = wfl(*words)
    assert result.status == 1
    assert "power.budget is -1" in result.err
    assert "2 of 3 runs are finished" in result.out
    kept, cut = sorted(Path("out").glob("budget=*"))
    written, metrics = (kept / "metrics.csv").stat().st_mtime_ns, read_metrics(cut)
    (cut / "summary.json").unlink()

    Path("sweep.yaml").write_text("method: grid\nparameters:\n  power.budget: {values: [1, 2]}\n")
    result = wfl(*words)
    assert (result.status, "1 of them already" in result.out) == (0, True)
    assert (kept / "metrics.csv").stat().st_mtime_ns == written
    assert read_metrics(cut).equals(metrics)


SCHEME = """
import helper
from wfl_lightning.callbacks import FullPower

class Scheme(FullPower):
    def on_round_end(self, record):
        assert helper.WORKS
"""


def test_a_sweep_repeats_stale_runs_keeps_the_old_ones_and_follows_moved_files(wfl):
    Path("swept.py").write_text(SCHEME)
    Path("sweep.yaml").write_text("method: grid\nparameters: {seed: {value: 0}}")
    np.savez("h.npz", downlink_gain=np.ones((1, 5)), uplink_gain=np.ones((1, 5)))

    def sweep(helper, trace="h.npz"):
        Path("helper.py").write_text(helper)
        own = ["--power=swept.Scheme", "--channel.fading=Trace", f"--channel.fading.path={trace}", "--rounds=1"]
        return wfl("sweep", "sweep.yaml", "--out=out", *TINY, *own)

    assert sweep("WORKS = 1").status == 0
    [first] = Path("out").glob("run-*/metrics.csv")
    written = first.read_bytes()
    again = sweep("WORKS = 22")
    assert (again.status, "(0 of them already" in again.out) == (0, True)
    assert "the code behind swept.Scheme (power) changed" in again.err
    assert [path.read_bytes() for path in Path("out/stale").glob("*/metrics.csv")] == [written]
    assert load_runs("out")["run"].nunique() == load_runs("out/stale")["run"].nunique() == 1

    Path("h.npz").rename("moved.npz")
    assert "(1 of them already" in sweep("WORKS = 1  # as before", "moved.npz").out
    assert first.read_bytes() == written


@pytest.fixture
def planned(wfl, monkeypatch):
    """Plan a sweep as the command does, and return what it says and the settings of its runs."""
    monkeypatch.setattr(launch, "is_untouched", lambda: False)

    def plan(parameters, *words):
        found = []

        def note(runs, jobs, launcher):
            found.extend(runs)
            launcher.check(runs[0].words)
            raise SystemExit(0)

        monkeypatch.setattr("wfl_lightning.cli.sweep.run_all", note)
        Path("s.yaml").write_text(f"method: grid\nparameters: {{{parameters}}}")
        return wfl("sweep", *words, *(["s.yaml"] if parameters else [])).err, found

    return plan


def test_seeds_replace_the_files_own_and_find_the_same_folders(planned):
    def folders(seeds, *words):
        return {run.folder.path for run in planned(f"power.budget: {{values: [1, 2]}}{seeds}", *words)[1]}

    listed = folders(", seed: {values: [0, 1, 2, 7]}")
    assert folders("", "--seeds", "0-2", "7", "--rounds", "3") == listed
    assert folders(", seed: {values: [8, 9]}", "--seeds", "0..2,7", "--jobs=1") == listed
    said, runs = planned("", "--config", "scheme/ideal", "--seeds", "3-4")
    assert (said, [run.words for run in runs]) == ("", [[f"--seed={n}", "--config", "scheme/ideal"] for n in (3, 4)])


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--seeds 50", "write --seeds 0-49"),
        ("--seeds 4-2", "or a range"),
        ("--seeds 0-999999999", "more than the limit"),
        ("--seeds 1 --seed 2", "both set the seed"),
        ("--rounds 3", "Give a sweep file"),
    ],
)
def test_seeds_that_may_be_a_mistake(planned, words, said):
    assert said in planned("", *words.split())[0]


def test_shipped_sweeps_are_found_from_any_folder(planned):
    for file, is_found in {"noise.yaml": True, "sweeps/noise.yaml": True, "../sweeps/noise.yaml": False}.items():
        said, runs = planned("", file)
        assert (bool(runs), "Cannot read" not in said) == (is_found, is_found)


def test_an_argument_goes_to_the_classes_that_take_it_and_the_others_run_once(planned):
    schemes = "power: {values: [FullPower, TruncatedInversion, MSEThreshold]}, power.min_gain: {values: [0.1, 0.2]}"
    said, runs = planned(schemes, "--power.max_error", "0.5", "--power.budget=2")
    assert "power.min_gain goes only to the runs whose power takes it" in said
    assert [[run.settings.get(f"power.{key}") for key in ("min_gain", "max_error", "budget")] for run in runs] == [
        [None, None, "2"],
        ["0.1", None, "2"],
        ["0.2", None, "2"],
        [None, "0.5", "2"],
    ]
    alone = planned("power: {value: FullPower}", "--power.budget=2")[1][0].folder.path
    assert runs[0].folder.path.name.endswith(alone.name.removeprefix("run"))
    assert "Unknown setting 'power.min_gian'" in planned(schemes, "--power.min_gian=1")[0]


def test_a_stage_that_is_off_goes_without_its_argument_and_a_scheme_may_bring_any_setting(planned):
    configs = "config: {values: [scheme/ideal, {power: COTAF, model.local.steps: 9}]}"
    _, runs = planned(f"attack: {{values: [null, SignFlip]}}, attack.scale: {{value: 3}}, {configs}")
    found = [(run.settings.get("attack.scale"), run.settings.get("model.local.steps")) for run in runs]
    assert found == [(None, None), (None, 9), ("3", None), ("3", 9)]


def test_a_config_that_loses_to_the_sweep_is_mentioned(planned):
    swept = "power: {values: [FullPower, COTAF]}, data.partition: {value: class_pairs}"
    assert "sets power itself, so --config scheme/ideal does not" in planned(swept, "--config", "scheme/ideal")[0]
    assert planned(swept, "--config=data/noniid", "--config=scheme/ideal", "--power=FullPower")[0] == ""


def test_a_report_shows_runs_that_failed_before_they_had_a_folder(wfl, monkeypatch):
    monkeypatch.setattr(files, "_render", lambda figure, file_format: b"")
    Path("sweep.yaml").write_text(
        f"method: grid\nparameters: {{seed: {{values: [0, {2**32}]}}, power.budget: {{values: [1, -1]}}}}"
    )
    assert wfl("sweep", "sweep.yaml", "--out=out", *TINY, "--rounds=1", "--power=FullPower").status == 1
    assert wfl("report", "out").status == 0
    table = pd.read_csv("report/table.csv")
    assert table["Status"].tolist() == [f"seed {2**32} failed at round 0", "failed", "failed"]
    assert "budget=-1" in table["Scheme"][1]
    assert pd.read_csv("report/seeds.csv")["Status"].tolist() == ["finished", "failed", "failed", "failed"]
    assert f"budget=-1: seeds 0, {2**32} failed" in Path("report/table.tex").read_text()
    assert pd.read_csv("report/accuracy.csv")["Notes"].str.contains("failed at round 0").all()


def test_reproduce_puts_the_papers_figure_beside_ours(wfl, monkeypatch):
    monkeypatch.setattr(files, "_render", lambda figure, file_format: b"")
    cell = ["--cases", "noniid", "--schemes", "best", "mse_threshold", "--seeds", 1]
    assert wfl("reproduce", "mnist", *cell, "--out", "out", "--data.root", SAMPLE, *TINY).status == 0
    papers, best = pd.read_csv("out/report/table.csv").sort_values("Paper (%)").to_dict("records")
    assert (papers["Scheme"], papers["Paper (%)"], papers["Rounds"]) == ("MSE threshold", 77.86, 4)
    assert best["Scheme"] == "Balanced, broadcast=tracked, send=update"


def test_reproduce_covers_all_32_cells():
    points = [
        point | {"data.dataset": name}
        for name in ("mnist", "cifar10")
        for point in paper_sweep(name, list(CASES), list(SCHEMES), [0]).points
    ]
    assert len({str(point) for point in points}) == 32
    assert None not in map(paper_accuracy, points)


def agents_command(sweep, point, monkeypatch):
    """Have W&B's agent build the command line for a run that its server assigned."""
    launched = []
    monkeypatch.setattr(wandb_agent, "AgentProcess", lambda command, **_: launched.append(command) or SimpleNamespace())
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_RUN_ID", "")
    monkeypatch.setenv("WANDB_SWEEP_PARAM_PATH", "")
    agent = SimpleNamespace(
        _sweep_command=sweep["command"], _in_jupyter=False, _function=None, _forward_signals=False, _run_processes={}
    )
    assignment = {
        "run_id": "abc",
        "program": None,
        "args": {key: {"value": value} for key, value in sorted(point.items())},
    }
    wandb_agent.Agent._command_run(agent, assignment)
    return launched[0]


NESTED = {
    "data": {"balanced": False, "root": "12"},
    "model": {"cohort": None, "local": {"momentum": 1e-05}, "network": {"class_path": "MLP", "widths": [784, 3, 10]}},
    "aggregation": {"class_path": "AirCompAggregation", "send": "update"},
    "power": {"class_path": "FullPower", "init_args": {"budget": 2}},
    "channel.uplink_noise_std": "${channel.downlink_noise_std}",
}


def as_parameters(settings):
    return {
        key: {"parameters": as_parameters(value)} if isinstance(value, dict) else {"value": value}
        for key, value in settings.items()
    }


@pytest.mark.parametrize(
    "macro", ["${args}", "${args_no_equals}", "--config ${args_json}", "--config ${args_json_file}"]
)
def test_a_file_gives_the_same_settings_here_and_under_the_agent(wfl, monkeypatch, macro):
    monkeypatch.setenv("SEED", "4")
    command = ["${env}", "wfl", "fit", *TINY, "--model.cohort=2" * (macro == "${args}"), "--seed=${envvar:SEED}"]
    file = {"method": "grid", "command": [*filter(None, command), *macro.split()], "parameters": as_parameters(NESTED)}
    Path("sweep.yaml").write_text(yaml.dump(file))
    sweep = read_sweep(Path("sweep.yaml"))
    ours = wfl("fit", *sweep.words(sweep.points[0]), "--print_config")
    theirs = agents_command(file, NESTED, monkeypatch)
    assert wfl(*theirs[theirs.index("fit") :], "--print_config") == ours
    settings = flat_settings(yaml.safe_load(ours.out))
    keys = ["seed", "data.balanced", "model.cohort", "model.local.momentum", "model.network.widths", "power.budget"]
    assert [settings[key] for key in keys] == [4, False, None, 1e-05, [784, 3, 10], 2]


@pytest.mark.parametrize("path", sorted((PROJECT / "sweeps").glob("*.yaml")), ids=lambda path: path.stem)
def test_each_shipped_sweep_runs_as_the_agent_would_run_it(wfl, monkeypatch, path):
    sweep = yaml.safe_load(path.read_text())
    point = {
        key: spec.get("values", [spec.get("value", spec.get("max"))])[-1] for key, spec in sweep["parameters"].items()
    }
    if sweep["method"] == "grid":
        assert read_sweep(path).points[-1] == point
    program, *words = agents_command(sweep, point, monkeypatch)
    assert program == "wfl"
    if "cifar10" in words:
        write_colour_images()
    small = [
        "--rounds=1",
        "--workers=1",
        "--data.samples_per_device=1",
        "--model.local.batch_size=2",
        "--wandb.mode=disabled",
        "--model.engine=torch",
        "--model.local.steps=1",
    ]
    few_images = [f"--data.root={SAMPLE}", "--data.test_dataset=tests.helpers.SmallTestSet"]
    small += ["--data.root=cifar"] if "cifar10" in words else few_images
    if not path.stem.startswith("paper"):  # those two try the presets' own networks
        small += ["--model.network=MLP", "--model.network.widths=[784, 10]"]
    assert wfl(*words, *small).status == 0
    [folder] = Path("runs").iterdir()
    settings = settings_of(yaml.safe_load((folder / "config.yaml").read_text()))
    point = {key: value for key, value in flat_settings(point).items() if key != "config"}
    point |= {key: value for key, value in (word[2:].split("=") for word in small) if key in point}  # later flags win
    for key, value in point.items():
        expected = point["channel.downlink_noise_std"] if key == "channel.uplink_noise_std" else value
        assert settings[key] == expected or str(settings[key]).endswith(str(expected))


def test_runs_started_in_the_same_second_never_share_a_folder(wfl, monkeypatch):
    monkeypatch.setattr("time.strftime", lambda *_: "now")
    assert [wfl("fit", *TINY, "--rounds=1").status for _ in range(2)] == [0, 0]
    assert len(list(Path("runs").iterdir())) == 2
