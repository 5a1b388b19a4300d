"""Two presets, or two stages, either train together or are refused by name.

The command takes too long for every pair of presets. So it gets a pair for each way in which two can meet, and every
pair of the classes behind them plays a round with no parser.
"""

import inspect
import itertools
from pathlib import Path

import pytest

from tests.helpers import TINY, play, read_metrics, read_summary, wireless
from wfl_lightning import InputError, callbacks
from wfl_lightning.rounds.record import GradientMoments


@pytest.fixture
def fit_with(wfl):

    def run(presets, folder="a"):
        configs = [f"--config={preset}" for preset in presets.split()]
        return wfl("fit", *TINY, *configs, "--rounds=1", "--model.engine=torch", f"--run_dir={folder}")

    return run


@pytest.mark.parametrize(
    ("presets", "metrics"),
    [
        ("privacy scheme/cotaf", ["privacy/epsilon"]),
        ("channel/cell privacy", ["privacy/epsilon"]),
        ("attack/label_flip defence/median", ["attack/weight", "uplink/late"]),
        ("scheme/ideal attack/collusion", ["attack/weight"]),
        ("channel/imperfect_csi uplink/sparse", ["csi/uplink_misalignment", "uplink/truncated"]),
        ("uplink/one_bit channel/correlated", ["uplink/truncated"]),
        ("low_snr uplink/ofdm", ["noise/downlink_lag", "uplink/truncated"]),
    ],
)
def test_presets_that_fit_together_both_take_effect(fit_with, presets, metrics):
    result = fit_with(presets)
    assert result.status == 0, result.err
    assert read_summary("a")["status"] == "finished"
    assert read_metrics("a")[["test/loss", *metrics]].notna().all(axis=None)


@pytest.mark.parametrize(
    ("presets", "names"),
    [
        ("privacy scheme/ideal", "IdealFedAvg ChannelPrivacy"),
        ("channel/imperfect_csi privacy", "ChannelPrivacy channel.uplink_csi_error"),
        ("privacy uplink/ofdm", "ChannelPrivacy OFDMAggregation"),
        ("attack/noise privacy", "Privacy NoiseAttack"),
        ("privacy defence/groups", "ChannelPrivacy GroupAggregation"),
        ("defence/groups uplink/digital", "GroupAggregation DigitalAggregation"),
        ("uplink/ofdm defence/median", "OFDMChannel MedianAggregation"),
        ("uplink/digital scheme/proposed", "DigitalAggregation SDRPowerControl"),
    ],
)
def test_presets_that_clash_are_refused_before_a_folder_is_made(fit_with, presets, names):
    result = fit_with(presets)
    assert result.status == 2
    refusal = result.err.splitlines()[-1]
    assert [name for name in names.split() if name not in refusal] == [], refusal
    assert not Path("a").exists()


def test_an_attack_and_its_defence_train_the_same_in_either_order(fit_with):
    assert fit_with("attack/sign_flip defence/groups send_updates", "first").status == 0
    assert fit_with("defence/groups attack/sign_flip", "second").status == 0
    assert read_metrics("first").equals(read_metrics("second"))
    assert read_metrics("first")["attack/weight"].item() > 0


def built_stages():
    kinds = [getattr(callbacks, name) for name in callbacks.__all__]
    kinds = [kind for kind in kinds if getattr(kind, "stage", None) and not inspect.isabstract(kind)]
    arguments = {callbacks.ChannelPrivacy: {"rounds": 1}, callbacks.LabelFlip: {"classes": 3}}
    arguments[callbacks.Asynchronous] = {"wait_for": 2}
    return {kind: arguments.get(kind, {}) for kind in kinds if kind is not callbacks.Attack}


@pytest.mark.filterwarnings("ignore:.*(selected no device|No packet arrived|Training takes no time)")
def test_every_two_stages_play_a_round_or_the_refusal_names_one():
    stages, played, unnamed = built_stages(), set(), {}
    for pair in itertools.combinations(stages, 2):
        given = [kind(**stages[kind]) for kind in pair]
        owned = {stage.stage for one in given for stage in (one, *one.default_stages())}
        usual = [stage for stage in wireless() if stage.stage not in owned]
        try:
            record = play([*given, *usual], parameters=64, probe=lambda: GradientMoments(1, 1, 1))
        except InputError as error:
            if not any(kind.__name__ in str(error) for kind in pair):
                unnamed[pair] = str(error)
        else:
            assert record.aggregate.isfinite().all(), pair
            played.update(pair)
    assert unnamed == {}
    # These need a surface, two more stages, or a whole fit. They have tests of their own.
    assert {kind.__name__ for kind in stages.keys() - played} == {
        "RandomPhases",
        "EnergyAwarePowerControl",
        "Cells",
        "Graph",
    }
