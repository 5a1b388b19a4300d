"""Where a fit's seed and rates come from, and what becomes of a setting that a callback changes."""

from dataclasses import replace

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.data import TensorDataset

from tests.helpers import Keep, assert_identical, blobs, fit, quiet_trainer, small_network, wireless
from wfl_lightning import Contract, FederatedData, FederatedModule, InputError, LocalSGD, WflWarning
from wfl_lightning.callbacks import LocalHook, RoundCallback
from wfl_lightning.preflight.run import preflight
from wfl_lightning.preflight.settings import FitSettings, Site
from wfl_lightning.simulation.loop import Simulation
from wfl_lightning.simulation.server import Server


def in_round_2(change):
    return LambdaCallback(on_train_epoch_start=lambda trainer, module: trainer.current_epoch == 1 and change(module))


def test_a_fit_follows_lightnings_seed_and_a_resumed_one_its_own():
    def weights(lightnings, rounds=2, **options):
        lightning.seed_everything(lightnings, verbose=False)
        saver = ModelCheckpoint("saved", "{step}", save_top_k=-1, enable_version_counter=False)
        trainer = {"enable_checkpointing": True}
        return fit(callbacks=[*wireless(), saver], rounds=rounds, trainer=trainer, **options)[0].state_dict()

    given = weights(1, seed=7)
    assert not torch.equal(weights(8)["0.weight"], given["0.weight"])
    assert_identical(weights(7), given)
    assert_identical(weights(3, ckpt_path="saved/step=1.ckpt"), given)
    with pytest.warns(WflWarning, match="trained with seed 7, but this fit has seed 3"):
        weights(3, ckpt_path="saved/step=1.ckpt", seed=3)


class Scheduled(FederatedModule):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return [optimizer], [lr_scheduler.ExponentialLR(optimizer, 0.5)]


class StepsItself(Scheduled):
    def on_train_epoch_end(self):
        super().on_train_epoch_end()
        self.lr_schedulers().step()


@pytest.mark.parametrize("kind", [Scheduled, StepsItself])
def test_the_servers_scheduler_steps_once_a_round(kind):
    def run(ckpt_path=None):
        module, keep = kind(small_network(), local=LocalSGD(2, 8, 0.1), workers=1), Keep()
        saver = ModelCheckpoint("saved", "{step}", save_top_k=-1, enable_version_counter=False)
        trainer = quiet_trainer(4, [keep, saver], enable_checkpointing=True)
        trainer.fit(module, FederatedData(blobs(), devices=3), ckpt_path=ckpt_path)
        return module.state_dict(), keep.records

    whole, records = run()
    for rate, record, following in zip([1, 0.5, 0.25], records, records[1:], strict=False):
        torch.testing.assert_close(following.global_model, record.global_model.lerp(record.aggregate, rate))
    assert_identical(run("saved/step=2.ckpt")[0], whole)


def test_a_setting_changed_between_rounds_takes_effect():
    def change(module):
        module.cohort, module.local.steps, module.theory = 2, 3, replace(module.theory, smoothness=4.0)

    _, rounds = fit(callbacks=[in_round_2(change)])
    seen = [(len(record.devices), record.steps_of(0), record.theory.smoothness) for record in rounds.records]
    assert seen == [(4, 2, 10), (2, 3, 4), (2, 3, 4)]


CHANGES = {
    "model.local.learning_rate is -1": lambda module: setattr(module.local, "learning_rate", -1),
    "model.local has no setting 'lr'": lambda module: setattr(module.local, "lr", 0.1),
    "local steps": lambda module: setattr(module.local, "steps", 10**10),
    "model.theory.smoothness is 0": lambda module: setattr(module.theory, "smoothness", 0),
    "model.cohort is 9": lambda module: setattr(module, "cohort", 9),
    "model.evaluate_every is 0": lambda module: setattr(module, "evaluate_every", 0),
    "model.seed was changed": lambda module: setattr(module, "seed", 5),
    "model.batched was changed": lambda module: setattr(module, "batched", 2),
    "model.loss was changed": lambda module: setattr(module, "loss", nn.MSELoss()),
    "model.contract was changed": lambda module: setattr(module.contract, "changes", "never"),
    "model.server_optimizer was changed": lambda module: setattr(module, "server_optimizer", torch.optim.Adam),
    "data.devices was changed": lambda module: setattr(module.trainer.datamodule, "devices", 3),
}


