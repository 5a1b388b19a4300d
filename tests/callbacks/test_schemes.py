import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests.callbacks.shared import ANALOG_SCHEMES, constraints
from tests.helpers import fixed, play, wireless
from wfl_lightning import InputError
from wfl_lightning.callbacks import (
    COTAF,
    AirCompAggregation,
    ChannelInversion,
    ClosedFormPowerControl,
    FullPower,
    IdealFedAvg,
    MSEOptimal,
    MSEThreshold,
    PowerControl,
    SDRPowerControl,
    TruncatedInversion,
    WirelessChannel,
)
from wfl_lightning.callbacks.power import optimal
from wfl_lightning.wireless import PathLoss, semidefinite

FADING = fixed([1, 1, 1, 1], [2, 0.2, 1j, 0.5])
GAINS = np.array([4, 0.04, 1, 0.25])


def costs(record):
    signals = record.local_models - record.received * record.sends_updates
    return signals.square().sum(1).numpy() / np.abs(record.uplink.coefficients) ** 2


@constraints
@pytest.mark.parametrize("scheme", [*ANALOG_SCHEMES, IdealFedAvg])
def test_no_scheme_exceeds_a_budget(scheme, constraint):
    budgets = np.array([0.1, 5, 2, 30, 1, 8])
    spread = PathLoss(min_distance=0.3, max_distance=3, loss_at_1m_db=-10, shadowing_db=20)
    for number in range(1, 9):
        record = play(wireless(scheme(constraint=constraint, budget=list(budgets)), path_loss=spread), 6, number=number)
        spent = record.amplitudes**2 * costs(record)
        use = spent.sum() / (50 * budgets.sum()) if constraint == "sum" else np.max(spent / (50 * budgets))
        assert 0 < use <= 1 + 1e-9
        assert record.metrics["power/budget_use"] == pytest.approx(use)


@pytest.mark.parametrize("scheme", ANALOG_SCHEMES)
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_zero_gain_silences_the_device_under_every_scheme(scheme, noise):
    fading = fixed([0, 1, 1, 1], [1, 0, 1, 1])
    record = play(wireless(scheme(), fading=fading, downlink_noise_std=noise, uplink_noise_std=noise))
    assert record.weights[:2].tolist() == [0, 0]
    assert record.weights.sum() == pytest.approx(1, abs=0.01)
    assert record.aggregate.isfinite().all()


def test_inversion_weighs_by_data_at_the_worst_devices_limit():
    record = play(wireless(ChannelInversion(), fading=FADING), sizes=[1, 2, 3, 4])
    assert record.weights == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert record.amplitudes[1] ** 2 * costs(record)[1] == pytest.approx(250)
    assert record.metrics["devices/effective"] == pytest.approx(1 / 0.3)


def test_truncated_inversion_gives_equal_weights_above_the_threshold():
    record = play(wireless(TruncatedInversion(), fading=FADING))
    assert record.amplitudes == pytest.approx(np.sqrt(250 / costs(record)[3]) * np.array([1, 0, 1, 1]))
    assert record.metrics["devices/selected"] == 3


def test_full_power_spends_every_budget():
    record = play(wireless(FullPower(), fading=FADING))
    assert record.amplitudes**2 * costs(record) == pytest.approx([250] * 4)


def test_cotaf_precodes_updates_by_the_largest_norm():
    record = play(wireless(COTAF(), fading=FADING))
    updates = (record.local_models - record.received).numpy()
    level = np.sqrt(250 / np.max(np.sum(updates**2, axis=1))) * np.sqrt(0.1)
    received = level * updates[GAINS >= 0.1].sum(0) + 0.1 * record.stream("uplink noise").standard_normal(
        50, np.float32
    )
    np.testing.assert_allclose(record.aggregate, record.global_model.numpy() + received / (3 * level), atol=1e-8)


