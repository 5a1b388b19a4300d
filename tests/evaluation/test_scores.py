import functools
import warnings
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy

from tests.helpers import fit, quiet_trainer
from wfl_lightning import FederatedData, FederatedModule, LocalSGD

GENERATOR = torch.Generator().manual_seed(0)
# In class order, so that some batches hold nothing but an ignored or a rare class.
Y = torch.arange(3).repeat_interleave(torch.tensor([110, 110, 13]))
X = torch.randn(len(Y), 6, generator=GENERATOR) + torch.eye(3, 6)[Y]
TOKENS = torch.randint(3, (len(Y), 3), generator=GENERATOR)
WEIGHTS = torch.tensor([1.0, 2.0, 10.0])


def scores(network, loss, targets, inputs=X, batch_size=16, **options):
    data = TensorDataset(inputs, targets)
    options |= {"loss": loss, "local": LocalSGD(2, batch_size, 0.3), "engine": "torch"}
    return fit(network, rounds=1, data=FederatedData(data, data, devices=2), **options)[1].records[-1].metrics


def loss_on(loader, network, loss):
    return quiet_trainer(1).test(FederatedModule(network, loss, {}), loader, verbose=False)[0]["test/loss"]


def linear(outputs=3, *after):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, outputs), *after)


def focal(outputs, targets):
    chance = outputs.softmax(1).gather(1, targets[:, None])
    return -((1 - chance) ** 2 * chance.log()).mean()


def hand_masked(outputs, targets):
    kept = targets != 0
    return (F.cross_entropy(outputs, targets, reduction="none") * kept).sum() / kept.sum().clamp_min(1)


LOSSES = {
    "weights": nn.CrossEntropyLoss(WEIGHTS.double()),
    "ignored": nn.CrossEntropyLoss(ignore_index=0),
    "smoothed": nn.CrossEntropyLoss(WEIGHTS, ignore_index=1, label_smoothing=0.2),
    "smoothed, no weight": nn.CrossEntropyLoss(WEIGHTS - 1, label_smoothing=0.2),
    "sum": nn.CrossEntropyLoss(reduction="sum"),
    "none": nn.CrossEntropyLoss(reduction="none"),
    "partial": functools.partial(F.cross_entropy, weight=WEIGHTS, ignore_index=0),
    "summing lambda": lambda outputs, targets: F.cross_entropy(outputs, targets, reduction="sum"),
    "hand-masked": hand_masked,
    "root": lambda outputs, targets: F.cross_entropy(outputs, targets).sqrt(),
}


@pytest.mark.parametrize("name", LOSSES)
def test_the_test_loss_is_the_loss_of_the_whole_set(name):
    network, loss = linear(), LOSSES[name]
    logged = scores(network, loss, Y, batch_size=7)["test/loss"]
    exact = loss(network(X).double() if name == "weights" else network(X), Y).mean().item()
    assert logged == pytest.approx(exact, rel=1e-5)
    assert loss_on(DataLoader(TensorDataset(X, Y), 50), network, loss) == pytest.approx(exact, rel=1e-5)


def test_a_loss_over_pairs_is_never_given_the_whole_set_and_gets_no_accuracy():
    sizes = set()

    def contrastive(embeddings, targets):
        sizes.add(len(targets))
        return (embeddings @ embeddings.T - (targets[:, None] == targets).float()).square().mean()

    with pytest.warns(UserWarning, match="No accuracy"):
        assert "test/accuracy" not in scores(linear(), contrastive, Y)
    assert max(sizes) < len(Y)


def next_token(outputs, targets):
    return F.nll_loss(outputs[:, :-1].log_softmax(-1).flatten(0, 1), targets[:, 1:].flatten(), ignore_index=2)


def by_token(outputs, targets):
    return F.cross_entropy(outputs.flatten(0, 1), targets.flatten())


