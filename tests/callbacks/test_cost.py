import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from tests.callbacks.shared import Wasteful
from tests.helpers import play, read_metrics, wireless
from wfl_lightning import InputError, Round
from wfl_lightning.callbacks import CostMeter, IdealFedAvg, Participation, RoundCallback
from wfl_lightning.cli.fit import fit
from wfl_lightning.experiments.report.diagnostics import costs_figure
from wfl_lightning.experiments.report.labels import labelled
from wfl_lightning.experiments.report.runs import read_runs


def costs(record):
    return {name.removeprefix("cost/"): value for name, value in record.metrics.items() if name.startswith("cost/")}


def test_the_papers_uplink_by_hand():
    stages = [*wireless(), CostMeter(bandwidth=2e3)]
    records = [play(stages, number=number) for number in (1, 2, 3)]
    sent = [(r.amplitudes / r.uplink.coefficients)[:, None] * r.local_models.numpy() for r in records]
    joules = np.sum(np.abs(sent) ** 2) / 2e3
    assert costs(records[-1]) == pytest.approx({"seconds": 150 / 2e3, "joules": joules, "channel_uses": 150})
    assert costs(play(stages)) == costs(records[0])


class Silence(RoundCallback):
    def on_round_start(self, record):
        record.active[3] = False

    def on_after_local_training(self, record):
        record.active[2] = False


def test_computing_waits_for_the_slowest_and_is_paid_by_all_who_trained():
    meter = CostMeter(cycles_per_step=1e7, cpu_frequency=2e9, capacitance=1e-27)
    radio, both = (
        costs(play([*wireless(), Silence(), each], device_steps=np.array([1, 2, 4, 8])))
        for each in (CostMeter(), meter)
    )
    assert both["seconds"] - radio["seconds"] == pytest.approx(4e7 / 2e9)
    assert both["joules"] - radio["joules"] == pytest.approx(1e-27 * 7e7 * 4e18)


def test_a_processor_with_no_cycles_is_refused():
    with pytest.raises(InputError, match="cycles_per_step"):
        CostMeter(cpu_frequency=2e9)


@pytest.mark.parametrize("stages", [[], wireless(IdealFedAvg())], ids=["no radio", "ideal"])
def test_perfect_links_have_no_costs(stages):
    assert not costs(play([*stages, CostMeter()]))


def test_totals_that_would_miss_earlier_rounds_are_left_out():
    stages = [*wireless(), CostMeter()]
    assert not any(costs(play(stages, number=number)) for number in (3, 4))


def test_a_device_that_drops_out_has_paid_for_its_training():
    record = play([*wireless(), Participation(dropout=[1, 0, 0, 0]), CostMeter(cycles_per_step=1e7)])
    assert record.costs.computing_joules == pytest.approx(1e-28 * 5e7 * 1e18)
    assert (record.costs.sending_joules > 0).tolist() == (record.costs.sending_seconds > 0).tolist() == [0, 1, 1, 1]


def test_each_devices_totals_follow_it_through_the_cohorts():
    cycles, speeds, totals = np.array([1, 2, 3, 4]) * 1e6, np.array([1, 4, 2, 0.5]) * 1e9, np.zeros((4, 4))
    stages = [*wireless(), meter := CostMeter(2e3, list(cycles), ["1 GHz", 4e9, 2e9, "500 MHz"])]
    for number, cohort in enumerate(([0, 1, 2, 3], [1, 3], [0, 1]), start=1):
        record = play(stages, devices=len(cohort), sizes=[10] * 4, number=number, cohort=np.array(cohort))
        sent = (record.amplitudes / record.uplink.coefficients)[:, None] * record.local_models.numpy()
        for device, signal in zip(cohort, sent, strict=True):
            work, speed = 5 * cycles[device], speeds[device]
            totals[:, device] += work / speed, 1e-28 * work * speed**2, 50 / 2e3, np.sum(np.abs(signal) ** 2) / 2e3
    assert np.array(list(meter.describe_costs().values())) == pytest.approx(totals)
    assert costs(record)["seconds"] == pytest.approx(0.04 + 0.04 + 0.005 + 3 * 50 / 2e3)
    assert costs(record)["joules"] == pytest.approx(totals[[1, 3]].sum())


