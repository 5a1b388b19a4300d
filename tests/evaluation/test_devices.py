"""The validation split, and each device's score on its own held-out samples."""

import math

import numpy as np
import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset
from torchmetrics import R2Score
from torchmetrics.classification import BinaryAUROC, BinaryF1Score
from torchmetrics.functional.classification import binary_auroc, binary_f1_score

from tests.evaluation.test_whole_set import NOISY, Through, X, padded, sentences, word_losses
from tests.helpers import Keep, blobs, fit, quiet_trainer, small_network
from wfl_lightning import FederatedData, FederatedModule, LocalSGD
from wfl_lightning.data import Reserve
from wfl_lightning.evaluation import evaluator

SIZES = [0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 300]


def by_device(inputs, targets):
    parts = zip(*(values[-sum(SIZES) :].clone().split(SIZES) for values in (inputs, targets)), strict=True)
    return [TensorDataset(*part) for part in parts]


def figures(name, values, worst):
    """Of eleven devices, the worst tenth is two."""
    summary = {"mean": np.mean(values), "std": np.std(values), "worst_tenth": np.mean(sorted(values)[worst])}
    return {f"held_out/{name}/{key}": value for key, value in (summary | {"devices": len(values)}).items()}


def scores_in(metrics, *prefixes):
    return {name: float(value) for name, value in metrics.items() if name.startswith(prefixes)}


def plain(network, samples):
    inputs, targets = samples.tensors
    outputs = network.eval()(inputs)
    return {
        "loss": F.cross_entropy(outputs, targets).item(),
        "accuracy": (outputs.argmax(1) == targets).double().mean().item(),
    }


@pytest.mark.parametrize(("engine", "workers"), [("torch", 2), ("auto", 1)])
def test_against_a_plain_loop(engine, workers):
    own, validation = by_device(*blobs(600, seed=2).tensors), blobs(40, seed=3)
    data = FederatedData(blobs(), devices=len(SIZES), reserve=Reserve(validation=validation, held_out=own))
    network = nn.Sequential(nn.Linear(6, 3))
    module, keep = FederatedModule(network, local=LocalSGD(2, 8, 0.1), workers=workers, engine=engine), Keep()
    quiet_trainer(2, [keep]).fit(module, data)
    each = {device: plain(network, samples) for device, samples in enumerate(own) if len(samples)}
    assert module.device_scores == {device: pytest.approx(scores, rel=1e-5) for device, scores in each.items()}
    expected = {f"val/{name}": value for name, value in plain(network, validation).items()}
    expected |= figures("loss", [scores["loss"] for scores in each.values()], slice(-2, None))
    expected |= figures("accuracy", [scores["accuracy"] for scores in each.values()], slice(2))
    assert scores_in(keep.records[-1].metrics, *evaluator.SCORE_PREFIXES) == pytest.approx(expected, rel=1e-5)


def test_a_device_is_scored_with_its_personal_layers_and_the_server_without():
    samples = blobs(60)
    own = [samples, TensorDataset(samples.tensors[0], (samples.tensors[1] + 1) % 3)]  # the same inputs, named otherwise
    data = FederatedData(own, samples, reserve=Reserve(held_out=own))
    network, rounds = fit(small_network(), data=data, local=LocalSGD(20, 30, 0.5), personal=["2.*"], engine="torch")
    logged = rounds.records[-1].metrics
    assert logged["held_out/accuracy/worst_tenth"] > 0.7  # one model could not pass 0.5 on both
    assert logged["test/loss"] == pytest.approx(plain(network, samples)["loss"], rel=1e-5)


def test_a_loss_that_is_not_finite_shows_and_a_metric_that_is_undefined_is_left_out():
    inputs, broken = X[:, 0], TensorDataset(torch.full((4,), math.nan), torch.zeros(4))
    own = [*by_device(inputs, NOISY[:, 0]), broken]
    data = FederatedData((inputs, NOISY[:, 0]), devices=len(own), reserve=Reserve(validation=broken, held_out=own))
    logged = fit(Through(), rounds=1, data=data, loss=nn.MSELoss(), metrics={"r2": R2Score()})[1].records[-1].metrics
    assert all(math.isnan(logged[name]) for name in ("val/loss", "held_out/loss/mean", "held_out/loss/worst_tenth"))
    defined = [R2Score()(*samples.tensors).item() for samples in own[2:]]  # it needs two samples
    assert scores_in(logged, "held_out/r2") == pytest.approx(figures("r2", defined, slice(2)), rel=1e-4)


