"""What goes from a sweep into a paper: figures, their numbers, the legend and the compact tables."""

import io
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

from tests.experiments.stored_runs import compare, groups, latex_rows, legend_of, make_run, without_figures
from tests.helpers import PROJECT, TINY, read_metrics
from wfl_lightning import InputError, load_runs, report_figures
from wfl_lightning.experiments.report.figures import sensitivity_figure
from wfl_lightning.experiments.report.latex import score_latex
from wfl_lightning.experiments.report.layout import line_styles
from wfl_lightning.experiments.report.metrics import ACCURACY

AWKWARD = ['R&D_50% #1 {x} $\\frac$ ~^ <a> "q" --- `', "[ρ] λ ≤ ε, Müller", "*star"]


@pytest.fixture
def _snr_sweep():
    """The two seeds of a cell are 2 points apart. Ideal FedAvg has run once, with no SNR."""
    for seed in (0, 1):
        make_run(f"ideal{seed}", 0.95 + seed / 50, seed=seed, power="IdealFedAvg", channel={"snr_db": None})
        for snr, spelt in ((-10, -10), (0, "0 dB"), (10, 10.0)):
            cell = {"seed": seed, "channel": {"snr_db": spelt}}
            make_run(f"guo{snr}_{seed}", 0.7 + snr / 100 + seed / 50, **cell)
            status = "diverged" if snr == -10 or (snr, seed) == (0, 1) else "finished"
            make_run(f"mine{snr}_{seed}", 0.8 + snr / 100 + seed / 50, status, power="gone.MyRule", **cell)


@pytest.fixture
def report(wfl, monkeypatch):
    return without_figures(wfl, monkeypatch)


@pytest.mark.usefixtures("_snr_sweep")
def test_accuracy_against_snr_has_a_line_for_each_scheme_and_hides_no_seed():
    settings = matplotlib.rcParams.copy()
    figure = report_figures("runs", legend={"MyRule": "Proposed", "SDRPowerControl": "Guo [3]"})["sensitivity"]
    [axes] = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("SNR (dB)", "Test accuracy (%)")
    assert legend_of(figure) == ["Proposed", "Guo [3]", "Ideal FedAvg"]
    lines = {line.get_label(): line for line in axes.lines}
    expected = {"Proposed": [np.nan, 80, 91], "Guo [3]": [61, 71, 81], "Ideal FedAvg": [96, 96, 96]}
    for name, means in expected.items():
        np.testing.assert_allclose(lines[name].get_xydata(), np.transpose([[-10, 0, 10], means]))
        np.testing.assert_allclose(figure.numbers.query("Scheme == @name")["Mean"], means)
    assert figure.get_suptitle().splitlines() == [
        "Proposed, SNR = −10 dB: seeds 0, 1 diverged in round 26",
        "Proposed, SNR = 0 dB: seed 1 diverged in round 26",
    ]
    figure.savefig(saved := io.BytesIO(), format="pdf")
    assert (b"/FontFile2" in saved.getvalue(), b"/Type3" in saved.getvalue()) == (True, False)
    assert all(matplotlib.rcParams[key] == settings[key] for key in settings if key != "backend")


def test_lines_differ_without_their_colours():
    looks = [(style["marker"], style["linestyle"]) for style in line_styles(map(str, range(30))).values()]
    assert len(set(looks)) == 30
    assert len({marker for marker, _ in looks[:9]}) == len({dash for _, dash in looks[:9]}) == 9


def test_a_second_swept_setting_gives_panels_and_a_scheme_without_the_setting_a_level_line():
    for partition in ("iid", "class_pairs"):
        make_run(f"full{partition}", 0.5, power="FullPower", **{"data.partition": partition})
        for gain in (0.01, 0.1, 1):
            truncated = {"class_path": "TruncatedInversion", "init_args": {"min_gain": gain}}
            make_run(f"{gain}{partition}", 0.9 - gain / 10, power=truncated, **{"data.partition": partition})
    panels = sensitivity_figure(compare().runs, ACCURACY).axes
    assert [axes.get_title() for axes in panels] == ["i.i.d.", "non-i.i.d."]
    assert (panels[0].get_xlabel(), panels[0].get_xscale()) == ("Gain threshold", "log")
    np.testing.assert_allclose([line.get_ydata() for line in panels[1].lines], [[50, 50, 50], [89.9, 89, 80]])


@pytest.mark.usefixtures("_snr_sweep")
def test_the_compact_tables_by_hand(report):
    report("--legend", "myrule=Ours", "--target", 75)
    _, header, ours, ideal, guo, *notes = latex_rows("table")
    assert header == ["Scheme", "$-$10", "0", "10"]
    spread = r"{\scriptsize$\pm$1.41}"  # √2
    marks = [rf"\rlap{{\textsuperscript{{{letter}}}}}" for letter in "ab"]
    assert ours == ["Ours", f"--{marks[0]}", f"80.00{marks[1]}", rf"\textbf{{91.00}}{spread}"]
    assert ideal == ["Ideal FedAvg", *[f"96.00{spread}"] * 3]
    assert guo[1:] == [f"{mean}.00{spread}" for mean in (61, 71, 81)]
    assert "{b}seed 1 diverged in round 26" in notes[-1][0]

    assert latex_rows("difference")[3][1].startswith("$-$35.00")
    above, _, ours, _, guo, *notes = latex_rows("cost")
    assert r"Rounds to 75\% accuracy, by SNR (dB)" in above[1]
    assert (guo[1][:2], guo[3], ours[3]) == ("--", *[r"\textbf{6.0}{\scriptsize$\pm$0.0}"] * 2)
    assert any("seeds 0, 1 had not reached it by 25" in note for [note] in notes)


