"""What must hold across all channels and uplinks: no bias, one noise, and no dependence on the units."""

import numpy as np
import pytest
import torch
from scipy.special import ndtri

from tests.callbacks.shared import ANALOG_SCHEMES, constraints
from tests.helpers import fixed, play, wireless
from wfl_lightning import InputError, Round
from wfl_lightning import callbacks as stages
from wfl_lightning.callbacks import OFDMChannel, WirelessChannel, communicate
from wfl_lightning.rounds.record import Plan
from wfl_lightning.wireless import Fading, PathLoss, Rayleigh, Rician, Trace

UPLINKS = ["AirComp", "Group", "OFDM", "OneBit", "Sparse", "Digital", "Median", "TrimmedMean"]


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def nakagami(number, devices, rng):
    return np.sqrt(rng.gamma(2, 1 / 2, devices))


def unfaded(number, devices, rng):
    return np.ones(devices)


def correlated_antennas(number, devices, rng):
    return (0.95 * normal(rng, 2, devices, 1) + 0.3 * normal(rng, 2, devices, 2)) * [1, 1j]


def trace(**arrays):
    np.savez("trace.npz", **arrays)
    return Trace("trace.npz")


def drifting_trace():
    gains = np.random.default_rng(0).gamma(3, 1e-9, (8, 3000)) * np.geomspace(0.5, 2, 8)[:, None]
    return trace(downlink_gain=gains, uplink_gain=gains[::-1])


def radio(uplink, power=None, **channel):
    """The stages of an uplink, with weights ρ = q unless another power rule is given."""
    aggregation = getattr(stages, f"{uplink}Aggregation")()
    if isinstance(aggregation, stages.DigitalAggregation):
        return [WirelessChannel(**channel), stages.ShannonRates(deadline=None), aggregation]
    power = power or stages.ChannelInversion()
    if uplink in ("AirComp", "Group"):
        return [WirelessChannel(**channel), power, aggregation]
    return [OFDMChannel(subcarriers=3, **channel), power, aggregation]


def new_round(devices, parameters=1, number=1, **options):
    return Round(number, torch.ones(parameters, dtype=torch.float64), [1] * devices, 0.001, 5, **options)


def assert_mean_is_one(values, weights=None):
    mean = np.average(values, weights=weights)
    shares = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
    standard_error = np.linalg.norm(shares * (values - mean))
    assert abs(mean - 1) < 4 * standard_error < 0.06


@pytest.mark.parametrize(
    "channel",
    [
        lambda: WirelessChannel(uplink_csi_error=0.3, path_loss=PathLoss(min_distance=90)),
        lambda: WirelessChannel(uplink_csi_error=0.3, fading=Rician(), antennas=2),
        lambda: WirelessChannel(uplink_csi_error=0.3, fading=nakagami),
        lambda: WirelessChannel(uplink_csi_error=0.3, fading=unfaded, antennas=2),
        lambda: WirelessChannel(uplink_csi_error=0.3, fading=correlated_antennas, antennas=2),
        lambda: WirelessChannel(uplink_csi_error=0.3, fading=drifting_trace()),
        lambda: OFDMChannel(uplink_csi_error=0.3, fading=Rician(), subcarriers=2),
        lambda: OFDMChannel(uplink_csi_error=0.3, fading=nakagami, subcarriers=2),
    ],
)
def test_inverting_an_estimate_is_unbiased_whoever_is_favoured(channel):
    links = channel().draw(new_round(3000, number=4))
    link = links.subcarriers.link if links.subcarriers else links.uplink
    true, known = link.coefficients.reshape(3000, -1), link.estimates.reshape(3000, -1)
    if links.subcarriers:
        true, known = true[:, -1:], known[:, -1:]
    gains = np.sum(abs(known) ** 2, axis=1)
    alignment = np.sum(known.conj() * true, axis=1).real / gains  # through the beam that suits each device best
    assert alignment.std() > 0.02
    assert_mean_is_one(alignment, gains)
    assert_mean_is_one(alignment[gains > np.median(gains)])


