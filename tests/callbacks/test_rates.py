import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import k1

from tests.helpers import fit, fixed, play
from wfl_lightning import InputError
from wfl_lightning.callbacks import (
    Airtime,
    Allocation,
    CostMeter,
    DigitalAggregation,
    LeastCostRates,
    LeastLatencyRates,
    MatchedBlocks,
    RateControl,
    ShannonRates,
    WirelessChannel,
)
from wfl_lightning.cli.reproduce import fedl
from wfl_lightning.wireless.allocation import RateProblem, band_for_rate, least_cost, least_latency, match_to_blocks

# With one watt and unit noise, the whole band of 100 Hz carries 400, 200, 100 and 100 bits a second.
GAINS, BITS, BAND = np.array([15.0, 3.0, 1.0, 1.0]), 32 + 50 * 2, 100.0
CYCLES, SPEEDS = 5 * 1e9, np.array([5e9, 2.5e9, 1e9, 0.5e9])  # 1, 2, 5 and 10 seconds


def scheme(rule, **settings):
    class Own(RateControl):
        def allocate(self, candidates):
            return rule(candidates)

    return Own(budget=1, **settings)


def played(power, uplink=None, gains=GAINS, **options):
    channel = WirelessChannel(0.1, 1.0, fading=fixed([1] * 4, np.sqrt(gains)), noise="real")
    return play([channel, power, uplink or DigitalAggregation(), CostMeter(BAND, 1e9, list(SPEEDS))], **options)


def random_problem(rng, devices, gains_db=(-10, 20)):
    bits, power, cycles, speeds = rng.uniform(0.2, 2, (4, devices)) * [[1e5], [1], [1e8], [1e9]]
    gains, shares = 10 ** (rng.uniform(*gains_db, devices) / 10), rng.dirichlet(np.ones(devices))
    return RateProblem(bits, gains, power, cycles, speeds, np.full(devices, 1e-27), shares, 1e6, 1e-6)


def test_a_users_schemes_are_logged_with_the_times_that_they_take():
    def seconds(rule):
        return played(scheme(rule)).metrics["cost/seconds"]

    in_turns = 10 + BITS / 400 + BITS / 200 + 2 * BITS / 100
    assert seconds(lambda c: Allocation(c.max_power)) == pytest.approx(in_turns)
    assert seconds(lambda c: Allocation(c.max_power, frequency=0.25e9)) == pytest.approx(in_turns + 10)
    assert seconds(lambda c: Allocation(c.max_frequency > 2e9)) == pytest.approx(2 + BITS / 400 + BITS / 200)
    side_by_side = max(CYCLES / SPEEDS + BITS / (25 * np.log2(1 + 4 * GAINS)))
    assert seconds(lambda c: Allocation(c.max_power, band=25)) == pytest.approx(side_by_side)


def test_a_subclass_of_shannon_rates_is_followed_too():
    class Slow(ShannonRates):
        def allocate(self, candidates):
            return replace(super().allocate(candidates), frequency=0.25e9)

    assert played(Slow()).costs.computing_seconds == pytest.approx(20)


def test_airtime_that_a_subclass_adds_is_counted():
    class WithPilots(ShannonRates):
        def on_power_control(self, record):
            super().on_power_control(record)
            uses, energy = record.power.airtime
            record.power = replace(record.power, airtime=Airtime(uses + 7 * BAND, energy))

    plain, longer = (played(kind(access="fdma", deadline=None, budget=1)).costs for kind in (ShannonRates, WithPilots))
    assert longer.seconds == pytest.approx(plain.seconds + 7)


def test_each_devices_costs_by_hand():
    power, band, speeds = np.array([1, 0.5, 0.25, 0]), np.array([10, 30, 50, 0]), np.array([1e9, 2e9, 1e9, 0.5e9])
    record = played(scheme(lambda c: Allocation(power, band, speeds, 0.2)), DigitalAggregation(levels=[1, 3, 7, 1]))
    bits = 32 + 50 * np.array([2, 3, 4])
    seconds = [*bits / (band[:3] * np.log2(1 + power[:3] * GAINS[:3] / (band[:3] / BAND + 0.2))), 0]
    costs = record.costs
    assert costs.sending_seconds == pytest.approx(seconds)
    assert costs.sending_joules == pytest.approx(power * seconds)
    assert costs.computing_joules == pytest.approx(1e-28 * CYCLES * speeds**2)
    assert costs.computing_seconds == pytest.approx(CYCLES / speeds)  # the last was told to train, though it is silent
    assert costs.seconds == pytest.approx(max(CYCLES / speeds + seconds))
    assert costs.joules == pytest.approx(costs.sending_joules.sum() + costs.computing_joules.sum())
    assert record.weights == pytest.approx(np.array([10, 11, 12, 0]) / 33)
    steps = (record.signal(1) / record.update(1).norm() * 3).numpy()
    assert steps == pytest.approx(steps.round())


