import numpy as np
import pytest
import torch

from tests.callbacks.shared import ANALOG_SCHEMES, constraints
from tests.helpers import assert_identical, fit, fixed, play, wireless
from wfl_lightning import InputError, Round
from wfl_lightning.callbacks import (
    Beams,
    ChannelInversion,
    ClosedFormPowerControl,
    GreedySelection,
    IdealFedAvg,
    LeastGapBeams,
    MaxMinBeams,
    RoundCallback,
    WirelessChannel,
)
from wfl_lightning.wireless import PathLoss, Rayleigh, Rician, SionnaTDL, semidefinite

built_in = pytest.mark.parametrize("beams", [LeastGapBeams, MaxMinBeams, GreedySelection])


class Fixed(Beams):
    def __init__(self, beam):
        self.beam = beam

    def transmit(self, record):
        return self.beam

    def receive(self, record):
        return self.beam


class Silence(RoundCallback):
    def on_after_local_training(self, record):
        record.local_models[0] = torch.nan
        record.active[1] = False


def gap(record):
    return record.problem.objective(record.amplitudes)


def through(record, link, values="coefficients"):
    beam = record.transmit_beam if link == "downlink" else record.receive_beam
    assert np.linalg.norm(beam.vector) == pytest.approx(1)
    return np.array([np.vdot(beam.vector, h) for h in getattr(getattr(record.links, link), values)])


def draw(devices, number=1, **options):
    record = Round(number, torch.ones(1), [1] * devices, 0.001, 5)
    return WirelessChannel(**options).draw(record).uplink.coefficients


@pytest.mark.parametrize("scheme", ANALOG_SCHEMES)
@constraints
def test_a_scheme_acts_as_on_one_antenna_with_the_effective_channel(scheme, constraint):
    many = play(wireless(scheme(constraint=constraint), antennas=3))
    one = play(
        wireless(scheme(constraint=constraint), fading=fixed(through(many, "downlink"), through(many, "uplink")))
    )
    np.testing.assert_allclose(many.amplitudes, one.amplitudes, rtol=1e-5)
    torch.testing.assert_close(many.aggregate, one.aggregate, rtol=1e-5, atol=1e-5)


@built_in
def test_one_antenna_and_ideal_links_are_untouched(beams):
    assert_identical(play([*wireless(), beams()]).aggregate, play(wireless()).aggregate)
    ideal = play([*wireless(IdealFedAvg(), antennas=4), beams()])
    assert_identical(ideal.aggregate, play(wireless(IdealFedAvg())).aggregate)


@built_in
@pytest.mark.parametrize("send", ["model", "update"])
def test_one_device_gets_the_whole_array_gain(beams, send):
    record = play([*wireless(send=send, antennas=4), beams()], devices=1)
    for link in ("downlink", "uplink"):
        assert getattr(record, link).gains == pytest.approx(getattr(record.links, link).gains, rel=1e-5)


@constraints
@pytest.mark.parametrize("send", ["model", "update"])
def test_the_default_has_the_least_gap_and_gains_from_antennas(constraint, send):
    def gaps(beams, antennas):
        callbacks = [*wireless(ClosedFormPowerControl(constraint=constraint), send, antennas=antennas), beams]
        return np.array([gap(play(callbacks, devices=12, number=number)) for number in (1, 2)])

    least = gaps(LeastGapBeams(), 4)
    assert (least < 0.95 * gaps(MaxMinBeams(), 4)).all()
    assert (least < gaps(LeastGapBeams(), 1)).all()


def test_the_default_needs_no_mention():
    named = play([*wireless(antennas=3), LeastGapBeams()])
    assert_identical(play(wireless(antennas=3)).aggregate, named.aggregate)


def test_the_transmit_beam_heeds_the_uplink():
    # Device 0 has the stronger downlink, but the server can hardly hear it.
    fading = fixed([[1.2, 0], [0, 1]], [[1e-3, 0], [0, 1]])
    record = play([*wireless(fading=fading, antennas=2), LeastGapBeams()], devices=2)
    assert record.downlink.gains[1] > 0.99


