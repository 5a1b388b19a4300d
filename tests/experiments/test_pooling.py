"""Which runs of a report are one row, what that row is called, and which row is its baseline."""

import shutil
from pathlib import Path

import pytest

from tests.experiments.stored_runs import compare, groups, make_run, without_figures
from tests.helpers import PROJECT, TINY
from wfl_lightning import load_runs
from wfl_lightning.experiments.report import figures
from wfl_lightning.experiments.report.metrics import ACCURACY
from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.runs.sources import Source, write_sources


@pytest.fixture
def report(wfl, monkeypatch):
    return without_figures(wfl, monkeypatch)


def differences():
    found = compare()
    return found.differences(found.sections[0])


def test_seeds_pool_and_only_finished_runs_score(report):
    for seed, (accuracy, status) in enumerate(
        [(0.9, "finished"), (0.8, "finished"), (0.1, "diverged"), (0.2, "running")]
    ):
        make_run(f"s{seed}", accuracy, status, seed=seed, workers=seed)
    [row] = report()
    assert (row["Accuracy (%)"], row["Std"], row["Seeds"]) == pytest.approx((85, 50**0.5, 2))
    assert row["Status"] == "seed 2 diverged in round 26; seed 3 unfinished at round 25"
    [axes] = figures.curves_figure(compare().runs, ACCURACY).axes
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(85)
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(90)


def test_labels_hold_only_what_differs():
    for budget in (10, 2):
        make_run(f"a{budget}", 0.9, **{"power.budget": budget, "power.max_seconds": 10, "rounds": 25})
    make_run("b", 0.9, **{"power": "IdealFedAvg", "power.budget": 2, "rounds": 25})
    assert [group.label() for group in groups()] == [
        "Ideal FedAvg, budget=2",
        "Guo et al. (SDR), budget=2",
        "Guo et al. (SDR), budget=10",
    ]
    assert figures.sensitivity_figure(compare().runs, ACCURACY).axes[0].lines[1].get_xdata().tolist() == [2, 10]


def test_a_repeated_seed_is_not_counted_as_spread():
    make_run("first", 0.9), make_run("again", 0.9)
    assert [group.label() for group in groups()] == ["Guo et al. (SDR), again", "Guo et al. (SDR), first"]


def test_the_default_baseline_has_the_same_task_and_any_radio():
    make_run("ideal", 0.9, power="IdealFedAvg", channel={"antennas": 1})
    make_run("attacked ideal", 0.5, power="IdealFedAvg", attack={"share": 0.2})
    make_run("other ideal", 0.7, power="IdealFedAvg", **{"data.partition": "dirichlet"})
    make_run("radio", 0.89, channel={"antennas": 4}, beams="MaxMinBeams", aggregation="Digital")
    make_run("ideal signs", 0.88, power="IdealFedAvg", aggregation="OneBit")
    make_run("private", 0.87, privacy={"epsilon": 3})
    make_run("attacked", 0.46, attack={"share": 0.2})
    make_run("other", 0.65, **{"data.partition": "dirichlet"})
    make_run("longer", 0.1, rounds=50)
    found = {group.name: difference.mean for group, difference in differences().items()}
    assert found == pytest.approx({"radio": -1, "ideal signs": -2, "private": -3, "attacked": -4, "other": -5})


@pytest.mark.parametrize(
    ("topology", "places_matter"),
    [
        ({"access": "turns", "spacing": 100}, True),
        ({"radius": 80}, True),
        ({"access": "turns", "spacing": None}, False),
        ({"access": "turns", "spacing": 100, "members": [[0], [1]]}, False),
        ({"graph": "ring", "radius": None}, False),
    ],
)
def test_ideal_fedavg_is_a_baseline_only_where_the_same_devices_meet(topology, places_matter):
    def run(name, accuracy, path_loss, **settings):
        make_run(name, accuracy, topology=topology, channel={"path_loss": path_loss}, **settings)

    run("ideal", 0.9, {"max_distance": 100, "exponent": 3}, power="IdealFedAvg")
    run("wider", 0.8, {"max_distance": 300, "exponent": 3})
    assert bool(compare().baselines) != places_matter
    assert len({group.case() for group in groups()}) == 1 + places_matter
    run("steeper", 0.8, {"max_distance": 100, "exponent": 4})
    assert "steeper" in {group.name for group in compare().baselines}


def test_a_text_with_a_point_is_not_taken_for_a_class():
    for value in ("0.2", "0.4"):
        make_run(value, 0.9, until=f"cost/seconds={value} ms")
    assert [group.label(in_words=True)[-6:] for group in groups()] == ["0.2 ms", "0.4 ms"]


def test_labels_name_uplinks_and_what_is_switched_on():
    make_run("a", 0.9, aggregation={"send": "update"})
    for bits in (2, 8):
        make_run(
            f"b{bits}", 0.9, aggregation={"class_path": "a.Digital", "init_args": {"send": "update", "bits": bits}}
        )
    make_run("c", 0.9, aggregation={"send": "update"}, privacy={"epsilon": 3})
    make_run("d", 0.9, aggregation={"send": "update"}, attack={"class_path": "wfl_lightning.callbacks.SignFlip"})
    labels = {group.label().removeprefix("Guo et al. (SDR)") for group in groups()}
    assert labels == {"", ", Digital, bits=2", ", Digital, bits=8", ", privacy", ", attack=SignFlip"}


