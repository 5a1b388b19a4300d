import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import assert_identical, fit, fixed, play, wireless
from wfl_lightning import InputError, Round
from wfl_lightning.callbacks import ClosedFormPowerControl, WirelessChannel
from wfl_lightning.wireless import PathLoss, Rayleigh, Rician, SionnaTDL, Trace


def draw(channel, devices=20_000, number=1, **options):
    record = Round(number, torch.ones(1), [1] * devices, 0.001, 5, **options)
    channel.on_round_start(record)
    return record


def correlation(first, second):
    return np.mean(first * second.conj())


def test_rayleigh_fading_is_fresh_on_each_link_and_round():
    first, second = (draw(WirelessChannel(), number=number) for number in (1, 2))
    h = first.downlink.coefficients
    assert stats.kstest(first.uplink.gains, "expon").pvalue > 0.01
    assert correlation(h, h).real == pytest.approx(1, abs=0.03)
    for other in (h.conj(), first.uplink.coefficients, second.downlink.coefficients):
        assert abs(correlation(h, other)) < 0.03


def test_rician_fading_has_rices_distribution():
    amplitudes = np.abs(draw(WirelessChannel(fading=Rician(4))).uplink.coefficients)
    assert stats.kstest(amplitudes, stats.rice(np.sqrt(2 * 4), scale=np.sqrt(1 / 10)).cdf).pvalue > 0.01


def test_correlated_fading_decays_geometrically_and_keeps_its_power():
    channel = WirelessChannel(fading=Rayleigh(correlation=0.8))
    h = [draw(channel, number=number).uplink.coefficients for number in (1, 2, 3)]
    assert [correlation(h[2], earlier).real for earlier in h] == pytest.approx([0.64, 0.8, 1], abs=0.03)


def test_reciprocal_links_are_equal():
    record = draw(WirelessChannel(reciprocal=True), 5)
    np.testing.assert_array_equal(record.uplink.coefficients, record.downlink.coefficients)


def test_a_devices_channel_does_not_depend_on_the_cohort():
    whole, part = draw(WirelessChannel(), 9), draw(WirelessChannel(), 9, cohort=np.array([2, 7]))
    np.testing.assert_array_equal(part.uplink.coefficients, whole.uplink.coefficients[[2, 7]])


def test_a_link_budget_in_dbm_by_hand():
    path_loss = PathLoss([[6, 8], [0, 100]], exponent=3, loss_at_1m_db=40)
    options = {"downlink_power": "30 dBm", "downlink_noise_std": "-90dBm", "uplink_noise_std": "-90 DBM"}
    power = ClosedFormPowerControl(budget="20 dBm")
    record = play(wireless(power, fading=fixed([1, 1], [1, 1]), path_loss=path_loss, **options), devices=2)
    assert 10 * np.log10(record.uplink.gains) == pytest.approx([-70, -100])
    snr = record.global_model.square().mean().item() / record.downlink_variance
    assert 10 * np.log10(snr) == pytest.approx([30 - 70 + 90, 30 - 100 + 90])
    assert record.problem.budget == pytest.approx([0.1 * 50] * 2)


def test_shadowing_and_placement_follow_their_laws_and_stay_for_the_run():
    unfaded = fixed([1] * 20_000, [1] * 20_000)
    shadowed = WirelessChannel(fading=unfaded, path_loss=PathLoss(exponent=0, shadowing_db=8))
    gains_db = 10 * np.log10(draw(shadowed).uplink.gains)
    assert (gains_db.mean(), gains_db.std()) == pytest.approx((-40, 8), abs=0.15)
    np.testing.assert_array_equal(draw(shadowed, number=2).downlink.gains, draw(shadowed).uplink.gains)
    placed = WirelessChannel(fading=unfaded, path_loss=PathLoss(exponent=2, loss_at_1m_db=0))
    assert stats.kstest(1 / draw(placed).uplink.gains, stats.uniform(100, 9900).cdf).pvalue > 0.01


def test_csi_error_is_relative_to_the_mean_gain():
    record = draw(WirelessChannel(uplink_csi_error=0.1, path_loss=PathLoss(exponent=0)))
    error = np.mean(np.abs(record.uplink.estimates - record.uplink.coefficients) ** 2)
    assert error == pytest.approx(1e-4 * 0.1 / (1 + 0.1), rel=0.03)
    np.testing.assert_array_equal(record.downlink.estimates, record.downlink.coefficients)


