"""Layers that stay on the devices, and devices that take other steps or none, against a plain loop."""

from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn, optim

from callbacks.fednova import FedNova
from callbacks.scaffold import Scaffold
from tests.helpers import Keep, assert_identical, fit, play, quiet_trainer, wireless
from tests.plain_loop import ENGINES, SIZES, assert_near, federated, plain_fedavg, two_layers
from wfl_lightning import FederatedModule, InputError, LocalSGD, WflWarning
from wfl_lightning.callbacks import CostMeter, GapTracker, Participation
from wfl_lightning.devices.workers import can_fork

on_every_engine = pytest.mark.parametrize("engine", ENGINES.values(), ids=ENGINES)
IMAGE, SGD = (1, 2, 3), partial(optim.SGD, lr=0.1)
LOCAL = LocalSGD(epochs=3, batch_size=100, learning_rate=0.1)


def normed(momentum=0.1):
    torch.manual_seed(0)
    norm = nn.BatchNorm2d(4, momentum=momentum)
    return nn.Sequential(nn.Conv2d(1, 4, 2, bias=False), norm, nn.ReLU(), nn.Flatten(), nn.Linear(8, 3))


def fitted(network, callbacks=(), rounds=3, trainer=None, ckpt_path=None, local=LOCAL, **options):
    module = FederatedModule(network, local=local, workers=1, **options)
    quiet_trainer(rounds, callbacks, **trainer or {}).fit(module, federated(IMAGE), ckpt_path=ckpt_path)
    return module


@on_every_engine
@pytest.mark.parametrize("personal", [["1.*"], ["4.*"], ["1.running_*"]], ids=["FedBN", "FedPer", "statistics"])
def test_personal_layers_stay_on_their_device(engine, personal):
    module = fitted(normed(), personal=personal, **engine)
    server, devices = plain_fedavg(normed(), SGD, 3, 3, shape=IMAGE, personal=personal)
    assert_near(module.network.state_dict(), server)
    for device, own in enumerate(devices):
        state = module.personal_state(device)
        assert state
        assert_near(own.state_dict(), state)


def test_a_personal_layer_keeps_its_count_of_batches():
    module = fitted(normed(momentum=None), personal=["1.*"])
    _, devices = plain_fedavg(normed(momentum=None), SGD, 3, 3, shape=IMAGE, personal=["1.*"])
    assert_near(devices[2].state_dict(), module.personal_state(2))
    assert (module.personal_state(2)["1.num_batches_tracked"], module.network[1].num_batches_tracked) == (9, 0)


def test_fedprox_leaves_personal_layers_alone():
    def pull(network, received):
        network[0].weight.grad += 2 * (network[0].weight.detach() - received["0.weight"])

    local = LocalSGD(epochs=3, batch_size=100, learning_rate=0.1, proximal=2)
    module = fitted(normed(), local=local, personal=["1.*", "4.*"])
    server, _ = plain_fedavg(normed(), SGD, 3, 3, shape=IMAGE, personal=["1.*", "4.*"], after_backward=pull)
    assert_near(module.network.state_dict(), server)


def test_personal_layers_meet_no_noise_and_cost_nothing():
    stages = [*wireless(), CostMeter(), GapTracker(), Scaffold(), keep := Keep()]
    with pytest.warns(WflWarning, match="does not cover layers that stay on the devices"):
        module = fitted(normed(), stages, personal=["4.*"], local=LocalSGD(1, 4, 1e-9))
    assert keep.metric("cost/channel_uses").tolist() == [24, 48, 72]  # the convolution's 16, and BatchNorm's 8
    np.testing.assert_allclose(keep.records[0].signal_energy, keep.records[0].local_models.square().sum(1), rtol=1e-5)
    assert_identical(module.network[4].weight, normed()[4].weight)
    torch.testing.assert_close(module.personal_state(0)["4.weight"], normed()[4].weight.detach())


@pytest.mark.parametrize(
    ("personal", "cause"), [(["4"], r"Did you mean '4\.\*'"), (["*"], "no trainable parameter"), ([4], "glob patterns")]
)
def test_patterns_that_cannot_be_meant_are_refused(personal, cause):
    with pytest.raises(InputError, match=cause):
        fitted(normed(), personal=personal)