@constraints
def test_mse_optimal_matches_a_general_purpose_optimiser(constraint):
    record = play(wireless(MSEOptimal(constraint=constraint), fading=FADING, uplink_noise_std=2.0))
    power, cost = record.local_models.square().mean(1).numpy(), costs(record)

    def error(x):
        return power @ (x[:-1] / x[-1] - record.shares) ** 2 + 4 / x[-1] ** 2

    def slack(x):
        return 1 - cost @ x[:-1] ** 2 / 1000 if constraint == "sum" else 1 - cost * x[:-1] ** 2 / 250

    best = minimize(error, [0.1] * 4 + [3], method="SLSQP", constraints={"type": "ineq", "fun": slack}, tol=1e-14)
    assert error(np.append(record.amplitudes, record.receive_scale)) == pytest.approx(best.fun, rel=1e-6)
    assert record.weights.sum() < 0.99


@constraints
@pytest.mark.parametrize("uplink_only", [False, True])
@pytest.mark.parametrize("max_error", [0, 5e-4, 1e-3])
def test_mse_threshold_matches_a_plain_greedy_search(constraint, uplink_only, max_error):
    for number in range(1, 7):
        scheme = MSEThreshold(constraint=constraint, uplink_only=uplink_only, max_error=max_error)
        record = play(wireless(scheme), 7, number=number)
        model_power = record.global_model.square().mean().item()

        def error(kept, record=record, model_power=model_power):
            rho = record.shares[kept] / record.shares[kept].sum()
            spend = rho**2 * costs(record)[kept]
            total_squared = 7 * 250 / spend.sum() if constraint == "sum" else 250 / spend.max()
            downlink = rho**2 @ (0.01 * model_power / (10 * record.downlink.gains[kept]))
            return 0.01 / total_squared + downlink * (not uplink_only)

        seen = [list(range(7))]
        while error(seen[-1]) > max_error * model_power and len(seen[-1]) > 1:
            seen.append(min(([k for k in seen[-1] if k != out] for out in seen[-1]), key=error))
        assert np.flatnonzero(record.weights).tolist() == min(seen, key=error)


def test_min_weight_silences_weak_devices_and_solves_again():
    soft, hard = (play(wireless(ClosedFormPowerControl(min_weight=least)), 12) for least in (0, 0.06))
    assert soft.weights.min() > 0
    assert (hard.weights > 0).tolist() == (soft.weights >= 0.06).tolist()
    assert hard.weights[hard.weights > 0].min() >= 0.06
    assert play(wireless(ClosedFormPowerControl(min_weight=1))).weights.max() == 1


def test_with_no_device_selected_the_model_stays():
    with pytest.warns(UserWarning, match="selected no device"):
        record = play(wireless(TruncatedInversion(min_gain=1e9)))
    assert torch.equal(record.aggregate, record.global_model)
    assert record.metrics["devices/selected"] == 0


@pytest.mark.parametrize(
    ("limit", "value", "cause"), [("_POWER_MAX_ITERATIONS", 2, "SCS"), ("_POWER_TOLERANCE", 0.05, "inaccurate")]
)
def test_when_scs_fails_the_round_uses_the_closed_form(monkeypatch, limit, value, cause):
    messages = []
    monkeypatch.setattr(optimal.logger, "warning", lambda text, *values: messages.append(text % values))
    assert play(wireless(SDRPowerControl()), 10).metrics["sdr/fallback"] == 0
    monkeypatch.setattr(semidefinite, limit, value)
    record = play(wireless(SDRPowerControl()), 10)
    np.testing.assert_array_equal(record.amplitudes, play(wireless(), 10).amplitudes)
    assert record.metrics["sdr/fallback"] == 1
    [message] = messages
    assert cause in message
    assert "closed form" in message


@pytest.mark.parametrize(
    ("factor", "cause"), [(1 + 1e-8, "times the power budget"), (-1, "not negative"), (np.nan, "finite")]
)
def test_a_users_scheme_is_held_to_the_budget(factor, cause):
    class Wrong(PowerControl):
        def allocate(self, candidates):
            return factor * candidates.problem.max_amplitudes

    with pytest.raises(InputError, match=cause):
        play(wireless(Wrong()))


def test_stages_must_be_whole_and_single():
    with pytest.raises(InputError, match="ClosedFormPowerControl and FullPower"):
        play([*wireless(), FullPower()])
    with pytest.raises(InputError, match="also needs power control"):
        play([WirelessChannel(), AirCompAggregation()])
