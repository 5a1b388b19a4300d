"""A setting of a stage that is assigned later takes effect as if the constructor had been given it, or is refused."""

import copy
import pickle

import numpy as np
import pytest
import torch

from tests.callbacks.shared import in_round_2
from tests.helpers import assert_identical, fit, fixed, play, wireless
from wfl_lightning import InputError
from wfl_lightning import callbacks as cb
from wfl_lightning.config.classes import parameter_types
from wfl_lightning.rounds.record import GradientMoments
from wfl_lightning.wireless import PathLoss, Rayleigh, Rician
from wfl_lightning.wireless.privacy import gaussian_epsilon

# Class, setting, and a value that changes a round.
CHANGES = [
    (cb.WirelessChannel, "uplink_noise_std", 0.5),
    (cb.WirelessChannel, "downlink_noise_std", "20 dBm"),
    (cb.WirelessChannel, "downlink_power", "30 dBm"),
    (cb.WirelessChannel, "snr_db", "3 dB"),
    (cb.WirelessChannel, "noise", "REAL"),
    (cb.WirelessChannel, "uplink_csi_error", 0.1),
    (cb.WirelessChannel, "reciprocal", True),
    (cb.WirelessChannel, "antennas", 2),
    (cb.WirelessChannel, "broadcast", "tracked"),
    (cb.WirelessChannel, "path_loss", PathLoss(loss_at_1m_db=-40)),
    (cb.WirelessChannel, "fading", fixed([1, 2, 3, 4], [4, 3, 2, 1])),
    (cb.OFDMChannel, "fading", Rician()),
    (cb.OFDMChannel, "subcarriers", 4),
    (cb.ClosedFormPowerControl, "budget", [1, 2, 3, "30 dBm"]),
    (cb.ClosedFormPowerControl, "constraint", "sum"),
    (cb.TruncatedInversion, "min_gain", 1),
    (cb.AirCompAggregation, "send", "update"),
    (cb.SparseAggregation, "fraction", 0.5),
    (cb.TrimmedMeanAggregation, "levels", 2),
    (cb.Participation, "availability", [1, 0, 1, 1]),
    (cb.SignFlip, "attackers", [1, 2]),
    (cb.CostMeter, "bandwidth", 5),
]


def outcome_with(stage):
    others = [cb.OFDMAggregation()] if isinstance(stage, cb.OFDMChannel) else []
    owned = {one.stage for given in (stage, *others) for one in (given, *given.default_stages())}
    record = play([stage, *others, *(usual for usual in wireless() if usual.stage not in owned)])
    return record.aggregate.tolist(), record.metrics.get("cost/seconds")


@pytest.mark.parametrize(("kind", "name", "value"), CHANGES, ids=lambda given: getattr(given, "__name__", None))
def test_an_assignment_is_as_good_as_the_argument(kind, name, value):
    original = kind()
    stage = pickle.loads(pickle.dumps(original))
    setattr(stage, name, value)
    assert outcome_with(stage) == outcome_with(kind(**{name: value})) != outcome_with(original)


REMEMBERING = {
    "tracked": lambda: [*wireless(fading=Rayleigh(0.9), broadcast="tracked", antennas=2), cb.GreedySelection()],
    "sparse": lambda: [cb.OFDMChannel(subcarriers=4, fading=Rayleigh(0.9)), cb.SparseAggregation(), cb.CostMeter()],
    "private": lambda: [*wireless(), cb.ChannelPrivacy(rounds=3), cb.GapTracker(), cb.Participation(0.9)],
    "digital": lambda: [cb.ShannonRates(), cb.TrimmedMeanAggregation(), cb.NoiseAttack(), cb.CostMeter()],
}


@pytest.mark.parametrize("build", REMEMBERING.values(), ids=REMEMBERING)
def test_assigning_each_setting_its_own_value_changes_nothing(build):
    def second_round(assigns):
        stages, options = build(), {"probe": lambda: GradientMoments(1, 1, 1)}
        play(stages, **options)
        settings = [(stage, name) for stage in stages for name in parameter_types(type(stage))]
        if assigns:
            for stage, name in settings:
                setattr(stage, name, getattr(stage, name))
        record = play(stages, number=2, **options)
        return record.aggregate.numpy(), record.metrics

    np.testing.assert_equal(second_round(assigns=True), second_round(assigns=False))


