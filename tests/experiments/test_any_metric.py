"""Reports on the metrics that the user names, on draws with no training, and at equal cost."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.experiments.stored_runs import compare, latex_rows, legend_of, make_run, without_figures
from wfl_lightning import report_figures
from wfl_lightning.experiments.report import files
from wfl_lightning.experiments.report.figures import curves_figure
from wfl_lightning.experiments.report.metrics import ACCURACY

ROUNDS = np.arange(1, 31)


@pytest.fixture
def report(wfl, monkeypatch):
    return without_figures(wfl, monkeypatch)


@pytest.fixture
def gaps():
    """Store runs whose gap is a tiny number over the round, and return those numbers by scheme and SNR."""
    rng, sizes = np.random.default_rng(0), {}
    for power, snr, size in [("own.A", 0, 4e-5), ("own.A", 10, 4e-6), ("own.B", 0, 2e-5), ("own.B", 10, 2e-6)]:
        sizes[power[-1], snr] = size * rng.uniform(1, 1.2, 3)
        for seed, own in enumerate(sizes[power[-1], snr]):
            logs = {"convex/gap": own / ROUNDS, "bound/gap": 1 / ROUNDS, "my/own score": -own * ROUNDS}
            make_run(f"{power}{snr}_{seed}", 0, logs=logs, seed=seed, power=power, channel={"snr_db": snr})
    return sizes


def test_a_tiny_metric_has_its_tables_and_intervals_with_all_digits(report, gaps):
    final = {key: sizes * np.mean(1 / ROUNDS[-20:]) for key, sizes in gaps.items()}
    words = ["--metric", "convex/gap", "--beside", "bound/gap", "--baseline", "runs/own.A10_0", "--target", "1e-6"]
    *_, row = report(*words, table="convex_gap_table")
    ours = final["B", 10]
    interval = stats.ttest_rel(ours, final["A", 10]).confidence_interval(0.95)
    found = [row[name] for name in ("convex/gap", "Std", "bound/gap", "Difference low", "Difference high")]
    np.testing.assert_allclose(found, [ours.mean(), ours.std(ddof=1), np.mean(1 / ROUNDS[-20:]), *interval])
    np.testing.assert_allclose(pd.read_csv("report/convex_gap_seeds.csv")["convex/gap"][-3:], ours)
    shown = Path("report/convex_gap_table.md").read_text()
    assert all(f"{value:.4g}" in shown for value in found)
    best = latex_rows("convex_gap_table")[3][2]
    assert best.startswith(rf"\textbf{{{ours.mean() * 1e7:.2f}$\times$10\textsuperscript{{-7}}}}".replace("-", "$-$"))
    assert pd.read_csv("report/convex_gap_cost.csv")["Cost"].iloc[-1] == np.ceil(gaps["B", 10] / 1e-6).mean()


def test_a_metric_has_its_figures_with_a_bound_beside_it(gaps):
    drawn = report_figures("runs", metric="convex/gap", beside="bound/gap", log=True, baseline="runs/own.A10_0")
    assert {"convex_gap", "convex_gap_sensitivity", "convex_gap_difference"} <= drawn.keys()
    curves, [swept] = drawn["convex_gap"].axes[1], drawn["convex_gap_sensitivity"].axes
    assert (curves.get_yscale(), swept.get_yscale(), drawn["accuracy"].axes[0].get_yscale()) == ("log", "log", "linear")
    np.testing.assert_allclose(
        [line.get_ydata() for line in curves.lines[:2]], [gaps["A", 10].mean() / ROUNDS, 1 / ROUNDS]
    )
    expected = [gaps["A", snr].mean() * np.mean(1 / ROUNDS[-20:]) for snr in (0, 10)]
    np.testing.assert_allclose(swept.lines[0].get_ydata(), expected)
    assert legend_of(drawn["convex_gap"]) == ["A", "B", "Bound on the gap"]
    assert drawn["convex_gap_difference"].get_suptitle() == "Baseline from another setting: A, SNR = 10 dB"


@pytest.mark.usefixtures("gaps")
def test_a_baseline_that_is_named_serves_in_each_setting(report):
    rows = report("--metric", "convex/gap", "--legend", "A=Theirs", "--baseline", "own.A", table="convex_gap_table")
    assert [row["Baseline"] for row in rows[1::2]] == ["Theirs, snr_db=0", "Theirs, snr_db=10"]
    assert "nor one of the schemes: A; B" in report("--baseline", "C")


def test_huge_and_zero_values_are_drawn_and_what_a_log_axis_hides_is_named():
    make_run("a", 0, logs={"train/loss": [1, 1, 1], "$own$": [1, 1e300, np.inf]}, power="own.A")
    make_run("b", 0, logs={"train/loss": [1, 1, 1], "$own$": [0, 0, 0]}, power="own.B")
    for log in (False, True):
        figure = report_figures("runs", metric="$own$", log=log)["_own_"]
        figure.savefig("own.png", dpi=20)
    assert figure.get_suptitle().splitlines() == [
        "A: seed 0 had no score",
        "A: \\$own\\$ is not drawn above 1e100",
        "The logarithmic axis hides values of zero or less: B",
    ]


@pytest.mark.usefixtures("gaps")
def test_the_good_end_of_a_users_metric_is_stated_and_never_guessed(report):
    words, stem = ["--metric", "my/own score"], "my_own_score"
    report(*words)
    assert "textbf" not in Path(f"report/{stem}_table.tex").read_text()
    assert "Add --best" in report(*words, "--target", 1)
    for best, row in (("min", 2), ("max", 3)):
        report(*words, "--best", best)
        assert latex_rows(f"{stem}_table")[row][1].startswith(r"\textbf")
    for mistake, message in {
        ("--metric", "convex/gapp"): "Did you mean 'convex/gap'",
        ("--metric", "convex/gap", "--beside", "bound"): "--beside bound: no run logged",
        ("--metric", "convex/gap", "--target", "5%"): "not a value of convex/gap",
        ("--best", "min"): "--best is for",
        ("--target", "90"): "no run logged test/accuracy",
        ("--at", "-1"): "--at",
    }.items():
        assert message in report(*mistake)


def test_a_metric_takes_no_other_files_place_and_undefined_values_are_named(report):
    logs = {"test/accuracy": [0.5] * 3, "table": [1, np.nan, 3], "a/b": [1] * 3, "a_b": [2] * 3}
    make_run("a", 0, logs=logs | {"cost/joules": [1, 2, 6], "privacy/epsilon": [1, 2, np.nan]})
    [usual] = report("--metric", "table", "cost/joules", "privacy/epsilon")
    own, total, void = (
        pd.read_csv(f"report/{stem}_table.csv").iloc[0] for stem in ("metric_table", "cost_joules", "privacy_epsilon")
    )
    assert (usual["Accuracy (%)"], own["table"], total["cost/joules"]) == (50, 2, 6)
    assert (own["Notes"], void["Status"]) == ("undefined in 1 of the scored rounds", "seed 0 had no score")
    assert "would share their files" in report("--metric", "a/b", "a_b")


def test_draws_are_scored_by_the_mean_of_all_and_stay_apart_from_fits(wfl, monkeypatch):
    monkeypatch.setattr(files, "_render", lambda figure, file_format: b"")
    errors = np.random.default_rng(0).exponential(1e-6, (2, 200))
    for snr, mse in zip((0, 10), errors, strict=True):
        make_run(f"snr{snr}", 0, logs={"aggregation/mse": mse}, draws=200, channel={"snr_db": snr})
    assert wfl("report", "runs", "--log").status == 0
    np.testing.assert_allclose(pd.read_csv("report/aggregation_mse_table.csv")["aggregation/mse"], errors.mean(axis=1))
    np.testing.assert_allclose(pd.read_csv("report/aggregation_mse_sensitivity.csv")["Mean"], errors.mean(axis=1))
    spread = pd.read_csv("report/aggregation_mse.csv")[:200]
    np.testing.assert_allclose(spread["Value"], np.sort(errors[0]))
    assert sorted(path.stem for path in Path("report").glob("*.pdf")) == [
        "aggregation_mse",
        "aggregation_mse_sensitivity",
    ]
    assert "these runs are draws" in wfl("report", "runs", "--at", 5).err
    make_run("fit", 0.9)
    assert "its own report" in wfl("report", "runs").err


def test_legends_leave_out_what_all_lines_share():
    for snr in (0, 10):
        make_run(f"a{snr}", 0.9, aggregation="own.Uplink", channel={"snr_db": snr})
    drawn = report_figures("runs")
    assert legend_of(drawn["accuracy"]) == ["SNR = 0 dB", "SNR = 10 dB"]
    assert legend_of(drawn["sensitivity"]) == ["Guo et al. (SDR)"]
    assert drawn["accuracy"].numbers["Scheme"][0] == "Guo et al. (SDR), Uplink, SNR = 0 dB"

    make_run("ideal", 0.9, power="IdealFedAvg", channel={"snr_db": 0})
    make_run("full", 0.9, power="FullPower", aggregation="own.Uplink", channel={"snr_db": 0})
    assert legend_of(curves_figure(compare().runs, ACCURACY)) == ["Ideal FedAvg", "Full power", "Guo et al. (SDR)"]


def test_schemes_are_compared_at_equal_cost(report):
    logs = {"test/accuracy": [0.1, None, 0.3, 0.4, 0.5, 0.6], "train/loss": 1 / ROUNDS[:6]}
    make_run("ideal", 0, logs={"test/accuracy": [0.9] * 6}, power="IdealFedAvg")
    for name, seconds in (("Fast", 0.1), ("Slow", 0.3)):
        make_run(name, 0, logs=logs | {"cost/seconds": np.cumsum([seconds] * 6)}, power=f"own.{name}")

    def scores(*words):
        rows = report("--against", "cost/seconds", *words, table="at_cost_table")
        return [next(value for name, value in row.items() if name.startswith("Test accuracy")) for row in rows], rows

    found, (ideal, _, slow) = scores("--metric", "train/loss")
    assert found == pytest.approx([90, 60, 10])  # at 0.6 s, Slow's second round was not evaluated
    assert (ideal["Notes"], slow["Difference"]) == ("its final score, since it has no cost", pytest.approx(-80))
    losses = pd.read_csv("report/train_loss_at_cost_table.csv")["train/loss at 0.6 s"]
    np.testing.assert_allclose(losses, [np.nan, 1 / 6, 1 / 2])
    assert scores("--at", "300ms")[0] == pytest.approx([90, 30, 10])  # though 0.1 + 0.1 + 0.1 > 0.3
    assert scores("--at", 0.9)[1][1]["Status"] == "seed 0 ended sooner"
    assert scores("--at", 0.2)[1][2]["Status"] == "seed 0 had no score by then"
    assert "a time such as" in report("--against", "cost/seconds", "--at", "3 J")
    report()
    assert not list(Path("report").glob("at_cost*"))


def test_ideal_fedavg_is_a_level_line_on_curves_against_a_cost():
    make_run("ideal", 0.9, power="IdealFedAvg")
    make_run("ours", 0, logs={"test/accuracy": [0.1, 0.2], "cost/joules": [5, 10]})
    figure = report_figures("runs", against="cost/joules")["accuracy"]
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert lines["Ideal FedAvg"].get_ydata() == pytest.approx([90, 90])
    assert lines["Guo et al. (SDR)"].get_xdata().tolist() == [5, 10]
    assert figure.numbers.query("Scheme == 'Ideal FedAvg'")["Mean"].tolist() == pytest.approx([90])
