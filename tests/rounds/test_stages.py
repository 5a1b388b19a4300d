import copy
import dataclasses
import itertools

import numpy as np
import pytest
import torch

from tests.helpers import assert_identical, play, wireless
from wfl_lightning import InputError, Round
from wfl_lightning.callbacks import (
    COTAF,
    AirCompAggregation,
    FullPower,
    GapTracker,
    IdealFedAvg,
    Need,
    RoundCallback,
    WirelessChannel,
)


def needing(*needs):
    return type("Picky", (RoundCallback,), {"needs": needs})()


def test_the_order_of_the_list_never_matters():
    stages = [*wireless(COTAF(), antennas=2), GapTracker(50, 1, 1, 1)]
    first, *others = (play(list(order)) for order in itertools.permutations(stages))
    for record in others:
        assert_identical(record.aggregate, first.aggregate)
        assert record.metrics == first.metrics


@pytest.mark.parametrize(
    ("need", "misfit", "fit", "owner"),
    [
        (Need.UPDATES, wireless(), wireless(send="update"), "AirCompAggregation"),
        (Need.UPDATES, wireless(), wireless(COTAF()), "AirCompAggregation"),
        (Need.ONE_ANTENNA, wireless(antennas=2), wireless(), "WirelessChannel"),
        (Need.PERFECT_CSI, wireless(uplink_csi_error=0.1), wireless(), "WirelessChannel"),
        (Need.RADIO, [], wireless(), "PerfectLinks"),
        (Need.ADDITIVE_UPLINK, [], wireless(), "ExactMean"),
    ],
)
def test_a_need_that_is_not_met_is_refused_by_naming_both_sides(need, misfit, fit, owner):
    with pytest.raises(InputError, match=f"Picky needs {need.what}, which {owner} does not offer"):
        play([needing(need), *misfit])
    assert play([needing(need), *fit]).weights.any()


def test_a_part_is_written_once():
    class Again(RoundCallback):
        def on_power_control(self, record):
            record.write(dataclasses.replace(record.power, weights=record.shares))

    with pytest.raises(InputError, match=r"record\.power was written twice"):
        play([Again(), *wireless()])


def test_plain_fedavg_fills_in_the_same_record():
    record = play([])
    assert record.uplink.is_perfect
    assert not record.downlink_variance.any()
    assert not hasattr(record, "problem")
    torch.testing.assert_close(record.aggregate, torch.tensor(record.shares) @ record.local_models)


@pytest.mark.parametrize("scheme", [FullPower, IdealFedAvg, COTAF])
def test_hooks_called_by_hand_play_the_same_round(scheme):
    played, stages = play(wireless(scheme())), wireless(scheme())
    record = Round(1, played.global_model, played.sizes, 0.001, 5)
    for hook, stage in itertools.product(("on_round_start", "on_broadcast"), stages):
        getattr(stage, hook)(record)
    record.local_models = played.local_models
    record.measure_signals()
    for hook, stage in itertools.product(("on_power_control", "on_power_control", "on_aggregate"), stages):
        getattr(stage, hook)(record)
    assert_identical(record.aggregate, played.aggregate)


def test_stages_may_write_through_the_short_names_alone():
    class Channel(RoundCallback):
        stage = "channel"

        def on_round_start(self, record):
            record.downlink = record.uplink = play([]).uplink

        def on_broadcast(self, record):
            record.received += 1
            record.downlink_variance = np.ones(4)

    class Median(RoundCallback):
        stage = "aggregation"

        def on_aggregate(self, record):
            record.aggregate = record.local_models.median(0).values

    record = play([Channel(), FullPower(), Median()])
    assert_identical(record.broadcast.received[2], record.global_model + 1)
    assert_identical(record.reception.aggregate, record.training.models.median(0).values)


def test_ideal_fedavg_stays_ideal_on_a_channel_that_amends_its_links():
    class Blocked(WirelessChannel):
        def on_round_start(self, record):
            super().on_round_start(record)
            record.uplink = dataclasses.replace(record.uplink, noise_variance=9.0)

    torch.testing.assert_close(play([Blocked(), IdealFedAvg(), AirCompAggregation()]).aggregate, play([]).aggregate)


def test_another_scheme_can_be_tried_on_a_copy_of_the_record():
    class WhatIf(RoundCallback):
        def on_round_end(self, record):
            FullPower().on_power_control(trial := copy.copy(record))
            self.weights = trial.weights

    record = play([what_if := WhatIf(), *wireless()])
    np.testing.assert_array_equal(what_if.weights, play(wireless(FullPower())).weights)
    np.testing.assert_array_equal(record.weights, play(wireless()).weights)


def test_asking_for_a_need_does_not_make_it_true():
    wishful = type("Wishful", (RoundCallback,), {"asks": (Need.PERFECT_CSI,)})()
    with pytest.raises(InputError, match="Wishful asks for exact knowledge of the uplink, which no stage provides"):
        play([wishful, needing(Need.PERFECT_CSI), *wireless(uplink_csi_error=0.1)])
