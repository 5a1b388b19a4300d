"""What the trials before a fit hand to the network, the loss and the metrics."""

from functools import wraps
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader
from torchmetrics.classification import MulticlassF1Score

from tests.helpers import blobs, fit, quiet_trainer
from wfl_lightning import FederatedData, FederatedModule, InputError
from wfl_lightning.evaluation import metrics

INPUTS, LABELS = blobs(24).tensors


def one_round(network, inputs, targets, **options):
    data = FederatedData((inputs, targets), (inputs, targets), devices=2)
    return fit(network, rounds=1, data=data, **{"engine": "torch"} | options)[1].records[0].metrics


def spy_on(monkeypatch, name):
    seen, real = [], getattr(functional, name)

    def spy(outputs, targets, *more, **options):
        seen.append(targets)
        return real(outputs, targets, *more, **options)

    monkeypatch.setattr(functional, name, spy)
    return seen


@pytest.mark.parametrize(("outputs", "first_label"), [(7, 0), (3, 1)])
@pytest.mark.filterwarnings("ignore:No accuracy is logged")  # for labels from 1
def test_a_cross_entropy_never_gets_a_label_that_it_lacks(monkeypatch, outputs, first_label):
    def loss(scores, labels):
        return functional.cross_entropy(scores[:, :3], labels - first_label)

    seen = spy_on(monkeypatch, "cross_entropy")
    one_round(nn.Linear(6, outputs), INPUTS, LABELS + first_label, loss=loss)
    assert torch.cat(seen).unique().tolist() == [0, 1, 2]


def test_a_binary_cross_entropy_never_gets_whole_numbers(monkeypatch):
    seen = spy_on(monkeypatch, "binary_cross_entropy")
    one_round(nn.Sequential(nn.Linear(6, 1), nn.Sigmoid()), INPUTS, LABELS[:, None] % 2, loss=nn.BCELoss())
    assert {targets.dtype for targets in seen} == {torch.float32}


@pytest.mark.parametrize("engine", ["torch", "auto"])
def test_counts_are_cast_for_a_network_that_takes_no_tokens(engine):
    counts, networks = INPUTS.abs().long(), [nn.Linear(6, 3), nn.Linear(6, 3)]
    networks[1].load_state_dict(networks[0].state_dict())
    for network, inputs in zip(networks, (counts, counts.float()), strict=True):
        one_round(network, inputs, LABELS, engine=engine)
    torch.testing.assert_close(*(network.state_dict() for network in networks))
    with pytest.raises(InputError, match="do not fit"):
        one_round(networks[0], counts.byte(), LABELS)


def test_a_macro_f1_is_fed_in_parts_where_counting_takes_much_memory(monkeypatch):
    def spy(self, scores, labels):
        sizes.append(len(labels))
        update(self, scores, labels)

    sizes, update = [], MulticlassF1Score.update
    monkeypatch.setattr(MulticlassF1Score, "update", wraps(update)(spy))
    monkeypatch.setattr(metrics, "_MOST_VALUES_COUNTED", 10 * 3**2)
    module = FederatedModule(nn.Linear(6, 3), metrics={"f1": MulticlassF1Score(3)})
    try:
        [scores] = quiet_trainer(1, deterministic=True).test(module, DataLoader(blobs(24), 24), verbose=False)
    finally:
        torch.use_deterministic_algorithms(False)
    assert sizes[-3:] == [10, 10, 4]
    assert scores["test/f1"] == pytest.approx(MulticlassF1Score(3)(module(INPUTS), LABELS).item())


@pytest.mark.parametrize(("loss", "low"), [(nn.SoftMarginLoss(), -1), (nn.MSELoss(), -1), (nn.BCEWithLogitsLoss(), 0)])
def test_a_tables_labels_of_minus_one_and_one_suit_the_loss(loss, low):
    Path("signs.csv").write_text("x,label\n" + "0.5,-1\n1.5,1\n" * 4)
    inputs, targets = torch.tensor([[-1.0], [1.0]] * 4), torch.tensor([low, 1.0] * 4)
    networks = [nn.Sequential(nn.Linear(1, 1), nn.Flatten(0)) for _ in range(2)]
    networks[1].load_state_dict(networks[0].state_dict())
    for network, given in zip(networks, ("signs.csv", (inputs, targets)), strict=True):
        fit(network, rounds=1, data=FederatedData(given, devices=2), loss=loss, engine="torch")
    torch.testing.assert_close(*(network.state_dict() for network in networks))