@pytest.mark.parametrize("solver", ["search", "sdr", "sca", "dc"])
def test_max_min_gives_channel_inversion_the_least_noise_by_hand(solver):
    fading, budget = fixed([[1, 0], [0, 2j]], [[3, 0], [0, 1]]), np.array([5.0, 2.0])
    callbacks = [*wireless(ChannelInversion(budget=list(budget)), fading=fading, antennas=2), MaxMinBeams(solver)]
    record = play(callbacks, devices=2, sizes=[1, 3])
    slack = 1e-4 if solver in ("search", "sca") else 0.1  # the others can only draw beams here
    assert record.downlink.gains.min() == pytest.approx(1 / (1 + 1 / 4), rel=slack)
    inverse_j = np.sum(np.array([0.25, 0.75]) ** 2 * record.signal_energy / (50 * budget * [9, 1]))
    assert record.metrics["noise/uplink_predicted"] == pytest.approx(0.01 * inverse_j, rel=slack)
    assert record.metrics.get("beams/fallback") == (None if solver == "search" else 0)


def test_a_failure_of_scs_is_logged_and_the_search_steps_in(monkeypatch, caplog):
    monkeypatch.setattr(semidefinite, "_BEAM_MAX_ITERATIONS", 2)
    failed, searched = (play([*wireless(antennas=3), MaxMinBeams(solver)]) for solver in ("dc", "search"))
    assert_identical(failed.aggregate, searched.aggregate)
    assert failed.metrics["beams/fallback"] == 1
    assert "Round 1: SCS" in caplog.text


@constraints
@pytest.mark.parametrize("antennas", [1, 2])
def test_greedy_selection_drops_the_far_device_only_when_the_threshold_needs_it(constraint, antennas):
    def run(max_error):
        uplink = np.array([[1, 1j], [1e-3, 0], [1j, 2], [-1, 0.5]])
        channel = {"fading": fixed(np.ones((4, 2)), uplink), "antennas": antennas}
        record = play([*wireless(ChannelInversion(constraint), **channel), GreedySelection(max_error=max_error)])
        return record.weights > 0, record.metrics["noise/uplink_predicted"] / record.global_model.square().mean().item()

    _, error = run(1e9)
    assert run(error * 1.001)[0].all()
    kept, lower = run(error * 0.999)
    assert kept.tolist() == [True, False, True, True]
    assert lower < error / 1000


@built_in
def test_silent_devices_do_not_draw_the_receive_beam(beams):
    record = play([*wireless(ClosedFormPowerControl(budget=[5, 5, 0, 5]), antennas=3), beams(), Silence()])
    assert record.weights.tolist() == [0, 0, 0, 1]
    assert record.uplink.gains[3] == pytest.approx(record.links.uplink.gains[3], rel=1e-5)


@pytest.mark.parametrize(
    ("beams", "broadcast"), [(LeastGapBeams, "model"), (LeastGapBeams, "tracked"), (MaxMinBeams, "offset")]
)
def test_measured_noise_is_as_predicted(beams, broadcast):
    callbacks = [*wireless(antennas=4, broadcast=broadcast), beams()]
    _, rounds = fit(
        torch.nn.Sequential(torch.nn.Linear(6, 800), torch.nn.Linear(800, 3)), callbacks, rounds=2, engine="torch"
    )
    for link in ("downlink", "uplink"):
        predicted = rounds.metric(f"noise/{link}_predicted")[-1]
        assert rounds.metric(f"noise/{link}_measured")[-1] == pytest.approx(predicted, rel=0.06, abs=0)


@built_in
def test_beams_follow_the_estimates_while_signals_meet_the_channel(beams):
    quiet = {"downlink_noise_std": 0, "uplink_noise_std": 1e-9, "antennas": 3}
    record = play([*wireless(downlink_csi_error=0.1, uplink_csi_error=0.1, **quiet), beams()])
    down, up = (
        torch.tensor((through(record, link) / through(record, link, "estimates")).real)
        for link in ("downlink", "uplink")
    )
    assert (up - 1).abs().max() > 0.01
    torch.testing.assert_close(record.received, down[:, None] * record.global_model)
    torch.testing.assert_close(record.aggregate, (up * torch.tensor(record.weights)) @ record.local_models)
    believed = fixed(record.links.downlink.estimates, record.links.uplink.estimates)
    np.testing.assert_array_equal(
        play([*wireless(fading=believed, **quiet), beams()]).transmit_beam.vector, record.transmit_beam.vector
    )


