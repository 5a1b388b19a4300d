import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from scipy import stats
from torch import nn

from callbacks.privacy import ClipAndNoise
from callbacks.scaffold import Scaffold
from tests.callbacks.shared import ANALOG_SCHEMES
from tests.helpers import PROJECT, fit, read_metrics, small_network, wireless
from wfl_lightning import Round
from wfl_lightning import callbacks as stages
from wfl_lightning.callbacks import ChannelInversion, ChannelPrivacy, ClosedFormPowerControl, communicate
from wfl_lightning.support.errors import InputError
from wfl_lightning.testing import check_stage

STEPS = torch.randn(4, 12, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def one_round(callbacks, steps=STEPS, number=1, seed=0, model=None):
    record = Round(number, torch.ones_like(steps[0]) if model is None else model, [10] * len(steps), 0.001, 5, seed)
    communicate(record, callbacks, lambda record: record.received + steps)
    return record


def with_first(value):
    return torch.cat([value * STEPS[:1], STEPS[1:]])


def test_it_keeps_the_contract():
    check_stage(ChannelPrivacy())


@pytest.mark.parametrize(
    ("channel", "budget", "binds"),
    [({}, 5, True), ({"noise": "real"}, 5, True), ({"antennas": 3}, 5, True), ({}, 1e-7, False)],
)
def test_epsilon_agrees_with_dp_accounting_on_the_amplitudes_that_were_used(channel, budget, binds):
    from dp_accounting.pld.privacy_loss_mechanism import GaussianPrivacyLoss

    privacy = ChannelPrivacy(3.0, 1e-6, max_norm=0.01)
    _, kept = fit(callbacks=[*wireless(stages.FullPower(budget=budget), **channel), privacy], rounds=6, cohort=3)
    sigma = 0.1 / math.sqrt(2) if "noise" in channel else 0.1
    squares = np.zeros(4)
    for record in kept.records:
        for k, device in enumerate(record.devices):
            # Device k sends p v/(fᴴh), and the antennas together hear that times h.
            arriving = record.amplitudes[k] * record.links.uplink.coefficients[k] / record.uplink.coefficients[k]
            squares[device] += (2 * 0.01 * np.linalg.norm(arriving) / sigma) ** 2
        worst = GaussianPrivacyLoss(1.0, sensitivity=math.sqrt(squares.max()))
        assert worst.get_delta_for_epsilon(record.metrics["privacy/epsilon"]) == pytest.approx(1e-6, rel=1e-6)
    last = kept.metric("privacy/epsilon")[-1]
    assert 3 - 1e-6 < last <= 3 if binds else last < 2


def test_composition_agrees_with_dp_accountings_numerical_accountant():
    import dp_accounting

    _, kept = fit(callbacks=[*wireless(ChannelInversion()), ChannelPrivacy(1.0, max_norm=0.01)], rounds=3)
    accountant = dp_accounting.pld.PLDAccountant(value_discretization_interval=1e-3)
    for record in kept.records:
        accountant.compose(dp_accounting.GaussianDpEvent(0.1 / (2 * 0.01 * record.amplitudes.max())))
    assert kept.metric("privacy/epsilon")[-1] == pytest.approx(accountant.get_epsilon(1e-5), rel=1e-3)


@pytest.mark.filterwarnings("ignore:A device's update was not finite")
@pytest.mark.parametrize("budget", [5, 1e-5])
@pytest.mark.parametrize(
    ("scheme", "beams"),
    [(scheme, None) for scheme in ANALOG_SCHEMES]
    + [(ClosedFormPowerControl, beams) for beams in (stages.LeastGapBeams, stages.MaxMinBeams, stages.GreedySelection)],
)
def test_a_devices_data_change_nothing_but_its_own_clipped_signal(scheme, beams, budget):
    def play(steps):
        radio = wireless(scheme(budget=budget), antennas=2 if beams else 1)
        steering = [beams()] if beams else []
        return one_round([*radio, *steering, ChannelPrivacy(max_norm=0.5, rounds=3)], steps)

    first = play(STEPS)
    for factor in (-1, 0, 1e-3, 1e30, math.inf, math.nan):
        other = play(with_first(factor))
        np.testing.assert_array_equal(other.amplitudes, first.amplitudes)
        np.testing.assert_array_equal(other.uplink.coefficients, first.uplink.coefficients)
        assert other.receive_scale == first.receive_scale
        assert other.signal(0).norm() <= 0.5
        moved = first.weights[0] * (other.signal(0) - first.signal(0))
        torch.testing.assert_close(other.aggregate - first.aggregate, moved)
        assert other.metrics["privacy/non_finite"] == (0 if math.isfinite(factor) else 1)
        assert other.metrics["privacy/clipped"] == (4 if factor in (-1, 1e30) else 3)


def test_the_best_test_tells_neighbours_apart_as_well_as_epsilon_allows_and_no_better():
    """A device's update is +v or −v, far beyond the clipping norm, and the server guesses which from two rounds.

    Each device has a parameter of its own, so one run holds a trial for each.
    """
    guesses = []
    for seed in range(8):
        signs = torch.from_numpy(np.random.default_rng(seed).choice([-1.0, 1.0], 250))
        callbacks = [*wireless(stages.FullPower()), ChannelPrivacy(4.37718, max_norm=0.5, rounds=2)]
        records = [one_round(callbacks, torch.diag(100 * signs), number, seed) for number in (1, 2)]
        heard = [(record.aggregate - record.global_model) * record.receive_scale for record in records]
        evidence = sum(y.numpy() * record.amplitudes for y, record in zip(heard, records, strict=True))
        guesses += list(np.sign(evidence) == signs.numpy())
    limit = stats.norm.cdf(1 / 2)  # this ε is m = 1
    assert abs(np.mean(guesses) - limit) < 2.5 * math.sqrt(limit * (1 - limit) / len(guesses))


def test_clipping_holds_when_rounding_is_as_large_as_the_update():
    privacy = ChannelPrivacy(max_norm=1e-3, rounds=1)
    record = one_round([*wireless(), privacy], STEPS.float(), model=torch.full((12,), 3e3))
    assert (record.signal_energy <= 1e-6).all()


def test_short_updates_are_sent_as_they_are_and_the_logs_are_of_the_real_power():
    record = one_round([*wireless(), ChannelPrivacy(max_norm=100, rounds=1)])
    torch.testing.assert_close(record.local_models - record.received, STEPS)
    spent = record.amplitudes**2 * STEPS.square().sum(1).numpy() / record.uplink.gains
    assert record.metrics["power/spent"] == pytest.approx(spent.sum())
    assert record.metrics["power/budget_use"] == pytest.approx(spent.max() / (5 * 12))


class Peeking(ChannelInversion):
    def allocate(self, candidates):
        return super().allocate(candidates) / (1 + candidates.record.signal_energy)


class Louder(stages.FullPower):
    def budgets_in(self, record):
        return 4 * super().budgets_in(record)


class Misjudged(stages.WirelessChannel):
    """Offers exact estimates, and halves them."""

    def draw(self, record):
        links = super().draw(record)
        return replace(links, uplink=replace(links.uplink, estimates=links.uplink.estimates / 2))


class ByDownlink(stages.PowerControl):
    data_blind = True

    def allocate(self, candidates):
        return candidates.problem.scale_to_budget(candidates.downlink_gains)


class Heir(ByDownlink):
    pass


class OwnRule(stages.RoundCallback):
    stage = "power"
    data_blind = True


def test_a_users_scheme_that_declares_itself_blind_runs_within_the_target():
    _, kept = fit(callbacks=[*wireless(ByDownlink()), ChannelPrivacy(epsilon=2)])
    assert 1 < kept.metric("privacy/epsilon")[-1] <= 2
    for record in kept.records:
        np.testing.assert_allclose(record.weights, record.downlink.gains / record.downlink.gains.sum())


class Remembering(nn.Module):
    def forward(self, inputs):
        if self.training:
            self.seen = inputs.detach().mean().item()
        return inputs


@pytest.mark.parametrize(
    ("callbacks", "message"),
    [
        (lambda: [], "ChannelPrivacy needs a wireless channel"),
        (lambda: wireless(stages.IdealFedAvg()), "IdealFedAvg asks for links with no fading"),
        (lambda: wireless(uplink_noise_std=0), "there is none"),
        (lambda: wireless(uplink_csi_error=0.1), "exact knowledge of the uplink"),
        (lambda: wireless(ClosedFormPowerControl(constraint="sum")), "power.constraint"),
        (lambda: wireless(Peeking()), "cannot vouch for Peeking"),
        (lambda: wireless(Heir()), "cannot vouch for Heir"),
        (lambda: wireless(OwnRule()), "a cap on each device's own power, which OwnRule does not offer"),
        (lambda: [*wireless(), Scaffold()], "cannot vouch for Scaffold"),
        (lambda: [*wireless(), ClipAndNoise()], "past privacy.max_norm"),
        (lambda: wireless(Louder()), "overspend"),
        (lambda: [Misjudged(), *wireless()[1:]], "estimates are not exact"),
        (lambda: [*wireless(), stages.SignFlip()], "SignFlip's attackers"),
        (lambda: [stages.DigitalAggregation()], "DigitalAggregation does not offer"),
        (lambda: [*wireless()[:2], stages.GroupAggregation()], "GroupAggregation does not offer"),
    ],
)
def test_what_would_void_the_guarantee_is_refused(callbacks, message):
    with pytest.raises(InputError, match=message):
        fit(callbacks=[*callbacks(), ChannelPrivacy(trusted=["callbacks.privacy.ClipAndNoise", "Louder", "Misjudged"])])


@pytest.mark.parametrize(("layer", "name"), [(nn.BatchNorm1d(8), "1.running_mean"), (Remembering(), "1.seen")])
def test_state_that_travels_free_of_noise_is_refused(layer, name):
    with pytest.raises(InputError, match=f"cannot cover.*'{name}'"):
        fit(small_network(layer), [*wireless(), ChannelPrivacy()], engine="torch")


def test_the_account_cannot_be_left_open_skipped_or_started_again():
    with pytest.raises(InputError, match="needs an end"):
        fit(callbacks=[*wireless(), ChannelPrivacy()], rounds=-1)
    saver = ModelCheckpoint(".", "public", save_on_train_epoch_end=True)
    fit(callbacks=[*wireless(), saver], trainer={"enable_checkpointing": True})
    with pytest.raises(InputError, match="account covers 0 rounds"), pytest.warns(match="ModelCheckpoint"):
        fit(callbacks=[*wireless(), ChannelPrivacy()], rounds=5, ckpt_path="public.ckpt")
    network, _ = fit(callbacks=[*wireless(), used := ChannelPrivacy()])
    with pytest.raises(InputError, match="account covers 3 rounds"):
        fit(network, [*wireless(), used])
    with pytest.raises(InputError, match="Resume with those"):
        ChannelPrivacy(epsilon=20).load_state_dict(used.state_dict())
    used.epsilon = 1
    with pytest.raises(InputError, match="cannot be changed"):
        one_round([*wireless(), used])


def test_the_preset_runs_and_extends_only_as_far_as_planned(wfl):
    small = ["--data.devices=3", "--data.samples_per_device=10", "--data.test_dataset=tests.helpers.SmallTestSet"]
    small += ["--model.local.steps=1", "--model.engine=torch", "--workers=1", "--wandb.mode=disabled"]
    words = ["fit", "--config=privacy", "--config=scheme/closed_form", "--privacy.epsilon=2", *small, "--run_dir=a"]
    assert wfl(*words, "--rounds=2", "--privacy.rounds=3").status == 0
    assert wfl("fit", "--run_dir=a", "--resume", "--rounds=3").status == 0
    epsilons = read_metrics("a")["privacy/epsilon"]
    assert epsilons.is_monotonic_increasing
    assert epsilons[1] < 1.7
    assert 2 - 1e-6 < epsilons[2] <= 2
    before = {path: path.read_bytes() for path in Path("a").glob("*.*")}
    result = wfl("fit", "--run_dir=a", "--resume", "--rounds=4")
    assert result.status != 0
    assert "overspend" in result.err
    assert before == {path: path.read_bytes() for path in before}


def test_a_run_that_spent_its_target_cannot_be_extended(wfl):
    words = ["fit", "--config", PROJECT / "tests/fixtures/tiny.yaml", "--privacy.epsilon=2", "--run_dir=a"]
    words += ["--model.engine=torch"]
    assert wfl(*words, "--rounds=1").status == 0
    before = Path("a/config.yaml").read_text(), Path("a/summary.json").read_text()
    result = wfl(*words, "--resume", "--rounds=2")
    assert result.status != 0
    assert "overspend" in result.err
    assert before == (Path("a/config.yaml").read_text(), Path("a/summary.json").read_text())
