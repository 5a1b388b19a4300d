"""How far the walk over the user's objects goes."""

import pickle
import sys
import weakref
from types import ModuleType, SimpleNamespace

import pytest
import torch
import wandb
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.nn.functional import cross_entropy

from tests.helpers import fit, quiet_trainer
from wfl_lightning.state.change_detection import reachable

setting = SimpleNamespace()


def reaches(root, target):
    return any(item is target for item in reachable([root]))


def test_a_global_counts_only_where_the_code_reads_it():
    assert reaches(lambda: [setting for _ in range(2)], setting)
    assert not reaches(lambda layer: layer.setting, setting)


def test_the_users_modules_are_followed_by_the_names_in_use(monkeypatch):
    package, inner = ModuleType("my_package"), ModuleType("my_package.inner")
    package.__file__, package.inner, inner.used, inner.unused = "my_package/__init__.py", inner, [], []
    monkeypatch.setitem(sys.modules, "my_package", package)

    def read():
        import my_package

        return my_package.inner.used

    assert (reaches(read, inner.used), reaches(read, inner.unused)) == (True, False)


def test_a_librarys_containers_and_wrappers_are_looked_through():
    layer = nn.ReLU()
    for holder in (SimpleNamespace(held=layer), torch.no_grad()(lambda: layer), weakref.ref(layer)):
        assert reaches(holder, layer)


def test_what_only_runs_or_reports_a_fit_is_not_entered():
    callback = LambdaCallback()
    for service in (quiet_trainer(1, [callback]), wandb.Graph()):
        service.held = callback
        assert not reaches(service, callback)


def test_an_object_that_guards_its_attributes_is_read_without_waking_it():
    class Guarded:
        def __getattribute__(self, name):
            if name != "__class__":
                raise pickle.PicklingError
            return type(self)

    guarded, held = Guarded(), []
    guarded.held = held
    assert reaches(guarded, held)


def test_a_loss_that_follows_the_trainer_reaches_the_workers():
    seen = {}

    def loss(outputs, targets):
        return 0 * cross_entropy(outputs, targets) + (seen["trainer"].current_epoch if seen else 0)

    meet = LambdaCallback(on_train_start=lambda trainer, _: seen.update(trainer=trainer))
    _, rounds = fit(None, [meet], loss=loss, metrics={}, workers=2, engine="torch")
    assert rounds.metric("train/loss") == pytest.approx([0, 1, 2])
