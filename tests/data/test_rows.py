"""What users give as data must reach the network and the loss as they gave it, or be refused by name."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Subset, TensorDataset, WeightedRandomSampler

from tests.helpers import assert_identical, blobs, fit, small_network
from wfl_lightning import FederatedData, InputError, LocalSGD

pytestmark = pytest.mark.filterwarnings("ignore:.*true labels withheld")

X, Y = blobs(24).tensors
PAIRS = list(zip(X, Y, strict=True))


def trained(data, network=None, **options):
    network = small_network() if network is None else network
    metrics = fit(network, rounds=1, data=data, engine="torch", **options)[1].records[-1].metrics
    return list(network.parameters()), metrics.get("test/accuracy")


@pytest.mark.parametrize(
    "given",
    [
        PAIRS,
        [list(pair) for pair in PAIRS],
        (X.numpy(), Y.numpy()),
        list(zip(X.double().numpy(), Y.int().numpy(), strict=True)),
        list(zip(X.tolist(), Y.tolist(), strict=True)),
        [{"features": x, "label": y} for x, y in PAIRS],
        [{"input": x.tolist(), "labels": y.item()} for x, y in PAIRS],
        Subset(PAIRS, torch.arange(24)),
    ],
)
def test_every_container_trains_like_a_tensor_dataset(given):
    usual = TensorDataset(X, Y)
    assert_identical(*(trained(FederatedData(data, data, devices=2)) for data in (given, usual)))


@pytest.mark.parametrize(
    ("train", "test", "cause"),
    [
        (pd.DataFrame(X.numpy()), None, "DataFrame.*TensorDataset"),
        (DataLoader(PAIRS, sampler=WeightedRandomSampler([1] * 24, 24)), None, r"DataLoader.*\.dataset"),
        (iter(PAIRS), None, r"len\(\) and indexing"),
        (PAIRS, [PAIRS, PAIRS], "one test set"),
        (TensorDataset(X, X, Y), None, "3 part"),
        ([{"input": x, "class": y} for x, y in PAIRS], None, "only input, class"),
        ([(x, "abc"[y]) for x, y in PAIRS], None, "number them"),
        ([(object(), 0)] * 4, None, "Make them tensors"),
        ([(x[: 2 + y], y) for x, y in PAIRS], None, "collate_fn that pads"),
        (TensorDataset(X.byte(), Y), None, "type uint8"),
    ],
)
def test_what_cannot_be_used_is_named(train, test, cause):
    with pytest.raises(InputError, match=cause):
        trained(FederatedData(train, test, devices=2))


class Wrapped(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = small_network()

    def forward(self, left, right):
        return SimpleNamespace(logits=self.layers(torch.cat([left, right], 1)))


def test_fields_reach_forward_by_name_and_logits_reach_the_loss():
    expected = trained(FederatedData(PAIRS, PAIRS, devices=2))
    rows = [{"right": x[3:], "left": x[:3], "labels": y, "note": "text"} for x, y in PAIRS]
    with pytest.warns(UserWarning, match="fields of the data: note"):
        assert_identical(trained(FederatedData(rows, rows, devices=2), Wrapped()), expected)
    rows = [((x[:3], x[3:]), y) for x, y in PAIRS]
    assert_identical(trained(FederatedData(rows, rows, devices=2), Wrapped()), expected)


def test_collate_fn_pads_sequences():
    def pad(rows):
        return pad_sequence([tokens for tokens, _ in rows], batch_first=True), torch.stack([y for _, y in rows])

    rows = [(torch.full((1 + index % 5,), 1 + y), y) for index, y in enumerate(Y)]
    data = FederatedData(rows, rows, devices=2, partition="dirichlet", collate_fn=pad)
    torch.manual_seed(0)
    assert trained(data, nn.EmbeddingBag(4, 3, padding_idx=0), local=LocalSGD(20, 8, 2.0))[1] == 1


def test_batches_of_one_need_no_padding():
    rows = [(torch.full((1 + index % 5,), y), y) for index, y in enumerate(Y)]
    data = FederatedData(rows, rows, devices=2, partition="dirichlet")
    options = {"local": LocalSGD(20, 1, 2.0), "loss": lambda *pair: nn.functional.cross_entropy(*pair)}
    torch.manual_seed(0)
    assert trained(data, nn.EmbeddingBag(3, 3), **options)[1] == 1


def test_workers_see_what_a_callback_does_to_the_data():
    def accuracy(workers):
        data = TensorDataset(X, Y.clone())
        relabel = LambdaCallback(on_train_epoch_start=lambda *_: data.tensors[1].zero_())
        options = {"callbacks": [relabel], "local": LocalSGD(20, 8, 0.5), "workers": workers}
        return trained(FederatedData(data, TensorDataset(X, 0 * Y), devices=2), **options)[1]

    assert accuracy(1) == accuracy(2) == 1


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bool, torch.int32, torch.float64, torch.complex64])
def test_types_arrive_as_given(dtype):
    seen = set()

    class Noting(nn.Linear):
        def forward(self, inputs):
            seen.add(inputs.dtype)
            return super().forward(inputs.real.float())

    def loss(outputs, targets):
        seen.add(targets.dtype)
        return (outputs - 1 * targets).abs().mean()

    data = TensorDataset(X.abs().to(dtype), X.abs().to(dtype))
    trained(FederatedData(data, data, devices=2), Noting(6, 6), loss=loss, metrics={})
    assert seen == {dtype}


@pytest.mark.parametrize("partition", ["shards", "dirichlet"])
@pytest.mark.parametrize(
    "spell", [torch.Tensor.bool, lambda y: y.float()[None], lambda y: "ab"[y], lambda y: torch.eye(2)[y]]
)
def test_classes_divide_alike_however_they_are_written(partition, spell):
    first, second = (
        FederatedData([(x, write(y % 2)) for x, y in PAIRS], devices=3, partition=partition).federate(0).devices
        for write in (spell, int)
    )
    assert [shard.indices.tolist() for shard in first] == [shard.indices.tolist() for shard in second]


def test_a_data_sets_own_generator_does_not_depend_on_the_workers():
    class Noisy(TensorDataset):
        rng = np.random.default_rng()

        def __getitem__(self, index):
            return X[index] + self.rng.normal(), Y[index]

    assert_identical(*(trained(FederatedData(Noisy(X), Noisy(X), devices=2), workers=count) for count in (1, 2)))


def test_the_only_tensor_among_the_fields_is_the_input():
    inputs, targets = blobs().tensors
    rows = [{"features": row, "file": "a.png", "label": label} for row, label in zip(inputs, targets, strict=True)]
    with pytest.warns(UserWarning, match="fields of the data: file"):
        found = trained(FederatedData(rows, devices=2))[0]
    assert_identical(found, trained(FederatedData(blobs(), devices=2))[0])
    with pytest.raises(InputError, match="Name forward's arguments as the fields"):
        fit(data=FederatedData([row | {"file": 7} for row in rows], devices=2))
