"""What a callback changes between rounds reaches every device."""

import gc
import weakref
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import prune

from tests.helpers import fit, small_network
from tests.state.stateful import Penalty, build, plain_loop, run
from wfl_lightning import InputError
from wfl_lightning.callbacks import RoundCallback
from wfl_lightning.devices import workers
from wfl_lightning.state.change_detection import ObjectGraphHash

CHANGES = {
    "unfreezing": lambda network, setting: network[0].requires_grad_(True),
    "freezing": lambda network, setting: network[-1].requires_grad_(False),
    "a frozen value": lambda network, setting: network[0].weight.data.mul_(2),
    "a mode": lambda network, setting: network[1].eval(),
    "an attribute": lambda network, setting: setattr(network[1], "eps", 1.0),
    "pruning": lambda network, setting: prune.l1_unstructured(network[-1], "weight", 0.5),
    "a closure": lambda network, setting: setattr(setting, "scale", 3),
}


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.parametrize("change", CHANGES)
def test_what_a_callback_changes_takes_effect(change, processes):
    def parts():
        network, setting = small_network(nn.BatchNorm1d(8)), SimpleNamespace(scale=1)
        network[0].requires_grad_(False)

        def before_round(number):
            if number == 2:
                CHANGES[change](network, setting)

        return network, lambda outputs, targets: cross_entropy(setting.scale * outputs, targets), before_round

    plain, loss, before_round = parts()
    plain_loop(plain, loss, 3, before_round)
    network, loss, before_round = parts()
    callback = LambdaCallback(on_train_epoch_start=lambda trainer, _: before_round(trainer.current_epoch + 1))
    silent = type("Silent", (RoundCallback,), {"on_round_start": lambda self, record: record.active[1:].fill(False)})
    run(network, loss, [callback, silent()], devices=2, workers=processes)
    torch.testing.assert_close(dict(network.named_parameters()), dict(plain.named_parameters()))


class AtRoundStart(RoundCallback):
    def __init__(self, act):
        self.act = act

    def on_round_start(self, record):
        self.act(record.number)


def test_what_a_rounds_own_hook_changes_reaches_the_workers_in_that_round():
    scale = {"now": 0}
    anneal = AtRoundStart(lambda number: scale.update(now=number))
    _, rounds = fit(None, [anneal], 2, loss=lambda out, _: 0 * out.sum() + scale["now"], metrics={}, workers=2)
    assert rounds.metric("train/loss") == pytest.approx([1, 2])


def test_freezing_in_the_middle_of_a_round_is_refused():
    network = small_network()
    with pytest.raises(InputError, match="on_train_epoch_start"):
        fit(network, [AtRoundStart(lambda _: network[0].requires_grad_(False))], engine="torch")


def test_a_loss_that_refers_to_the_trainer_does_not_keep_old_rounds_alive(monkeypatch):
    seen, made, alive, make = {}, [], [], ObjectGraphHash.__init__

    def note(fingerprint, *arguments, **options):
        made.append(weakref.ref(fingerprint))
        make(fingerprint, *arguments, **options)

    def count_fingerprints(trainer, module):
        seen["trainer"] = trainer
        gc.collect()
        alive.append(sum(each() is not None for each in made))

    monkeypatch.setattr(ObjectGraphHash, "__init__", note)
    watch = LambdaCallback(on_train_epoch_end=count_fingerprints)
    fit(None, [watch], 5, loss=lambda *pair: cross_entropy(*pair) + len(seen))
    assert 0 < alive[1] == alive[4]


def test_workers_start_once_if_nothing_changes(monkeypatch):
    starts, start = [], workers.Workers.start
    monkeypatch.setattr(workers.Workers, "start", lambda *arguments: starts.append(start(*arguments)))
    network, _ = build("pruning")
    run(network.insert(1, nn.BatchNorm1d(8)), Penalty(network), devices=2, workers=2)
    assert len(starts) == 1


@pytest.mark.parametrize("moment", ["on_fit_start", "on_train_start", "on_train_epoch_start"])
@pytest.mark.parametrize("is_global", [True, False])
def test_a_hook_that_a_callback_adds_takes_effect_on_the_default_engine(moment, is_global):
    network = nn.Linear(6, 3)
    register = nn.modules.module.register_module_forward_hook if is_global else network.register_forward_hook
    with ExitStack() as hooks:

        def silence(*_):
            hooks.enter_context(register(lambda layer, inputs, out: 0 * out))

        _, rounds = fit(network, [LambdaCallback(**{moment: silence})], rounds=1)
    assert rounds.metric("train/loss") == pytest.approx(np.log(3))
