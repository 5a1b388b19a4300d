import numpy as np
import pytest
import torch

from callbacks.energy import EnergyMeter
from callbacks.privacy import ClipAndNoise
from callbacks.scaffold import Scaffold
from callbacks.scheduler import BestChannels
from callbacks.scheme import WeakerLink
from tests.helpers import PROJECT, TINY, blobs, fit, fixed, play, read_metrics, wireless
from wfl_lightning import FederatedData, InputError, LocalSGD, Round
from wfl_lightning.callbacks import FullPower, communicate

FADING = fixed([1, 3, 2, 1], [2, 1, 3, 0.5])


def test_the_scheduler_keeps_the_best_uplinks():
    assert np.flatnonzero(play([BestChannels(2), *wireless(fading=FADING)]).weights).tolist() == [0, 2]


def test_clipping_and_privacy_noise():
    clipped = play([ClipAndNoise(0.2, 0)])
    assert (clipped.local_models - clipped.received).norm(dim=1).tolist() == pytest.approx([0.2] * 4)
    noisy, clean = play([ClipAndNoise(1e3, 1e-3)], parameters=20_000), play([], parameters=20_000)
    assert (noisy.local_models - clean.local_models).std(1).tolist() == pytest.approx([1] * 4, rel=0.02)


def test_the_meter_adds_up_full_budgets():
    callbacks = [EnergyMeter(1e-3), *wireless(FullPower())]
    assert [play(callbacks, number=number).metrics["energy/total"] for number in (1, 2)] == pytest.approx([1, 2])


def test_the_scheme_weighs_by_the_weaker_link():
    assert play(wireless(WeakerLink(0.5), fading=FADING)).weights == pytest.approx(np.array([1, 1, 2, 0.5]) / 4.5)


@pytest.mark.parametrize("momentum", [0, 0.9])
def test_scaffolds_control_is_the_mean_gradient_whatever_the_momentum(momentum):
    def linear_loss(outputs, targets):  # so the gradient of each bias is 1/3 everywhere
        return outputs.mean()

    scaffold, local = Scaffold(), LocalSGD(6, 8, 0.01, momentum=momentum)
    fit(torch.nn.Linear(6, 3), [scaffold], 3, FederatedData(blobs(), devices=2), loss=linear_loss, local=local)
    assert scaffold.control[-3:].tolist() == pytest.approx([1 / 3] * 3, rel=1e-4)


@pytest.mark.parametrize("settings", [{"optimizer": torch.optim.Adam}, {"keep_optimizer_state": True, "momentum": 0.9}])
def test_scaffold_refuses_updates_that_it_cannot_read(settings):
    with pytest.raises(InputError, match=f"Scaffold.*model.local.{next(iter(settings))}"):
        fit(callbacks=[Scaffold()], local=LocalSGD(2, 8, **settings))


def test_scaffold_learns_nothing_from_a_round_with_a_rate_of_zero():
    scaffold = Scaffold()
    communicate(Round(1, torch.ones(3), [1, 1], 0.0, 5), [scaffold], lambda record: record.received)
    assert scaffold.control.tolist() == [0, 0, 0]


def test_the_commands_in_their_first_lines_go_together_and_resume(wfl):
    commands = [path.read_text().splitlines()[0].strip('"').split() for path in (PROJECT / "callbacks").glob("*.py")]
    assert {tuple(command[:2]) for command in commands} == {("wfl", "fit")}
    words = ["fit", *(word for command in sorted(commands) for word in command[2:]), *TINY]
    assert wfl(*words, "--run_dir", "whole").status == 0
    assert wfl(*words, "--run_dir", "parts", "--rounds", 2).status == 0
    assert wfl(*words, "--run_dir", "parts", "--resume").status == 0
    assert read_metrics("parts").equals(read_metrics("whole"))
