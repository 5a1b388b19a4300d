"""Draws with no training, against formulas and against rounds on real vectors."""

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping

from callbacks.scaffold import Scaffold
from tests.helpers import fixed, wireless
from wfl_lightning import InputError, Round, WflWarning
from wfl_lightning import callbacks as cb
from wfl_lightning.simulation.radio import radio_trials
from wfl_lightning.wireless import Rayleigh

PARTS = ["aggregation/misalignment", "aggregation/noise", "aggregation/mse", "aggregation/nmse"]


def test_one_draw_by_hand():
    # At full power the amplitudes are √P |h| = 2 and 6, so ζ = 8 and the weights are 1/4 and 3/4.
    stages = wireless(cb.FullPower(budget=4), uplink_noise_std=2, fading=fixed([1, 1], [1j, 3]))
    [row] = radio_trials(stages, devices=2, draws=1)[PARTS].to_numpy()
    assert row == pytest.approx([1 / 8, 1 / 16, 3 / 16, 3 / 8])


@pytest.mark.parametrize(
    "make",
    [
        lambda: wireless(cb.FullPower(), "update", snr_db=0, uplink_csi_error=0.1),
        lambda: wireless(cb.MSEOptimal(), "update", snr_db=0, fading=Rayleigh(correlation=0.9)),
        lambda: [*wireless(send="update", snr_db=0, antennas=2), cb.MaxMinBeams()],
        lambda: [*wireless(cb.COTAF(), snr_db=0), cb.Participation(availability=0.8, dropout=0.3)],
    ],
)
def test_a_draw_gives_what_a_round_measures_on_independent_signals_of_unit_power(make):
    sizes, parameters, stages = [10, 20, 30, 40], 40_000, make()
    signals = torch.randn(4, parameters, generator=torch.Generator().manual_seed(0), dtype=torch.float64).sign()
    for row in radio_trials(make(), sizes, draws=3, seed=7).to_dict("records"):
        record = Round(row["round"], torch.ones_like(signals[0]), sizes, 0.001, 5, seed=7)
        cb.communicate(record, stages, lambda record: record.received + signals)
        assert [row[f"rho/{device}"] for device in range(4)] == pytest.approx(record.weights)
        assert [row[name] for name in PARTS] == pytest.approx([record.metrics[name] for name in PARTS], rel=0.04)


def test_the_noise_alone_ranks_the_rules_the_wrong_way_round():
    full, optimal = (radio_trials(wireless(rule, snr_db=10), draws=200) for rule in (cb.FullPower(), cb.MSEOptimal()))
    assert (optimal["aggregation/mse"] < full["aggregation/mse"]).all()
    assert (optimal["aggregation/noise"] > full["aggregation/noise"]).all()
    assert full["snr/uplink_db"].equals(optimal["snr/uplink_db"])


class Lottery(cb.PowerControl):
    def allocate(self, candidates):
        candidates.record.metrics["ticket"] = ticket = float(torch.rand(()))
        return candidates.problem.scale_to_budget(candidates.shares + ticket * candidates.uplink_gains)


def test_a_users_rule_plays_and_its_draws_follow_the_seed():
    before = torch.get_rng_state()
    first, again, other = (radio_trials(wireless(Lottery()), 5, 4, seed, cohort=3) for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), before)
    assert first.equals(again)
    assert len({*first["ticket"], *other["ticket"]}) == 8
    assert first["devices/selected"].tolist() == [3] * 4


@pytest.mark.parametrize("stages", [[], wireless(cb.IdealFedAvg())])
def test_with_no_radio_there_is_no_error(stages):
    assert radio_trials(stages, [1, 2, 3], draws=2)[PARTS].to_numpy() == pytest.approx(np.zeros((2, 4)))


def test_if_nobody_is_heard_the_whole_sum_is_missed():
    with pytest.warns(WflWarning, match="selected no device"):
        trials = radio_trials(wireless(cb.TruncatedInversion(min_gain=1e9)), 4, 1)
    assert trials[PARTS].to_numpy().tolist() == [[0.25, 0, 0.25, 1]]


class Peeking(cb.FullPower):
    def allocate(self, candidates):
        return super().allocate(candidates) * float(candidates.record.update(0).max() > 0)


class Clipping(cb.AirCompAggregation):
    def receive(self, record):
        return super().receive(record).clamp(-1, 1)


class Deaf(cb.RoundCallback):
    stage = "aggregation"

    def on_aggregate(self, record):
        record.aggregate = record.global_model


@pytest.mark.parametrize(
    "stages",
    [
        [*wireless(), cb.SignFlip()],
        [*wireless(), cb.ChannelPrivacy()],
        [*wireless(), cb.GapTracker()],
        [*wireless(), Scaffold()],
        [*wireless()[::2], Peeking()],
        [*wireless()[:2], Clipping()],
        [*wireless()[:2], Deaf()],
        [*wireless()[:2], cb.GroupAggregation()],
        [cb.DigitalAggregation()],
        [cb.OFDMAggregation()],
    ],
    ids=lambda stages: type(stages[-1]).__name__,
)
def test_what_needs_models_is_refused_by_name(stages):
    with pytest.raises(InputError, match=f"{type(stages[-1]).__name__} needs real models"):
        radio_trials(stages, draws=1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"draws": 0}, "draws is 0"),
        ({"devices": 2.5}, "devices is 2.5"),
        ({"devices": []}, "length of devices"),
        ({"devices": [3, 0]}, "entry of devices is 0"),
        ({"cohort": 21}, "only 20 devices"),
        ({"stages": wireless(cb.FullPower(budget=[1, 2]))}, "2 values for 20 devices"),
        ({"stages": wireless(broadcast="tracked")}, "tracked need real models"),
        ({"stages": wireless(export="h.csv")}, "channel.export"),
        ({"stages": cb.FullPower()}, "must be a list, not a FullPower"),
        ({"stages": [cb.FullPower]}, "pass an instance"),
        ({"stages": [EarlyStopping("round")]}, "EarlyStopping is no RoundCallback"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        radio_trials(**{"stages": wireless()} | arguments)


def test_a_hook_that_only_a_trainer_calls_is_mentioned():
    class Annealing(cb.FullPower):
        def on_train_epoch_start(self, trainer, module):
            self.budget = 1

    with pytest.warns(WflWarning, match="Annealing.on_train_epoch_start is not called"):
        radio_trials(wireless(Annealing()), draws=1)