def test_the_least_loss_is_the_best(report):
    for power, loss in (("FullPower", 0.0321), ("MSEOptimal", 0.00123)):
        make_run(power, 0, power=power, logs={"test/loss": [loss]})
    report()
    assert latex_rows("table")[:3] == [
        ["Scheme", "Test loss"],
        ["Full power", "0.03210"],
        ["MSE-optimal", r"\textbf{0.00123}"],
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX with booktabs")
def test_awkward_names_and_many_settings_compile():
    for number in range(len(AWKWARD)):
        for snr in range(-30, 30, 3):
            make_run(f"{number}_{snr}", 0.5, power=f"own.Rule{number}", channel={"snr_db": snr})
    legend = {f"Rule{number}": name for number, name in enumerate(AWKWARD)}
    table = score_latex(compare(legend=legend).runs, ACCURACY)
    preamble = r"\documentclass{article}\usepackage{booktabs}\textwidth=8in\begin{document}\footnotesize\noindent"
    Path("paper.tex").write_text(f"{preamble}\n{table}\\end{{document}}", encoding="utf-8")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout


def test_the_legend_names_parts_of_labels_and_refuses_what_would_mislead():
    for send in ("model", "update"):
        for budget in (1, 2):
            make_run(f"{send}{budget}", 0.9, aggregation={"send": send}, **{"power.budget": budget})

    def schemes(*legend):
        return [group.scheme(in_words=True) for group in groups(legend=legend)]

    assert schemes("Guo et al. (SDR), updates, budget=2=a=b", "sdrpowercontrol=G", "power budget = 1 W=") == [
        "a=b",
        "G",
        "G, power budget = 2 W",
        "G, updates",
    ]
    assert schemes("send=update")[0] == "Guo et al. (SDR), updates, power budget = 1 W"
    assert groups(papers_words=True)[0].scheme() == "Proposed (SDR), budget=1"
    for legend, fault in {
        ("SDRPowerControll=G",): "Did you mean 'SDRPowerControl'",
        ("budget=1=low", "budget=2=low"): "to runs that differ",
        ("SDRPowerControl=a", "Guo et al. (SDR)=b"): "names only what",
        ("SDRPowerControl=", "budget=1="): "without a name",
    }.items():
        with pytest.raises(InputError, match=re.escape(fault)):
            schemes(*legend)


OWN = """
from wfl_lightning.callbacks import FullPower, IdealFedAvg

class Bound(IdealFedAvg):
    label = "Noiseless bound"
    role = "ideal"

class Loud(FullPower):
    pass
"""


def test_stages_name_themselves_even_after_their_code_is_gone(wfl, report):
    Path("labelled.py").write_text(OWN)
    for name in ("Bound", "Loud"):
        flags = ["--rounds=2", "--model.engine=torch", f"--power=labelled.{name}", f"--run_dir=runs/{name}"]
        assert wfl("fit", *TINY, *flags).status == 0
    Path("labelled.py").unlink()
    table = pd.DataFrame(report())
    assert table["Scheme"].tolist() == ["Noiseless bound", "Loud"]
    assert table["Baseline"][1] == "Noiseless bound"

    loud = load_runs("runs").query("scheme == 'Loud'").reset_index(drop=True)
    logged = read_metrics("runs/Loud")
    pd.testing.assert_frame_equal(loud[logged.columns].astype(float), logged, check_exact=True)


@pytest.mark.usefixtures("_snr_sweep")
def test_load_runs_has_every_run_and_the_manuals_example_works():
    Path("runs/mine-10_0/metrics.csv").write_text("round\n")
    Path("runs/ideal0/metrics.csv").write_text("round,'-odd,seed\n1,2,3\n")
    runs = load_runs("runs")
    assert list(runs)[:7] == ["run", "scheme", "run/seed", "status", "channel.snr_db", "power", "round"]
    assert (runs["run"].nunique(), len(runs), runs["-odd"].sum()) == (14, 12 * 25 + 2, 2)
    [early] = runs.query("round == 0").to_dict("records")
    assert (early["scheme"], early["status"], early["channel.snr_db"]) == ("MyRule", "diverged", -10)
    assert load_runs(["runs/guo0_0", Path("runs/guo0_1")])["seed"].tolist() == [0] * 25 + [1] * 25
    with pytest.raises(InputError, match="does not exist"):
        load_runs("nowhere")

    shutil.copytree("runs", "snr")
    shutil.move("snr", "runs/snr")
    manual = (PROJECT / "docs/reports.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"^```py\n(.*?)^```", manual, re.DOTALL | re.MULTILINE)), {})
    assert Path("snr.pdf").exists()


@pytest.mark.parametrize(("version", "scheme"), [(1, "Guo et al. (SDR)"), (2, "Guo et al. (closed form)")])
def test_earlier_formats_get_todays_labels(version, scheme):
    runs = load_runs(PROJECT / f"tests/fixtures/format_{version}")
    assert runs[["scheme", "status", "round"]].values.tolist() == [[scheme, "finished", n] for n in (1, 2, 3)]
