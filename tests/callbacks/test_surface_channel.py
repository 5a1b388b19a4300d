"""A surface in the channel and in the beams stage."""

from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import TINY, assert_identical, fit, play, read_metrics, wireless
from wfl_lightning import InputError, Round, radio_trials
from wfl_lightning import callbacks as cb
from wfl_lightning.testing import check_stage
from wfl_lightning.wireless import PathLoss, Rayleigh, Surface, Trace

RULES = [cb.RandomPhases, cb.MaxMinBeams, cb.LeastGapBeams]


class Aligned(cb.SurfaceBeams):
    """Serves the first device, at the first antenna."""

    def steer(self, problem):
        self.seen = problem
        return None, np.exp(1j * (np.angle(problem.direct[0, 0]) - np.angle(problem.cascade[0, 0])))


def drawn(channel, number=1, devices=3, **options):
    return channel.draw(Round(number, torch.ones(2), [1] * devices, 0.01, 1, **options))


def no_direct_path(round_number, devices, rng):
    return np.zeros((2, devices))


@pytest.mark.parametrize(
    ("rule", "bits", "coherence"),
    [(cb.RandomPhases, None, 0), (Aligned, None, 1), (Aligned, 1, 10**-0.392), (Aligned, 2, 10**-0.091)],
)
def test_the_mean_gain_of_one_device_has_its_closed_form(rule, bits, coherence):
    stages = [*wireless(cb.FullPower(budget=1), fading=no_direct_path, surface=Surface(16, bits=bits)), rule()]
    gains = 0.01 / radio_trials(stages, devices=1, draws=250)["aggregation/noise"]
    expected = 16 + coherence * 16 * 15 * np.pi**2 / 16
    assert gains.mean() == pytest.approx(expected, abs=3 * gains.sem())


def test_the_paths_have_the_loss_of_both_hops_and_their_rician_factors():
    places = PathLoss([[3, 4, 12], [0, 0, 2]], server=[0, 0, 12], exponent=2, loss_at_1m_db=0)
    hops = {"server_exponent": 2, "server_loss_at_1m_db": 10, "device_exponent": 3, "device_loss_at_1m_db": 20}
    surface = Surface(4000, [0, 0, "32 m"], gain_db=3, server_k_factor=1e12, device_k_factor="6 dB", **hops)
    channel = cb.WirelessChannel(path_loss=places, surface=surface)
    power = abs(play([channel, cb.FullPower(), cb.AirCompAggregation(), Aligned()], 2).links.uplink.cascade[0]) ** 2
    expected = 10**-2.7 * 20.0**-2 * np.array([np.hypot(5, 20), 30]) ** -3
    assert power.mean(axis=(1, 2)) == pytest.approx(expected, rel=0.03, abs=0)
    k_factor = 10**0.6
    assert power[0].var() / expected[0] ** 2 == pytest.approx((2 * k_factor + 1) / (k_factor + 1) ** 2, rel=0.1)
    table = channel.describe_devices()
    assert table["distance_m"].tolist() == [5, 10]
    assert table["element_gain_db"] == pytest.approx(10 * np.log10(expected))


def test_a_ring_lies_on_the_ground_around_a_raised_server():
    path_loss = PathLoss(min_distance=30, max_distance=30, server=[5, -5, 40], exponent=1, loss_at_1m_db=0)
    positions, distances = path_loss.placement(4, np.random.default_rng(0))
    assert np.linalg.norm(positions - [5, -5, 40], axis=1) == pytest.approx(distances)
    assert (positions[:, 2].tolist(), distances.tolist()) == ([0] * 4, [50] * 4)
    assert path_loss.gains(4, np.random.default_rng(0)) == pytest.approx([1 / 50] * 4)


def test_elements_change_neither_the_noise_nor_the_direct_link_nor_the_earlier_elements():
    options = {"snr_db": 10, "antennas": 2, "uplink_csi_error": 0.1}
    records = [play([*wireless(surface=Surface(count), **options), cb.RandomPhases()]) for count in (0, 3, 50)]
    none, few, many = (record.links.uplink for record in records)
    for link in (few, many):
        assert link.noise_variance == none.noise_variance
        assert np.array_equal(link.coefficients, none.coefficients)
        assert np.array_equal(link.estimates, none.estimates)
    assert len({record.metrics["snr/uplink_db"] for record in records}) == 1
    assert np.array_equal(many.cascade.estimates[..., :3], few.cascade.estimates)
    assert np.linalg.matrix_rank(many.cascade.coefficients[:, :, 7]) == 1  # all devices share the hop to the server


