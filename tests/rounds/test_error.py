"""aggregation/mse and its parts, against sums written out by hand."""

import numpy as np
import pytest
import torch

from tests.helpers import play, wireless
from wfl_lightning import callbacks as cb


def mean_square(vector):
    return float(vector.square().mean())


def wanted_sum(record, rows=slice(None)):
    vectors = record.local_models - record.received * record.sends_updates
    shares = torch.tensor(record.shares[rows])
    return shares / shares.sum() @ vectors[rows]


def check_error(record, rows=slice(None)):
    wanted = wanted_sum(record, rows)
    error = mean_square(record.aggregate - record.global_model * record.sends_updates - wanted)
    assert record.metrics["aggregation/mse"] == pytest.approx(error, rel=1e-9)
    assert record.metrics["aggregation/nmse"] == pytest.approx(error / mean_square(wanted), rel=1e-9)


class Clipping(cb.AirCompAggregation):
    def receive(self, record):
        return super().receive(record).clamp_(-1, 1)


class Median(cb.RoundCallback):
    stage = "aggregation"

    def on_aggregate(self, record):
        record.aggregate = record.local_models.median(0).values


class Shrinking(cb.RoundCallback):
    def on_aggregate(self, record):
        record.aggregate = 0.9 * record.aggregate


@pytest.mark.parametrize(
    "stages",
    [
        [cb.DigitalAggregation()],
        [cb.OneBitAggregation()],
        [*wireless()[:2], cb.GroupAggregation(groups=2)],
        [*wireless()[:2], Clipping()],
        [*wireless()[:2], Median()],
        [*wireless(), Shrinking()],
    ],
    ids=lambda stages: type(stages[-1]).__name__,
)
def test_any_uplink_has_an_error_but_no_parts(stages):
    record = play(stages)
    check_error(record)
    assert not {"aggregation/misalignment", "aggregation/noise"} & record.metrics.keys()


def test_the_sum_is_over_the_devices_that_trained_and_stayed_finite():
    class Mishaps(cb.RoundCallback):
        def on_round_start(self, record):
            record.active[0] = False

        def on_after_local_training(self, record):
            record.active[1] = False
            record.local_models[2, 0] = np.nan

    record = play([Mishaps(), *wireless()], devices=5)
    assert np.flatnonzero(record.weights).tolist() == [3, 4]
    check_error(record, [1, 3, 4])


def test_plain_fedavg_has_no_error_and_a_round_with_no_training_has_none_defined():
    assert play([]).metrics["aggregation/nmse"] == 0
    assert np.isnan(play([cb.Participation(steps=[0] * 4)]).metrics["aggregation/mse"])


@pytest.mark.parametrize("send", ["model", "update"])
def test_aircomp_has_a_misalignment_and_a_noise(send):
    record = play(wireless(cb.FullPower(), send, uplink_csi_error=0.1), parameters=20_000)
    check_error(record)
    vectors = record.local_models - record.received * record.sends_updates
    gains = record.weights * (record.uplink.coefficients / record.uplink.estimates).real
    missed = torch.tensor(gains) @ vectors - wanted_sum(record)
    assert record.metrics["aggregation/misalignment"] == pytest.approx(mean_square(missed), rel=1e-9)
    assert record.metrics["aggregation/noise"] == pytest.approx(0.1**2 / record.amplitudes.sum() ** 2, rel=0.05)


@pytest.mark.parametrize("uplink", [cb.OFDMAggregation, cb.SparseAggregation])
def test_over_ofdm_the_misalignment_is_the_error_with_no_noise(uplink):
    noisy, clean = (play([cb.OFDMChannel(uplink_noise_std=std), uplink()]) for std in (0.1, 0))
    check_error(noisy)
    assert noisy.metrics["aggregation/misalignment"] == pytest.approx(clean.metrics["aggregation/mse"])
    assert noisy.metrics["aggregation/noise"] == pytest.approx(mean_square(noisy.aggregate - clean.aggregate))
