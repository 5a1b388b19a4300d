"""The convex tasks' constants, against a closed form, autograd and a fit that converges."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.callbacks.shared import in_round_2
from tests.helpers import quiet_trainer, read_metrics, wireless
from wfl_lightning import FederatedData, FederatedModule, InputError, LocalSGD, Theory
from wfl_lightning.callbacks.convex import ConvexGap
from wfl_lightning.data import synthetic
from wfl_lightning.learning.convex import Logistic, Ridge

RNG = np.random.default_rng(0)
INPUTS = [RNG.normal(size=(size, 3)) for size in (5, 9)]
TARGETS = [RNG.integers(2, size=len(own)).astype(float) for own in INPUTS]


def test_ridges_least_loss_is_that_of_the_normal_equations():
    inputs, targets = np.concatenate(INPUTS), np.concatenate(TARGETS)
    best = np.linalg.solve(2 * inputs.T @ inputs / 14 + 0.3 * np.eye(3), 2 * targets @ inputs / 14)
    least = np.mean((inputs @ best - targets) ** 2) + 0.15 * best @ best
    assert Ridge(INPUTS, TARGETS, 0.3).least_loss == pytest.approx(least, rel=1e-12)


@pytest.mark.parametrize(("kind", "loss"), [(Ridge, nn.MSELoss), (Logistic, nn.BCEWithLogitsLoss)])
def test_the_constants_and_the_moments_are_autograds(kind, loss):
    problem, weights = kind(INPUTS, TARGETS, 0.3), torch.tensor([0.5, -1, 2], dtype=torch.float64)

    def losses_on(device):
        inputs, targets = torch.tensor(INPUTS[device]), torch.tensor(TARGETS[device])
        return lambda w: loss(reduction="none")(inputs @ w, targets) + 0.15 * w @ w

    gradients = [torch.func.jacrev(losses_on(device))(weights) for device in (0, 1)]
    variances = [own.var(0, correction=0).sum() for own in gradients]
    divergences = [(own.mean(0) - torch.cat(gradients).mean(0)).square().sum() for own in gradients]
    np.testing.assert_allclose(problem.gradient_spreads(weights.numpy()), [variances, divergences])
    assert problem.loss(weights.numpy()) == pytest.approx(torch.cat([losses_on(k)(weights) for k in (0, 1)]).mean())
    # Both losses bend most at w = 0, and least far from it.
    hessian = torch.autograd.functional.hessian
    at_zero = [hessian(lambda w, k=k: losses_on(k)(w).mean(), 0 * weights) for k in (0, 1)]
    assert problem.smoothness == pytest.approx(max(torch.linalg.eigvalsh(own)[-1] for own in at_zero))
    far = hessian(lambda w: torch.cat([losses_on(k)(w) for k in (0, 1)]).mean(), 1e4 * weights)
    assert problem.strong_convexity == pytest.approx(torch.linalg.eigvalsh(far)[0])


def fitted(network=None, loss=None, samples=synthetic.regression, callbacks=(), rounds=1, **options):
    torch.manual_seed(0)
    options = {"local": LocalSGD(weight_decay=0.1), "workers": 1, "engine": "torch"} | options
    module = FederatedModule(network or nn.Linear(3, 1), loss or nn.MSELoss(), **options)
    data = FederatedData(samples(60, 3), devices=2, balanced=False, samples_per_device=20)
    quiet_trainer(rounds, [ConvexGap(), *callbacks]).fit(module, data)
    return module


@pytest.mark.parametrize(
    ("loss", "samples", "rate"),
    [(nn.MSELoss(), synthetic.regression, 0.3), (nn.BCEWithLogitsLoss(), synthetic.classification, 2.0)],
)
def test_gradient_descent_closes_the_gap_with_the_regulariser_and_a_bias_in_it(loss, samples, rate):
    local = LocalSGD(1, learning_rate=rate, weight_decay=0.1, decay=1, full_batch=True)
    history = fitted(loss=loss, samples=samples, rounds=30, local=local).history
    assert history["convex/gap"].iloc[0] > 1e-3
    assert history["convex/gap"].iloc[-1] < 1e-9
    assert (history["bound/mu_squared"] == 0).all()


def test_the_bound_and_the_rate_use_the_true_constants_for_the_fit_alone():
    module = fitted(callbacks=wireless(), rounds=5)
    first = module.history.iloc[0]
    assert first["train/learning_rate"] == pytest.approx(1 / (20 * 5 * first["convex/smoothness"]))
    shrinking = 0.05 * first["convex/pl_constant"] / first["convex/smoothness"] * (1 - 0.8 - 0.05) / 0.99
    assert first["bound/A"] == pytest.approx(1 - shrinking)
    assert (module.history["bound/gap"] > module.history["convex/gap"]).all()
    assert module.theory == Theory()


def double_the_decay(module):
    module.local.weight_decay *= 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"network": nn.Sequential(nn.Linear(3, 1), nn.Tanh())}, "one nn.Linear"),
        ({"loss": nn.L1Loss()}, "as the loss"),
        ({"theory": Theory(smoothness=3)}, "left unset"),
        ({"loss": nn.BCEWithLogitsLoss(), "local": LocalSGD()}, "one minimum"),
        ({"local": LocalSGD(optimizer=torch.optim.AdamW)}, "not decoupled"),
        ({"callbacks": [in_round_2(double_the_decay)], "rounds": 2}, "the same weight decay"),
    ],
)
def test_a_task_whose_constants_would_be_wrong_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        fitted(**options)


def test_the_presets_follow_their_flags_and_resume(wfl):
    flags = ["--data.devices=3", "--data.dataset.features=4", "--model.engine=torch", "--workers=1"]
    flags += ["--wandb.mode=disabled"]
    for preset, rounds, folder in (("logistic", 2, "logistic"), ("ridge", 3, "whole"), ("ridge", 2, "cut")):
        assert wfl("fit", f"--config={preset}", *flags, f"--rounds={rounds}", f"--run_dir={folder}").status == 0
        assert (read_metrics(folder)["convex/gap"] > 0).all()
    assert wfl("fit", "--run_dir=cut", "--resume", "--rounds=3").status == 0
    assert read_metrics("whole").filter(like="gap").equals(read_metrics("cut").filter(like="gap"))
