import numpy as np
import pytest
import torch

from tests.helpers import blobs, fit
from wfl_lightning import FederatedData, InputError, LocalSGD


@pytest.mark.parametrize(("samples", "sizes"), [(1, [1]), (16, [8, 8]), (17, [8, 7, 2]), (21, [8, 8, 5])])
def test_an_epoch_is_one_shuffled_pass(samples, sizes):
    local = LocalSGD(batch_size=8, epochs=2)
    batches = local.batches(samples, np.random.default_rng(0))
    assert list(map(len, batches)) == sizes * 2
    assert local.steps_for(samples) == len(batches)
    first, second = np.concatenate(batches).reshape(2, samples).tolist()
    assert sorted(first) == sorted(second) == list(range(samples))
    assert first != second or samples == 1


def test_with_epochs_the_bound_and_the_rate_use_the_most_steps_and_batching_agrees():
    data = FederatedData([blobs(size) for size in (5, 20, 5)])
    (plain, rounds), (batched, _) = (
        fit(rounds=1, data=data, local=LocalSGD(batch_size=8, epochs=2), batched=size) for size in (0, 3)
    )
    assert (rounds.records[0].local_steps, rounds.records[0].learning_rate) == (6, pytest.approx(1 / (20 * 6 * 10)))
    torch.testing.assert_close(batched.state_dict(), plain.state_dict())


def test_steps_and_epochs_exclude_each_other():
    with pytest.raises(InputError, match="not both"):
        LocalSGD(3, epochs=1)
