import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from callbacks.scaffold import Scaffold
from tests.helpers import Keep, assert_identical, fit, play, small_network, wireless
from wfl_lightning import Round, radio_trials
from wfl_lightning import callbacks as cb
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless.power_control import solve_closed_form

SECONDS, SIZES = [1.0, 1.7, 2.9, 6.1], [10, 20, 30, 40]
TARGETS = torch.tensor([[1.0, 0], [0, 2], [-3, 1], [4, 4]], dtype=torch.float64)


def meter(seconds=SECONDS, steps=5, **settings):
    return cb.CostMeter(cycles_per_step=[1e9 * each / steps for each in seconds], **settings)


def played(stages, rounds):
    """Rounds in which each device goes half way to a target of its own."""
    model, keep = torch.ones(2, dtype=torch.float64), Keep()
    for number in range(1, rounds + 1):
        record = Round(number, model, SIZES, 0.001, 5)
        model = cb.communicate(record, stages, lambda record: (record.received + TARGETS) / 2)
        cb.finish_round(record, [*stages, keep])
        yield record


def plain_clock(rounds, send, airtime, wait_for=None, period=None):
    model, now, version, jobs = torch.ones(2, dtype=torch.float64), 0.0, 0, {}
    for number in range(1, rounds + 1):
        for device in set(range(4)) - jobs.keys():
            jobs[device] = now + SECONDS[device], version, model
        if period:
            now = number * period
            senders = [device for device in jobs if jobs[device][0] <= now]
        else:
            senders = sorted(jobs, key=lambda device: jobs[device][:2])[:wait_for]
            now = max(now, jobs[senders[-1]][0])
        step = torch.zeros(2, dtype=torch.float64)
        for device in senders:
            _, taken, start = jobs.pop(device)
            weight = SIZES[device] / sum(SIZES[sender] for sender in senders) / (1 + version - taken) ** 0.5
            step += weight * ((start + TARGETS[device]) / 2 - (start if send == "update" else model))
        model, version, now = model + step, version + bool(senders), now + airtime * bool(senders)
        yield model, now


@pytest.mark.filterwarnings("error:.*selected no device")
@pytest.mark.parametrize("send", ["model", "update"])
@pytest.mark.parametrize("when", [{"wait_for": 1}, {"wait_for": 3}, {"period": 0.77}])
def test_it_matches_a_plain_event_loop(when, send):
    radio = wireless(cb.ChannelInversion(), send, downlink_noise_std=0, uplink_noise_std=0)
    records = played([*radio, meter(bandwidth=16), cb.Asynchronous(**when)], 25)
    for record, (model, now) in zip(records, plain_clock(25, send, 2 / 16, **when), strict=True):
        torch.testing.assert_close(record.aggregate, model)
        assert record.metrics["cost/seconds"] == pytest.approx(now)
        assert not record.metrics["aggregation/mse"] > 1e-20


def test_waiting_for_all_is_the_synchronous_run():
    def run(*timing):
        stages = [*wireless(), meter(steps=2), cb.Participation(0.8, 0.3, 0.5), *timing]
        network, keep = fit(small_network(nn.BatchNorm1d(8)), stages, 5, engine="torch")
        names = ("cost/seconds", "cost/joules", "aggregation/mse", "train/loss")
        return network.state_dict(), [keep.metric(name) for name in names]

    assert_identical(run(cb.Asynchronous(wait_for=4)), run())


def test_waiting_for_m_of_k_exponential_delays_takes_a_difference_of_harmonic_numbers():
    delays = cb.CostMeter(cycles_per_step="exponential(1e8) each round")  # five steps: a rate of 2 a second
    trials = radio_trials([*wireless(cb.FullPower()), delays, cb.Asynchronous(wait_for=4)], devices=10, draws=500)
    means = 1 / np.arange(7, 11) / 2
    assert trials["cost/seconds"].iloc[-1] / 500 == pytest.approx(means.sum(), abs=3 * np.sqrt(means @ means / 500))


def test_with_one_arrival_the_mean_staleness_is_k_less_one_and_turns_follow_the_speeds():
    trials = radio_trials([meter(), cb.Asynchronous(wait_for=1)], devices=4, draws=400)
    speeds = 1 / np.array(SECONDS)
    assert trials["staleness/mean"].mean() == pytest.approx(3, abs=0.05)
    assert (trials.filter(like="rho/") > 0).mean().tolist() == pytest.approx(speeds / speeds.sum(), abs=0.005)


def test_those_who_are_ready_share_the_papers_problem_with_the_noise_of_their_own_broadcast():
    received_with = np.zeros(4)
    for record in played([*wireless(), meter(), cb.Asynchronous(wait_for=2)], 12):
        taken = record.downlink.broadcast_variance(float(record.global_model.square().mean()), 10.0)
        received_with = np.where(record.trained, taken, received_with)
        on, problem = record.active, record.problem
        assert problem.usable.tolist() == on.tolist() == (record.weights > 0).tolist()
        assert problem.theta[on] / problem.theta[on].sum() == pytest.approx(received_with[on] / received_with[on].sum())
        optimum = solve_closed_form(problem.restricted_to(on))
        discounts = record.weights[on] / (optimum / optimum.sum())
        assert (discounts**-2 - 1).mean() == pytest.approx(record.metrics["staleness/mean"])
        assert record.amplitudes / record.receive_scale == pytest.approx(record.weights)
        assert record.metrics["power/spent"] == pytest.approx(record.reception.airtime.energy)
        assert record.metrics["power/budget_use"] <= 1 + 1e-9