def test_changes_in_a_fit_take_effect_and_leave_the_stages_memory_alone():
    def stages():
        channel = {"uplink_noise_std": 0.1, "fading": Rayleigh(correlation=0.9), "broadcast": "tracked"}
        return wireless(cb.FullPower(budget=[5] * 4), "update", **channel)

    channel, power, uplink = stages()

    def change(module):
        channel.uplink_noise_std *= 3
        channel.antennas = 1  # as it was
        power.budget[3] = 0
        uplink.send = "model"

    _, changed = fit(callbacks=[channel, power, uplink, in_round_2(change)])
    _, usual = fit(callbacks=stages())
    assert [record.uplink.noise_variance for record in changed.records] == pytest.approx([0.01, 0.09, 0.09])
    assert changed.metric("devices/selected").tolist() == [4, 3, 3]
    assert [record.sends_updates for record in changed.records] == [True, False, False]
    assert_identical(changed.records[1].received, usual.records[1].received)
    np.testing.assert_array_equal(changed.records[2].uplink.gains, usual.records[2].uplink.gains)
    power.budget, channel.antennas = [1] * 7, 2  # the fit's limits end with it
    assert (power.budget.shape, cb.Need.ONE_ANTENNA in channel.offers) == ((7,), False)


def test_each_round_of_a_private_fit_is_charged_by_its_own_clipping_norm():
    privacy = cb.ChannelPrivacy(epsilon=2, max_norm=1e-4)
    _, kept = fit(
        callbacks=[*wireless(cb.FullPower()), privacy, in_round_2(lambda module: setattr(privacy, "max_norm", 1e-5))]
    )
    norms = [float(record.signal(0).norm()) for record in kept.records]
    assert norms == pytest.approx([1e-4, 1e-5, 1e-5], rel=0.02)
    m_squared = sum(
        (2 * norm * record.amplitudes[0] / 0.1) ** 2
        for norm, record in zip([1e-4, 1e-5, 1e-5], kept.records, strict=True)
    )
    assert (
        gaussian_epsilon(m_squared**0.5, 1e-5) == pytest.approx(kept.metric("privacy/epsilon")[-1]) == pytest.approx(2)
    )


REFUSED = {
    "channel.uplink_noise_std is -1": ("channel", "uplink_noise_std", -1),
    "there is none": ("channel", "uplink_noise_std", 0),
    "needs exact knowledge of the uplink": ("channel", "uplink_csi_error", 0.1),
    "channel.antennas cannot be changed": ("channel", "antennas", 2),
    "no setting 'uplink_noise'.*Did you mean 'uplink_noise_std'": ("channel", "uplink_noise", 1.0),
    "no setting 'csi_errors'": ("channel", "csi_errors", (-1, -1)),
    "Set channel.fading to a new Rayleigh": ("fading", "correlation", 2),
    "power.budget lists 3 values for 4 devices": ("power", "budget", [1, 2, 3]),
    "power.min_gain is nan": ("power", "min_gain", float("nan")),
    "a cap on each device's own power": ("power", "constraint", "sum"),
    "Did you mean 'update'": ("aggregation", "send", "updates"),
    "privacy.epsilon cannot be changed": ("privacy", "epsilon", 100),
    "gap.optimal_loss cannot be changed": ("gap", "optimal_loss", 1),
}


@pytest.mark.parametrize(("cause", "change"), REFUSED.items(), ids=REFUSED)
def test_a_change_that_is_wrong_or_too_late_is_refused(cause, change):
    stages = [*wireless(cb.TruncatedInversion(min_gain=0)), cb.ChannelPrivacy(), cb.GapTracker()]
    objects = {stage.stage: stage for stage in stages} | {"fading": stages[0].fading}
    owner, name, value = change
    with pytest.raises(InputError, match=cause):
        fit(callbacks=[*stages, in_round_2(lambda module: setattr(objects[owner], name, value))], engine="torch")


def test_a_users_constructor_is_not_run_again_and_its_attributes_stay_plain():
    class Cooling(cb.TruncatedInversion):
        built = 0

        def __init__(self, factor_db):
            super().__init__(min_gain=0.08)
            self.factor_db = 10 ** (factor_db / 10)
            Cooling.built += 1

        def on_round_end(self, record):
            self.min_gain *= self.factor_db
            self.factor_db = self.last_factor = 0.5

    fit(callbacks=wireless(scheme := Cooling(-10)), rounds=2)
    assert (scheme.min_gain, Cooling.built) == (pytest.approx(0.004), 1)
    with pytest.raises(InputError, match=r"power\.min_gain is -1"):
        scheme.min_gain = -1
    assert copy.deepcopy(scheme).min_gain == pytest.approx(0.004)


def test_a_callback_can_still_be_a_torch_module():
    class Learned(cb.RoundCallback, torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.ones(1))

    learned = Learned()
    assert list(learned.parameters()) == [learned.gain]
