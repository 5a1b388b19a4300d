import copy

import pytest

from callbacks.energy import EnergyMeter
from callbacks.privacy import ClipAndNoise
from callbacks.scaffold import Scaffold
from callbacks.scheduler import BestChannels
from callbacks.scheme import WeakerLink
from wfl_lightning import callbacks as ours
from wfl_lightning.callbacks import AirCompAggregation, FullPower, RoundCallback, WirelessChannel
from wfl_lightning.testing import check_stage
from wfl_lightning.wireless import Rayleigh

# A check covers all the callbacks that it is given, so those that can work together share one.
CASES = [
    # The rules share all code but `allocate`. These four also ask for something, or log metrics of their own.
    [ours.SDRPowerControl(), ours.GapTracker(estimate_every=3), ours.MaxMinBeams(), WirelessChannel(antennas=2)],
    [ours.IdealFedAvg()],
    [ours.COTAF(), ours.Participation(availability=0.8, dropout=0.2, stragglers=0.5)],
    [ours.BalancedPowerControl("sum"), WirelessChannel(1.0, 1.0, broadcast="tracked", antennas=2)],
    [ours.LeastGapBeams(), WirelessChannel(antennas=2)],
    [ours.GreedySelection(), WirelessChannel(antennas=2)],
    [ClipAndNoise(), BestChannels(3), EnergyMeter()],
    [Scaffold(), WirelessChannel(1.0, broadcast="tracked"), AirCompAggregation("update")],
]


@pytest.mark.parametrize("callbacks", CASES, ids=lambda callbacks: type(callbacks[0]).__name__)
def test_our_stages_and_examples_keep_the_contract(callbacks):
    check_stage(*callbacks)


class EveryRule(ours.ClosedFormPowerControl):
    """Plays each rule on a copy of the record, and logs its weights, so that one check covers them all."""

    def __init__(self, *rules):
        super().__init__()
        self.rules = rules

    def on_power_control(self, record):
        super().on_power_control(record)
        for rule in self.rules:
            rule.on_power_control(trial := copy.copy(record))
            assert trial.problem.budget_use(trial.amplitudes) < 1 + 1e-6
            record.metrics |= {f"{type(rule).__name__}/{k}": weight for k, weight in enumerate(trial.weights)}


def test_the_other_rules_keep_the_contract():
    rules = ours.MSEThreshold, ours.TruncatedInversion, ours.ChannelInversion, FullPower, ours.MSEOptimal, WeakerLink
    channel = WirelessChannel(fading=Rayleigh(0.9), uplink_csi_error=0.01, broadcast="offset")
    check_stage(EveryRule(*(rule() for rule in rules)), channel)


class Forgetful(RoundCallback):
    rounds = 0

    def on_round_end(self, record):
        self.rounds += 1
        record.metrics["rounds seen"] = self.rounds


class FirstRowOnly(RoundCallback):
    def on_after_local_training(self, record):
        record.local_models[0] *= 0.5


class Greedy(FullPower):
    def on_power_control(self, record):
        super().on_power_control(record)
        record.amplitudes = 2 * record.amplitudes


class Meddler(FullPower):
    def on_signals(self, record):
        record.received[0, 0] += 1


class Overwriter(RoundCallback):
    def on_power_control(self, record):
        record.weights = record.shares


@pytest.mark.parametrize(
    ("callbacks", "complaint"),
    [
        ([Forgetful()], "does not resume exactly.*round 3, rounds seen"),
        ([FirstRowOnly()], "another result on two ranks"),
        ([Greedy()], "4 times their power budget"),
        ([Meddler()], "on_signals changes record.broadcast"),
        ([Overwriter()], "on_power_control changes record.power"),
    ],
)
def test_each_breach_is_caught(callbacks, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_stage(*callbacks)
