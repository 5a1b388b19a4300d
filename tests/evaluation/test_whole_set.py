"""Each logged score is what one direct call on the whole set gives, in a fit and in `trainer.test`."""

import pytest
import torch
import torchmetrics as tm
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import classification as tc
from torchmetrics import clustering, image, nominal, segmentation, text, wrappers

from tests.helpers import quiet_trainer
from wfl_lightning import Contract, FederatedData, FederatedModule, InputError, LocalSGD
from wfl_lightning.evaluation import evaluator

GENERATOR = torch.Generator().manual_seed(0)
SAMPLES = 600
# All but the last inputs lie in [0, 1], so that most batches of logits pass for probabilities.
X = torch.cat([torch.rand(SAMPLES - 40, 3, generator=GENERATOR), 3 * torch.randn(40, 3, generator=GENERATOR)])
NOISY = X + 0.3 * torch.randn(X.shape, generator=GENERATOR)
IMAGES = torch.rand(SAMPLES, 1, 12, 12, generator=GENERATOR) * torch.linspace(0.1, 1, SAMPLES).view(-1, 1, 1, 1)


class Through(nn.Module):
    """Returns its inputs, and has a weight to train."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(()))

    def forward(self, inputs):
        return inputs + 0 * self.weight


class OfGuesses(clustering.AdjustedRandScore):
    def update(self, outputs, targets):
        super().update(outputs.argmax(1), targets)


class OwnSigmoid(tc.BinaryF1Score):
    def update(self, outputs, targets):
        super().update(outputs.sigmoid(), targets)


def families():
    """The loss, the outputs, the targets and the metrics."""
    binary = [tc.BinaryAUROC(), tc.BinaryF1Score(), tc.BinaryCalibrationError(), tc.BinaryHingeLoss(), OwnSigmoid()]
    binary += [
        tc.BinaryConfusionMatrix(),
        tc.BinaryAveragePrecision(thresholds=9),
        tc.BinaryRecall() * tc.BinaryAUROC(),
    ]
    classes = [tc.MulticlassAUROC(3), tc.MulticlassCalibrationError(3), tc.MulticlassAccuracy(3, top_k=2), OfGuesses()]
    classes += [wrappers.ClasswiseWrapper(tc.MulticlassAveragePrecision(3, average=None)), nominal.CramersV(3)]
    labels = [tc.MultilabelAUROC(3), tc.MultilabelExactMatch(3), tc.MultilabelRankingLoss(3)]
    regression = [tm.R2Score(), tm.PearsonCorrCoef(), tm.SpearmanCorrCoef(), tm.MeanAbsoluteError()]
    pictures = [image.StructuralSimilarityIndexMeasure(), image.PeakSignalNoiseRatio(1.0)]
    tokens, words = X.view(-1, 1, 3).repeat(1, 2, 1), torch.stack([X.argmin(1), NOISY.argmax(1)], 1)
    masks = F.one_hot((IMAGES[:, 0] > 0.3).long()).movedim(-1, 1)
    return {
        "binary": (nn.BCEWithLogitsLoss(), X[:, 0], (NOISY[:, 0] > 0.5).long(), binary),
        "probabilities": (nn.BCELoss(), X[:, 0].sigmoid(), (NOISY[:, 0] > 0.5).long(), binary[:3]),
        "classes": (None, X, NOISY.argmax(1), classes),
        "labels": (nn.BCEWithLogitsLoss(), X, (NOISY > 0.5).long(), labels),
        "regression": (nn.MSELoss(), X[:, 0], NOISY[:, 0], regression),
        "text": (lambda o, t: F.cross_entropy(o.mT, t), tokens, words, [text.Perplexity()]),
        "audio": (nn.L1Loss(), X, NOISY, [tm.audio.SignalNoiseRatio()]),
        "images": (nn.MSELoss(), IMAGES, IMAGES.sqrt(), pictures),
        "masks": (nn.MSELoss(), masks.flip(3).float(), masks, [segmentation.DiceScore(2, average="macro")]),
    }


def directly(metrics, outputs, targets):
    scores = {}
    for name, value in tm.MetricCollection({name: m.clone() for name, m in metrics.items()})(outputs, targets).items():
        entries = value.flatten().tolist()
        scores |= {name: entries[0]} if len(entries) == 1 else {f"{name}/{i}": x for i, x in enumerate(entries)}
    return scores


def three_ways(network, loss, metrics, rows, collate_fn=None, batch_size=10, **options):
    """The scores from a fit that changes no weight, from `trainer.test` on its data, and from a DataLoader."""
    local = LocalSGD(1, batch_size, 1e-30)
    module = FederatedModule(network, loss, metrics, local=local, workers=1, engine="torch", **options)
    trainer, data = quiet_trainer(1), FederatedData(rows, rows, devices=1, collate_fn=collate_fn)
    trainer.fit(module, data)
    logged = [{name: float(value) for name, value in trainer.callback_metrics.items() if name.startswith("test/")}]
    for given in (data, DataLoader(rows, 64, collate_fn=collate_fn)):
        logged += trainer.test(module, given, verbose=False)
    return [{name.removeprefix("test/"): value for name, value in scores.items()} for scores in logged], module


@pytest.mark.parametrize(
    ("family", "limit"),
    [
        *((family, None) for family in families()),
        *((family, "_MOST_BYTES_FOR_METRICS") for family in ("binary", "classes")),
    ],
)
def test_each_family_of_metrics(family, limit, monkeypatch):
    if limit:  # as for a set that is too large for one call
        monkeypatch.setattr(evaluator, limit, 0)
    loss, outputs, targets, metrics = families()[family]
    metrics = {f"metric {index}": metric for index, metric in enumerate(metrics)}
    expected = directly(metrics, outputs, targets)
    for logged in three_ways(Through(), loss, metrics, TensorDataset(outputs, targets))[0]:
        del logged["loss"]
        assert logged == pytest.approx(expected, rel=1e-4)


def test_the_loss_tells_logits_that_all_look_like_probabilities_and_whole_floats_become_labels():
    logits, flags = X[:500, :1], (NOISY[:500, :1] > 0.5).float()

    def loss(outputs, targets):
        return F.binary_cross_entropy_with_logits(outputs.squeeze(1), targets.squeeze(1))

    metrics = {"f1": tc.BinaryF1Score(), "precision": tc.BinaryAveragePrecision()}
    expected = directly(metrics, logits.sigmoid(), flags.long())
    for logged in three_ways(Through(), loss, metrics, TensorDataset(logits, flags))[0]:
        assert logged == pytest.approx(expected | {"loss": loss(logits, flags).item()}, rel=1e-5)


@pytest.mark.parametrize(
    ("channels", "loss", "squash", "kind"),
    [
        (1, nn.BCEWithLogitsLoss(), nn.Identity(), torch.int64),
        (1, nn.BCELoss(), nn.Sigmoid(), torch.float32),
        (2, nn.BCEWithLogitsLoss(), nn.Identity(), torch.float32),
    ],
)
def test_masks_that_are_no_classes_are_scored_each_by_itself(channels, loss, squash, kind):
    logits, noise = torch.randn(2, 12, channels, 6, 6, generator=torch.Generator().manual_seed(1))
    guesses, masks = logits > 0, logits + noise > 0
    both, either = (guesses & masks).sum((2, 3)), (guesses | masks).sum((2, 3))
    expected = {"dice": (2 * both / (both + either)).mean().item(), "iou": (both / either).mean().item()}
    metrics = {"dice": segmentation.DiceScore(channels, average="macro"), "iou": segmentation.MeanIoU(channels)}
    for logged in three_ways(Through(), loss, metrics, TensorDataset(squash(logits), masks.to(kind)))[0]:
        assert {name: logged[name] for name in expected} == pytest.approx(expected)


def test_a_segmentation_metric_with_other_classes_than_channels_is_refused():
    metrics = {"dice": segmentation.DiceScore(2, average="macro", input_format="mixed")}
    rows = TensorDataset(IMAGES[:8], (IMAGES[:8, 0] > 0.05).long())
    with pytest.raises(InputError, match="'dice' has 2 classes, but the network's outputs have 1 channels"):
        three_ways(Through(), lambda outputs, masks: (outputs[:, 0] - masks).square().mean(), metrics, rows)


def test_a_curve_is_refused_before_the_first_round():
    module, trainer = FederatedModule(Through(), None, {"roc": tc.MulticlassROC(3)}), quiet_trainer(1)
    with pytest.raises(InputError, match="'roc' must give a tensor"):
        trainer.fit(module, FederatedData((X, X.argmax(1)), (X, X.argmax(1)), devices=1))
    assert trainer.global_step == 0


def sentences(ragged):
    lengths = [2 + index // 40 if ragged else 6 for index in range(330)]
    return [tuple(torch.randint(1, 8, (2, length), generator=GENERATOR)) for length in lengths]


def padded(time_major):
    return lambda rows: tuple(pad_sequence(list(column), not time_major) for column in zip(*rows, strict=True))


def word_losses(network, sample_axis):
    def total(scores, words):
        return F.cross_entropy(scores.flatten(0, 1), words.flatten(), ignore_index=0, reduction="sum")

    return {
        "sum": lambda scores, words: total(scores, words) + 30 * network.weight.square().sum(),
        "sample mean": lambda scores, words: total(scores, words) / words.shape[sample_axis] + network.weight.norm(),
        "mean": lambda scores, words: total(scores, words) / (words != 0).sum(),
    }


@pytest.mark.parametrize(
    ("reduction", "time_major", "ragged"),
    [
        ("sum", False, True),
        ("sum", True, True),
        ("sample mean", True, False),
        ("sample mean", True, True),
        ("sample mean", False, True),
        ("mean", True, True),
    ],
)
@pytest.mark.filterwarnings("ignore:The model is stuck")  # it is untrained, and its loss has a large penalty
def test_the_loss_of_sentences(reduction, time_major, ragged):
    torch.manual_seed(0)
    network, rows, collate = nn.Embedding(8, 8), sentences(ragged), padded(time_major)
    loss = word_losses(network, int(time_major))[reduction]
    inputs, targets = collate(rows)
    scores, module = three_ways(network, loss, None, rows, collate)
    hits = (network(inputs).argmax(2) == targets)[targets != 0]
    expected = {"loss": loss(network(inputs), targets).item(), "accuracy": hits.float().mean().item()}
    assert scores == [pytest.approx(expected, rel=1e-5)] * 3
    found = module.choices["contract"]
    assert (found["task"], found["ignored_classes"]) == ("classes last", [0])
    assert found["reduction"] == (reduction if ragged else "mean")  # with equal lengths the two means are one


def test_a_contract_bypasses_the_trials():
    network, rows, collate = nn.Embedding(8, 8), sentences(ragged=True), padded(time_major=False)
    loss = word_losses(network, 0)["mean"]
    contract = Contract(task="next token", ignored_classes=[0, 3], reduction="sum")
    scores, module = three_ways(network, loss, {"perplexity": text.Perplexity(0)}, rows, collate, contract=contract)
    inputs, targets = collate(rows)
    hits = (network(inputs).argmax(2)[:, :-1] == targets[:, 1:])[(targets[:, 1:] != 0) & (targets[:, 1:] != 3)]
    assert scores[0]["accuracy"] == pytest.approx(hits.float().mean().item())
    # Three batches' means are added up, less twice a "penalty" that is all of the first one's.
    batches = [collate(part) for part in (rows[:100], rows[100:200], rows[200:])]
    first, second, third = (loss(network(words), wanted).item() for words, wanted in batches)
    assert scores[0]["loss"] == pytest.approx(second + third - first, rel=1e-4)
    stated = Contract(**module.choices["contract"])
    assert (stated.task, stated.ignored_classes, stated.reduction) == ("next token", [0, 3], "sum")


@pytest.mark.parametrize(
    ("contract", "metrics", "message"),
    [
        ({"task": "binary logits"}, None, "'accuracy' does not fit"),
        ({"task": "classes"}, {"accuracy": tc.MulticlassAccuracy(3)}, "has its own 'accuracy'"),
        ({"ignored_classes": [0]}, {}, "Set model.contract.task too"),
        ({"ignored_classes": 0}, None, "list of whole numbers"),
    ],
)
def test_a_contract_that_cannot_hold_is_refused(contract, metrics, message):
    with pytest.raises(InputError, match=message):
        three_ways(Through(), None, metrics, TensorDataset(X, X.argmax(1)), contract=Contract(**contract))


class Counting(Through):
    sizes = []  # noqa: RUF012

    def forward(self, inputs):
        if not self.training:
            type(self).sizes.append(len(inputs))
        return super().forward(inputs)


@pytest.mark.parametrize("batch_size", [1, 500])
def test_the_scoring_batch_does_not_follow_the_devices(batch_size, monkeypatch):
    monkeypatch.setattr(Counting, "sizes", [])
    module = FederatedModule(Counting(), local=LocalSGD(1, batch_size), workers=1, engine="torch")
    quiet_trainer(1).fit(module, FederatedData((X, X.argmax(1)), (X, X.argmax(1)), devices=1))
    assert [size for size in Counting.sizes if size > 50] == [256, 344]


def test_samples_that_train_one_at_a_time_are_scored_so_if_they_must_be():
    class MixesItsBatch(Through):
        def forward(self, inputs):
            return super().forward(inputs).cumsum(0)

    class Pooling(Through):
        def forward(self, inputs):
            return super().forward(inputs).mean(1)

    labels = NOISY[:20].argmax(1)
    odd_one_out = [(row.repeat(3 if index == 13 else 2, 1), labels[index]) for index, row in enumerate(X[:20])]
    for network, rows in ((MixesItsBatch(), TensorDataset(X[:20], labels)), (Pooling(), odd_one_out)):
        module, trainer = FederatedModule(network, local=LocalSGD(1, 1), workers=1), quiet_trainer(1)
        trainer.fit(module, data := FederatedData(rows, rows, devices=1))
        expected = pytest.approx(F.cross_entropy(X[:20], labels).item())
        assert trainer.callback_metrics["test/loss"].item() == expected
        assert trainer.test(module, data, verbose=False)[0]["test/loss"] == expected
