"""A fit reads its data and tries its network once, and says how it differs from the checkpoint that it resumes."""

import itertools
import warnings
from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn
from torchmetrics.segmentation import DiceScore

from tests.helpers import blobs, fit, quiet_trainer, small_network, wireless
from wfl_lightning import FederatedData, FederatedModule, InputError, LocalSGD, WflWarning
from wfl_lightning.callbacks import (
    AirCompAggregation,
    CostMeter,
    GapTracker,
    Participation,
    RoundCallback,
    WirelessChannel,
)
from wfl_lightning.learning import McMahan2NN
from wfl_lightning.support.rules import Correction
from wfl_lightning.trainer import session


def stored_run(format_version=4, callbacks=(), **options):
    saver = ModelCheckpoint("saved")
    fit(
        callbacks=[*callbacks, saver], rounds=1, trainer={"enable_checkpointing": True}, **{"engine": "torch"} | options
    )
    checkpoint = torch.load(saver.best_model_path)
    checkpoint["wfl_lightning"]["format_version"] = format_version
    del checkpoint["callbacks"][saver.state_key]
    torch.save(checkpoint, "stored.ckpt")
    return checkpoint


@pytest.mark.filterwarnings("ignore:This run began under version 2")
def test_the_one_preflight_meets_the_checkpoints_weights_seed_and_rules(monkeypatch):
    weights, seen, preflight = stored_run(seed=5, rules=2)["state_dict"]["network.0.weight"], [], session.preflight

    def watched(settings, *more):
        seen.append((settings.seed, settings.rules, torch.equal(settings.network[0].weight, weights)))
        return preflight(settings, *more)

    monkeypatch.setattr(session, "preflight", watched)
    fit(rounds=2, engine="torch", ckpt_path="stored.ckpt")
    assert seen == [(5, 2, True)]


def test_a_fit_reads_its_data_once_although_they_size_the_network_and_says_what_it_read(capsys):
    class Counted(FederatedData):
        reads = 0

        def federate(self, *arguments, **options):
            self.reads += 1
            return super().federate(*arguments, **options)

    data = Counted(blobs(), devices=2)
    fit(McMahan2NN(), rounds=1, data=data, engine="torch")
    assert data.reads == 1
    assert capsys.readouterr().err.count(data.federate(0).describe()) == 1


@pytest.mark.parametrize("format_version", [3, 4])
def test_other_data_are_named_before_the_weights_that_no_longer_fit(format_version):
    stored_run(format_version)
    inputs, labels = blobs().tensors
    narrower = small_network()
    narrower[0] = nn.Linear(5, 8)
    with pytest.raises(InputError, match="The data differ") as refusal:
        fit(narrower, data=FederatedData((inputs[:, 1:], labels), devices=4), ckpt_path="stored.ckpt")
    assert ("now read differently" in str(refusal.value)) == (format_version == 3)


