"""Every usual way to hand over one data set for each device gives each device its own samples."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import ConcatDataset, DataLoader, Subset, SubsetRandomSampler, TensorDataset

from wfl_lightning import FederatedData, InputError, WflWarning

pytestmark = pytest.mark.filterwarnings("error::wfl_lightning.WflWarning", "ignore:.*also in the training data")

X, Y = torch.arange(36.0).view(12, 3), torch.arange(12)
ALL = TensorDataset(X, Y)
OWN = [[0, 1, 2, 3, 4], [5, 6], [7, 8, 9, 10, 11]]
MASKS = [np.isin(Y, own) for own in OWN]
PAIRS = [(X[own], Y[own]) for own in OWN]
SAMPLES = [list(zip(*pair, strict=True)) for pair in PAIRS]


def held(federation):
    """The labels number the samples."""
    batches = [shard.batch(np.arange(len(shard)), np.random.default_rng(0)) for shard in federation.devices]
    for inputs, labels in batches:
        [inputs] = inputs.values() if isinstance(inputs, dict) else [inputs]
        assert inputs.tolist() == X[labels].tolist()
    return [labels.tolist() for _, labels in batches]


FORMS = {
    "pairs": PAIRS,
    "tuple of pairs": tuple(PAIRS),
    "pairs as lists": [list(pair) for pair in PAIRS],
    "numpy": [(x.numpy(), y.numpy()) for x, y in PAIRS],
    "nested lists": [(x.tolist(), y.tolist()) for x, y in PAIRS],
    "lists of tensors": [(list(x), y.tolist()) for x, y in PAIRS],
    "frames and series": [(pd.DataFrame(x.numpy()), pd.Series(y.numpy(), index=y.numpy())) for x, y in PAIRS],
    "dicts of arrays": [{"x": x, "y": y} for x, y in PAIRS],
    "dict by name": dict(zip("cab", PAIRS, strict=True)),
    "dict by number": {2: PAIRS[2], 0: PAIRS[0], 1: PAIRS[1]},
    "dict from one": {number + 1: TensorDataset(*pair) for number, pair in enumerate(PAIRS)},
    "dict of dicts": {f"u{len(y)}{y[0]}": {"x": x.tolist(), "y": y.tolist()} for x, y in PAIRS},
    "dict of samples": dict(zip("abc", SAMPLES, strict=True)),
    "dict's values": dict(enumerate(PAIRS)).values(),
    "samples": SAMPLES,
    "tuples of samples": [tuple(SAMPLES[0]), SAMPLES[1], tuple(SAMPLES[2])],
    "function": lambda: PAIRS,
    "generator": lambda: (TensorDataset(*pair) for pair in PAIRS),
    "zip": lambda: zip([x for x, _ in PAIRS], [y for _, y in PAIRS], strict=True),
    "with a test set": (PAIRS, ALL),
    "splits": {"train": PAIRS, "test": (X, Y)},
    "ranges": [Subset(ALL, range(own[0], own[-1] + 1)) for own in OWN],
    "masks": [Subset(ALL, mask) for mask in (MASKS[0], torch.tensor(MASKS[1]), MASKS[2].tolist())],
    "series as masks": [Subset(ALL, pd.Series(mask, index=range(12, 0, -1))) for mask in MASKS],
    "where": [Subset(ALL, np.where(mask)) for mask in MASKS],
    "nonzero": [Subset(ALL, torch.tensor(mask).nonzero()) for mask in MASKS],
    "sets": [Subset(ALL, set(own)) for own in OWN],
    "from the end": [Subset((X, Y), np.array(own) - 12.0) for own in OWN],
    "nested": [Subset(Subset(Subset(ALL, Y.flip(0)), Y.flip(0)), mask) for mask in MASKS],
}


@pytest.mark.parametrize("form", FORMS)
def test_each_device_gets_its_own(form):
    data = FederatedData(FORMS[form])
    assert (data.devices, held(data.federate(0))) == (3, OWN)


def test_two_devices_are_not_taken_for_inputs_and_targets():
    first, second = [X, X], [X[:5], X[:5]]
    for given in ((first, second), [first, second], {"a": first, "b": second}):
        assert list(map(len, FederatedData(given).federate(0).devices)) == [12, 5]


def test_loaders_keep_their_samplers_and_collate_fns():
    def doubled(rows):
        return tuple(2 * part for part in torch.utils.data.default_collate(rows))

    loaders = [
        DataLoader(ALL, sampler=SubsetRandomSampler(OWN[0])),
        DataLoader(Subset(ALL, OWN[1]), batch_size=7, shuffle=True),
        DataLoader(ALL, sampler=[1, 2], collate_fn=doubled),
    ]
    with pytest.warns(WflWarning, match="model.local sets the batches"):
        devices = FederatedData(loaders).federate(0).devices
    assert [torch.cat(list(shard.targets())).tolist() for shard in devices] == [OWN[0], OWN[1], [2, 4]]


def test_frames_are_standardised_together_whatever_their_order_of_columns():
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1] ** 2, "label": Y, "site": np.argmax(MASKS, axis=0)})
    plain = frame.drop(columns="site")
    expected = ((plain - plain.mean()) / plain.std(ddof=0))[["a", "b"]].to_numpy()
    listed = [plain.iloc[OWN[0]], plain.iloc[OWN[1], ::-1], plain.iloc[OWN[2]]]
    for given in (listed, frame.groupby("site"), [Subset(plain, mask) for mask in MASKS]):
        for shard, own in zip(FederatedData(given).federate(0).devices, OWN, strict=True):
            inputs, labels = shard.batch(np.arange(len(own)), None)
            np.testing.assert_allclose(inputs, expected[own], atol=1e-6)
            assert labels.tolist() == own


SEQUENCES = [(torch.zeros(7, 2), torch.zeros(7, 1))] * 40


@pytest.mark.parametrize(
    ("given", "options", "devices"),
    [
        (SEQUENCES, {"devices": 40}, 40),
        (SEQUENCES, {"test_dataset": SEQUENCES[0]}, 40),
        (SEQUENCES, {"test_dataset": SEQUENCES[:9]}, 20),
        (Subset(SEQUENCES, range(40)), {}, 20),
        ([(torch.zeros(3, 8, 8),) * 2] * 40, {}, 20),
        ([(torch.zeros(7),) * 2] * 40, {}, 20),
        ([{"input_ids": [1, 2], "labels": [2, 3]}] * 40, {"devices": 4}, 4),
    ],
)
def test_arrays_of_one_length_are_samples_or_devices_as_the_settings_show(given, options, devices):
    assert len(FederatedData(given, **options).federate(0).devices) == devices


@pytest.mark.parametrize(("devices", "reading", "count"), [(None, "a device", 40), (5, "a sample", 5)])
def test_where_nothing_shows_it_the_choice_is_named(devices, reading, count):
    with pytest.warns(WflWarning, match=f"is read as {reading}"):
        assert len(FederatedData(SEQUENCES, devices=devices).federate(0).devices) == count


def test_a_stored_run_keeps_its_reading_of_pairs_and_masks():
    pairs = FederatedData(SEQUENCES, SEQUENCES[0])
    assert list(map(len, pairs.federate(0, rules=2).devices)) == [2] * 20
    [shard] = FederatedData([Subset(ALL, MASKS[1])]).federate(0, rules=2).devices
    assert shard.indices.tolist() == MASKS[1].astype(int).tolist()


class OwnSubset(Subset):
    pass


@pytest.mark.parametrize(
    ("train", "test", "cause"),
    [
        ([Subset(ALL, MASKS[0][:5])], None, "mask has 5 entries"),
        ([Subset(ALL, MASKS[0].astype(int))], None, "make it bool"),
        ([Subset(ALL, [12])], None, "hold 12, but"),
        ([Subset(ALL, [0.5])], None, "whole numbers"),
        ([ConcatDataset([Subset(ALL, MASKS[0])])], None, "boolean mask"),
        ([OwnSubset(ALL, MASKS[0])], None, "boolean mask"),
        ([(ALL, ALL)] * 3, None, "data.reserve.held_out"),
        (PAIRS, PAIRS, "one test set"),
        ([ALL] * 3, PAIRS, "one test set"),
        (([x for x, _ in PAIRS], [y for _, y in PAIRS]), None, r"zip\(inputs, targets\)"),
        ((X, Y[1:]), None, "12 and 11 rows"),
        ([PAIRS[0], (X, Y[1:])], None, "of one length"),
        ([(pd.DataFrame(X.numpy(), columns=list(names)), Y) for names in ("abc", "bac")], None, "others have"),
    ],
)
def test_what_cannot_be_read_is_named(train, test, cause):
    with pytest.raises(InputError, match=cause):
        FederatedData(train, test).federate(0)
