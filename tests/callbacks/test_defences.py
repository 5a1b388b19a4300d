import numpy as np
import pytest
import torch
from scipy import optimize, stats

from tests.helpers import blobs, fit, play, wireless
from wfl_lightning import FederatedData, LocalSGD
from wfl_lightning.callbacks import (
    ChannelInversion,
    CostMeter,
    FullPower,
    GroupAggregation,
    MedianAggregation,
    MSEOptimal,
    SignFlip,
    TrimmedMeanAggregation,
    TruncatedInversion,
    WirelessChannel,
)
from wfl_lightning.callbacks.defences import geometric_median, trimmed_mean


@pytest.mark.parametrize("send", ["model", "update"])
def test_one_group_is_aircomp(send):
    channel, power, aircomp = wireless(MSEOptimal(), send, uplink_csi_error=0.1)
    grouped = play([channel, power, GroupAggregation(send, groups=1)])
    torch.testing.assert_close(grouped.aggregate, play([channel, power, aircomp]).aggregate)


def test_the_server_takes_the_geometric_median_of_the_slots_means():
    defence = GroupAggregation(groups=3)
    record = play([WirelessChannel(uplink_noise_std=0), FullPower(), defence], devices=8, parameters=4)
    members = [np.flatnonzero(weights) for weights in defence.slots(record)]
    assert sorted(np.concatenate(members)) == list(range(8))
    assert sorted(map(len, members)) == [2, 3, 3]
    updates = (record.local_models - record.received).numpy()
    means = np.array([np.average(updates[own], 0, record.amplitudes[own]) for own in members])
    best = optimize.minimize(lambda z: np.linalg.norm(means - z, axis=1).sum(), means.mean(0), tol=1e-10).x
    np.testing.assert_allclose(record.aggregate - record.global_model, best, atol=1e-5)
    later = play([WirelessChannel(), FullPower(), defence], devices=8, number=2)
    assert [list(own) for own in members] != [list(np.flatnonzero(weights)) for weights in defence.slots(later)]


def test_each_slot_has_noise_of_its_own():
    """The median of two slots is their mean, so its variance is σ²(1/p₁² + 1/p₂²)/4."""
    record = play([WirelessChannel(), FullPower(), GroupAggregation()], devices=2, parameters=20_000)
    error = record.aggregate - record.global_model - (record.local_models - record.received).mean(0)
    assert float(error.var()) == pytest.approx(0.01 * (record.amplitudes**-2).sum() / 4, rel=0.04)


def test_only_slots_with_a_device_are_used_and_paid_for():
    def channel():
        return WirelessChannel(fading=lambda number, devices, rng: np.array([1, 1, 1, 0.01]))

    grouped = play([channel(), TruncatedInversion(), GroupAggregation(), CostMeter()]).metrics
    at_once = play([channel(), *wireless(TruncatedInversion(), "update")[1:], CostMeter()]).metrics
    assert (grouped["cost/channel_uses"], at_once["cost/channel_uses"]) == (3 * 50, 50)
    assert grouped["cost/joules"] == at_once["cost/joules"]


@pytest.mark.parametrize(
    ("defence", "expected"),
    [
        (MedianAggregation(), lambda packets: np.median(packets, axis=0)),
        (TrimmedMeanAggregation(), lambda packets: stats.trim_mean(packets, 2.5 / len(packets))),
    ],
)
def test_packets_that_arrive_count_once_each(defence, expected):
    channel = WirelessChannel(fading=lambda number, devices, rng: np.array([1e-3] + [1] * 8))
    record = play([channel, defence], devices=9)
    assert record.metrics["devices/selected"] == 8
    packets = np.stack([record.signal(row) for row in range(1, 9)])
    np.testing.assert_allclose(record.aggregate - record.global_model, expected(packets), atol=1e-12)


def test_each_defence_saves_a_fit_that_sign_flipping_ruins():
    def accuracy(*callbacks):
        data = FederatedData(blobs(400), blobs(200, seed=1), devices=20)
        _, kept = fit(
            callbacks=[SignFlip(), *callbacks], rounds=6, data=data, local=LocalSGD(1, 16, 0.4), engine="torch"
        )
        return kept.metric("test/accuracy")[-1]

    assert accuracy(*wireless(ChannelInversion(), "update")) < 0.4
    assert accuracy(WirelessChannel(), ChannelInversion(), GroupAggregation()) > 0.7
    assert accuracy(MedianAggregation()) > 0.7
    assert accuracy(TrimmedMeanAggregation()) > 0.7


@pytest.mark.parametrize("seed", range(4))
def test_the_geometric_median_matches_a_general_minimiser(seed):
    points = np.random.default_rng(seed).normal(size=(7, 4))
    points[:2] *= 30
    best = optimize.minimize(lambda z: np.linalg.norm(points - z, axis=1).sum(), points.mean(0), tol=1e-9).x
    np.testing.assert_allclose(geometric_median(points), best, atol=1e-5)


@pytest.mark.parametrize(
    ("points", "median"),
    [
        ([[3, 4]], [3, 4]),
        ([[0, 0], [2, 4]], [1, 2]),
        ([[1, 1]] * 3 + [[9, 0], [0, 9]], [1, 1]),
        # It starts on the corner, and must leave it for Fermat's point.
        ([[0, 0], [1, 0], [0, 1]], [(3 - 3**0.5) / 6] * 2),
    ],
)
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_geometric_medians_by_hand_at_any_scale(points, median, unit):
    np.testing.assert_allclose(geometric_median(unit * np.array(points)) / unit, median, atol=1e-6)


def test_a_minority_cannot_drag_the_geometric_median_however_far_it_is():
    honest = np.random.default_rng(0).normal(size=(6, 20))
    spoilt = np.vstack([honest, np.full((4, 20), 1e35)])
    assert np.linalg.norm(geometric_median(spoilt) - honest.mean(0)) < 2 * np.linalg.norm(honest, axis=1).max()


@pytest.mark.parametrize("count", [1, 2, 9, 10])
def test_trimming_matches_scipy_and_ends_at_the_median(count):
    points = np.random.default_rng(count).normal(size=(count, 5))
    np.testing.assert_allclose(trimmed_mean(points, count // 4), stats.trim_mean(points, 0.25))
    np.testing.assert_allclose(trimmed_mean(points, count), np.median(points, axis=0))