FLAGS, PER_TOKEN = Y == 0, (9, nn.Unflatten(1, (3, 3)))
# The layers, the loss, the targets, and which targets the outputs get right.
CLASSIFIERS = {
    "ignored": ((3,), nn.CrossEntropyLoss(ignore_index=0), Y, lambda o: (o.argmax(1) == Y)[Y != 0]),
    "unlabelled": ((3,), None, Y.where(Y != 1, -100), lambda o: (o.argmax(1) == Y)[Y != 1]),
    "partial": ((3,), LOSSES["partial"], Y, lambda o: (o.argmax(1) == Y)[Y != 0]),
    "hand-masked": ((3,), hand_masked, Y, lambda o: (o.argmax(1) == Y)[Y != 0]),
    "focal": ((3,), focal, Y, lambda o: o.argmax(1) == Y),
    "margin": ((3,), nn.MultiMarginLoss(), Y, lambda o: o.argmax(1) == Y),
    "int32": ((3,), None, Y.int(), lambda o: o.argmax(1) == Y),
    "one-hot": ((3,), nn.CrossEntropyLoss(), F.one_hot(Y).float(), lambda o: o.argmax(1) == Y),
    "one-hot squares": ((3,), nn.MSELoss(), F.one_hot(Y).float(), lambda o: o.argmax(1) == Y),
    "logit": ((1, nn.Flatten(0)), nn.BCEWithLogitsLoss(), FLAGS, lambda o: (o > 0) == FLAGS),
    "chance": ((1, nn.Sigmoid()), nn.BCELoss(), FLAGS.float()[:, None], lambda o: (o[:, 0] > 0.5) == FLAGS),
    "own binary": (
        (1,),
        lambda o, t: F.binary_cross_entropy(o[:, 0].sigmoid(), t.float()),
        FLAGS,
        lambda o: (o[:, 0] > 0) == FLAGS,
    ),
    "signs": ((1, nn.Flatten(0)), nn.SoftMarginLoss(), 2.0 * FLAGS - 1, lambda o: (o > 0) == FLAGS),
    "classes first": (PER_TOKEN, None, TOKENS, lambda o: o.argmax(1) == TOKENS),
    "classes last": (PER_TOKEN, by_token, TOKENS, lambda o: o.argmax(2) == TOKENS),
    "next token": (PER_TOKEN, next_token, TOKENS, lambda o: (o.argmax(2)[:, :-1] == TOKENS[:, 1:])[TOKENS[:, 1:] != 2]),
}


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_accuracy_counts_what_the_loss_counts(name):
    layers, loss, targets, hits = CLASSIFIERS[name]
    network = linear(*layers)
    assert scores(network, loss, targets)["test/accuracy"] == pytest.approx(hits(network(X)).float().mean().item())


def test_several_labels_a_sample_get_a_notice_and_regression_gets_none():
    with pytest.warns(UserWarning, match="No accuracy"):
        assert "test/accuracy" not in scores(linear(), nn.BCEWithLogitsLoss(), (X[:, :3] > 0).float())
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert "test/accuracy" not in scores(linear(), nn.MSELoss(), X[:, :3].softmax(1))
    assert not [warning for warning in said if "accuracy" in str(warning.message)]


@pytest.mark.parametrize(
    ("outputs", "loss", "targets"),
    [(1, nn.BCEWithLogitsLoss(), 0.1 + 0.8 * FLAGS[:, None]), (3, nn.KLDivLoss(reduction="sum"), X[:, :3].softmax(1))],
)
def test_smoothed_labels_get_a_notice(outputs, loss, targets):
    with pytest.warns(UserWarning, match="No accuracy"):
        assert "test/accuracy" not in scores(linear(outputs), loss, targets)


def test_a_loss_that_takes_the_logits_out_of_an_object_gets_an_accuracy():
    network = linear()
    network.register_forward_hook(lambda layer, inputs, logits: SimpleNamespace(logits=logits))
    logged = scores(network, lambda outputs, targets: F.cross_entropy(outputs.logits, targets), Y)
    assert logged["test/accuracy"] == pytest.approx((network(X).logits.argmax(1) == Y).float().mean().item())


def test_a_list_of_metrics_is_named_by_their_classes():
    network = linear()
    logged = scores(network, None, Y, metrics=[MulticlassAccuracy(3, average="micro")])
    assert logged["test/MulticlassAccuracy"] == pytest.approx((network(X).argmax(1) == Y).float().mean().item())


def test_a_masked_mean_over_batches_of_different_lengths_weighs_each_token_alike():
    rows = [torch.randint(1, 3, (2 + index**2 // 9,), generator=GENERATOR) for index in range(12)]
    network = nn.Embedding(3, 3)

    def loss(outputs, targets):
        return hand_masked(outputs.flatten(0, 1), targets.flatten())

    loader = DataLoader(rows, 5, collate_fn=lambda some: [pad_sequence(some, batch_first=True)] * 2)
    tokens = torch.cat(rows)
    assert loss_on(loader, network, loss) == pytest.approx(F.cross_entropy(network(tokens), tokens).item(), rel=1e-5)


def test_a_batch_of_ignored_targets_does_not_silence_its_device():
    metrics = scores(linear(), nn.CrossEntropyLoss(ignore_index=0), Y.where(Y == 2, 0), batch_size=30)
    assert metrics["devices/non_finite"] == 0