@pytest.mark.parametrize(("noise", "kept"), [("full", 1), ("real", 0.5)])
def test_noise_on_both_links_has_the_variance_of_the_formulas(noise, kept):
    d, gains = 100_000, np.array([0.25, 1, 4])
    fading = fixed(np.sqrt(gains) * 1j, [1, 2, -0.5])
    record = play(wireless(fading=fading, noise=noise, downlink_noise_std=0.3, uplink_noise_std=0.2), 3, d)
    w, p = record.global_model.numpy(), record.amplitudes
    errors = record.received.numpy() - w
    expected = kept * 0.3**2 / (10 * d / (w @ w) * gains)
    assert errors.var(axis=1) == pytest.approx(expected, rel=0.02)
    uplink_error = record.aggregate.numpy() - p / p.sum() @ record.local_models.numpy()
    assert uplink_error.var() == pytest.approx(kept * 0.2**2 / p.sum() ** 2, rel=0.02)
    assert np.abs(np.corrcoef([*errors, uplink_error]) - np.eye(4)).max() < 0.02
    logged = [
        record.metrics[f"noise/{link}_{kind}"] for link in ("downlink", "uplink") for kind in ("predicted", "measured")
    ]
    assert logged == pytest.approx(
        [expected.mean(), np.mean(errors**2), kept * 0.04 / p.sum() ** 2, np.mean(uplink_error**2)]
    )


@pytest.mark.parametrize("send", ["model", "update"])
@pytest.mark.parametrize("csi_error", [0, 0.05])
def test_both_links_match_complex_baseband(send, csi_error):
    record = play(wireless(send=send, downlink_csi_error=csi_error, uplink_csi_error=csi_error))
    w, p, d = record.global_model.numpy(), record.amplitudes, 50

    h, estimate = record.downlink.coefficients, record.downlink.estimates
    p_s = np.sqrt(10 * d / (w @ w))
    for k in range(4):
        # The noise is circular, so turning it by the estimate's phase leaves its law alone.
        noise = (
            0.1 * record.stream("downlink noise", k).standard_normal(d, np.float32) * np.exp(1j * np.angle(estimate[k]))
        )
        np.testing.assert_allclose(record.received[k], ((h[k] * p_s * w + noise) / (p_s * estimate[k])).real, atol=1e-7)

    h, estimate = record.uplink.coefficients, record.uplink.estimates
    signals = (record.local_models - record.received * (send == "update")).numpy()
    beta = p * estimate.conj() / np.abs(estimate) ** 2
    sent = beta[:, None] * signals
    v = h @ sent + 0.1 * record.stream("uplink noise").standard_normal(d, np.float32)
    np.testing.assert_allclose(record.aggregate, (v / p.sum()).real + w * (send == "update"), atol=1e-8)
    radiated = np.sum(np.abs(sent) ** 2, axis=1)
    assert radiated.max() == pytest.approx(5 * d, rel=1e-9)
    assert record.metrics["power/spent"] == pytest.approx(radiated.sum())
    misalignment = p / p.sum() @ np.abs(h * beta / p - 1) ** 2
    assert record.metrics.get("csi/uplink_misalignment", 0) == pytest.approx(misalignment, abs=1e-12)
    assert (misalignment > 1e-3) == bool(csi_error)


@pytest.mark.parametrize(("name", "antennas"), [("my trace é.csv", 3), ("trace.npz", 1)])
def test_replaying_an_exported_channel_repeats_the_run(name, antennas):
    original, _ = fit(callbacks=wireless(fading=Rician(1, 0.5), antennas=antennas, export=name), engine="torch")
    replayed, _ = fit(callbacks=wireless(fading=Trace(name), antennas=antennas), engine="torch")
    assert_identical(original.state_dict(), replayed.state_dict())


def test_a_function_is_called_for_each_link_with_seeded_generators():
    channel = WirelessChannel(fading=lambda number, devices, rng: torch.randn(devices, dtype=torch.complex64))
    first, again = draw(channel, 3), draw(channel, 3)
    np.testing.assert_array_equal(first.uplink.coefficients, again.uplink.coefficients)
    assert not np.allclose(first.uplink.coefficients, first.downlink.coefficients)
    with pytest.raises(InputError, match=r"returned shape \(2,\)"):
        draw(WirelessChannel(fading=lambda *_: [1, 2]), 3)


def test_sionna_gives_seeded_unit_power_fading_and_trains():
    pytest.importorskip("sionna")
    channel = WirelessChannel(fading=SionnaTDL("A"))
    gains = draw(channel, 2000).uplink.gains
    assert stats.kstest(gains, "expon").pvalue > 0.01
    np.testing.assert_array_equal(draw(channel, 2000).uplink.gains, gains)
    with pytest.warns(UserWarning, match="change nothing"):
        SionnaTDL(delay_spread=3e-7)
    assert draw(WirelessChannel(fading=SionnaTDL("D")), 500).uplink.gains.std() < 0.6
    _, rounds = fit(callbacks=wireless(fading=SionnaTDL()), engine="torch")
    assert len(set(rounds.metric("rho/0"))) == 3
