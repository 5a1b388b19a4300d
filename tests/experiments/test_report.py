"""The tables and files of a report, and what they say of seeds that went wrong."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.experiments.stored_runs import compare, make_run, without_figures
from tests.helpers import PROJECT
from wfl_lightning import load_runs, report_figures
from wfl_lightning.experiments.report import diagnostics, figures
from wfl_lightning.experiments.report.metrics import ACCURACY
from wfl_lightning.experiments.report.scores import scores

HOSTILE = r"=1+1 <script>$\frac$ 50%_&#|"


@pytest.fixture
def report(wfl, monkeypatch):
    return without_figures(wfl, monkeypatch)


def difference_panels():
    found = compare()
    return figures.difference_figure(found.runs, ACCURACY, found.differences(found.sections[0])).axes


def test_every_file_is_written_and_names_stay_text(wfl):
    make_run("a", 0.9, power=HOSTILE), make_run("b", 0.8, name=HOSTILE)
    assert wfl("report", "runs", "--out", "out").status == 0
    for name in ("accuracy", "gap", "weights"):
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        pdf = Path(f"out/{name}.pdf").read_bytes()
        assert b"/MediaBox [ 0 0 252 " in pdf  # 3.5 inches
        assert (b"/FontFile2" in pdf, b"/Type3" in pdf) == (True, False)
        assert f"'{HOSTILE}" in pd.read_csv(f"out/{name}.csv")["Scheme"].tolist()
    page = Path("out/report.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert page.count("src=") == page.count('src="data:image/png') == 3
    for name in ("table", "seeds"):
        assert list(csv.reader(Path(f"out/{name}.csv").read_text().splitlines()))[1][0] == f"'{HOSTILE}"
    assert (
        r"=1+1 \textless{}script\textgreater{}\$\textbackslash{}frac\$ 50\%\_\&\#\textbar{}"
        in Path("out/table.tex").read_text()
    )
    assert r"\<script\>" in Path("out/table.md").read_text()


def test_differences_pair_by_seed_and_agree_with_scipy(report):
    ideal, ours = np.random.default_rng(0).uniform(0.8, 0.9, (2, 6))
    for seed in range(6):
        make_run(f"i{seed}", ideal[seed], seed=seed, power="IdealFedAvg")
    for seed, status in {0: "finished", 2: "finished", 3: "diverged", 5: "finished", 7: "finished"}.items():
        make_run(f"p{9 - seed}", ours[seed % 6], status, seed=seed)
    make_run("one", 0.5, seed=4, power="FullPower")
    base, single, paired = report()
    expected = stats.ttest_rel(100 * ours[[0, 2, 5]], 100 * ideal[[0, 2, 5]]).confidence_interval(0.95)
    assert (paired["Difference low"], paired["Difference high"]) == pytest.approx(expected)
    assert paired["Difference"] == pytest.approx(np.mean(expected))
    assert paired["Unpaired"] == "seed 1 missing; seed 3 diverged; seed 4 missing; seed 7 missing in the baseline"
    assert single["Difference"] == pytest.approx(50 - 100 * ideal[4])
    assert np.isnan([base["Difference"], single["Difference low"], single["Difference high"]]).all()
    [axes] = difference_panels()
    assert axes.lines[3].get_xdata() == pytest.approx(expected)

    turned = report("--baseline", "runs/p9")[0]
    assert (turned["Difference high"], turned["Pairs"]) == pytest.approx((-expected.low, 3))
    assert "several schemes" in report("--baseline", "runs")


def test_a_collapse_in_one_setting_leaves_the_differences_in_another_readable():
    for partition, accuracies in {"iid": (0.9, 0.899, 0.898), "dirichlet": (0.9, 0.8, 0.1)}.items():
        for power, accuracy in zip(("IdealFedAvg", "SDRPowerControl", "FullPower"), accuracies, strict=True):
            make_run(partition + power, accuracy, power=power, **{"data.partition": partition})
    close, apart = difference_panels()
    assert (close.get_title(), apart.get_title()) == ("i.i.d.", "Dirichlet split")
    assert [label.get_text() for label in close.get_yticklabels()] == [
        "Full power (1 seed)",
        "Guo et al. (SDR) (1 seed)",
    ]
    assert apart.get_xlim()[0] < -80 < -1 < close.get_xlim()[0] < -0.2


def test_each_seed_has_a_row_but_only_a_finished_one_a_score(report):
    for name, seed, status in (("a", 10, "finished"), ("b", 2, "diverged"), ("c", 1, "running")):
        make_run(name, 0.75, status, seed=seed)
    rows = pd.DataFrame(report(table="seeds"))
    assert rows["Seed"].tolist() == [1, 2, 10]
    assert rows["Status"].tolist() == ["unfinished", "diverged", "finished"]
    np.testing.assert_array_equal(rows["Accuracy (%)"], [np.nan, np.nan, 75])


def test_every_figure_names_a_seed_that_has_no_curve_and_one_that_never_transmitted():
    for power in ("IdealFedAvg", "FullPower"):
        for budget in (1, 2):
            make_run(f"{power}{budget}", 0.9, power=power, **{"power.budget": budget})
    make_run("lost", 0.9, "diverged", seed=1, power="FullPower", **{"power.budget": 2})
    Path("runs/lost/metrics.csv").write_text("round\n")
    Path("runs/FullPower1/metrics.csv").write_text("round,test/accuracy,devices/selected\n1,0.1,0\n2,0.1,0\n")
    drawn = report_figures("runs", against="G/total", target=50)
    assert len(drawn) == 7
    for figure in (figure for name, figure in drawn.items() if not name.startswith("at_cost")):
        assert figure.get_suptitle().splitlines() == [
            "Full power, power budget = 1 W: nobody ever transmitted",
            "Full power, power budget = 2 W: seed 1 diverged in round 26",
        ]
        notes = " ".join(figure.numbers["Notes"].dropna())
        assert "nobody ever transmitted" in notes
        assert "seed 1 diverged in round 26" in notes
    found = compare(target=50)
    tables = found.tables(found.sections[0])
    *_, silent, diverged = tables["cost"].rows
    assert (diverged["Reached"], diverged["Notes"]) == ("1 of 2", "seed 1 diverged in round 26")
    assert silent["Notes"].endswith(tables["table"].rows[2]["Notes"])


def make_costly_run(name, accuracies, joules_a_round, **settings):
    rounds = np.arange(1, len(accuracies) + 1)
    logs = {"test/accuracy": accuracies, "cost/joules": rounds * joules_a_round, "falling": -rounds}
    make_run(name, 0, logs=logs, **settings)


def test_the_cost_of_a_target_shows_the_seeds_that_missed_it(report):
    make_costly_run("a", [0.1, None, 0.57, 0.4], 2, seed=0)
    make_costly_run("b", [0.1, None, 0.2, 0.9], 4, seed=1)
    make_costly_run("c", [0.1, None, 0.2, 0.3], 3, seed=2)
    make_run("ideal", 0.9, power="IdealFedAvg")
    free, row = report("--against", "cost/joules", "--target", "57", table="cost")
    assert [row[name] for name in ("Cost", "Least", "Greatest", "Reached")] == [11, 6, 16, "2 of 3"]
    assert (row["Notes"], free["Notes"]) == ("seed 2 had not reached it by 12", "not logged")
    [axes] = figures.curves_figure(compare().runs, ACCURACY, against="cost/joules").axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[3, 10], [9, 97 / 3], [12, 160 / 3]])

    assert report("--target", "0.57", table="cost")[1]["Cost"] == 3.5
    assert report("--against", "cost/joules", table="cost")[0]["Target (%)"] == 85
    assert "running total" in report("--against", "falling")
    assert "Did you mean 'cost/joules'" in report("--against", "cost/joule")
    assert "not an accuracy" in report("--target", "120")
    report()
    assert not Path("report/cost.csv").exists()


def test_a_run_needs_no_terms_and_no_weights():
    make_costly_run("a", [0.1, 0.2], 1)
    runs = compare().runs
    assert (diagnostics.gap_figure(runs), diagnostics.weights_figure(runs)) == (None, None)
    [axes] = diagnostics.run_figure(runs).axes
    assert axes.lines[0].get_ydata() == pytest.approx([10, 20])


def test_runs_that_are_stuck_or_in_doubt_count_and_are_named(report):
    make_run("a", 0.1, summary={"stuck": "it is at chance (10.0%) with a loss of 3e+04"})
    make_run("b", 0.9, seed=1, summary={"stuck": None, "rounds_in_doubt": [3, 4]})
    [row] = report()
    notes = "stuck at chance with seed 0; rounds 3 to 4 in doubt with seed 1"
    assert (row["Accuracy (%)"], row["Notes"]) == (pytest.approx(50), notes)
    assert [row["Notes"] for row in report(table="seeds")] == ["stuck at chance", "rounds 3 to 4 in doubt"]
    assert "stuck at chance with seed 0" in Path("report/table.tex").read_text()


def test_with_personal_layers_the_tables_say_whose_score_they_show(report):
    logs = {"test/accuracy": [0.3], "held_out/accuracy/mean": [0.9]}
    make_run("personal", 0, logs=logs, model={"personal": ["head.*"]})
    make_run("shared", 0, logs=logs, model={"personal": None})
    for table in ("table", "seeds"):
        shared, personal = report(table=table)
        assert np.isnan(shared["Notes"])
        assert "test scores are of the server's model" in personal["Notes"]
        assert "held-out scores are of each device's model" in personal["Notes"]
    report("--metric", "held_out/accuracy/mean")
    usual, own = (Path(f"report/{name}.tex").read_text() for name in ("table", "held_out_accuracy_mean_table"))
    assert ("server's model" in usual, "each device's" in usual) == (True, False)
    assert ("server's model" in own, "each device's" in own) == (False, True)


def test_a_finished_run_without_a_finite_loss_is_not_left_out_in_silence(report):
    for seed, loss in enumerate([0.5, np.inf]):
        make_run(str(seed), 0, seed=seed, logs={"test/loss": [loss]})
    assert report()[0]["Status"] == "seed 1 had no score"
    assert "| nan |" in Path("report/table.md").read_text()


def test_only_whole_lines_are_read_with_every_digit_and_damage_is_named(report):
    values = np.random.default_rng(0).lognormal(0, 20, 300).tolist()
    make_run("a", 0, logs={"own": values})
    file = Path("runs/a/metrics.csv")
    whole = file.read_text()
    file.write_text(whole + "301,0.12")
    assert load_runs("runs")["own"].tolist() == values
    for text in (whole + "7,1\n", whole + "301,x\n", whole + "301,1,2\n", "round,own\n1,2,3\n", "own\n1\n"):
        file.write_text(text)
        assert "metrics.csv is damaged" in report()


@pytest.mark.parametrize("folder", sorted(PROJECT.glob("tests/fixtures/format_*")), ids=lambda path: path.name)
def test_a_stored_run_of_any_format_reports_whole(report, folder):
    shutil.copytree(folder, "runs")
    logged = pd.read_csv(folder / "metrics.csv")
    [row] = report("--metric", "train/loss")
    assert (row["Status"], row["Rounds"]) == ("finished", len(logged))
    assert row["Accuracy (%)"] == pytest.approx(100 * logged["test/accuracy"].mean())
    assert pd.read_csv("report/train_loss_table.csv")["train/loss"][0] == pytest.approx(logged["train/loss"].mean())
    pd.testing.assert_frame_equal(load_runs("runs")[logged.columns], logged, check_dtype=False)


def test_a_scheduler_over_perfect_links_stands_at_every_cost():
    make_run("scheduled", 0.7, scheduling="mine.Oldest", power="IdealFedAvg")
    make_run("radio", 0, logs={"test/accuracy": [0.5] * 25, "cost/seconds": range(1, 26)})
    comparison = compare(against="cost/seconds", at=10)
    [group] = comparison.runs.query("name == 'scheduled'")["group"]
    assert scores(comparison.runs, comparison.sections[-1].metric)[group].mean == pytest.approx(70)
