import numpy as np
import pytest
import torch

from tests.helpers import Keep, assert_identical, fit, play, wireless
from wfl_lightning import Round, radio_trials
from wfl_lightning import callbacks as cb
from wfl_lightning.support.errors import InputError
from wfl_lightning.testing import check_stage

SCHEDULERS = [cb.RandomScheduling, cb.RoundRobin, cb.BestChannel, cb.ProportionalFair, cb.OldestFirst, cb.LargestUpdate]


def weights_of(stages, devices, draws):
    return radio_trials(stages, devices, draws).filter(like="rho/").to_numpy()


def chosen(stages, devices, draws):
    return [np.flatnonzero(row).tolist() for row in weights_of(stages, devices, draws)]


def test_the_nth_best_of_k_rayleigh_gains_has_the_mean_of_a_harmonic_tail():
    keep = Keep()
    radio_trials([*wireless(cb.FullPower()), cb.BestChannel(3), keep], devices=8, draws=600)
    gains = np.array([sorted(record.uplink.gains[record.weights > 0], reverse=True) for record in keep.records])
    for n in (1, 2, 3):
        terms = 1 / np.arange(n, 9)
        assert gains[:, n - 1].mean() == pytest.approx(terms.sum(), abs=3 * np.sqrt(terms @ terms / 600))


def test_round_robin_wraps_around_and_passes_over_the_absent():
    assert chosen([cb.RoundRobin(2)], 5, 5) == [[0, 1], [2, 3], [0, 4], [1, 2], [3, 4]]
    for away in (cb.Participation([1, 0, 1, 1]), cb.Participation(steps=[1, 0, 1, 1])):
        assert chosen([cb.RoundRobin(), away], 4, 2) == [[0, 2], [2, 3]]


def test_oldest_first_hears_everyone_in_turn_and_tries_a_lost_device_again():
    assert sorted(np.ravel(chosen([cb.OldestFirst(2)], 6, 3))) == list(range(6))
    keep = Keep()
    radio_trials([cb.OldestFirst(2), cb.Participation(dropout=[1, 0, 0, 0]), keep], 4, 8)
    assert all(record.trained[0] for record in keep.records[3:])


def test_proportional_fair_gives_far_devices_their_turns_and_best_channel_does_not():
    def near_and_far(number, devices, rng):
        return np.sqrt(rng.exponential(size=devices) * [1000, 1, 1, 0.001])

    def turns(scheduler):
        return (weights_of([*wireless(cb.FullPower(), fading=near_and_far), scheduler], 4, 300) > 0).mean(0)

    assert turns(cb.ProportionalFair(1)) == pytest.approx([0.25] * 4, abs=0.07)
    assert turns(cb.BestChannel(1))[0] > 0.98


def test_a_channel_with_subcarriers_is_judged_by_all_of_them():
    for number in range(1, 4):
        record = play([cb.OFDMAggregation(), cb.BestChannel(1)], devices=8, number=number)
        assert record.weights.argmax() == record.links.subcarriers.gains.sum(1).argmax()


def test_nobody_sends_before_all_updates_have_been_ranked():
    meter = cb.CostMeter(bandwidth=100, cycles_per_step=[2e8, 2e8, 2e8, 2e9])
    stages = [cb.ShannonRates(access="fdma", deadline=None), cb.DigitalAggregation(), meter, cb.LargestUpdate(2)]
    record = Round(1, torch.ones(4), [10] * 4, 0.1, 5)
    cb.communicate(record, stages, lambda record: record.received + torch.tensor([[4], [3], [2], [1]]))
    cb.finish_round(record, stages)
    assert record.costs.seconds == pytest.approx(10 + record.costs.sending_seconds[:2].max())


def test_unbiased_weights_leave_the_error_measured_against_the_true_shares():
    meter = cb.CostMeter(cycles_per_step=1e6)
    trials = radio_trials([meter, cb.Asynchronous(wait_for=4), cb.RandomScheduling(1, unbiased=True)], 4, 1)
    assert trials["aggregation/mse"].item() == pytest.approx((1 - 1 / 4) ** 2 + 3 / 4**2)


def test_largest_update_has_all_train_and_passes_over_one_that_is_not_finite():
    record = Round(1, torch.zeros(1), [10] * 4, 0.1, 1)
    updates = torch.tensor([[1.0], [-5.0], [torch.nan], [3.0]])
    assert cb.communicate(record, [cb.LargestUpdate(2)], lambda record: updates).item() == -1
    assert record.trained.all()
    with pytest.raises(InputError, match="LargestUpdate needs real models"):
        radio_trials([cb.LargestUpdate()], draws=1)