def test_a_lost_update_keeps_its_device_busy_and_is_no_arrival():
    stages = [meter([1, 2.5, 9, 9]), cb.Participation(dropout=[1, 0, 0, 0]), cb.Asynchronous(wait_for=1)]
    records = list(played(stages, 2))
    assert [np.flatnonzero(record.weights).tolist() for record in records] == [[1], [1]]
    assert records[1].trained.tolist() == [True, True, False, False]


def test_a_scheduler_chooses_among_those_who_are_ready():
    for record in played([*wireless(), meter(), cb.Asynchronous(wait_for=3), cb.BestChannel(1)], 5):
        assert np.flatnonzero(record.weights).tolist() == [np.argmax(record.uplink.gains * record.ready)]


class CountsSteps(nn.Module):
    def __init__(self):
        super().__init__()
        self.steps = np.zeros(1)

    def forward(self, inputs):
        self.steps = self.steps + self.training
        return inputs


class NotesBuffers(cb.RoundCallback):
    def __init__(self):
        self.trained, self.late = {}, 0

    def on_after_local_training(self, record):
        self.trained |= {device: record.local_buffers[device].clone() for device in np.flatnonzero(record.trained)}

    def on_train_batch_end(self, trainer, module, *step):
        norm = module.network[1]
        assert_identical(torch.cat([norm.running_mean, norm.running_var]), self.trained[self.sender])

    def on_round_end(self, record):
        [self.sender] = np.flatnonzero(record.weights)
        self.late += not record.trained[self.sender]


def test_buffers_are_as_stale_as_the_weights():
    notes = NotesBuffers()
    stages = [*wireless(), meter(steps=2), cb.Asynchronous(wait_for=1), cb.GapTracker(), notes]
    _, keep = fit(small_network(nn.BatchNorm1d(8)), stages, 8, engine="torch")
    assert notes.late >= 3
    assert not any(name.startswith(("G/", "bound/")) for name in keep.records[-1].metrics)


class Subclassed(cb.Asynchronous):
    """Plays under the guard."""


def test_updates_in_flight_survive_a_resume_and_move_between_ranks():
    def run(folder, ckpt_path=None, **flags):
        saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, enable_version_counter=False)
        stages = [*wireless(send="update"), meter(steps=2), cb.Participation(0.8, 0.1), Subclassed(wait_for=2), saver]
        network = small_network(nn.BatchNorm1d(8), CountsSteps())
        fit(network, stages, 9, trainer={"enable_checkpointing": True, **flags}, ckpt_path=ckpt_path, engine="torch")
        return torch.load(f"{folder}/step=9.ckpt", weights_only=True)

    def outcome(checkpoint):
        return checkpoint["state_dict"], checkpoint["callbacks"]["Subclassed"], checkpoint["callbacks"]["CostMeter"]

    whole = outcome(run("whole"))
    assert_identical(outcome(run("resumed", "whole/step=2.ckpt")), whole)
    torch.testing.assert_close(outcome(run("two", "whole/step=1.ckpt", devices=2, strategy="ddp_fork")), whole)
    torch.testing.assert_close(outcome(run("one again", "two/step=3.ckpt")), whole)


def test_what_cannot_work_is_refused():
    for settings in ({}, {"wait_for": 1, "period": 1}):
        with pytest.raises(InputError, match="exactly one"):
            cb.Asynchronous(**settings)
    for stages, options, message in [
        ([*wireless(send="update"), cb.ChannelPrivacy()], {}, "Asynchronous cannot.*ChannelPrivacy"),
        ([cb.DigitalAggregation(), cb.LeastLatencyRates()], {}, "Asynchronous cannot.*LeastLatencyRates"),
        ([Scaffold()], {}, "Asynchronous asks.*Scaffold cannot"),
        ([cb.Collusion()], {}, "Asynchronous asks.*Collusion cannot"),
        ([cb.RoundRobin(2)], {}, "scheduling.count below timing.wait_for"),
        ([], {"cohort": 2}, "Asynchronous cannot.*model.cohort"),
        ([], {"freeze_batch_norm_after": 2}, "Asynchronous cannot.*freeze_batch_norm_after"),
    ]:
        with pytest.raises(InputError, match=message):
            fit(None, [*stages, meter(), cb.Asynchronous(wait_for=2)], engine="torch", **options)
    with pytest.raises(InputError, match="wait_for is 5, but there are only 4"):
        radio_trials([cb.Asynchronous(wait_for=5)], devices=4)
    with pytest.raises(InputError, match="round 3, but the clock covers 0"):
        play([cb.Asynchronous(wait_for=1)], number=3)
    with pytest.warns(UserWarning, match="Training takes no time"):
        play([cb.Asynchronous(wait_for=1)])
    with pytest.warns(UserWarning, match=r"longer than timing.period"):
        list(played([*wireless(), meter([0.1] * 4, bandwidth=1), cb.Asynchronous(period=1)], 2))