@pytest.mark.parametrize(("cause", "change"), CHANGES.items(), ids=CHANGES)
def test_a_change_that_is_wrong_or_too_late_is_refused(cause, change):
    with pytest.raises(InputError, match=cause):
        fit(callbacks=[in_round_2(change)])


def test_the_rounds_need_no_trainer():
    settings = FitSettings(small_network(), local=LocalSGD(2, 8, 0.001), workers=1)
    data, stages = FederatedData(blobs(), blobs(30, seed=1), devices=4, balanced=False), wireless()
    server = Server(settings.network, torch.optim.SGD(settings.network.parameters(), lr=1.0))
    simulation = Simulation(settings, preflight(settings, data.federate(0), stages, Site(rounds=3)), server)
    losses = [
        simulation.play_round(number, settings, stages, evaluate=True).metrics["test/loss"] for number in (1, 2, 3)
    ]
    simulation.close()
    network, rounds = fit(callbacks=wireless())
    assert_identical(settings.network.state_dict(), network.state_dict())
    np.testing.assert_array_equal(losses, rounds.metric("test/loss"))


class EitherWay(nn.Linear):
    """Takes a pair whole, or as two arguments, and does something else with each."""

    def forward(self, first, second=None):
        return super().forward(first[0] if second is None else second)


@pytest.mark.parametrize(("call", "chosen", "moved"), [("auto", "whole", False), ("arguments", "arguments", True)])
def test_the_contract_overrides_the_guess_and_the_choice_is_recorded(call, chosen, moved):
    rows = [((torch.zeros(2), torch.ones(2)), label % 2) for label in range(8)]
    module = FederatedModule(network := EitherWay(2, 2), contract=Contract(call=call), workers=1)
    start = network.weight.detach().clone()
    quiet_trainer(1).fit(module, FederatedData(rows, devices=2))
    assert module.choices["contract"]["call"] == chosen
    assert (not torch.equal(network.weight, start)) == moved  # inputs of zero leave the weight no gradient


@pytest.mark.parametrize(("changes", "noticed"), [("watched", 1), ("always", 3), ("never", 0)])
def test_the_contract_says_when_workers_start_afresh(changes, noticed):
    module = FederatedModule(
        small_network(nn.Dropout(0.1)), contract=Contract(changes=changes), workers=1, engine="torch"
    )
    change = in_round_2(lambda module: setattr(module.network[1], "p", 0.2))
    quiet_trainer(3, [change]).fit(module, FederatedData(blobs(), devices=2))
    assert module.choices["changes_noticed"] == noticed


def devices_with(odd_one):
    return FederatedData(
        [TensorDataset(*blobs(20).tensors), TensorDataset(*odd_one), TensorDataset(*blobs(20).tensors)]
    )


@pytest.mark.parametrize(
    ("odd_one", "cause"),
    [
        (blobs(1).tensors, "device 1, which has 1 and so a batch of one"),
        ((torch.zeros(9, 5), torch.zeros(9).long()), "samples of device 1: mat1"),
        ((torch.zeros(9, 6), torch.full((9,), 3)), "class numbered 3, on device 1"),
    ],
)
def test_a_refusal_names_the_device_that_causes_it(odd_one, cause):
    with pytest.raises(InputError, match=cause):
        fit(small_network(nn.BatchNorm1d(8)), data=devices_with(odd_one), local=LocalSGD(epochs=1, batch_size=8))


class Fails(LocalHook):
    def on_batch(self, inputs, targets):
        raise ZeroDivisionError("no luck")


@pytest.mark.parametrize("workers", [1, 2])
def test_an_error_in_local_training_names_its_device_and_keeps_its_type(workers):
    class Third(RoundCallback):
        def local_hook(self, record, device):
            return Fails() if (record.number, device) == (2, 3) else None

    with pytest.raises(ZeroDivisionError, match="In round 2, on device 3: no luck"):
        fit(callbacks=[Third()], workers=workers)