def test_callbacks_choose_by_the_validation_split_in_every_round():
    data = FederatedData(blobs(), blobs(30, seed=1), devices=4, reserve=Reserve(validation=0.25))
    saver, keep = ModelCheckpoint("saved", monitor="val/loss", mode="max"), Keep()
    callbacks = [saver, keep, EarlyStopping("val/loss", mode="max", patience=2)]
    module = FederatedModule(small_network(), local=LocalSGD(2, 8, 0.1), workers=1, engine="torch", seed=5)
    quiet_trainer(100, callbacks, enable_checkpointing=True).fit(module, data)
    losses = keep.metric("val/loss")
    assert len(losses) == 3
    assert (np.diff(losses) < 0).all()
    # A new module knows the seed that drew the split only from the checkpoint.
    [again] = quiet_trainer(1).validate(FederatedModule(small_network()), data, saver.best_model_path, verbose=False)
    assert again["val/loss"] == pytest.approx(losses[0], rel=1e-6)


class Note(Callback):
    def on_train_end(self, trainer, module):
        torch.save(scores_in(trainer.callback_metrics, *evaluator.SCORE_PREFIXES), f"rank{trainer.global_rank}.pt")


@pytest.fixture
def _own_port(monkeypatch):
    """Lightning picks a free port and leaves it in the environment, where this removes it again."""
    monkeypatch.setenv("MASTER_PORT", "")
    monkeypatch.delenv("MASTER_PORT")


def on_two_ranks(module, data):
    """The fit's scores, which both ranks must have, and those of `trainer.test`."""
    trainer = quiet_trainer(1, [Note()], devices=2, strategy="ddp_fork")
    trainer.fit(module, data)
    assert torch.load("rank0.pt") == torch.load("rank1.pt")
    return torch.load("rank0.pt"), trainer.test(module, data, verbose=False)[0]


@pytest.mark.usefixtures("_own_port")
@pytest.mark.filterwarnings("ignore:No (posi|nega)tive samples")
@pytest.mark.parametrize("most_bytes", [2**28, 3500])  # the ranks hold 3,072 and 4,128 bytes
def test_two_ranks_and_small_devices_tell_logits_as_the_whole_set_does(most_bytes, monkeypatch):
    monkeypatch.setattr(evaluator, "_MOST_BYTES_KEPT", most_bytes)
    logits, flags = X[:, 0].clone(), (NOISY[:, 0] > 0.5).long()
    own, metrics = by_device(logits, flags), {"f1": BinaryF1Score(), "auroc": BinaryAUROC()}
    reserve = Reserve(validation=TensorDataset(logits[-1:], flags[-1:]), held_out=own)  # one rank has no sample of it
    data = FederatedData((logits, flags), (logits, flags), devices=len(own), reserve=reserve)
    logged, tested = on_two_ranks(FederatedModule(Through(), nn.MSELoss(), metrics, workers=1), data)
    direct = {
        "loss": F.mse_loss(logits, flags),
        "f1": binary_f1_score(logits, flags),
        "auroc": binary_auroc(logits, flags),
    }
    assert scores_in(logged, "test/") == pytest.approx({f"test/{k}": v.item() for k, v in direct.items()}, rel=1e-5)
    assert tested == pytest.approx(scores_in(logged, "test/"))
    assert logged["val/loss"] == pytest.approx(F.mse_loss(logits[-1:], flags[-1:]).item())
    each = [binary_f1_score(samples.tensors[0].sigmoid(), samples.tensors[1]).item() for samples in own[1:]]
    assert scores_in(logged, "held_out/f1") == pytest.approx(figures("f1", each, slice(2)), rel=1e-5)


@pytest.mark.usefixtures("_own_port")
def test_two_ranks_count_a_penalty_once():
    network, rows, collate = nn.Embedding(8, 8), sentences(ragged=True), padded(time_major=True)
    loss = word_losses(network, 1)["sum"]
    module = FederatedModule(network, loss, {}, local=LocalSGD(1, 4, 1e-30), workers=1, engine="torch")
    inputs, targets = collate(rows)
    expected = {"test/loss": pytest.approx(loss(network(inputs), targets).item(), rel=1e-5)}
    assert on_two_ranks(module, FederatedData(rows, rows, devices=2, collate_fn=collate)) == (expected, expected)
