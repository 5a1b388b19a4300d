"""Seeding is left out where only stages that keep to `record.stream` take part."""

import pickle
import random

import numpy as np
import pytest
import torch

from tests.helpers import assert_identical, play, wireless
from wfl_lightning.callbacks import AirCompAggregation, ClosedFormPowerControl, SDRPowerControl, WirelessChannel
from wfl_lightning.rounds.callback import may_draw_globally
from wfl_lightning.wireless import PathLoss, Rayleigh, Rician


def global_states():
    return pickle.dumps((random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()))  # noqa: NPY002


@pytest.mark.parametrize("power", [ClosedFormPowerControl, SDRPowerControl])
@pytest.mark.parametrize("channel", [{}, {"fading": Rician(3), "uplink_csi_error": 0.1, "broadcast": "tracked"}])
def test_the_papers_stages_never_draw_from_them(power, channel):
    stages, before = wireless(power(), path_loss=PathLoss(shadowing_db=4), snr_db=20, **channel), global_states()
    assert not any(map(may_draw_globally, stages))
    play(stages)
    assert global_states() == before


class RandomPower(ClosedFormPowerControl):
    def allocate(self, candidates):
        return super().allocate(candidates) * torch.rand(4).numpy()


class RandomUplink(AirCompAggregation):
    def receive(self, record):
        return super().receive(record) + random.random()


class RandomChannel(WirelessChannel):
    def on_broadcast(self, record):
        super().on_broadcast(record)
        record.received.add_(random.random())


class RandomPathLoss(PathLoss):
    def gains(self, devices, rng):
        return np.full(devices, random.random())


class RandomGain(Rayleigh):
    def mean_gain(self, devices):
        return np.full(devices, random.random())


def patched_power():
    power = ClosedFormPowerControl()
    power.allocate = lambda candidates: candidates.problem.scale_to_budget(torch.rand(4).numpy())
    return power


@pytest.mark.parametrize(
    "make",
    [
        lambda: wireless(RandomPower()),
        lambda: wireless(patched_power()),
        lambda: [*wireless()[:2], RandomUplink()],
        lambda: [RandomChannel(), *wireless()[1:]],
        lambda: wireless(path_loss=RandomPathLoss()),
        lambda: wireless(fading=RandomGain(), snr_db=10),
    ],
)
def test_a_users_code_within_those_stages_finds_them_seeded(make):
    before = global_states()
    first = play(make())
    assert global_states() == before
    random.random(), torch.rand(1)
    assert_identical(play(make()).aggregate, first.aggregate)