def steps_of(number, device, rng=None):
    return (number + 2 * device) % 4


@on_every_engine
def test_steps_may_differ_by_device_and_round(engine):
    network, rounds = fit(two_layers(), [Participation(steps=steps_of)], 4, federated(), local=LOCAL, **engine)
    assert_near(network.state_dict(), plain_fedavg(two_layers(), SGD, 4, steps_of)[0])
    assert rounds.metric("devices/selected").tolist() == [3, 2, 3, 1]


@pytest.mark.parametrize("momentum", [0, 0.5])
def test_fednova_gives_each_device_the_same_reach(momentum):
    steps = [1, 2, 5]
    reach = np.array([(n - momentum * (1 - momentum**n) / (1 - momentum)) / (1 - momentum) for n in steps])
    local = LocalSGD(epochs=1, batch_size=100, learning_rate=0.1, momentum=momentum)
    network, rounds = fit(two_layers(), [Participation(steps=steps), FedNova()], 2, federated(), local=local)
    scales = np.average(reach, weights=SIZES) / reach
    make = partial(SGD, momentum=momentum)
    plain, _ = plain_fedavg(two_layers(), make, 2, lambda _, k: steps[k], scale=lambda _, k: scales[k])
    assert_near(network.state_dict(), plain)
    assert rounds.records[0].bound.steps == 5


def test_fednova_and_scaffold_take_the_momentum_that_a_scheduler_sets():
    def trained(callback, **settings):
        local = LocalSGD(learning_rate=0.1, full_batch=True, **settings)
        return fit(two_layers(), [Participation(steps=[1, 2, 5]), callback()], 2, federated(), local=local)[0]

    level = partial(torch.optim.lr_scheduler.CyclicLR, base_lr=0.1, max_lr=0.1, base_momentum=0.5, max_momentum=0.5)
    for callback in (FedNova, Scaffold):
        assert_near(trained(callback, scheduler=level).state_dict(), trained(callback, momentum=0.5).state_dict())
    for group in ({"params": "2.*", "momentum": 0.1}, {"params": "*", "nesterov": True}):
        with pytest.raises(InputError, match="one plain momentum"):
            trained(FedNova, momentum=0.5, groups=[group])


def test_the_chances_are_those_that_were_set():
    stage = Participation(availability=0.8, dropout=0.25, stragglers=0.5)
    record = play([stage], devices=4000, parameters=1, sizes=[10] * 4000)
    assert record.metrics["devices/trained"] / 4000 == pytest.approx(0.8, abs=0.02)
    assert record.metrics["devices/selected"] / 4000 == pytest.approx(0.6, abs=0.025)
    np.testing.assert_allclose(np.bincount(record.device_steps) / 4000, [0, *[1 / 8] * 4, 0.5], atol=0.025)
    with pytest.raises(InputError, match="lists 2 values for 3 devices"):
        fit(two_layers(), [Participation(dropout=[0.1, 0.2])], data=federated())


@pytest.mark.skipif(not can_fork(), reason="The second rank is forked")
@pytest.mark.filterwarnings("ignore:Theorem 1 does not cover")
def test_all_of_it_together_resumes_exactly_and_gives_the_same_on_two_ranks():
    def run(folder, rounds=5, ckpt_path=None, **flags):
        cosine = partial(optim.lr_scheduler.CosineAnnealingLR, T_max=6)
        local = LocalSGD(3, 4, optimizer=partial(optim.Adam, lr=0.01), scheduler=cosine, keep_optimizer_state=True)
        saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, enable_version_counter=False)
        stages = [*wireless(), Participation(0.9, 0.1, 0.5), saver]
        trainer = {"enable_checkpointing": True, **flags}
        fitted(normed(), stages, rounds, trainer, ckpt_path, local, personal=["1.*"], cohort=2, engine="torch")
        module = FederatedModule.load_from_checkpoint(f"{folder}/step={rounds}.ckpt", network=normed())
        return module.network.state_dict(), [module.personal_state(device) for device in range(3)]

    whole = run("whole")
    assert all(whole[1])
    assert_identical(run("resumed", ckpt_path="whole/step=2.ckpt"), whole)
    torch.testing.assert_close(run("ranks", ckpt_path="whole/step=1.ckpt", devices=2, strategy="ddp_fork"), whole)