@pytest.mark.parametrize(
    ("scheme", "beams"),
    [
        (ClosedFormPowerControl, LeastGapBeams()),
        (ChannelInversion, MaxMinBeams()),
        (ChannelInversion, MaxMinBeams("sca")),
    ],
)
def test_a_cell_in_dbm_gains_from_antennas(scheme, beams):
    cell = {"path_loss": PathLoss(shadowing_db=8), "downlink_noise_std": "-100 dBm", "uplink_noise_std": "-100 dBm"}
    one, many = (play([*wireless(scheme(), antennas=n, **cell), beams], devices=8) for n in (1, 8))
    assert gap(many) < gap(one)
    assert not many.metrics.get("beams/fallback")


def test_rayleigh_antennas_are_independent_and_extend_the_single_one():
    h = draw(20_000, antennas=3)
    np.testing.assert_allclose(h.T @ h.conj() / len(h), np.eye(3), atol=0.03)
    np.testing.assert_array_equal(h[:, 0], draw(20_000))


def assert_lines_of_sight(fading, share, rounds):
    """Between neighbouring antennas, `share` of the power keeps a phase of π sin(angle), at uniform angles."""
    h = np.array([draw(100, number, fading=fading, antennas=3) for number in range(1, rounds + 1)])
    assert np.mean(np.abs(h) ** 2, axis=(0, 1)) == pytest.approx([1, 1, 1], abs=0.06)
    turn = np.mean(h[..., 1:] * h[..., :-1].conj(), axis=(0, 2))
    assert np.abs(turn).mean() == pytest.approx(share, abs=0.06)
    assert np.abs(np.arcsin(np.angle(turn) / np.pi)).mean() == pytest.approx(np.pi / 4, abs=0.15)


def test_rician_lines_of_sight_come_from_fixed_angles():
    assert_lines_of_sight(Rician(3), 3 / 4, rounds=30)


def test_sionna_with_antennas():
    pytest.importorskip("sionna")
    fading = SionnaTDL("A")
    h = draw(1500, fading=fading, antennas=2)
    np.testing.assert_allclose(h.T @ h.conj() / len(h), np.eye(2), atol=0.1)
    assert_lines_of_sight(SionnaTDL("D"), 0.89, rounds=10)  # TDL-D's line of sight, in TR 38.901
    first, second = (play([*wireless(fading=fading, antennas=4), LeastGapBeams()]) for _ in range(2))
    assert_identical(first.aggregate, second.aggregate)


def test_correlated_fading_resumes_exactly(tmp_path):
    class Save(RoundCallback):
        def on_fit_end(self, trainer, module):
            trainer.save_checkpoint(tmp_path / "two.ckpt")

    def stages():
        return [*wireless(fading=Rayleigh(0.9), antennas=3), LeastGapBeams()]

    fit(callbacks=[*stages(), Save()], rounds=2, engine="torch")
    resumed, _ = fit(callbacks=stages(), ckpt_path=tmp_path / "two.ckpt", engine="torch")
    assert_identical(resumed.state_dict(), fit(callbacks=stages(), engine="torch")[0].state_dict())


def test_a_users_beam_may_be_a_list_or_a_tensor():
    for beam in ([1, 0], torch.tensor([1.0, 0])):
        assert_identical(play([*wireless(antennas=2), Fixed(beam)]).aggregate, play(wireless()).aggregate)


@pytest.mark.parametrize(
    ("beam", "message"),
    [([1, 1], "length 1.41"), ([1, 0, 0], r"shape \(3,\)"), ([np.nan, 1], "length nan"), ("ahead", "a str")],
)
def test_a_users_bad_beam_is_refused(beam, message):
    with pytest.raises(InputError, match=f"Fixed.transmit must return .* but returned .*{message}"):
        play([*wireless(antennas=2), Fixed(beam)])


def test_bad_settings_are_refused():
    with pytest.raises(InputError, match="Did you mean 'search'"):
        MaxMinBeams("serach")
    with pytest.raises(InputError, match=r"beams\.max_error"):
        GreedySelection(max_error=-1)
    with pytest.raises(InputError, match="MaxMinBeams needs a wireless channel"):
        play([MaxMinBeams()])