@pytest.mark.parametrize(
    ("allocation", "message"),
    [
        (Allocation(1.01), "1.01 times power.budget"),
        (Allocation(1, band=26), "1.04 times cost.bandwidth"),
        (Allocation(1, frequency=1e9), "2 times cost.cpu_frequency"),
        (Allocation(1, band=[50, 50, 0, 0]), "device 2 power, but no band"),
        (Allocation(1, frequency=0), "device 0 power, but no frequency"),
        (Allocation([1, 1]), "one or 4 finite"),
        (Allocation(None), "`power`"),
        (Allocation(1, band=np.nan), "`band`"),
        (np.ones(4), "must return an Allocation"),
    ],
)
def test_an_allocation_beyond_its_budgets_is_refused(allocation, message):
    with pytest.raises(InputError, match=message):
        played(scheme(lambda c: allocation))


@pytest.mark.parametrize("gains_db", [(-10, 20), (-90, -60), (-70, 90)])
@pytest.mark.parametrize("devices", [1, 2, 30])
def test_at_the_least_latency_all_finish_together_and_the_band_is_used_up(devices, gains_db):
    problem = random_problem(np.random.default_rng(devices), devices, gains_db)
    band = least_latency(problem).band
    rates = band * np.log1p(problem.max_power * problem.uplink_gains / (1e-6 * band)) / np.log(2)
    finish = problem.cycles / problem.max_frequency + problem.bits / rates
    assert band.sum() == pytest.approx(1e6, rel=1e-12)
    assert finish == pytest.approx(finish.max(), rel=1e-6)


def test_the_least_latency_through_the_stages_leaves_out_a_dead_link():
    record = played(LeastLatencyRates(budget=1), gains=[15, 3, 0, 1], device_steps=np.array([5, 5, 1, 1]))
    finish = (record.costs.computing_seconds + record.costs.sending_seconds)[[0, 1, 3]]
    assert finish == pytest.approx(record.metrics["cost/seconds"])
    assert record.weights[2] == 0


def test_the_band_for_a_rate_against_a_root_finder():
    shares_of_the_most = np.array([1e-6, 0.01, 0.5, 0.99, 0.9989, 0.9991, 0.99999])  # Γ
    rates = shares_of_the_most * 3 / np.log(2)
    exact = [brentq(lambda b, r=r: b * np.log1p(3 / b) / np.log(2) - r, 1e-12, 1e9, xtol=1e-30) for r in rates]
    assert band_for_rate(rates, np.full(7, 6.0), 2.0) == pytest.approx(exact, rel=1e-7)
    assert np.isinf(band_for_rate(np.array([1.0, 2.0]) * 3 / np.log(2), np.full(2, 6.0), 2.0)).all()


@pytest.mark.parametrize("price", [1e-12, 1e-3, 1.0, 1e3])
def test_the_least_cost_against_a_search(price):
    problem = random_problem(np.random.default_rng(0), 4)
    chosen = least_cost(problem, price, min_power=0.0, min_frequency=1e8)

    def least(cost, low, high):
        bounds = np.log([low, high])
        return minimize_scalar(lambda x: cost(np.exp(x)), bounds=bounds, options={"xatol": 1e-10}).fun

    def computing(speeds):
        return 1e-27 * problem.cycles @ speeds**2 + price * max(problem.cycles / speeds)

    fastest = max(problem.cycles / problem.max_frequency)
    assert computing(chosen.frequency) <= (1 + 1e-9) * least(
        lambda seconds: computing(np.maximum(problem.cycles / seconds, 1e8)), fastest, 1e3
    )
    assert np.all((chosen.frequency >= 1e8) & (chosen.frequency <= problem.max_frequency))
    for gain, power, most in zip(problem.uplink_gains, chosen.power, problem.max_power, strict=True):

        def sending(power, gain=gain):
            return (power + price) / np.log1p(power * gain)

        assert sending(power) <= (1 + 1e-12) * least(sending, 1e-12, most)


def test_fedls_figures_to_their_printed_digits(tmp_path, capsys):
    assert fedl(["--out", str(tmp_path)]) == 0
    assert "2.173335 (2.173335)" in (printed := capsys.readouterr().out)
    assert "20 of 20 agree" in printed
    table = np.loadtxt(tmp_path / "fedl.csv", delimiter=",", skiprows=1)
    assert np.abs(table[:, 1:5] - table[:, 5:]).max() <= 5e-7


