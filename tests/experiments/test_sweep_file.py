import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests.helpers import PROJECT
from wfl_lightning import InputError
from wfl_lightning.experiments.plan import plan_runs
from wfl_lightning.experiments.sweep_file import read_sweep


def read(text, count=None, encoding="utf-8"):
    Path("sweep.yaml").write_text(text, encoding=encoding)
    return read_sweep(Path("sweep.yaml"), count)


@pytest.mark.parametrize("limits", [(0, 1, 0.25), (1, 10, 3), (0.1, 0.4, 0.1), (0.5, 3, 1)])
def test_a_quantised_grid_is_numpys_arange_as_in_wandb(limits):
    spec = "distribution: q_uniform, min: {}, max: {}, q: {}".format(*limits)
    points = read(f"method: grid\nparameters: {{x: {{{spec}}}}}").points
    assert [point["x"] for point in points] == pytest.approx(np.arange(*limits).tolist())


def test_a_grid_lists_every_combination():
    text = (
        "method: Grid\nparameters:\n  seed: {min: 1, max: 2}\n  power: {parameters: {budget: {values: [1e-3, null]}}}\n"
    )
    sweep = read(text, encoding="utf-16")
    assert [sweep.words(point) for point in sweep.points] == [
        [f"--seed={seed}", f"--power.budget={budget}"] for budget in ("0.001", "null") for seed in (1, 2)
    ]