@pytest.mark.parametrize("version", [1, 2])
def test_runs_of_earlier_formats_pool_with_todays(wfl, version):
    """This fails if a new setting has a default that report/runs.py cannot read from its class."""
    old = PROJECT / "tests/fixtures" / f"format_{version}"
    Path("old.yaml").write_text((old / "config.yaml").read_text().replace(f"format_version: {version}\n", ""))
    for name, flags in {"old": None, "new": ["--seed=1"], "other": ["--cost.bandwidth=5"]}.items():
        shutil.copytree(old, f"runs/{name}")
        if flags:
            Path(f"runs/{name}/config.yaml").write_text(wfl("fit", "--config=old.yaml", *flags, "--print_config").out)
    assert [(group.case(), len(group.paths)) for group in groups()] == [("bandwidth=5", 1), ("bandwidth=1e+06", 2)]
    shutil.rmtree("runs/new")
    assert [group.case() for group in groups()] == ["bandwidth=5", "bandwidth=1e+06"]


def test_runs_under_old_rules_stay_apart_only_where_a_correction_touches_them(report):
    for seed, version in enumerate((2, 3)):
        old = {"seed": seed, "format_version": version}
        make_run(f"ideal{seed}", 0.9, power="IdealFedAvg", **old)
        make_run(f"csi{seed}", 0.1 + 0.7 * seed, channel={"uplink_csi_error": 0.1}, **old)
    rows = {row["Scheme"]: row for row in report()}
    assert {name: row["Seeds"] for name, row in rows.items()} == {
        "Ideal FedAvg": 2,
        "Guo et al. (SDR)": 1,
        "Guo et al. (SDR), rules=2": 1,
    }
    assert rows["Ideal FedAvg"]["Notes"] == "old rules (version 2) with seed 0"
    assert rows["Guo et al. (SDR), rules=2"]["Difference"] == pytest.approx(-80)

    shutil.rmtree("runs")
    make_run("ideal", 0.9, power="IdealFedAvg", format_version=2, data={"partition": "dirichlet"})
    make_run("ours", 0.8, data={"partition": "dirichlet"})
    assert differences() == {}


def test_runs_pool_and_pair_by_what_their_sources_hold():
    def make(name, seed, code="a", path="h.npz", trace="b", data="c", power="own.Scheme"):
        make_run(name, 0.5, seed=seed, power=power, **{"channel.fading.path": path, "data.root": name})
        sources = {"channel.fading.path": Source("file", trace), "data.root": Source("data", data)}
        if power == "own.Scheme":
            sources["power"] = Source("code", code)
        write_sources(RunFolder(Path("runs", name)), sources)

    make("first", 0), make("moved", 1, path="elsewhere/h.npz"), make("ideal", 0, power="IdealFedAvg")
    assert [(group.label(), len(group.paths)) for group in groups()] == [("Ideal FedAvg", 1), ("Scheme", 2)]
    make("new code", 2, code="x"), make("new trace", 3, trace="x"), make("new data", 4, data="x")
    assert sorted(len(group.paths) for group in groups()) == [1, 1, 1, 1, 2]
    assert len({group.label() for group in groups() if group.name not in group.label()}) == 5
    paired = {group.name for group in differences()}
    assert paired == {"first", "new code", "new trace"}


def test_a_seed_that_was_not_extended_stays_in_its_row(report):
    for seed, (status, rounds) in enumerate([("finished", 25), ("diverged", 10), ("failed", 10)]):
        make_run(f"s{seed}", 0.9, status, seed=seed, rounds=rounds)
    [row] = report()
    assert row["Status"] == "seed 1 diverged in round 26; seed 2 failed at round 25"
    make_run("short", 0.9, seed=3, rounds=10)
    assert report()[1]["Status"] == f"{row['Status']}; seed 3 has run only 25 rounds"
    assert len(load_runs("runs")) == 4 * 25  # the two that broke off are in both rows, but count once


def test_other_uplinks_share_a_setting_with_the_papers(wfl):
    for name, preset in (("a", "send_updates"), ("b", "uplink/ofdm")):
        flags = ["--rounds=1", "--model.engine=torch", f"--config={preset}", f"--run_dir=runs/{name}"]
        assert wfl("fit", *TINY, *flags).status == 0
    assert [group.case() for group in groups()] == ["", ""]


def test_a_report_pools_equal_spellings_and_draws_against_dbm():
    for seed, (budget, band) in enumerate([("10 dBm", "1 MHz"), ("10mW", 1e6), ("−5 dBm", "1000 kHz")]):
        make_run(str(seed), 0.5, seed=seed, power="own.Rule", **{"power.budget": budget, "cost.bandwidth": band})
    found = [(group.differences, len(group.paths)) for group in groups()]
    assert found == [({"power.budget": "-5 dBm"}, 1), ({"power.budget": "10 dBm"}, 2)]
    assert figures.sensitivity_figure(compare().runs, ACCURACY).axes[0].get_xlabel() == "Power budget (dBm)"


def test_schedulers_clocks_and_budgets_are_schemes_beside_ideal_fedavg():
    make_run("ideal", 0.9, power="IdealFedAvg")
    make_run("queues", 0.8, **{"energy.budget": 0.01})
    make_run("scheduled", 0.7, scheduling="mine.Oldest", power="IdealFedAvg")
    make_run("stale", 0.6, timing="mine.Clock", until="cost/seconds=9", **{"timing.wait_for": 2})
    comparison = compare()
    assert {baseline.paths[0].name for baseline in comparison.baselines.values()} == {"ideal"}
    schemes = {group.paths[0].name: group.scheme(in_words=True) for group in comparison.baselines}
    assert schemes == {
        "queues": "Guo et al. (SDR), energy budget",
        "scheduled": "Ideal FedAvg, Oldest",
        "stale": "Guo et al. (SDR), Clock",
    }