def warnings_on_resuming(format_version, make_options):
    """What a run says that is stored in this format and resumed. `make_options` gives the arguments of `fit`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stored_run(format_version, **make_options())
        caught.clear()
        fit(rounds=2, ckpt_path="stored.ckpt", **{"engine": "torch"} | make_options())
    return [str(warning.message) for warning in caught if warning.category is WflWarning]


def segmenter():
    images = torch.linspace(-1, 1, 128).view(8, 1, 4, 4)
    data = FederatedData((images, (images > 0).long()), (-images, (images < 0).long()), devices=2)
    metrics = {"dice": DiceScore(1, average="macro")}
    return {"network": nn.Conv2d(1, 1, 1), "loss": nn.BCEWithLogitsLoss(), "metrics": metrics, "data": data}


def fused_on_channels_last():
    network = nn.Sequential(nn.Conv2d(1, 2, 1), nn.Conv2d(2, 1, 3, padding=1)).to(memory_format=torch.channels_last)
    return segmenter() | {"network": network, "server_optimizer": partial(torch.optim.Adam, fused=True)}


class OwnSGD(torch.optim.SGD):
    def step(self):
        return super().step()


class FedNova(RoundCallback):
    """Known by its name, as the example is."""


class OwnUplink(AirCompAggregation):
    def receive(self, record):
        return super().receive(record).sign()


class OwnChannel(WirelessChannel):
    def draw(self, record):
        return super().draw(record)


class Peeks(RoundCallback):
    def __init__(self, network):
        self.network = network

    def local_hook(self, record, device):
        return None


class Normalised(nn.Linear):
    def forward(self, inputs):
        scores = super().forward(inputs)
        return scores - scores.logsumexp(1, keepdim=True)


def peeking():
    return {"network": (network := small_network()), "callbacks": [Peeks(network)], "engine": "native"}


def frozen_personal_layer():
    def freeze(trainer, module):
        module.network[0].requires_grad_(False)

    return {"personal": ["0.*"], "callbacks": [LambdaCallback(on_train_epoch_end=freeze)], "engine": "native"}


def frozen_backbone(draws=None):
    """With `draws`, each call has other frozen weights."""
    network = small_network()
    network[0].requires_grad_(False).bias.add_(next(draws) if draws else 0)
    return {"network": network, "engine": "native"}


TOUCHED = {
    Correction.SEPARATE_MASKS: segmenter,
    Correction.OWN_OPTIMIZERS: lambda: {"local": LocalSGD(1, optimizer=partial(OwnSGD, lr=0.1))},
    Correction.SCHEDULED_MOMENTUM: lambda: {"callbacks": [FedNova()], "local": LocalSGD(groups=[{"params": "0.*"}])},
    Correction.FUSED_SERVER_OPTIMIZER: fused_on_channels_last,
    Correction.TRAINING_COSTS: lambda: {"callbacks": [Participation(dropout=0.1), CostMeter(cycles_per_step=1)]},
    Correction.BATCH_VARIANCE: lambda: {"callbacks": [GapTracker()], "local": LocalSGD(epochs=1)},
    Correction.OWN_UPLINKS: lambda: {"callbacks": [*wireless()[:2], OwnUplink(), GapTracker()]},
    Correction.EXPORTED_LINKS: lambda: {"callbacks": [OwnChannel(export="trace.csv"), *wireless()[1:]]},
    Correction.PRESENT_WEIGHTS: peeking,
    Correction.FROZEN_PERSONAL_LAYERS: frozen_personal_layer,
    Correction.NATIVE_CONSTANTS: partial(frozen_backbone, itertools.count()),
    Correction.NATIVE_LOGSUMEXP: lambda: {"network": Normalised(6, 3), "engine": "native"},
}


@pytest.mark.parametrize("correction", TOUCHED, ids=lambda correction: correction.name)
def test_a_stored_run_that_a_correction_touches_says_so(correction):
    assert any(correction.words in message for message in warnings_on_resuming(3, TOUCHED[correction]))


@pytest.mark.parametrize(
    ("format_version", "make_options"),
    [(3, lambda: {"callbacks": [*wireless(), GapTracker()]}), (3, frozen_backbone), (4, segmenter)],
)
def test_any_other_stored_run_resumes_in_silence(format_version, make_options):
    assert warnings_on_resuming(format_version, make_options) == []


def test_a_resumed_run_remembers_its_rounds_in_doubt():
    checkpoint = stored_run()
    checkpoint["wfl_lightning"]["rounds_in_doubt"] = (1, 1)
    torch.save(checkpoint, "stored.ckpt")
    module, trainer = FederatedModule(small_network(), workers=1, engine="torch"), quiet_trainer(2)
    trainer.fit(module, FederatedData(blobs(), blobs(30, seed=1), devices=4, balanced=False), ckpt_path="stored.ckpt")
    assert module.choices["rounds_in_doubt"] == [1, 1]
    trainer.save_checkpoint("later.ckpt")
    assert torch.load("later.ckpt")["wfl_lightning"]["rounds_in_doubt"] == (1, 1)
