import warnings
from pathlib import Path

import pytest
import yaml

from tests.helpers import TINY, read_metrics
from wfl_lightning import WflWarning
from wfl_lightning.callbacks import AirCompAggregation, WirelessChannel
from wfl_lightning.config.arguments import read_arguments
from wfl_lightning.config.merge import merge
from wfl_lightning.config.stage_classes import warn_of_replacements


class Louder(WirelessChannel):
    def __init__(self, boost: float = 2.0, **kwargs):
        super().__init__(**kwargs)
        self.downlink_power *= boost


class Counting(AirCompAggregation):
    def __init__(self, mark: int = 0, **kwargs):
        super().__init__(**kwargs)
        self.mark = mark

    def on_round_end(self, record):
        record.metrics["mark"] = self.mark


LOUDER, COUNTING = (f"tests.cli.test_stage_classes.{name}" for name in ("Louder", "Counting"))


def printed(wfl, *words):
    result = wfl("fit", *words, "--print_config")
    assert result.status == 0, result.err
    return yaml.safe_load(result.out)


def test_a_channel_and_an_uplink_by_class_run_and_resume(wfl):
    flags = ["--channel.boost=4", f"--channel={LOUDER}", "--aggregation.mark=7", f"--aggregation={COUNTING}"]
    assert wfl("fit", *TINY, "--config=send_updates", *flags, "--rounds=2", "--run_dir=a").status == 0
    assert wfl("fit", "--run_dir=a", "--resume", "--rounds=4").status == 0
    assert wfl("fit", *TINY, "--config=send_updates", "--channel.downlink_power=40", "--run_dir=b").status == 0
    assert read_metrics("a")["mark"].tolist() == [7] * 4
    assert read_metrics("a").drop(columns="mark").equals(read_metrics("b"))
    assert "channel was" in wfl("fit", "--run_dir=a", "--resume", "--channel=WirelessChannel").err


def test_classes_in_config_files_keep_shared_arguments_and_drop_their_own(wfl):
    arguments = {"boost": 3, "downlink_noise_std": 0.5, "uplink_noise_std": "${channel.init_args.downlink_noise_std}"}
    Path("loud.yaml").write_text(yaml.dump({"channel": {"class_path": LOUDER, "init_args": arguments}}))
    loud = printed(wfl, "--config=loud.yaml", "--config=channel/imperfect_csi")["channel"]
    assert loud["class_path"] == LOUDER
    assert [loud["init_args"][key] for key in ("boost", "uplink_noise_std", "uplink_csi_error")] == [3, 0.5, 0.01]
    usual = printed(wfl, "--config=loud.yaml", "--channel=wirelesschannel")["channel"]
    assert (usual["uplink_noise_std"], "boost" in usual) == (0.5, False)


def test_the_privacy_preset_stacks_on_a_network_with_no_switch_for_batch_norm(wfl):
    assert "batch_norm" not in printed(wfl, *TINY, "--config=privacy")["model"]["network"]["init_args"]
    assert printed(wfl, "--config=cifar10", "--config=privacy")["model"]["network"]["init_args"]["batch_norm"] is False


def test_the_help_of_a_class_lists_its_arguments(wfl):
    assert "--beams.solver" in wfl("fit", "--beams.help", "MaxMinBeams").out
    assert "--channel.antennas" in wfl("fit", "--help").out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--channel=WirelesChannel", "Did you mean 'WirelessChannel'?"),
        (f"--channel={COUNTING}", "owns the channel stage"),
        ("--channel.boost=2", "Unknown setting 'channel.boost'"),
        (f"--channel={LOUDER} --channel.bost=2", "Did you mean 'channel.boost'?"),
        ("--beams.solver=sdr", "--beams CLASS"),
        ("--channel.broadcast=trackd", "Did you mean 'tracked'?"),
    ],
)
def test_a_wrong_class_or_argument_is_named(wfl, flags, cause):
    result = wfl("fit", *TINY, *flags.split())
    assert (result.status, cause in result.err) == (2, True), result.err


@pytest.mark.parametrize(
    ("words", "lost"),
    [
        ("-c defence/vote -c uplink/ofdm", "aggregation is OFDMAggregation, in place of OneBitAggregation"),
        ("-c defence/median --aggregation DigitalAggregation", "in place of MedianAggregation"),
        ("-c defence/groups --aggregation.class_path AirCompAggregation", "in place of GroupAggregation"),
        ("-c defence/groups -c defence/median", "in place of GroupAggregation"),
        ("-c scheme/proposed -c uplink/ofdm", "power is ChannelInversion, in place of SDRPowerControl"),
        ("-c attack/noise -c attack/sign_flip", "attack is SignFlip, in place of NoiseAttack"),
        ("-c channel/rician -c channel/correlated", "channel.fading is Rayleigh, in place of Rician"),
    ],
)
def test_a_class_that_a_preset_chose_is_never_replaced_in_silence(words, lost):
    with pytest.warns(WflWarning, match=lost):
        warn_of_replacements(merge(read_arguments(words.split())))


def test_only_a_replacement_is_mentioned(wfl):
    result = wfl("fit", *TINY, "--config=channel/rician", "--config=low_snr", "--config=scheme/cotaf", "--rounds=1")
    assert result.err.count("in place of") == 1
    with warnings.catch_warnings(action="error"):
        for words in (
            "-c uplink/one_bit -c defence/vote",
            "-c scheme/ideal --power FullPower",
            "-c mnist -c cifar10",
            "-c ridge -c best",
        ):
            warn_of_replacements(merge(read_arguments(words.split())))


def test_participation_from_flags_a_config_a_saved_config_and_a_resume(wfl):
    settings = {"availability": [1, 0.5, 0.5, 1, 0], "dropout": 0.2, "steps": "tests.cli.test_stage_classes.by_round"}
    Path("some.yaml").write_text(yaml.dump({"participation": settings}))
    flags = [f"--participation.{key}={value}" for key, value in settings.items()]
    assert wfl("fit", *TINY, *flags, "--run_dir=flags").status == 0
    assert wfl("fit", *TINY, "--config=some.yaml", "--rounds=2", "--run_dir=resumed").status == 0
    assert wfl("fit", "--run_dir=resumed", "--resume", "--rounds=4").status == 0
    assert wfl("fit", "--config=flags/config.yaml", "--run_dir=saved").status == 0
    table = read_metrics("flags")
    assert (table["devices/mean_steps"].tolist(), table["rho/4"].tolist()) == ([1, 2, 3, 4], [0] * 4)
    assert table.equals(read_metrics("resumed"))
    assert table.equals(read_metrics("saved"))
    assert "participation.dropout was" in wfl("fit", "--run_dir=saved", "--resume", "--participation.dropout=0").err
    assert "participation" not in printed(wfl, "--config=some.yaml", "--participation=null")


def by_round(round_number: int, device: int, rng) -> int:
    return round_number
