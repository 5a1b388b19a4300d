import numpy as np
import pytest
import torch

from tests.helpers import assert_identical, fixed, wireless
from wfl_lightning import InputError, Round
from wfl_lightning.callbacks import SDRPowerControl, communicate
from wfl_lightning.wireless.channels.estimation import tracking_gain

GAINS = np.array([0.25, 1, 4])


def rounds(mode, count=12, parameters=20_000, cohorts=None, power=None, **channel):
    """The model drifts along a fixed path, whatever the devices send."""
    generator = torch.Generator().manual_seed(0)
    start, drift, *wobbles = torch.randn(count + 2, parameters, generator=generator, dtype=torch.float64)
    channel = {"downlink_noise_std": 3.0, "fading": fixed(np.sqrt(GAINS), [1, 1, 1])} | channel
    stages, records = wireless(power, "update", broadcast=mode, **channel), []
    for number, wobble in enumerate(wobbles, start=1):
        model = start + 0.01 * (number - 1) * (drift + 0.2 * wobble)
        records.append(Round(number, model, [1] * 3, 0.001, 5, cohort=cohorts and np.array(cohorts[number - 1])))
        communicate(records[-1], stages, lambda record: record.received + 0.01)
    return records


def errors(record):
    return (record.received - record.global_model).square().mean(1).numpy()


@pytest.mark.parametrize("mode", ["model", "offset", "tracked"])
@pytest.mark.parametrize("cohorts", [None, [[0, 1], [1], [1], [1, 2], [0, 1, 2], [0, 2]] * 2], ids=["all", "gaps"])
def test_the_predicted_error_is_what_devices_have_and_what_is_logged(mode, cohorts):
    for record in rounds(mode, cohorts=cohorts):
        assert errors(record) == pytest.approx(record.downlink_variance, rel=0.04)
        logged = [record.metrics[f"noise/downlink_{kind}"] for kind in ("predicted", "measured")]
        assert logged == pytest.approx([record.downlink_variance.mean(), errors(record).mean()])


def test_the_offset_spends_the_whole_power_on_the_distance_from_the_initial_model():
    first, *_, last = rounds("offset", power=SDRPowerControl())
    assert_identical(first.received, first.global_model.expand(3, -1))
    assert first.metrics["sdr/fallback"] == 0
    distance = (last.global_model - first.global_model).square().mean().item()
    assert last.downlink_variance == pytest.approx(9 * distance / (10 * GAINS))


def test_tracking_matches_a_plain_loop_over_the_same_copies_and_beats_them():
    copies, tracked = rounds("offset"), rounds("tracked")
    for device in range(3):
        estimate = mean = copies[0].global_model
        noise = 0.0
        for copy, ours in zip(copies[1:], tracked[1:], strict=True):
            prior = noise + 10 * (mean - copy.global_model).square().mean().item()
            gain = prior / (prior + copy.downlink_variance[device])
            estimate = estimate + gain * (copy.received[device] - estimate)
            mean = mean + gain * (copy.global_model - mean)
            noise = (1 - gain) ** 2 * noise + gain**2 * copy.downlink_variance[device]
            torch.testing.assert_close(ours.received[device], estimate)
    assert (errors(tracked[-1]) < 0.7 * errors(copies[-1])).all()


def test_the_gain_has_the_least_weighted_error():
    trials = np.linspace(0, 1, 10_001)
    best = trials[np.argmin((1 - trials) ** 2 * (0.3 + 10 * 0.02) + trials**2 * 2.0)]
    assert tracking_gain(np.array([0.3]), np.array([0.02]), np.array([2.0])) == pytest.approx(best, abs=1e-4)


def test_a_device_that_hears_nothing_keeps_its_estimate():
    def fading(number, devices, rng):
        return np.array([[number != 3, 1, 1], [1, 1, 1]])

    _, before, deaf, after = rounds("tracked", 4, 50, fading=fading)
    assert_identical(deaf.received[0], before.received[0])
    assert not torch.equal(after.received[0], deaf.received[0])
    assert after.aggregate.isfinite().all()


@pytest.mark.parametrize("mode", ["offset", "tracked"])
def test_the_initial_model_must_be_known(mode):
    with pytest.raises(InputError, match="Start from round 1"):
        communicate(Round(2, torch.ones(3), [1], 0.001, 5), wireless(broadcast=mode), lambda record: record.received)