@pytest.mark.parametrize("broadcast", ["model", "offset", "tracked"])
def test_every_broadcast_is_unbiased_under_csi_errors(broadcast):
    channel = {"fading": Rician(), "downlink_csi_error": 0.2, "downlink_noise_std": 0.01, "broadcast": broadcast}
    callbacks = wireless(**channel)
    for number in (1, 2):
        record = new_round(500, number=number)
        record.global_model *= number - 1
        communicate(record, callbacks, lambda record: record.received)
    assert_mean_is_one(record.received[:, 0].numpy(), record.downlink.gains)


@pytest.mark.parametrize("uplink", ["AirComp", "OFDM", "Digital"])
def test_linear_uplinks_are_unbiased_under_csi_errors(uplink):
    callbacks, received = radio(uplink, stages.FullPower(), downlink_noise_std=0, uplink_csi_error=0.3), []
    for number in range(1, 21):
        record = new_round(50, 12, number)
        record.global_model *= 0
        received.append(float(communicate(record, callbacks, lambda record: record.received + 1).mean()))
    assert np.mean(received) == pytest.approx(1, abs=0.12)  # inverting the pilots themselves gives 0.77


@constraints
@pytest.mark.parametrize("scheme", [stages.FullPower, stages.ClosedFormPowerControl, stages.MSEOptimal])
def test_weights_do_not_favour_the_copies_that_came_out_small(scheme, constraint):
    def played(**channel):
        record = new_round(20, 3)
        callbacks = wireless(scheme(constraint=constraint), downlink_noise_std=0, **channel)
        communicate(record, callbacks, lambda record: record.received)
        return record

    wrong = played(downlink_csi_error=0.1)
    right = played(fading=fixed(wrong.downlink.estimates, wrong.uplink.estimates))
    assert wrong.weights == pytest.approx(right.weights)
    spent = wrong.amplitudes**2 * wrong.local_models.square().sum(1).numpy() / wrong.uplink.gains
    assert (spent.max() if constraint == "individual" else spent.mean()) == pytest.approx(5 * 3)


def test_a_reciprocal_channel_says_that_it_scales_models():
    with pytest.warns(UserWarning, match="same channel twice"):
        play(wireless(reciprocal=True, uplink_csi_error=0.01))
    play(wireless(send="update", reciprocal=True, uplink_csi_error=0.01))


@pytest.mark.parametrize(("noise", "variance"), [("full", 9), ("real", 4.5)])
@pytest.mark.parametrize("uplink", ["AirComp", "Group", "OFDM", "Sparse", "OneBit", "Digital"])
def test_every_uplink_meets_the_same_noise_on_a_real_dimension(uplink, noise, variance):
    record = new_round(1, 80_000)
    record.global_model *= 0
    callbacks = radio(uplink, downlink_noise_std=0, uplink_noise_std=3, fading=unfaded, noise=noise)
    heard = communicate(record, callbacks, lambda record: record.received + 1).numpy()
    if uplink == "Digital":  # at log₂(1 + P/2σ²) bits a complex symbol
        met = 5 / (2 ** (record.signals.bits / record.reception.airtime.channel_uses) - 1) / 2
    elif uplink == "OneBit":  # each sign has half of a symbol's power
        met = 5 / 2 / ndtri(np.mean(heard < 0)) ** 2
    else:
        met = 5 * heard[heard != 0].var()
        assert record.predicted_noise() == pytest.approx(np.sum((heard[heard != 0] - 1) ** 2) / 80_000, rel=0.04)
    assert met == pytest.approx(variance, rel=0.04)


def assert_same_in_any_units(callbacks_for):
    def played(scale):
        def fading(number, devices, rng):
            return scale * normal(rng, devices)

        return play(callbacks_for(scale, fading=fading, downlink_noise_std=0.1 * scale, uplink_noise_std=0.1 * scale))

    usual, faint = played(1), played(2.0**-40)
    assert usual.weights.any()
    torch.testing.assert_close(faint.aggregate, usual.aggregate, rtol=0, atol=1e-4)
    assert faint.metrics == pytest.approx(usual.metrics, rel=1e-3, abs=1e-9, nan_ok=True)