@pytest.mark.parametrize("antennas", [1, 2])
def test_no_elements_give_the_run_with_no_surface(antennas):
    plain, empty = (play(wireless(antennas=antennas, surface=surface)) for surface in (None, Surface(0)))
    assert_identical(plain.aggregate, empty.aggregate)
    assert plain.metrics == empty.metrics


def test_the_hops_follow_the_direct_links_reciprocity_and_correlation_whatever_the_cohort():
    channel = cb.WirelessChannel(surface=Surface(5), fading=Rayleigh(correlation=1), reciprocal=True)
    first, second = drawn(channel), drawn(channel, 2, cohort=np.array([0, 2]))
    assert np.array_equal(first.downlink.cascade.coefficients[[0, 2]], second.uplink.cascade.coefficients)
    channel = cb.WirelessChannel(surface=Surface(4000), fading=Rayleigh(correlation=0.8))
    first, second = (drawn(channel, number) for number in (1, 2))
    for other, expected in ((second.uplink, 0.8**2), (first.downlink, 0)):
        found = np.mean(first.uplink.cascade.coefficients * other.cascade.coefficients.conj())
        assert found == pytest.approx(expected, abs=0.05)


def test_the_cascade_is_known_as_well_as_the_direct_link_and_phases_chosen_on_estimates_leave_no_bias():
    channel = cb.WirelessChannel(surface=Surface(40_000), uplink_csi_error=0.5)
    record = play([channel, cb.FullPower(), cb.AirCompAggregation(), Aligned()], devices=1)
    true, known, _ = record.links.uplink.cascade
    assert np.mean(abs(true - known) ** 2) == pytest.approx(0.5 / 1.5, rel=0.04)
    assert record.uplink.alignment == pytest.approx([1], abs=0.02)
    assert record.uplink.coefficients != record.uplink.estimates
    assert np.array_equal(*record.links.downlink.cascade[:2])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("antennas", "send"), [(1, "update"), (3, "model")])
def test_power_control_meets_the_channel_that_the_beam_and_the_phases_leave(rule, antennas, send):
    record = play([*wireless(send=send, antennas=antennas, surface=Surface(4, bits=2)), rule()], devices=3)
    for link, beam in ((record.links.downlink, record.transmit_beam), (record.links.uplink, record.receive_beam)):
        assert beam.phases**4 == pytest.approx(np.ones(4))
        for device in range(3):
            reflected = sum(
                link.cascade.coefficients[device, :, element] * beam.phases[element] for element in range(4)
            )
            expected = np.vdot(beam.vector, link.coefficients[device] + reflected)
            assert beam.link.coefficients[device] == pytest.approx(expected)
    assert record.problem.cost == pytest.approx(record.signal_energy / abs(record.receive_beam.link.coefficients) ** 2)


def test_each_rule_is_best_at_its_own_objective():
    def records(power):
        return [play([*wireless(power, antennas=2, surface=Surface(12)), rule()], devices=6) for rule in RULES]

    random, max_min, least_gap = (own.problem.objective(own.amplitudes) for own in records(None))
    assert least_gap < max_min < random
    random, max_min, least_gap = (own.receiver_noise() for own in records(cb.ChannelInversion()))
    assert max_min < min(random, least_gap)


def test_a_rule_sees_the_devices_that_can_send_with_their_shares_and_powers():
    rule = Aligned()
    record = play([*wireless(cb.FullPower(budget=[4, 0, 9]), surface=Surface(2)), rule], 3, sizes=[10, 20, 30])
    seen, energy = rule.seen, record.signal_energy[[0, 2]]
    assert (seen.link, seen.devices.tolist(), seen.cascade.shape) == ("uplink", [0, 2], (2, 1, 2))
    assert seen.shares == pytest.approx([0.25, 0.75])
    assert seen.signal_power == pytest.approx(energy / 50)
    assert seen.weights == pytest.approx(np.sqrt(50 * np.array([4, 9]) / energy) / record.shares[[0, 2]])


@pytest.mark.filterwarnings("ignore:.*selected no device")
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("chances", [[0, 1, 1], [1e-12] * 3])
def test_absent_devices_and_a_blocked_direct_path_leave_a_finite_aggregate(rule, chances):
    stages = wireless(fading=no_direct_path, surface=Surface(3))
    record = play([*stages, rule(), cb.Participation(availability=chances)], devices=3)
    assert record.aggregate.isfinite().all()
    assert (record.weights > 0).tolist() == [chance == 1 for chance in chances]


