import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import Subset, TensorDataset

from wfl_lightning import FederatedData, InputError
from wfl_lightning.data.batches import Shard

LABELS = torch.arange(30_000) % 10
DATA = TensorDataset(torch.zeros(len(LABELS), 1), LABELS)


def divide(seed=0, data=DATA, **options):
    return [shard.indices for shard in FederatedData(data, **options).federate(seed).devices]


@given(
    st.sampled_from(["iid", "class_pairs", "dirichlet"]),
    st.integers(5, 23),
    st.none() | st.integers(1, 300),
    st.booleans(),
    st.sampled_from([1e-4, 0.01, 0.5, 100]),
    st.integers(0, 1000),
)
def test_every_partition_is_disjoint_sized_and_seeded(partition, devices, size, balanced, alpha, seed):
    options = {
        "partition": partition,
        "devices": devices,
        "samples_per_device": size,
        "balanced": balanced,
        "alpha": alpha,
    }
    parts = divide(seed, **options)
    sizes = np.array([len(part) for part in parts])
    assert len(parts) == devices
    assert len(np.unique(np.concatenate(parts))) == sizes.sum()
    assert sizes.min() >= 1
    if size is None:
        assert sizes.sum() == len(DATA)
    else:
        assert (sizes == size).all() if balanced else (np.abs(sizes - size * 15 / 16) <= size * 5 / 16 + 0.5).all()
    np.testing.assert_array_equal(np.concatenate(parts), np.concatenate(divide(seed, **options)))


def test_the_papers_unbalanced_class_pairs():
    parts = divide(partition="class_pairs", samples_per_device=800, balanced=False)
    assert [LABELS[part].unique().tolist() for part in parts] == [[0, 1], [2, 3], [4, 5], [6, 7], [8, 9]] * 4
    assert 500 <= min(map(len, parts)) < 600 < 900 < max(map(len, parts)) <= 1000


def test_too_few_devices_for_the_pairs_gives_a_warning():
    with pytest.warns(UserWarning, match="only 2 of the 5 class pairs"):
        divide(partition="class_pairs", devices=2)


@pytest.mark.parametrize("alpha", [0.1, 5])
def test_dirichlet_mixes_have_the_laws_second_moment(alpha):
    parts = divide(partition="dirichlet", alpha=alpha, devices=400, samples_per_device=40)
    counts = np.array([np.bincount(LABELS[part], minlength=10) for part in parts])
    same_class = (counts * (counts - 1)).sum(1).mean() / (40 * 39)
    assert same_class == pytest.approx((alpha + 1) / (10 * alpha + 1), rel=0.06)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"samples_per_device": 2000}, "need 40000 samples, but the data set has 30000"),
        ({"partition": "class_pairs", "devices": 6, "samples_per_device": 4000}, r"class pair \[0, 1\] has 6000"),
        ({"devices": 10**9}, "only 30000 samples"),
        ({"partition": "dirichlet", "data": TensorDataset(LABELS, LABELS / 3)}, "one class per sample"),
        ({"data": [DATA, Subset(DATA, [])]}, "device 1 is empty"),
        ({"data": [DATA], "partition": "dirichlet"}, "used as it is"),
    ],
)
def test_a_partition_that_cannot_be_met_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        divide(**options)


class Augmented(TensorDataset):
    def __getitem__(self, index):
        return torch.tensor([torch.rand(()), np.random.rand(), random.random()]), index % 4  # noqa: NPY002


def test_any_dataset_partitions_by_what_indexing_returns():
    subset = Subset(Augmented(torch.zeros(80)), range(1, 41))
    parts = divide(data=subset, partition="class_pairs", devices=2)
    assert [set(part % 4) for part in parts] == [{0, 1}, {2, 3}]
    assert sorted(np.concatenate(parts)) == list(range(1, 41))


def test_random_transforms_are_fresh_at_each_draw_and_seeded():
    shard, same_sample = Shard.whole(Augmented(torch.zeros(1))), np.zeros(2, dtype=int)

    def draws():
        rng = np.random.default_rng(0)
        return torch.cat([shard.batch(same_sample, rng)[0] for _ in range(2)])

    assert len(draws().unique()) == 12
    assert torch.equal(draws(), draws())


def test_the_remainder_is_shared_out_unless_a_stored_run_left_it():
    data = TensorDataset(LABELS[:23], LABELS[:23])
    assert list(map(len, divide(data=data, devices=5))) == [5, 5, 5, 4, 4]
    assert list(map(len, divide(data=data, devices=5, share_remainder=False))) == [4] * 5


def test_a_collate_fn_that_sorts_its_batch_does_not_mix_the_classes_up():
    def longest_first(rows):
        sequences, labels = zip(*sorted(rows, key=lambda row: -len(row[0])), strict=True)
        return sequences, torch.tensor(labels)

    rows = [(torch.ones(1 + index % 7), index % 4) for index in range(40)]
    shards = FederatedData(rows, devices=2, partition="class_pairs", collate_fn=longest_first).federate(0).devices
    assert [{rows[index][1] for index in shard.indices} for shard in shards] == [{0, 1}, {2, 3}]