@pytest.mark.parametrize(
    ("given", "reference"),
    [
        ("uniform(500 MHz, 2 GHz)", stats.uniform(5e8, 1.5e9)),
        ("LogNormal (1e9, 0.5) each round", stats.lognorm(0.5, scale=1e9)),
        ("exponential(1 GHz) each round", stats.expon(scale=1e9)),
        (stats.gamma(3, scale=1e9), stats.gamma(3, scale=1e9)),
    ],
)
def test_speeds_are_drawn_by_the_seed_and_the_device(given, reference):
    def speeds(number=1, **options):
        record = Round(number, torch.ones(1), [1] * 2000, 0.1, 1, **options)
        return CostMeter(cycles_per_step=1, cpu_frequency=given).processors(record).frequency

    assert stats.kstest(speeds(), reference.cdf).pvalue > 0.001
    assert np.array_equal(speeds(cohort=np.array([3, 7])), speeds()[[3, 7]])
    assert not np.array_equal(speeds(seed=1), speeds())
    assert np.array_equal(speeds(number=2), speeds()) == ("each round" not in str(given))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1e9, 2e9], "lists 2 values for 4 devices"),
        ([1e9, 0, 1e9, 1e9], "above 0"),
        ("normal(1e9, 1e8)", "a distribution is one of uniform"),
        ("uniform(1e9)", "a distribution is one of uniform"),
        ("uniform(2 GHz, 1 GHz)", "low end"),
        ("uniform(1 W, 2 W)", "a frequency"),
        (stats.norm(-1e9), "positive numbers"),
    ],
)
def test_bad_speeds_are_refused(given, message):
    with pytest.raises(InputError, match=f"cost.cpu_frequency.*{message}"):
        play([*wireless(), CostMeter(cycles_per_step=1, cpu_frequency=given)])


def test_the_broadcast_is_counted_on_request():
    without, counted = (costs(play([*wireless(), CostMeter(2e3, count_broadcast=count)])) for count in (False, True))
    added = {name: counted[name] - without[name] for name in counted}
    assert added == pytest.approx({"seconds": 50 / 2e3, "joules": 10 * 50 / 2e3, "channel_uses": 50})


def test_an_airtime_that_is_not_ours_is_not_divided_among_the_devices():
    record = play([*wireless()[:2], Wasteful(), CostMeter()])
    assert costs(record)["joules"] == 1
    assert np.isnan([record.costs.sending_joules, record.costs.sending_seconds]).all()


def test_a_run_folder_has_the_totals_through_a_resume(tmp_path):
    flags = ["--config=ridge", "--config=uplink/digital", "--power=LeastCostRates", "--power.waterfall=3 dB"]
    flags += ["--cost.cycles_per_step=exponential(1e7) each round", "--cost.cpu_frequency=uniform(1 GHz, 2 GHz)"]
    flags += ["--energy.budget=1 mJ", "--model.engine=torch", "--figure=false"]
    flags += ["--data.devices=4", "--model.local.steps=1", "--workers=1", "--wandb.mode=disabled"]
    fit([*flags, "--rounds=4", f"--run_dir={tmp_path / 'whole'}"])
    fit([*flags, "--rounds=2", f"--run_dir={tmp_path / 'resumed'}"])
    fit(["--rounds=4", "--resume", "--figure=false", f"--run_dir={tmp_path / 'resumed'}"])
    whole, resumed = (pd.read_csv(tmp_path / name / "device_costs.csv") for name in ("whole", "resumed"))
    assert whole.equals(resumed)
    assert read_metrics(tmp_path / "whole").equals(metrics := read_metrics(tmp_path / "resumed"))
    spent = whole.computing_joules + whole.sending_joules
    assert spent.sum() == pytest.approx(metrics["cost/joules"].iloc[-1])
    assert (spent / whole.budget_joules).max() == pytest.approx(metrics["energy/budget_use"].iloc[-1])
    assert "count_broadcast" not in (tmp_path / "whole/config.yaml").read_text()
    drawn = costs_figure(labelled(read_runs([tmp_path / "whole"]))).numbers
    assert drawn["Device's total"][drawn.Quantity == "Energy (J)"].tolist() == pytest.approx(sorted(spent))
