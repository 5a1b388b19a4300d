from functools import partial

import numpy as np
import pytest
import torch

from tests.helpers import blobs, fit
from tests.plain_loop import ENGINES, assert_near, federated, plain_fedavg, two_layers
from wfl_lightning import FederatedData, InputError, LocalSGD
from wfl_lightning.callbacks import RoundCallback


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
        fit(rounds=1, data=data, local=LocalSGD(batch_size=8, epochs=2), batched=size, engine="torch")
        for size in (0, 3)
    )
    assert (rounds.records[0].local_steps, rounds.records[0].learning_rate) == (6, pytest.approx(1 / (20 * 6 * 10)))
    torch.testing.assert_close(batched.state_dict(), plain.state_dict())


def test_steps_and_epochs_exclude_each_other():
    with pytest.raises(InputError, match="not both"):
        LocalSGD(3, epochs=1)


@pytest.mark.parametrize("engine", ENGINES.values(), ids=ENGINES)
def test_full_batches_are_gradient_descent_on_each_device(engine):
    network, _ = fit(two_layers(), data=federated(), local=LocalSGD(2, 4, 0.1, full_batch=True), **engine)
    assert_near(network.state_dict(), plain_fedavg(two_layers(), partial(torch.optim.SGD, lr=0.1), 3, 2)[0])


def probed_variance(local, network):
    variances = []
    probing = type("Probing", (RoundCallback,), {"on_round_end": lambda _, record: variances.append(record.probe())})
    fit(network, [probing()], 1, FederatedData([blobs(400)]), local=local, engine="torch")
    return variances[0].variance


@pytest.mark.parametrize(
    "settings", [{"full_batch": True}, {"epochs": 1, "batch_size": 400}, {"epochs": 2, "batch_size": 999}]
)
def test_a_whole_batch_has_only_the_variance_that_the_network_draws(settings):
    assert probed_variance(LocalSGD(**settings), two_layers()) == 0
    assert probed_variance(LocalSGD(**settings), two_layers().insert(1, torch.nn.Dropout())) > 1e-4


def test_batches_without_replacement_vary_less_by_the_share_that_they_leave_out():
    drawn, dealt = (probed_variance(LocalSGD(batch_size=100, epochs=epochs), two_layers()) for epochs in (None, 1))
    assert dealt / drawn == pytest.approx(300 / 399)
