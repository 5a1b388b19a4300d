import pytest
import torch

from tests.callbacks.test_snr import faint
from tests.helpers import TINY, play, read_metrics
from wfl_lightning import InputError
from wfl_lightning.callbacks import (
    AirCompAggregation,
    CostMeter,
    DigitalAggregation,
    GapTracker,
    IdealFedAvg,
    OFDMAggregation,
    OFDMChannel,
    OneBitAggregation,
    RoundCallback,
    SDRPowerControl,
    ShannonRates,
    SparseAggregation,
    WirelessChannel,
)
from wfl_lightning.testing import check_stage
from wfl_lightning.wireless import Rayleigh

UPLINKS = [OFDMAggregation, OneBitAggregation, SparseAggregation, DigitalAggregation]


def hard_channel():
    return OFDMChannel(subcarriers=4, fading=Rayleigh(0.9), uplink_csi_error=0.05)


@pytest.mark.parametrize(
    "stages",
    [
        [OFDMAggregation(), hard_channel()],
        [OneBitAggregation(), hard_channel()],
        [SparseAggregation(), hard_channel()],
        [OFDMChannel(subcarriers=4, snr_db=30, fading=faint, uplink_csi_error="-20 dB"), OFDMAggregation("model")],
        [
            DigitalAggregation(bucket=16),
            WirelessChannel(uplink_csi_error=0.05),
            ShannonRates(deadline=None, margin_db=1),
        ],
        [ShannonRates(access="fdma"), DigitalAggregation()],
    ],
    ids=lambda stages: type(stages[0]).__name__,
)
def test_the_contract(stages):
    check_stage(*stages, CostMeter())


@pytest.mark.parametrize(
    ("preset", "own"),
    [
        ("ofdm", {"uplink/truncated", "noise/uplink_predicted", "noise/uplink_measured"}),
        ("sparse", {"uplink/truncated", "noise/uplink_predicted", "noise/uplink_measured"}),
        ("one_bit", {"uplink/truncated"}),
        ("digital", {"uplink/late", "uplink/lost"}),
    ],
)
def test_a_preset_keeps_the_cells_budget_and_logs_only_what_applies(wfl, preset, own):
    result = wfl("fit", *TINY, "--config=channel/cell", f"--config=uplink/{preset}", "--run_dir=a")
    assert result.status == 0, result.err
    metrics = read_metrics("a")
    assert set(metrics.filter(regex="^(G/|bound/|noise/uplink|uplink/)")) == own
    watts = metrics["cost/joules"] / metrics["cost/seconds"]
    assert metrics["power/budget_use"].to_numpy() == pytest.approx(1)
    assert watts.between(0.199, 0.2 * metrics["devices/selected"].max()).all()


def test_sparse_takes_under_half_of_ofdms_channel_uses():
    sparse, ofdm = (play([uplink()]).reception.airtime.channel_uses for uplink in (SparseAggregation, OFDMAggregation))
    assert sparse < ofdm / 2


@pytest.mark.parametrize(
    "stages",
    [
        *([uplink(), IdealFedAvg()] for uplink in UPLINKS),
        [DigitalAggregation(), SDRPowerControl()],
        [DigitalAggregation(), OFDMChannel()],
        [ShannonRates(), OFDMAggregation()],
        [ShannonRates(), WirelessChannel(antennas=2), DigitalAggregation()],
        [OFDMAggregation(), OFDMChannel(antennas=2)],
        [OneBitAggregation(), WirelessChannel()],
        [OFDMChannel(), AirCompAggregation(), SDRPowerControl()],
    ],
    ids=lambda stages: "-".join(type(stage).__name__ for stage in stages[:2]),
)
def test_what_makes_no_sense_is_refused_naming_both_sides(stages):
    with pytest.raises(InputError) as refusal:
        play(stages)
    assert all(type(stage).__name__ in str(refusal.value) for stage in stages[:2])


@pytest.mark.parametrize("uplink", UPLINKS[1:])
def test_compressed_models_are_refused(uplink):
    with pytest.raises(InputError, match="sends updates only"):
        uplink("model")


def test_values_for_a_bound_that_does_not_apply_are_refused():
    with pytest.raises(InputError, match="does not describe this uplink"):
        play([OFDMAggregation(), GapTracker(gradient_variance=1.0)])


class Spoil(RoundCallback):
    def on_after_local_training(self, record):
        record.local_models[0, 3], record.local_models[1, 4] = torch.nan, torch.inf
        record.local_models[2] = record.received[2]


@pytest.mark.parametrize("uplink", UPLINKS)
def test_broken_models_stay_silent_and_an_update_of_zero_counts(uplink):
    record = play([uplink(), Spoil()])
    assert record.weights == pytest.approx([0, 0, 12 / 25, 13 / 25])
    assert record.aggregate.isfinite().all()
    assert 0 <= record.predicted_noise() < 1e-3