@pytest.mark.parametrize("uplink", UPLINKS)
def test_uplinks_depend_on_the_snr_alone(uplink, monkeypatch):
    monkeypatch.setattr("wfl_lightning.callbacks.fading_source._SURVEYED_ROUNDS", 8)  # any number scales alike

    def callbacks_for(scale, **channel):
        return [*radio(uplink, uplink_csi_error=0.05, **channel), stages.CostMeter()]

    assert_same_in_any_units(callbacks_for)


@constraints
@pytest.mark.parametrize("scheme", ANALOG_SCHEMES)
def test_schemes_depend_on_the_snr_alone(scheme, constraint):
    def callbacks_for(scale, **channel):
        threshold = {"min_gain": 0.1 * scale**2} if issubclass(scheme, stages.TruncatedInversion) else {}
        return wireless(scheme(constraint=constraint, **threshold), **channel)

    assert_same_in_any_units(callbacks_for)


@pytest.mark.parametrize(
    "beams", [stages.LeastGapBeams(), stages.MaxMinBeams(), stages.MaxMinBeams("sca"), stages.GreedySelection()]
)
def test_beams_depend_on_the_snr_alone(beams):
    assert_same_in_any_units(lambda scale, **channel: [*wireless(antennas=2, **channel), beams])


class Drifting(Fading):
    """Never starts afresh, so a survey must neither touch it nor follow its state."""

    def __init__(self):
        self.level = 1.0

    def __call__(self, number, devices, rng):
        self.level *= 1.01
        return self.level * normal(rng, 2, devices)

    def state_dict(self):
        return {"level": self.level}

    def load_state_dict(self, state):
        self.level = state["level"]


def test_learning_a_sources_law_leaves_its_draws_alone_and_resumes_exactly():
    exact, whole, resumed = (WirelessChannel(fading=Drifting(), uplink_csi_error=error) for error in (0, 0.1, 0.1))
    for channel in (exact, whole):
        channel.draw(new_round(3))
    resumed.load_state_dict(whole.state_dict())
    exact, whole, resumed = (channel.draw(new_round(3, number=2)).uplink for channel in (exact, whole, resumed))
    np.testing.assert_array_equal(whole.coefficients, exact.coefficients)
    np.testing.assert_array_equal(resumed.estimates, whole.estimates)


def test_the_mean_gain_of_a_function_is_measured_for_each_device():
    replayed = np.array([[1, 2e-6], [3, 2e-6j]])
    channel = OFDMChannel(subcarriers=1, fading=lambda number, devices, rng: replayed[number - 1])
    assert channel.draw(new_round(2)).subcarriers.mean_gains / [5, 4e-12] == pytest.approx(1)


def test_a_reciprocal_uplink_has_the_downlinks_law_on_every_subcarrier():
    channel = OFDMChannel(subcarriers=3, fading=fixed([2], [1e-3]), reciprocal=True)
    assert channel.draw(new_round(1)).subcarriers.gains.tolist() == [[4, 4, 4]]


GAINS = np.random.default_rng(0).exponential(size=(2, 4, 2))


@pytest.mark.parametrize(
    "source",
    [
        lambda: trace(downlink_gain=GAINS, uplink_gain=np.ones((2, 4, 2))),
        lambda: trace(downlink=1j * GAINS, uplink_gain_db=-GAINS),
        lambda: trace(downlink=GAINS + 0j, uplink=1j * GAINS),
        lambda: nakagami,
        lambda: fixed(1j * GAINS[0], GAINS[1]),
    ],
)
def test_beams_refuse_fading_without_phases(source):
    with pytest.raises(InputError, match="no phases"):
        play(wireless(fading=source(), antennas=2))
    assert play(wireless(fading=source())).weights.any()
    assert play(wireless(fading=source(), antennas=2), rules=2).weights.any()


def test_a_trace_without_phases_is_refused_before_the_fit():
    with pytest.raises(InputError, match=r"uplink of the trace trace\.npz"):
        WirelessChannel(fading=trace(downlink=-GAINS, uplink=GAINS), antennas=2).check_plan(Plan(2, 4, 4))


