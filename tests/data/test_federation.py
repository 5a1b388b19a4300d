"""What is kept from training, what a federation says about its data, and what a private one may learn."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import ConcatDataset, Dataset, Subset, TensorDataset, default_collate

from wfl_lightning import FederatedData, InputError, WflWarning
from wfl_lightning.data import Reading, Reserve

pytestmark = pytest.mark.filterwarnings(
    "error::wfl_lightning.WflWarning", "ignore:.*(lacks some numbers|also in the training data)"
)

NUMBERED = TensorDataset(torch.zeros(200, 3), torch.arange(200))
BY_DEVICE = [TensorDataset(*NUMBERED[start : start + 50]) for start in range(0, 200, 50)]


def everything(shard):
    return shard.batch(np.arange(len(shard)), np.random.default_rng(0))


def numbers(shard):
    return everything(shard)[1].tolist() if len(shard) else []


@pytest.mark.parametrize(
    "options",
    [
        {"dataset": NUMBERED, "devices": 4},
        {"dataset": BY_DEVICE},
        {"dataset": NUMBERED, "partition": "natural", "by": np.arange(200) // 50},
    ],
)
def test_shares_are_disjoint_seeded_and_each_devices_own(options):
    def parts(seed, held_out):
        made = FederatedData(**options, reserve=Reserve(0.1, 0.2, held_out)).federate(seed)
        return [numbers(shard) for shard in (made.test, made.validation, *made.devices, *(made.held_out or ()))]

    found, whole = parts(0, 0.2), parts(0, None)
    assert list(map(len, found)) == [20, 40, *[28] * 4, *[7] * 4]
    assert sorted(number for part in found for number in part) == list(range(200))
    assert [sorted(found[2 + k] + found[6 + k]) for k in range(4)] == list(map(sorted, whole[2:]))
    assert found == parts(0, 0.2) != parts(1, 0.2)


def test_given_sets_are_matched_to_devices_by_name_and_a_users_test_samples_are_theirs():
    reserve = Reserve(validation=BY_DEVICE[0], held_out={"b": BY_DEVICE[3], "a": BY_DEVICE[2]})
    made = FederatedData({"a": BY_DEVICE[0], "b": BY_DEVICE[1]}, reserve=reserve).federate(0)
    assert [numbers(shard)[0] for shard in (made.validation, *made.held_out)] == [0, 100, 150]
    train, test = ([(0.0, number, user) for number, user in enumerate(users)] for users in ("abc", "cxac"))
    made = FederatedData(train, test, partition="natural", by=2).federate(0)
    assert (list(map(numbers, made.held_out)), numbers(made.test)) == ([[2], [], [0, 3]], [0, 1, 2, 3])


@pytest.mark.parametrize(
    ("reserve", "options", "cause"),
    [
        ({"test": 1}, {}, "below 1"),
        ({"test": 0.5, "validation": 0.5}, {}, "nothing to train on"),
        ({"test": 0.1}, {"test_dataset": NUMBERED}, "data.reserve.test .* data.test_dataset"),
        ({"validation": 0.001}, {}, "too few samples for data.reserve.validation"),
        ({"held_out": BY_DEVICE}, {}, "each of the 20 devices"),
        ({}, {"label": "y"}, "data.label has no effect"),
        ({}, {"reading": Reading(image_size=8)}, "data.reading.image_size has no effect"),
        ({}, {"test_collate_fn": default_collate}, "data.test_collate_fn has no effect"),
    ],
)
def test_a_setting_that_cannot_take_effect_is_refused(reserve, options, cause):
    with pytest.raises(InputError, match=cause):
        FederatedData(NUMBERED, reserve=Reserve(**reserve), **options).federate(0)


def mixup(rows, share=0.7):
    inputs, labels = default_collate(rows)
    return tuple(share * part + (1 - share) * part.roll(1, 0) for part in (inputs, nn.functional.one_hot(labels, 200)))


def seldom(rows):
    return mixup(rows) if torch.rand(()) < 1e-6 else default_collate(rows)


@pytest.mark.parametrize("collate_fn", [mixup, seldom])
def test_a_collate_fn_that_augments_is_noticed_and_can_be_kept_from_evaluation(collate_fn):
    with pytest.warns(WflWarning, match="data.test_collate_fn"):
        FederatedData(Subset(NUMBERED, range(100)), Subset(NUMBERED, range(100, 200)), collate_fn=collate_fn).federate(
            0
        )
    options = {"collate_fn": collate_fn, "test_collate_fn": default_collate, "reserve": Reserve(0.1, 0.1, 0.1)}
    made = FederatedData(NUMBERED, partition="dirichlet", **options).federate(0)
    assert {shard.collate_fn for shard in made.devices} == {collate_fn}
    assert {shard.collate_fn for shard in (made.test, made.validation, *made.held_out)} == {default_collate}


class Own(Dataset):
    def __init__(self, inputs, labels, noise=0):
        self.inputs, self.labels, self.noise = inputs, labels, noise

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, index):
        return self.inputs[index] + (torch.rand(()) if self.noise else 0), self.labels[index]


def test_a_share_of_a_data_set_that_augments_is_noticed():
    FederatedData(Own(*NUMBERED.tensors), reserve=Reserve(validation=0.1)).federate(0)
    with pytest.warns(WflWarning, match="data.train_transform"):
        FederatedData(Own(*NUMBERED.tensors, noise=1), reserve=Reserve(validation=0.1)).federate(0)


@pytest.mark.parametrize(
    "form",
    [
        TensorDataset,
        Own,
        lambda x, y: (x.bfloat16(), y),
        lambda x, y: list(zip(x.numpy(), y.tolist(), strict=True)),
        lambda x, y: [{"x": row.tolist(), "y": label} for row, label in zip(x, y, strict=True)],
        lambda x, y: ConcatDataset([Subset(TensorDataset(x, y), range(6))]),
        lambda x, y: pd.DataFrame(x.numpy()).assign(label=y.numpy()),
    ],
)
def test_the_fingerprint_notices_one_changed_value_anywhere(form):
    def fingerprint(changed=None, field=0):
        parts = [[torch.arange(12.0).view(6, 2), torch.arange(6)] for _ in range(6)]
        if changed is not None:
            parts[changed][field][4] += 1
        first, second, test, validation, *held_out = (form(*part) for part in parts)
        return (
            FederatedData([first, second], test, reserve=Reserve(None, validation, held_out)).federate(0).fingerprint(3)
        )

    assert fingerprint() == fingerprint()
    assert len({tuple(fingerprint(changed, field)) for changed in (None, *range(6)) for field in (0, 1)}) == 13


@pytest.mark.parametrize(
    ("targets", "classes"),
    [(torch.arange(8) % 3, 3), (torch.eye(5)[torch.arange(8) % 3], 5), (torch.arange(8) / 3, None)],
)
def test_the_shape_and_the_classes_are_those_of_the_data(targets, classes):
    for given in ((torch.zeros(8, 2, 5), targets), [{"x": torch.zeros(2, 5), "y": target} for target in targets]):
        made = FederatedData(Subset(given, range(8)), devices=2).federate(0)
        assert (made.input_shape, made.classes) == ((2, 5), classes)


def images(changed):
    for split, name, number in np.ndindex(2, 2, 4):
        folder = Path(str(changed), ("train", "test")[split], "ab"[name])
        folder.mkdir(parents=True, exist_ok=True)
        is_odd = changed and (split, name, number) == (0, 0, 0)
        Image.new("RGB", (4, 4), (255, 0, 0) if is_odd else (9 * number + name,) * 3).save(folder / f"{number}.png")
    return {"dataset": Path(str(changed))}


def table(changed):
    test = pd.DataFrame({"size": [1.0, np.nan, 3, 4] * 2, "colour": list("rgrg") * 2, "label": list("nynn") * 2})
    train = test.copy()
    if changed:
        train.loc[0] = [1e6, "b", "y"]
    return {"dataset": train, "test_dataset": test}


@pytest.mark.parametrize("make", [images, table])
@pytest.mark.parametrize("private", [True, False])
def test_only_in_a_private_federation_does_a_sample_leave_the_others_untouched(make, private):
    def others(changed):
        made = FederatedData(**make(changed), partition="natural", by=range(8)).federate(0, private=private)
        return (
            made.input_shape,
            made.classes,
            [everything(shard)[0].tolist() for shard in (*made.devices[1:], made.test)],
        )

    assert (others(False) == others(True)) == private


def test_a_private_federation_learns_no_class_from_a_device():
    train = pd.DataFrame({"x": [1.0, 2, 3], "label": [0, 1, 7]})
    assert FederatedData(train, train[:2], devices=3).federate(0, private=True).classes == 2
    named = train.assign(label=list("abc"))
    with pytest.raises(InputError, match="lacks 'c'"):
        FederatedData(named, named[:2], devices=3).federate(0, private=True)
