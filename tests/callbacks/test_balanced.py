import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests.callbacks.shared import constraints
from tests.helpers import fixed, play, wireless
from wfl_lightning import Round
from wfl_lightning.callbacks import BalancedPowerControl, FullPower, communicate
from wfl_lightning.wireless import PowerProblem, solve_sdr
from wfl_lightning.wireless.power_control import balanced_problem

FADING = fixed([1, 0.3, 2, 1j], [2, 0.05, 1j, 0.5])
SIZES = [1, 2, 3, 4]


@constraints
@pytest.mark.parametrize("noise", [0.3, 3])
def test_it_reaches_the_least_of_the_stated_error(constraint, noise):
    radio = {"fading": FADING, "downlink_noise_std": noise / 3, "uplink_noise_std": noise}
    record = play(wireless(BalancedPowerControl(constraint), **radio), sizes=SIZES)
    energies, shares = (record.local_models - record.received).square().sum(1).numpy(), np.array(SIZES) / 10
    limits = np.sqrt(250 * record.uplink.gains / energies)

    def error(fractions):
        amplitudes = fractions * limits
        weights = amplitudes / amplitudes.sum()
        uneven = np.median(energies / 50) * np.sqrt(50 / 4) * np.sum((weights - shares) ** 2 / (4 * shares))
        return uneven + weights**2 @ record.downlink_variance + (noise / amplitudes.sum()) ** 2

    def slack(fractions):
        return 4 - fractions @ fractions if constraint == "sum" else 1 - fractions**2

    within = {"type": "ineq", "fun": slack}
    best = minimize(lambda x: np.log(error(x)), [0.5] * 4, method="SLSQP", constraints=within, tol=1e-14)
    assert record.amplitudes / limits == pytest.approx(best.x, rel=1e-3)
    assert error(record.amplitudes / limits) == pytest.approx(error(best.x), rel=1e-7)
    assert np.abs(record.weights - shares).max() > 0.01

    budget = PowerProblem(np.zeros(4), 0, energies / record.uplink.gains, [250] * 4, constraint)
    problem = balanced_problem(budget, shares, record.downlink_variance, noise**2, np.median(energies / 50), 50)
    assert solve_sdr(problem) == pytest.approx(record.amplitudes, rel=1e-4)


def test_it_goes_from_fedavg_to_full_power_as_the_uplink_worsens():
    def weights(scheme, noise):
        radio = wireless(scheme, "update", fading=FADING, downlink_noise_std=0, uplink_noise_std=noise)
        return play(radio, sizes=SIZES).weights

    assert weights(BalancedPowerControl(), 0) == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert weights(BalancedPowerControl(), 1e3) == pytest.approx(weights(FullPower(), 1e3))


def test_the_bound_keeps_the_papers_terms():
    ours, full = (play(wireless(scheme, "update")).problem for scheme in (BalancedPowerControl(), FullPower()))
    assert (ours.theta.tolist(), ours.noise) == (full.theta.tolist(), full.noise)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_updates_of_zero_leave_the_model_as_it_is(noise):
    record = Round(1, torch.ones(4), [10, 30], 0.001, 5)
    radio = wireless(BalancedPowerControl(), downlink_noise_std=noise, uplink_noise_std=noise)
    assert communicate(record, radio, lambda record: record.received.clone()).tolist() == [1] * 4