@pytest.mark.parametrize(
    "uplink",
    [
        [cb.SDRPowerControl(), cb.AirCompAggregation()],
        [cb.MSEOptimal(), cb.StandardisedAggregation()],
        [cb.ShannonRates(deadline=None), cb.DigitalAggregation()],
    ],
)
def test_a_scheme_does_with_a_surface_what_it_does_on_the_effective_channel(uplink):
    record = play([cb.WirelessChannel(surface=Surface(6)), *uplink])
    effective = [record.downlink.coefficients, record.uplink.coefficients]
    plain = play([cb.WirelessChannel(fading=lambda *_: effective), *uplink])
    torch.testing.assert_close(plain.aggregate, record.aggregate)


@pytest.mark.parametrize("antennas", [1, 2])
def test_an_exported_trace_replays_what_the_run_met(antennas):
    stages = [*wireless(antennas=antennas, surface=Surface(4), export="met.npz"), cb.RandomPhases()]
    network, _ = fit(callbacks=stages, cohort=3, engine="torch")
    assert Trace("met.npz").coefficients.all()  # also for the devices outside the cohort
    replay = [*wireless(antennas=antennas, fading=Trace("met.npz")), cb.MaxMinBeams()]
    torch.testing.assert_close(fit(callbacks=replay, cohort=3, engine="torch")[0].state_dict(), network.state_dict())


def test_a_correlated_surface_resumes_exactly_and_is_the_same_on_two_ranks():
    channel = cb.WirelessChannel(fading=Rayleigh(0.9), uplink_csi_error=0.01, surface=Surface(3, bits=2))
    check_stage(channel, cb.LeastGapBeams())


class OwnReceiver(cb.LeastGapBeams):
    def receive(self, record):
        return [1]


class Answers(cb.SurfaceBeams):
    def __init__(self, answer):
        self.answer = answer

    def steer(self, problem):
        return self.answer


@pytest.mark.parametrize(
    ("stage", "complaint"),
    [
        (cb.ChannelPrivacy(rounds=1), "ChannelPrivacy .* channel.surface"),
        (cb.GreedySelection(), "GreedySelection chooses no phases for channel.surface"),
        (OwnReceiver(), "OwnReceiver chooses no phases"),
        (cb.MaxMinBeams("sdr"), "beams.solver sdr .* channel.surface"),
        (Answers(None), "Answers.steer must return .* no such pair"),
        (Answers(np.ones(3)), r"3 phases of modulus 1, but the phases have shape \(\)"),
        (Answers((None, [0.0, 1.0, 2.0])), "another modulus"),
        (Answers(([2], np.ones(3))), "Answers.steer must return a vector of length 1"),
    ],
)
def test_what_cannot_steer_a_surface_is_refused_by_name(stage, complaint):
    with pytest.raises(InputError, match=complaint):
        play([*wireless(send="update", surface=Surface(3)), stage])


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: [*wireless(), cb.RandomPhases()], "RandomPhases needs a surface"),
        (lambda: [cb.OFDMChannel(surface=Surface())], "channel.surface .* OFDMChannel"),
        (lambda: wireless(surface=32), "must be a Surface"),
        (lambda: wireless(surface=Surface(-1)), "channel.surface.elements"),
        (lambda: wireless(surface=Surface(10**12)), "Lower channel.surface.elements"),
        (lambda: wireless(surface=Surface(device_exponent=3)), "needs channel.surface.position"),
        (lambda: wireless(surface=Surface(4, [1, 2])), "Set both, or neither"),
        (lambda: wireless(surface=Surface(4), path_loss=PathLoss()), "Set both, or neither"),
        (lambda: wireless(surface=Surface(4, [0, 0]), path_loss=PathLoss()), "is the place of the server"),
        (lambda: wireless(surface=Surface(4, [1, 2, 3, 4])), r"must be \[x, y\] or \[x, y, z\]"),
    ],
)
def test_bad_settings_are_named(build, complaint):
    with pytest.raises(InputError, match=complaint):
        radio_trials(build(), draws=1)


def test_the_preset_works_in_a_fit_and_in_draws_and_other_configs_do_not_mention_it(wfl):
    flags = ["--config=channel/surface", "--channel.surface.elements=4", "--config=scheme/closed_form"]
    assert wfl("fit", *TINY, *flags, "--rounds=1", "--model.engine=torch", "--run_dir=a").status == 0
    assert "element_gain_db" in Path("a/link_budget.csv").read_text()
    for elements in (0, 64):
        words = [*flags, f"--channel.surface.elements={elements}", "--channel.snr_db=0", "--draws=3"]
        assert wfl("radio", *words, f"--run_dir={elements}").status == 0
    assert (read_metrics("64")["aggregation/noise"] < read_metrics("0")["aggregation/noise"] / 4).all()
    printed = wfl("radio", "--config=channel/cell", "--print_config").out
    assert "surface" not in printed
    assert "server" not in printed
