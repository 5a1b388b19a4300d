import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from scipy.optimize import minimize

from tests.callbacks.shared import Wasteful
from tests.helpers import Keep, fit, play, wireless
from wfl_lightning import InputError, radio_trials
from wfl_lightning.callbacks import (
    AirCompAggregation,
    ChannelPrivacy,
    ClosedFormPowerControl,
    CostMeter,
    DigitalAggregation,
    EnergyAwarePowerControl,
    EnergyBudget,
    FullPower,
    LeastLatencyRates,
    PowerControl,
    WirelessChannel,
)
from wfl_lightning.devices.workers import can_fork
from wfl_lightning.wireless.power_control import PowerProblem, solve_priced


def draws(power, budget, count, devices=4, channel=None, meter=None, **options):
    stages = [channel or WirelessChannel(), power, AirCompAggregation(), meter or CostMeter(bandwidth=1)]
    radio_trials([*stages, EnergyBudget(budget), keep := Keep()], devices, count, **options)
    return keep.records


@pytest.mark.parametrize("power", [FullPower(), EnergyAwarePowerControl(tradeoff=100)], ids=["blind", "aware"])
def test_on_every_path_the_mean_energy_is_within_the_budget_and_the_queue(power):
    budgets, (queues, spent) = np.array([0.5, 1, 2, 9]), np.zeros((2, 4))
    for number, record in enumerate(draws(power, list(budgets), 60, meter=CostMeter(1, 2e8), cohort=3), start=1):
        assert record.energy.queues == pytest.approx(queues[record.devices])
        joules = np.zeros(4)
        joules[record.devices] = record.amplitudes**2 / record.uplink.gains + 0.1
        queues, spent = np.maximum(queues + joules - budgets, 0), spent + joules
        assert np.all(spent / number <= budgets + queues / number + 1e-12)
        assert record.metrics["energy/max_queue"] == pytest.approx(queues.max())
        assert record.metrics["energy/budget_use"] == pytest.approx((spent / number / budgets).max())
    assert (record.metrics["energy/budget_use"] < 1.25) == isinstance(power, EnergyAwarePowerControl)


def test_the_queue_rule_tends_to_water_filling():
    class MostNats(PowerControl):
        """Minimises −V ln(1 + pg) + Qp."""

        def allocate(self, candidates):
            cutoffs = np.maximum(candidates.record.energy.queues, 1e-9) / 100
            powers = np.clip(1 / cutoffs - 1 / candidates.uplink_gains, 0, 10)
            return np.sqrt(powers * candidates.uplink_gains)

    settled = draws(MostNats(budget=10), 1, 400, devices=300)[200:]
    assert np.mean([record.energy.queues for record in settled]) / 100 == pytest.approx(0.3938, abs=0.004)
    assert np.mean([np.log1p(record.amplitudes**2) for record in settled]) == pytest.approx(0.7129, abs=0.007)


@pytest.mark.parametrize("seed", range(6))
def test_the_priced_problem_against_a_general_solver(seed):
    rng = np.random.default_rng(seed)
    theta, prices = 10 ** rng.uniform(-2, 1, (2, 5)) * (rng.random((2, 5)) < 0.7)
    problem = PowerProblem(theta, 10 ** rng.uniform(-2, 2), rng.exponential(size=5), rng.uniform(0.1, 3, 5))
    limits = problem.max_amplitudes

    def objective(p):
        return (theta @ p**2 + problem.noise) / p.sum() ** 2 + prices * problem.cost @ p**2

    ours = solve_priced(problem, prices)
    general = minimize(objective, limits / 2, bounds=[(1e-9, most) for most in limits], tol=1e-14)
    assert np.all((ours >= 0) & (ours <= limits))
    assert objective(ours) <= general.fun * (1 + 1e-6)


def test_the_papers_scheme_gains_over_an_even_budget_at_no_more_joules():
    def outcome(power):
        records = draws(power, 1, 250, channel=WirelessChannel(0.01, 1))
        gap = np.mean([record.problem.objective(record.amplitudes) for record in records[50:]])
        return gap, np.mean([record.costs.joules for record in records[50:]])

    (gap, joules), (even_gap, even_joules) = map(
        outcome, [EnergyAwarePowerControl(tradeoff=20, budget=10), ClosedFormPowerControl(budget=1)]
    )
    assert gap < 0.95 * even_gap
    assert joules <= 1.01 * even_joules


def test_with_empty_queues_it_is_the_papers_scheme():
    aware, plain = (draws(power, 100, 3)[-1] for power in (EnergyAwarePowerControl(), ClosedFormPowerControl()))
    assert np.array_equal(aware.amplitudes, plain.amplitudes)


def test_what_cannot_work_is_refused():
    for stages, message in [
        (wireless(EnergyAwarePowerControl()), r"EnergyAwarePowerControl needs .* energy\.budget"),
        ([*wireless(), EnergyBudget()], "Add a CostMeter"),
        ([*wireless(), CostMeter(), EnergyBudget([1, 2])], "2 values for 4"),
        ([WirelessChannel(), FullPower(), Wasteful(), CostMeter(), EnergyBudget()], "airtime of Wasteful"),
        ([*wireless(), CostMeter(), EnergyBudget(), ChannelPrivacy(rounds=1)], "Privacy cannot vouch for EnergyBudget"),
    ]:
        with pytest.raises(InputError, match=message):
            play(stages)
    with pytest.raises(InputError, match="cover 0 rounds"):
        play([*wireless(), CostMeter(), EnergyBudget()], number=2)


@pytest.mark.skipif(not can_fork(), reason="The second rank is forked")
@pytest.mark.parametrize("uplink", ["analog", "digital"])
def test_queues_and_costs_are_the_same_after_a_resume_and_on_two_ranks(uplink):
    def run(folder, ckpt_path=None, **flags):
        radio = [EnergyAwarePowerControl(tradeoff=1e-6), AirCompAggregation()]
        if uplink == "digital":
            radio = [LeastLatencyRates(waterfall=30), DigitalAggregation(levels=[1, 3, 7, 15])]
        meter = CostMeter(cycles_per_step="exponential(1e5) each round", cpu_frequency="uniform(1e8, 1e9)")
        saver = ModelCheckpoint(folder, "{step}", save_top_k=-1)
        stages = [WirelessChannel(), *radio, meter, EnergyBudget("10 uJ"), saver]
        fit(None, stages, trainer={"enable_checkpointing": True} | flags, ckpt_path=ckpt_path, engine="torch")
        saved = torch.load(f"{folder}/step=3.ckpt")["callbacks"]
        return np.array([*saved["EnergyBudget"]["joules"], *saved["CostMeter"]["device_totals"]])

    whole = run("whole")
    assert whole.all()
    assert np.array_equal(run("resumed", "whole/step=1.ckpt"), whole)
    assert run("ranks", devices=2, strategy="ddp_fork") == pytest.approx(whole, rel=1e-4)
