import math

import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset

from tests.helpers import blobs, fit, wireless
from wfl_lightning import FederatedData, Round
from wfl_lightning import callbacks as cb
from wfl_lightning.callbacks import Collusion, LabelFlip, NoiseAttack, SignFlip, communicate
from wfl_lightning.support.errors import InputError
from wfl_lightning.testing import check_stage

STEPS = torch.randn(5, 2000, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def one_round(*callbacks, steps=STEPS, number=1, **options):
    record = Round(number, torch.ones_like(steps[0]), [10] * 5, 0.001, 5, **options)
    communicate(record, callbacks, lambda record: record.received + steps[record.devices])
    return record


@pytest.mark.parametrize(
    ("attack", "uplink"),
    [
        (SignFlip, cb.GroupAggregation(groups=3)),
        (Collusion, cb.MedianAggregation()),
        (NoiseAttack, cb.TrimmedMeanAggregation()),
        (LabelFlip, cb.StandardisedAggregation()),
    ],
)
def test_each_attack_each_defence_and_the_costs_keep_the_contract(attack, uplink):
    check_stage(attack(attackers=2), uplink, cb.CostMeter(cycles_per_step=1e6))


def test_sign_flipping_reverses_the_attackers_of_the_cohort_only():
    record = one_round(SignFlip(attackers=[1, 3], scale=4), cohort=np.array([0, 3, 4]))
    torch.testing.assert_close(record.aggregate, 1 + (STEPS[0] - 4 * STEPS[3] + STEPS[4]) / 3)


def test_collusion_scales_the_honest_mean():
    record = one_round(Collusion(attackers=[1, 3], scale=4))
    torch.testing.assert_close(record.aggregate, 1 + (5 - 2 - 4 * 2) / 5 * STEPS[[0, 2, 4]].mean(0))


def test_collusion_leaves_out_a_device_that_is_not_finite():
    record = one_round(Collusion(attackers=[1], scale=2), steps=STEPS * torch.tensor([[math.nan], [1], [1], [1], [1]]))
    torch.testing.assert_close(record.update(1), -2 * STEPS[2:].mean(0))


def test_noise_has_its_deviation_and_is_fresh_for_each_device_and_round():
    first, second = (one_round(NoiseAttack(attackers=[0, 1], std=3), number=number) for number in (1, 2))
    sent = torch.stack([first.update(0), first.update(1), second.update(0), 3 * STEPS[0]])
    np.testing.assert_allclose(np.cov(sent), 9 * np.eye(4), atol=0.9)
    torch.testing.assert_close(first.update(2), STEPS[2])


def test_flipping_labels_equals_training_on_flipped_data():
    parts = [blobs(30, seed) for seed in range(3)]
    flipped = [parts[0], TensorDataset(parts[1].tensors[0], 2 - parts[1].tensors[1]), parts[2]]
    attacked, kept = fit(callbacks=[LabelFlip(attackers=[1])], data=FederatedData(parts), engine="torch")
    honest, _ = fit(data=FederatedData(flipped), engine="torch")
    torch.testing.assert_close(attacked.state_dict(), honest.state_dict(), rtol=0, atol=0)
    np.testing.assert_allclose(kept.metric("attack/weight"), 1 / 3)


def test_the_seed_draws_the_attackers_once_for_the_run():
    def chosen(number, seed, devices=20):
        return tuple(np.flatnonzero(SignFlip().attacking(Round(number, torch.ones(1), [1] * devices, 0.1, 1, seed))))

    assert chosen(1, seed=0) == chosen(9, seed=0) != chosen(1, seed=1)
    assert [len(chosen(1, 0, devices)) for devices in (2, 20, 21, 100)] == [1, 3, 4, 15]


def test_power_control_is_told_the_forged_energy():
    record = one_round(*wireless(send="update"), SignFlip(attackers=[2], scale=100))
    assert record.signal_energy[2] == pytest.approx(1e4 * float(STEPS[2].square().sum()))
    assert record.metrics["power/budget_use"] <= 1 + 1e-9


@pytest.mark.parametrize(
    ("attack", "message"),
    [
        (lambda: SignFlip(attackers=5), "only 4 devices"),
        (lambda: SignFlip(attackers=[4]), "last device is 3"),
        (lambda: SignFlip(attackers=[1, 1]), "twice"),
        (lambda: SignFlip(attackers=0.2), "whole number"),
        (lambda: LabelFlip(classes=2), "class numbered 2"),
    ],
)
def test_mistakes_are_named(attack, message):
    with pytest.raises(InputError, match=message):
        fit(callbacks=[attack()], engine="torch")


def test_labels_must_be_classes_to_be_flipped():
    data = FederatedData(TensorDataset(torch.ones(8, 6), torch.ones(8, 3)), devices=2)
    with pytest.raises(InputError, match="class numbers"):
        fit(callbacks=[LabelFlip()], data=data, loss=torch.nn.MSELoss(), engine="torch")