@pytest.mark.filterwarnings("ignore:.*bound does not")
@pytest.mark.parametrize(
    "radio",
    [
        list,
        lambda: wireless(cb.ChannelInversion(), downlink_noise_std=0, uplink_noise_std=0),
        lambda: [cb.WirelessChannel(0), cb.ShannonRates(deadline=None), cb.DigitalAggregation(levels=2**40)],
    ],
)
def test_unbiased_weights_are_the_shares_over_the_chances(radio):
    sizes = [10, 20, 30, 140]
    record = play([*radio(), cb.RandomScheduling(2, unbiased=True)], sizes=sizes)
    weights = record.trained * np.array(sizes) / 200 / 0.5
    assert record.weights == pytest.approx(weights)
    assert [record.metrics[f"rho/{device}"] for device in range(4)] == pytest.approx(weights)
    moved = torch.from_numpy(weights) @ (record.local_models - record.received)
    torch.testing.assert_close(record.aggregate, record.global_model + moved)


def test_unbiased_weights_have_the_shares_as_their_mean_and_renormalised_ones_do_not():
    sizes, shares = [10, 10, 80], [0.1, 0.1, 0.8]
    assert weights_of([cb.RandomScheduling(1, unbiased=True)], sizes, 900).mean(0) == pytest.approx(shares, rel=0.15)
    assert weights_of([cb.RandomScheduling(1)], sizes, 300).mean(0) == pytest.approx([1 / 3] * 3, abs=0.08)


def test_the_bound_is_left_out_only_where_the_weights_do_not_add_up_to_one():
    for unbiased in (False, True):
        gap = cb.GapTracker()
        stages = [*wireless(cb.ChannelInversion()), cb.RandomScheduling(2, unbiased), gap]
        assert ("G/total" in fit(None, stages, 1, engine="torch")[1].records[0].metrics) != unbiased


def test_scheduling_everyone_changes_nothing():
    for scheduler in SCHEDULERS:
        assert_identical(play([*wireless(), scheduler(4)]).aggregate, play(wireless()).aggregate)


class WeakestOnAverage(cb.Scheduler):
    def priorities(self, record):
        total = self.memory(record, "gains")
        total[record.devices] += record.uplink.gains
        return np.where(record.devices == 0, -np.inf, -total[record.devices])


def test_a_scheduler_with_a_memory_resumes_exactly_and_is_the_same_on_two_ranks():
    check_stage(WeakestOnAverage(2), *wireless())
    assert not any(0 in devices for devices in chosen([WeakestOnAverage(4)], 4, 2))


def test_what_cannot_work_is_refused():
    def own(priorities, chances=1):
        methods = {"priorities": lambda self, record: priorities, "chances": lambda self, record: chances}
        return type("Own", (cb.Scheduler,), methods)(unbiased=True)

    with pytest.raises(InputError, match=r"unbiased.*BestChannel"):
        cb.BestChannel(unbiased=True)
    for stages, message in [
        ([*wireless(), cb.RandomScheduling(unbiased=True)], "RandomScheduling needs weights.*ClosedFormPowerControl"),
        ([cb.MedianAggregation(), cb.RandomScheduling(unbiased=True)], "unbiased.*MedianAggregation"),
        ([cb.OneBitAggregation(), cb.RandomScheduling(unbiased=True)], "unbiased.*OneBitAggregation"),
        ([cb.DigitalAggregation(), cb.MatchedBlocks(), cb.LargestUpdate()], "LargestUpdate.*MatchedBlocks cannot"),
        ([cb.BestChannel()], "BestChannel needs a wireless channel"),
        ([own([1, 2])], "Own.priorities must"),
        ([own([1, 2, 3, np.nan])], "Own.priorities must"),
        ([own([1, 2, 3, 4], chances=0)], "Own.chances must"),
        ([own([1, 2, 3, 4], chances=[1, 1])], "Own.chances must"),
    ]:
        with pytest.raises(InputError, match=message):
            play(stages)
    with pytest.raises(InputError, match=r"scheduling.count is 3, but a round has only 2"):
        radio_trials([cb.RoundRobin(3)], devices=4, cohort=2)
