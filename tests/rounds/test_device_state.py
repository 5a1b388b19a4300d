import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from callbacks.scaffold import Scaffold
from tests.helpers import assert_identical, blobs, fit, play, quiet_trainer, small_network
from wfl_lightning import FederatedData, FederatedModule, InputError, LocalSGD
from wfl_lightning.callbacks import DeviceState, LocalHook, RoundCallback
from wfl_lightning.support.streams import stream

DEVICES = [blobs(20, seed=seed) for seed in range(5)]
LOCAL = LocalSGD(4, 8, 0.1)


def plain_scaffold(network, cohorts):
    """Algorithm 1 of Karimireddy et al. (2020) with option II and a global step size of 1."""
    x = parameters_to_vector(network.parameters()).detach()
    c, own = torch.zeros_like(x), [torch.zeros_like(x) for _ in DEVICES]
    for number, cohort in enumerate(cohorts, start=1):
        steps, changes = [], []
        for i in cohort:
            y = x.clone()
            for rows in stream(0, "batches", number, i).integers(20, size=(4, 8)):
                vector_to_parameters(y, network.parameters())
                inputs, targets = DEVICES[i][rows]
                loss = nn.functional.cross_entropy(network(inputs), targets)
                y = y - 0.1 * (parameters_to_vector(torch.autograd.grad(loss, [*network.parameters()])) - own[i] + c)
            renewed = own[i] - c + (x - y) / (4 * 0.1)
            steps.append(y - x)
            changes.append(renewed - own[i])
            own[i] = renewed
        x = x + torch.stack(steps).mean(0)
        c = c + len(cohort) / len(DEVICES) * torch.stack(changes).mean(0)
    return x


def relu_network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8), nn.ReLU(), nn.Linear(8, 3))


@pytest.mark.parametrize(
    "options", [{}, {"cohort": 3, "workers": 2}, {"cohort": 3, "batched": 2}, {"engine": "native"}]
)
def test_scaffold_matches_the_published_algorithm(options):
    options = {"engine": "torch"} | options
    ours, rounds = fit(relu_network(), [Scaffold()], 5, FederatedData(DEVICES), local=LOCAL, **options)
    expected = plain_scaffold(relu_network(), [record.devices for record in rounds.records])
    torch.testing.assert_close(parameters_to_vector(ours.parameters()), expected)
    without, _ = fit(relu_network(), [], 5, FederatedData(DEVICES), local=LOCAL, **options)
    assert not torch.allclose(parameters_to_vector(without.parameters()), expected, atol=1e-3)


class Visits(RoundCallback):
    def __init__(self):
        self.counts = DeviceState()

    def on_round_start(self, record):
        for device in record.held_devices:
            self.counts[device] += 1


def test_only_devices_that_took_part_have_state_and_a_new_fit_starts_afresh():
    visits, cohorts = Visits(), [stream(0, "cohort", number).choice(2000, 20, replace=False) for number in (1, 2, 3)]
    for _ in range(2):
        trainer = quiet_trainer(3, [visits])
        module = FederatedModule(small_network(), local=LocalSGD(1, 2), cohort=20, workers=1)
        trainer.fit(module, FederatedData(blobs(2000), devices=2000))
    trainer.save_checkpoint("last.ckpt", weights_only=False)
    stored = torch.load("last.ckpt", weights_only=True)["callbacks"]["DeviceStateKeeper"]["Visits.counts"]["tensors"]
    devices, counts = np.unique(cohorts, return_counts=True)
    assert {device: int(value[0]) for device, value in stored.items()} == dict(zip(devices, counts, strict=True))


def test_device_state_counts_in_the_memory_estimate(monkeypatch):
    monkeypatch.setattr("wfl_lightning.preflight.memory.usable_memory", lambda: 2**28)
    network, data = nn.Sequential(nn.Linear(6, 100_000), nn.Linear(100_000, 3)), FederatedData(blobs(), devices=120)
    with pytest.raises(InputError, match=r"0\.4 GB for device state"):
        fit(network, [Visits()], 60, data, cohort=2)
    assert len(fit(network, [Visits()], 1, data, cohort=2)[1].records) == 1


def test_the_state_of_an_absent_device_is_refused():
    play([visits := Visits()], cohort=np.array([0, 1, 2, 3]), sizes=[1] * 5)
    with pytest.raises(InputError, match="device 4 is out of reach"):
        visits.counts[4]


def test_a_hook_runs_as_a_copy_so_workers_cannot_matter():
    class Growing(LocalHook):
        def __init__(self):
            self.factor = torch.ones(())

        def on_gradient(self, step):
            step.gradient.mul_(self.factor.add_(1))

    class Shared(RoundCallback):
        hook = Growing()

        def local_hook(self, record, device):
            return self.hook

    alone, shared_out = (fit(callbacks=[Shared()], workers=count)[0] for count in (1, 2))
    assert_identical(alone.state_dict(), shared_out.state_dict())
    assert not torch.equal(alone[0].weight, fit()[0][0].weight)