@pytest.mark.parametrize(
    ("spec", "law"),
    [
        ("min: 1.0, max: 3.0", stats.uniform(1, 2)),
        ("distribution: log_uniform_values, min: 1e-3, max: 1", stats.loguniform(1e-3, 1)),
        ("distribution: log_uniform, min: 0, max: 2", stats.loguniform(1, np.exp(2))),
        ("distribution: inv_log_uniform, min: 0, max: 2", stats.loguniform(np.exp(-2), 1)),
        ("distribution: inv_log_uniform_values, min: 0.1, max: 5", stats.loguniform(0.1, 5)),
        ("distribution: beta, a: 2, b: 5", stats.beta(2, 5)),
        ("distribution: q_beta, q: 1e-4", stats.uniform()),
        ("distribution: normal, mu: 3, sigma: 2", stats.norm(3, 2)),
        ("distribution: q_log_normal, q: 1e-4", stats.lognorm(1)),
    ],
)
def test_random_draws_follow_their_laws_and_repeat(spec, law):
    text = f"method: random\nrun_cap: 500\nparameters:\n  x: {{{spec}}}\n"
    points = read(text).points
    assert stats.kstest([point["x"] for point in points], law.cdf).pvalue > 0.01
    assert read(text, count=5).points == points[:5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("method: gird\nparameters: {a: {value: 1}}", "Did you mean 'grid'"),
        ("method: grid\nparameter: {a: {value: 1}}", "Did you mean 'parameters'"),
        ("method: grid\nparameters: {a: {valeus: [1]}}", "Did you mean 'values'"),
        ("method: grid\nparameters: {a: [1, 2]}", "needs 'value: X'"),
        ("method: grid\nparameters: {a: {values: []}}", "at least one entry"),
        ("method: grid\nparameters: {a: {min: 0.1, max: 1.0}}", "A grid needs"),
        ("method: grid\nparameters: {a: {min: 1, max: 1000}, b: {min: 1, max: 1000}}", "1,000,000 runs"),
        ("method: random\nparameters: {a: {value: 1}}", "--count"),
        ("method: random\nrun_cap: 1\nparameters: {a: {min: 2, max: 1}}", "'max'"),
        ("method: grid\ncommand: [python, train.py]\nparameters: {a: {value: 1}}", "wfl, fit"),
        ("method: grid\nprogram: train.py\nparameters: {a: {value: 1}}", "wfl, fit"),
        ("method: grid\ncommand: [python, own.py, fit, '${args}']\nparameters: {a: {value: 1}}", "wfl, fit"),
        ("method: grid\ncommand: [env, A=1, wfl, fit, '${args}']\nparameters: {a: {value: 1}}", "sets A=1"),
        ("method: grid\ncommand: [wfl, fit, '${args}', --a, '${b}']\nparameters: {b: {value: 1}}", "one word"),
        ("method: grid\ncommand: [wfl, fit, '${args_no_boolean_flags}']\nparameters: {a: {value: no}}", "drop"),
        ("method: grid\nparameters: {a: {values: ['x', 010]}}", "010 as 8"),
        ("method: grid\ncommand: [srun, wfl, fit, '${args}']\nparameters: {a: {value: 1}}", "with 'srun wfl'"),
        ("method: grid\ncommand: [/other/bin/wfl, fit, '${args}']\nparameters: {a: {value: 1}}", "starts its runs"),
        ("method: grid\ncommand: [torchrun, -m, wfl_lightning, fit, '${args}']\nparameters: {a: {value: 1}}", "ranks"),
        ("method: grid\ncommand: [wfl, fit, --run_dir, a, '${args}']\nparameters: {a: {value: 1}}", "set run_dir"),
        ("method: grid\nearly_terminate: {type: hyperband}\nparameters: {a: {value: 1}}", "acts on early_terminate"),
        ("method: grid\nmetric: {name: a, target: 1}\nparameters: {a: {value: 1}}", "a metric's target"),
        ("method: grid\nparameters: {a.b: {value: 1}, a: {parameters: {b: {value: 2}}}}", "a.b twice"),
        ("method: grid\nparameters: {model.metrics: {parameters: {b: {value: 2}}}}", "as a whole"),
        ("method: grid\nparameters: {name: {values: [a, yes]}}", "in quotes"),
        ("method: grid\nparameters: {a: {min: 0, max: 9, q: 3}}", "not 'q'"),
        ("method: grid\nparameters: {a: {distribution: int_uniform, min: 0.5, max: 9}}", "whole numbers"),
        ("method: grid\nparameters: {a: {values: [1], probabilities: [1]}}", "without probabilities"),
        ("method: random\nrun_cap: 1\nparameters: {a: {values: [1, 2], probabilities: [1, 3]}}", "add up to 1"),
    ],
)
def test_a_wrong_sweep_is_named(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize("start", ["wfl", "'${env}', '${interpreter}', -u, -m, wfl_lightning", "env, '${program}'"])
def test_runs_start_in_the_usual_ways_and_go_to_the_sweeps_project(start):
    text = f"method: grid\nprogram: wfl\nproject: radio\ncommand: [{start}, fit, '${{args}}']\n"
    sweep = read(text + "parameters: {seed: {value: 1}}")
    assert sweep.words(sweep.points[0]) == ["--seed=1", "--wandb.project=radio"]


def test_a_sweep_of_format_2_finds_its_folders():
    """The name is the one that the release of that format gave."""
    sweep = read("method: grid\nparameters: {seed: {values: [0, 1]}, power: {value: FullPower}}")
    old = Path("out/seed=0-09b7b25275")
    shutil.copytree(PROJECT / "tests/fixtures/format_2", old)

    def finds(*overrides):
        return plan_runs(sweep, list(overrides), Path("out"))[0].folder.path == old

    assert (finds(), finds("--model.rules=2"), finds("--model.rules=3")) == (True, True, False)


# The number of each shipped sweep's folders, and a digest of the names that the release of format 3 gave them.
FOLDERS = {
    "antennas": (8, "4dfead2e5b17"),
    "attacks": (75, "72caaf2bdc90"),
    "devices": (15, "b3a12e709fff"),
    "latency": (10, "c3a35396a97c"),
    "leaderboard": (260, "f51434dd9519"),
    "low_snr": (21, "ec42cee6f7e9"),
    "low_snr_large_rate": (6, "08fac1dbc16b"),
    "mse_threshold": (8, "998d98e760ba"),
    "noise": (6, "b1da4a71515c"),
    "paper_cifar10": (16, "0fe67aa34fb1"),
    "paper_mnist": (16, "5b9abada8a9c"),
    "power_budget": (8, "2af209940750"),
    "privacy": (18, "4e4e147a40ad"),
    "truncation_threshold": (5, "03bc41a7000d"),
    "uplinks": (18, "15b9b9de2b36"),
}


@pytest.mark.parametrize("name", FOLDERS)
def test_a_shipped_sweep_finds_the_folders_of_an_earlier_release(name):
    runs = plan_runs(read_sweep(PROJECT / "sweeps" / f"{name}.yaml"), [], Path("out"))
    names = "\n".join(run.folder.path.name for run in runs)
    assert (len(runs), hashlib.sha256(names.encode()).hexdigest()[:12]) == FOLDERS[name], names


def test_draws_with_no_training_never_share_a_folder_with_a_fit():
    def planned(command, *overrides):
        sweep = read(f"method: grid\ncommand: [wfl, {command}, '${{args}}']\nparameters: {{seed: {{value: 0}}}}")
        return plan_runs(sweep, list(overrides), Path("out"))[0]

    runs = [planned("fit"), planned("radio"), planned("fit", "--draws=5"), planned("radio", "--draws=6")]
    assert [(run.command, run.rounds) for run in runs] == [("fit", None), ("radio", None), ("radio", 5), ("radio", 6)]
    assert len({run.folder.path for run in runs}) == 4


def test_folders_follow_the_settings_that_matter(monkeypatch):
    sweep = read("method: grid\nparameters: {seed: {values: [0, 1]}}")

    def folders(*overrides):
        return [run.folder.path for run in plan_runs(sweep, ["--config=own.yaml", *overrides], Path("out"))]

    Path("own.yaml").write_text("power: {budget: 1}")
    first = folders()
    assert folders("--rounds=9", "--workers=3") == first
    assert len(folders("--seed=5")) == 1
    Path("own.yaml").write_text("power: {budget: 2}")
    assert len({*first, *folders(), *folders("--data.devices=3")}) == 6
    monkeypatch.setenv("DEVICES", "3")
    assert folders("--data.devices=${oc.env:DEVICES}") == folders("--data.devices=3")
