import numpy as np
import pytest

from wfl_lightning.wireless.uplinks import capacity, equivalent_gains, packet_bits, quantise, upload


@pytest.mark.parametrize(("levels", "bucket"), [(1, 10), (5, 10), (3, 4)])
def test_qsgd_is_unbiased_with_the_known_error(levels, bucket):
    rng = np.random.default_rng(0)
    vector = rng.standard_normal(10)
    draws = np.array([quantise(vector, levels, bucket, rng) for _ in range(4000)])
    steps = np.array([np.linalg.norm(vector[i - i % bucket :][:bucket]) / levels for i in range(10)])
    remainders = np.abs(vector) / steps % 1
    variances = steps**2 * remainders * (1 - remainders)
    assert (np.abs(draws.mean(0) - vector) < 4 * np.sqrt(variances / len(draws))).all()
    assert ((draws - vector) ** 2).sum(1).mean() == pytest.approx(variances.sum(), rel=0.03)
    assert set(np.abs(draws / steps).round(9).flat) <= set(range(levels + 1))


def test_qsgd_keeps_a_bucket_of_zeros():
    assert quantise(np.array([0.0, 0.0, -3.0]), 2, 2, np.random.default_rng(0)).tolist() == [0, 0, -3]


@pytest.mark.parametrize(("levels", "bucket", "bits"), [(1, 100, 232), (3, 100, 332), (4, 100, 432), (1, 30, 328)])
def test_packet_sizes(levels, bucket, bits):
    assert packet_bits(100, levels, bucket) == bits


def test_rayleigh_at_10_db_has_the_known_mean_rate_and_outage():
    gains = -np.log((np.arange(100_000) + 0.5) / 100_000)  # the quantiles of Exp(1)
    capacities = capacity(gains, 0.1)
    assert capacities.mean() == pytest.approx(2.9065, abs=1e-4)
    lost = ~upload(100, np.full(len(gains), 2.0), capacities, np.inf).arrived
    assert lost.mean() == pytest.approx(1 - np.exp(-3 / 10), abs=1e-4)


def test_no_signal_carries_nothing_even_without_noise_or_deadline():
    rates = capacity(np.array([0.0, 1.0]), 0.0)
    uses, sent, arrived = upload(100, rates, rates, np.inf)
    assert (uses.tolist(), sent.tolist(), arrived.tolist()) == ([0, 0], [False, True], [False, True])


def test_equivalent_gains_by_hand():
    gains = np.tile([1.0, 4.0, 0.0], (3, 1))
    inverted = np.array([[True, True, False], [True, True, False], [False] * 3])
    energies = np.array([[1.0, 8.0, 0.0], [0.0] * 3, [0.0] * 3])
    assert equivalent_gains(gains, inverted, energies) == pytest.approx([9 / 3, 2 / 1.25, 0])