def test_real_fading_of_either_sign_has_phases():
    channel = WirelessChannel(fading=lambda number, devices, rng: rng.normal(size=devices), antennas=2)
    drawn = [channel.draw(new_round(1, number=number)).uplink.coefficients for number in range(1, 13)]
    assert any((h.real > 0).all() for h in drawn)


class SilenceAll(stages.RoundCallback):
    def on_round_start(self, record):
        record.active[:] = False


@pytest.mark.parametrize("uplink", UPLINKS)
def test_no_device_counts_as_selected_exactly_when_nobody_is_heard(uplink):
    for callbacks in (radio(uplink, fading=fixed([1] * 4, [0] * 4)), [*radio(uplink), SilenceAll()]):
        with pytest.warns(UserWarning, match="stayed as it was"):
            record = play(callbacks)
        assert record.metrics["devices/selected"] == 0
        assert torch.equal(record.aggregate, record.global_model)
    record = play(radio(uplink, fading=fixed([1] * 4, [0, 0, 1e-9, 0]), uplink_noise_std=1e-10))
    assert record.metrics["devices/selected"] == 1
    assert not torch.equal(record.aggregate, record.global_model)


@pytest.mark.parametrize("scheme", [stages.TruncatedInversion, stages.COTAF])
@pytest.mark.parametrize("uplink", ["AirComp", "OFDM"])
def test_a_threshold_that_path_loss_puts_out_of_reach_is_named(uplink, scheme):
    with pytest.warns(UserWarning, match=r"power\.min_gain \(0\.1\).*path loss"):
        assert play(radio(uplink, scheme(), path_loss=PathLoss())).metrics["devices/selected"] == 0


@pytest.mark.parametrize(
    ("attempt", "setting"),
    [
        (lambda: WirelessChannel(antennas=10**9), "channel.antennas"),
        (lambda: OFDMChannel(subcarriers=10**9), "channel.subcarriers"),
        (lambda: stages.DigitalAggregation(levels=10**400), "aggregation.levels"),
        (lambda: WirelessChannel(antennas=4000).check_plan(Plan(1, 10**8, 10)), "channel.antennas"),
        (lambda: OFDMChannel().check_plan(Plan(1, 10**10, 10)), "data.devices"),
        (lambda: play([*wireless(antennas=4000), stages.MaxMinBeams("sdr")], devices=200), "beams.solver"),
    ],
)
def test_a_radio_too_large_to_simulate_is_refused(attempt, setting):
    with pytest.raises(InputError, match=setting):
        attempt()


def test_settings_that_change_nothing_say_so(caplog):
    with pytest.warns(UserWarning, match="estimate_every changes nothing"):
        stages.GapTracker(3, gradient_variance=1, gradient_divergence=1)
    with pytest.warns(UserWarning, match="max_distance change nothing"):
        PathLoss([[1, 2]], max_distance=500)
    play([stages.OFDMAggregation(), stages.GapTracker(3)])
    assert "gap.estimate_every" in caplog.text


def faint(number, devices, rng):
    return 0.5 * normal(rng, devices)


def earlier_cases():
    return [
        radio("AirComp", downlink_csi_error=0.1, uplink_csi_error=0.2, path_loss=PathLoss(loss_at_1m_db=-50)),
        radio("OFDM", fading=faint, uplink_csi_error=0.1),
        radio("OFDM", fading=Rayleigh(), uplink_csi_error=0.1, reciprocal=True),
        radio("OneBit", uplink_noise_std=3),
        radio("Digital", uplink_noise_std=3),
    ]


def test_a_stored_run_keeps_the_radio_that_it_began_with():
    records = [play(callbacks, rules=2) for callbacks in earlier_cases()]
    found = [(float(record.aggregate.norm()), record.reception.airtime.energy) for record in records]
    measured_with_format_2 = [
        (6.7133993914, 275.92183152),
        (8.1865741548, 592.2051834),
        (8.1954854673, 495.32267159),
        (8.1955351214, 321.09836713),
        (8.2926312147, 10709.2252091),
    ]
    np.testing.assert_allclose(found, measured_with_format_2, rtol=1e-9)