@pytest.mark.parametrize("seed", range(4))
def test_the_matching_against_all_matchings(seed):
    problem = replace(random_problem(np.random.default_rng(seed), 5), capacitance=np.full(5, 1e-28))
    interference, band, delay, energy = np.array([0.0, 0.5, 2.0]), 1e6 / 3, 0.6, 0.15

    def sent(device, block, power):
        snr = power * problem.uplink_gains[device] / (1e-6 * band + interference[block])
        seconds = problem.bits[device] / (band * np.log2(1 + snr))
        joules = power * seconds + 1e-28 * problem.cycles[device] * problem.max_frequency[device] ** 2
        fits = seconds + problem.cycles[device] / problem.max_frequency[device] <= delay
        return (fits & (joules <= energy * (1 + 1e-9))) * problem.shares[device] * np.exp(-0.5 / snr)

    worth = [
        [sent(k, n, np.linspace(1e-4, 1, 20_000) * problem.max_power[k]).max() for n in range(3)] for k in range(5)
    ]
    best = max(sum(worth[k][n] for n, k in enumerate(devices)) for devices in itertools.permutations(range(5), 3))
    chosen = match_to_blocks(problem, interference, 0.5, delay, energy)
    blocks = {k: list(interference).index(chosen.interference[k]) for k in np.flatnonzero(chosen.power)}
    assert len(set(blocks.values())) == len(blocks) > 0
    reached = [sent(k, n, chosen.power[k]) for k, n in blocks.items()]
    assert min(reached) > 0
    assert best * (1 - 1e-12) <= sum(reached) <= best * 1.001


def test_matched_devices_alone_are_waited_for():
    record = played(MatchedBlocks(interference=[0, 0, 1], waterfall=1e-9, max_delay=5, budget=1))
    assert np.flatnonzero(record.weights).tolist() == np.flatnonzero(record.costs.computing_joules).tolist() == [0, 1]
    assert record.costs.seconds <= 5


@pytest.mark.filterwarnings("ignore:With model.personal")
def test_a_device_that_is_told_not_to_train_cannot_keep_its_training():
    foretold = pytest.warns(UserWarning, match="If MatchedBlocks gives a device no block")
    with foretold, pytest.raises(InputError, match=r"MatchedBlocks told a device not to train.*model.personal"):
        fit(None, [MatchedBlocks(interference=[0, 0]), DigitalAggregation()], 1, engine="torch", personal=["2.*"])


def test_a_subclass_can_still_calculate_with_no_deadline():
    assert ShannonRates(deadline=None).deadline == np.inf


def test_packets_under_rayleigh_fading_fail_as_often_as_they_should():
    def losses(power):
        stages = [WirelessChannel(0, 1.0, noise="real"), power, DigitalAggregation()]
        return play(stages, devices=3000, parameters=2).weights == 0

    lost, x = losses(ShannonRates(budget=4, deadline=None, waterfall=1)), 1 / 4
    assert lost.mean() == pytest.approx(1 - 2 * np.sqrt(x) * k1(2 * np.sqrt(x)), abs=3 * 0.009)
    with_less_power = losses(scheme(lambda c: Allocation(1), waterfall=1))
    assert with_less_power.sum() > lost.sum()
    assert with_less_power[lost].all()  # both met the same draws


def test_a_users_error_model_sees_the_true_sinr_and_the_sizes():
    class LongOnesFail(ShannonRates):
        def error_chances(self, sinr, bits):
            assert sinr == pytest.approx(GAINS)
            return bits > BITS

    record = played(LongOnesFail(budget=1, deadline=None), DigitalAggregation(levels=[1, 3, 1, 3]))
    assert (np.flatnonzero(record.weights).tolist(), record.metrics["uplink/lost"]) == ([0, 2], 2)
    assert record.costs.sending_joules.all()


def test_what_cannot_work_is_refused():
    with pytest.raises(InputError, match="LeastLatencyRates needs noise"):
        play([WirelessChannel(0, 0), LeastLatencyRates(), DigitalAggregation()])
    with pytest.raises(InputError, match="min_power"):
        LeastCostRates(min_power=2, budget=[3, 1])
    with pytest.warns(UserWarning, match="min_frequency changes nothing"):
        play([LeastCostRates(min_frequency=1e8), DigitalAggregation()])
    with pytest.raises(InputError, match="interference must list"):
        MatchedBlocks(interference=[])
    with pytest.raises(InputError, match="levels lists 2 values for 4"):
        played(ShannonRates(), DigitalAggregation(levels=[1, 2]))
