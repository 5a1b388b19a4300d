"""The devices' rate from round to round."""

from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn, optim
from torch.optim import lr_scheduler

from tests.helpers import assert_identical, wireless
from tests.plain_loop import ENGINES, assert_near, plain_fedavg, two_layers
from tests.simulation.test_local_optimizers import ADAM, ours, whole_batches
from wfl_lightning import LocalSGD, Theory, WflWarning
from wfl_lightning.callbacks import GapTracker, RoundCallback

SCHEDULERS = {
    "cosine": partial(lr_scheduler.CosineAnnealingLR, T_max=3),
    "warm-up, then steps": lambda own: lr_scheduler.SequentialLR(
        own, [lr_scheduler.LinearLR(own, 0.1, total_iters=2), lr_scheduler.StepLR(own, 1, 0.5)], [2]
    ),
    "one cycle, with its momentum": partial(lr_scheduler.OneCycleLR, max_lr=0.2, total_steps=4, pct_start=0.5),
}


@pytest.mark.filterwarnings("ignore:The epoch parameter in `scheduler.step")
@pytest.mark.parametrize(("scheduler", "engine"), list(zip(SCHEDULERS.values(), ENGINES.values(), strict=True)))
@pytest.mark.parametrize("make", [None, ADAM], ids=["SGD", "Adam"])
def test_a_scheduler_steps_once_a_round(scheduler, engine, make):
    plain, rates = make or partial(optim.SGD, lr=0.1), {}

    def follow_the_schedule(optimizer, number):
        model = plain([nn.Parameter(torch.zeros(1))])
        schedule = scheduler(model)
        for _ in range(number - 1):
            model.step()
            schedule.step()
        optimizer.param_groups[0].update({key: own for key, own in model.param_groups[0].items() if key != "params"})
        rates[number] = model.param_groups[0]["lr"]

    local = whole_batches(optimizer=make, scheduler=scheduler, learning_rate=None if make else 0.1)
    state, rounds = ours(local, 4, **engine)
    assert_near(state, plain_fedavg(two_layers(), plain, 4, 3, before_round=follow_the_schedule)[0])
    assert [record.learning_rate for record in rounds.records] == pytest.approx(list(rates.values()))


def test_the_bound_sees_the_rate_in_use_and_says_what_it_does_not_cover():
    local = whole_batches(2, learning_rate=0.002, scheduler=partial(lr_scheduler.ExponentialLR, gamma=0.5))
    _, rounds = ours(local, callbacks=[*wireless(), GapTracker()], theory=Theory(smoothness=10))
    x = np.array([0.002, 0.001, 0.0005]) * 2 * 10
    np.testing.assert_allclose(rounds.metric("bound/A"), 1 + x * (20 * x**2 + 16 * x - 1) / (1 - 4 * x**2))
    noise = [record.problem.theta / record.downlink_variance for record in rounds.records]
    np.testing.assert_allclose(np.array(noise)[:, 0], 83 * 10 * (1 + 2 * x / 10 + 4 * x**2) / (1 - 4 * x**2))
    with pytest.warns(WflWarning, match="Theorem 1 does not cover the local optimiser Adam or gradient clipping"):
        ours(whole_batches(optimizer=ADAM, max_grad_norm=1), 1, callbacks=wireless())


def test_a_plateau_and_kept_state_resume_exactly():
    def run(rounds, **options):
        plateau = partial(lr_scheduler.ReduceLROnPlateau, factor=0.5, patience=1, threshold=0.9)
        local = LocalSGD(2, 4, optimizer=ADAM, scheduler=plateau, keep_optimizer_state=True)
        saver = ModelCheckpoint("saved", "{step}", save_top_k=-1, enable_version_counter=False)
        return ours(local, rounds, callbacks=[saver], trainer={"enable_checkpointing": True}, cohort=2, **options)

    whole, rounds = run(6, workers=2)
    assert [record.learning_rate for record in rounds.records] == [0.02, 0.02, 0.02, 0.01, 0.01, 0.005]
    assert_identical(run(6, ckpt_path="saved/step=2.ckpt")[0], whole)


def test_a_rate_that_a_callback_sets_reaches_the_optimiser_and_the_bound():
    class Halve(RoundCallback):
        def on_round_start(self, record):
            record.learning_rate /= 2

    state, rounds = ours(whole_batches(optimizer=partial(optim.Adam, lr=0.04)), callbacks=[Halve()])
    assert_near(state, plain_fedavg(two_layers(), ADAM, 3, 3)[0])
    assert rounds.records[0].bound.learning_rate == 0.02
