"""What papers often assume: a perfect downlink, a static channel and standardised signals."""

import numpy as np
import pytest
import torch

from tests.helpers import TINY, assert_identical, play, read_metrics, wireless
from wfl_lightning import InputError, Round, WflWarning
from wfl_lightning import callbacks as cb
from wfl_lightning.wireless import Rayleigh


@pytest.mark.parametrize("channel", [{"snr_db": 0}, {"antennas": 2}, {"reciprocal": True, "uplink_csi_error": 0.1}])
@pytest.mark.filterwarnings("error")
def test_a_perfect_downlink_leaves_the_uplink_as_it_was(channel):
    perfect, usual = (play(wireless(send="update", broadcast=mode, **channel)) for mode in ("perfect", "model"))
    assert_identical(perfect.received, perfect.global_model.repeat(4, 1))
    np.testing.assert_equal(vars(perfect.links.uplink), vars(usual.links.uplink))
    assert "snr/downlink_db" not in perfect.metrics
    assert perfect.metrics["noise/uplink_measured"] > 0


@pytest.mark.parametrize("setting", ["downlink_noise_std", "downlink_snr_db", "downlink_csi_error"])
def test_a_perfect_downlink_names_the_settings_that_it_overrides(setting):
    with pytest.warns(WflWarning, match="channel.broadcast is perfect"):
        stages = wireless(broadcast="perfect", **{setting: 0.5})
    assert not play(stages).downlink_variance.any()


def test_a_perfect_downlink_leaves_room_for_one_snr():
    with pytest.raises(InputError, match="both set the uplink"):
        cb.WirelessChannel(broadcast="perfect", snr_db=0, uplink_snr_db=10)


def test_a_static_channel_keeps_its_first_draw():
    stages = wireless(fading=Rayleigh(correlation=1))
    first, *later = (play(stages, number=number).uplink.coefficients for number in (1, 2, 3))
    np.testing.assert_array_equal(later, [first, first])
    np.testing.assert_array_equal(first, play(wireless()).uplink.coefficients)


@pytest.mark.parametrize("send", ["model", "update"])
def test_standardised_signals_match_a_baseband_loop(send):
    record = Round(1, torch.linspace(4, 6, 30).double(), [10, 20, 30], 0.001, 5)
    steps = 1 + torch.randn(3, 30, generator=torch.Generator().manual_seed(0)) * torch.tensor([[1], [3], [torch.nan]])
    stages = [cb.WirelessChannel(0, 0), cb.FullPower(budget=2), cb.StandardisedAggregation(send)]
    aggregate = cb.communicate(record, stages, lambda record: record.received + steps)
    start = record.global_model.numpy() * (send == "update")
    vectors, h = record.local_models[:2].numpy() - start, record.uplink.coefficients[:2]
    means, deviations = vectors.mean(1), vectors.std(1)
    sent = np.sqrt(2) * (h.conj() / abs(h))[:, None] * (vectors - means[:, None]) / deviations[:, None]
    amplitudes = np.sqrt(2) * abs(h) / deviations
    expected = start + ((h @ sent).real + amplitudes @ means) / amplitudes.sum()
    np.testing.assert_allclose(aggregate, expected, rtol=1e-12)


def test_privacy_refuses_the_means_that_travel_apart():
    with pytest.raises(InputError, match="Privacy cannot cover StandardisedAggregation"):
        play([*wireless()[:2], cb.StandardisedAggregation(), cb.ChannelPrivacy(rounds=1)])


def test_the_three_presets_work_together(wfl):
    presets = [f"--config={name}" for name in ("channel/static", "channel/perfect_downlink", "uplink/standardised")]
    result = wfl("fit", *TINY, *presets, "--channel.snr_db=10", "--rounds=2", "--model.engine=torch", "--run_dir=a")
    assert result.status == 0, result.err
    metrics = read_metrics("a")
    assert metrics["snr/uplink_db"].nunique() == 1
    assert (metrics["G/c_downlink"] == 0).all()
    assert (metrics["G/d_uplink"] > 0).all()
