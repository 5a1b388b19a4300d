"""The native engine against PyTorch, on the fit as it really runs."""

import os
import warnings
from functools import partial
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn
from torch.nn.functional import cross_entropy

from tests.helpers import assert_identical, fit, quiet_trainer
from tests.plain_loop import assert_near, federated, two_layers
from wfl_lightning import FederatedData, FederatedModule, InputError, LocalSGD, WflWarning
from wfl_lightning.callbacks import LocalHook, RoundCallback
from wfl_lightning.devices import fleet
from wfl_lightning.engines.replay import Disagreement, ReplayCalendar
from wfl_lightning.support.ranks import Ranks

PLAIN = LocalSGD(2, 8, 0.1)
ADAM = LocalSGD(2, 8, optimizer=partial(torch.optim.Adam, lr=0.02), keep_optimizer_state=True)
on_both_paths = pytest.mark.parametrize("local", [PLAIN, ADAM], ids=["flat vectors", "an optimiser"])


class Steered(nn.Sequential):
    """It follows an environment variable, which no walk over objects can see."""

    def forward(self, inputs):
        hidden = self[1](self[0](inputs))
        switch = os.environ.get("WFL_TEST_SWITCH")
        return self[2]({None: hidden, "off": 0 * hidden, "detached": hidden.detach()}[switch])


@pytest.fixture
def switch_in(monkeypatch):
    def make(number, position="off"):
        def turn(trainer, _):
            if trainer.current_epoch + 1 >= number:
                monkeypatch.setenv("WFL_TEST_SWITCH", position)

        monkeypatch.delenv("WFL_TEST_SWITCH", raising=False)
        return LambdaCallback(on_train_epoch_start=turn)

    return make


@pytest.fixture
def replayed_rounds(monkeypatch):
    rounds, replay = [], fleet.replay
    monkeypatch.setattr(
        fleet, "replay", lambda engine, job, **rest: rounds.append(job.round_number) or replay(engine, job, **rest)
    )
    return rounds


def steered(callbacks, rounds, checkpoint=None, **options):
    module = FederatedModule(Steered(*two_layers()), **{"local": PLAIN, "workers": 1} | options)
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    quiet_trainer(rounds, callbacks, enable_checkpointing=saves).fit(module, federated(), ckpt_path=checkpoint)
    return module


def test_replays_come_in_doubling_rounds_and_after_a_restart_or_a_resume(replayed_rounds):
    def change(trainer, module):
        module.network[1].note = trainer.current_epoch >= 5

    saver = ModelCheckpoint("saved", every_n_epochs=10)
    steered([LambdaCallback(on_train_epoch_start=change), saver], 10, engine="native")
    steered([saver], 16, saver.best_model_path, engine="native")
    assert replayed_rounds == [1, 2, 4, 6, 8, 11, 16]


def test_a_replay_waits_for_a_round_in_which_a_device_trains(replayed_rounds):
    class Pause(RoundCallback):
        def on_round_start(self, record):
            record.active[:] = record.number != 2

    steered([Pause()], 3, engine="native")
    assert replayed_rounds == [1, 3]


@on_both_paths
@pytest.mark.parametrize(("position", "part"), [("off", "the loss"), ("detached", "the update of '0.weight'")])
def test_auto_goes_on_as_pytorch_would_from_the_round_that_disagrees(switch_in, local, position, part):
    with pytest.warns(WflWarning, match=f"round 4, on device . .they differ in {part}.*Round 3 is in doubt"):
        module = steered([switch_in(4, position)], 5, local=local)
    assert module.engine_in_use == "torch"
    assert part in module.choices["engine_declined"]
    plain = steered([switch_in(4, position)], 5, local=local, engine="torch")
    assert_near(module.network.state_dict(), plain.network.state_dict())


def test_the_replay_sees_the_live_objects_and_not_a_workers_copy(switch_in):
    with pytest.warns(WflWarning, match="Rounds 5 to 7 are in doubt"):
        steered([switch_in(6)], 8, local=ADAM, workers=2)


def test_native_stops(switch_in):
    with pytest.raises(InputError, match=r"disagreed with PyTorch in round 2.*No earlier round is in doubt"):
        steered([switch_in(2)], 3, engine="native")


def test_a_rank_follows_another_ranks_disagreement(monkeypatch):
    def exchange(self, own):
        return [None, ("rank 1 disagreed", (3, 3))] if own is None else [own]

    monkeypatch.setattr(Ranks, "exchange", exchange)
    with pytest.warns(WflWarning, match="rank 1 disagreed. Round 3"):
        assert steered([], 1).engine_in_use == "torch"


def test_a_resumed_fit_that_disagrees_at_once_doubts_all_its_rounds(monkeypatch):
    saver = ModelCheckpoint("saved")
    steered([saver], 2)
    monkeypatch.setattr(fleet, "replay", Mock(side_effect=Disagreement("they differ")))
    with pytest.warns(WflWarning, match="Rounds 1 to 2 are in doubt"):
        module = steered([saver], 3, saver.best_model_path)
    assert module.choices["rounds_in_doubt"] == [1, 2]


CALLS = []


class Noisy(torch.optim.SGD):
    def step(self, closure=None):
        CALLS.append("step")
        for parameter in self.param_groups[0]["params"]:
            parameter.data = parameter.data + 0.01 * torch.randn_like(parameter)
        super().step(closure=None)


class Jitter(LocalHook):
    def on_batch(self, inputs, targets):
        CALLS.append("batch")
        return inputs + 0.1 * torch.randn_like(inputs), targets


class Hooking(RoundCallback):
    def __init__(self, hook):
        self.hook = hook

    def local_hook(self, record, device):
        return self.hook


@pytest.mark.parametrize(
    ("local", "callbacks", "calls"),
    [
        (PLAIN, [], 0),
        (LocalSGD(2, 8, 0.1, optimizer=Noisy, keep_optimizer_state=True), [Hooking(Jitter())], 2 * 3 * 2 * 2),
    ],
)
def test_a_replay_leaves_no_trace(monkeypatch, local, callbacks, calls):
    def run():
        first, relu, last = two_layers()
        network = nn.Sequential(first, nn.BatchNorm1d(8), relu, nn.Dropout(), last)
        start = LambdaCallback(on_train_start=lambda *_: CALLS.clear())
        fit(network, [start, *callbacks], 2, federated(), local=local, engine="native")
        return dict(network.state_dict()), torch.get_rng_state(), len(CALLS)

    replayed = run()
    monkeypatch.setattr(ReplayCalendar, "is_due", lambda *_: False)
    assert_identical(replayed, run())
    assert replayed[2] == calls


@pytest.mark.parametrize("optimizer", [None, torch.optim.SGD])
def test_rounding_at_the_optimum_is_no_disagreement(optimizer):
    torch.manual_seed(0)
    inputs, network = torch.randn(60, 6), nn.Linear(6, 3)
    network.weight.data *= 1e4
    data = FederatedData(
        (inputs, (inputs.double() @ network.weight.double().T + network.bias).float().detach()), devices=2
    )
    local = LocalSGD(1, learning_rate=0.5, optimizer=optimizer, full_batch=True)
    assert (
        fit(network, [], 4, data, loss=nn.MSELoss(), local=local, engine="native")[1].metric("train/loss").max() < 1e-3
    )


NETWORK = None


class Adversarial(LocalHook):
    def on_batch(self, inputs, targets):
        inputs = inputs.clone().requires_grad_()
        [slopes] = torch.autograd.grad(cross_entropy(NETWORK(inputs), targets), inputs)
        return (inputs + 0.3 * slopes / slopes.norm()).detach(), targets


class ShrinkTheFrozenBias(LocalHook):
    def on_gradient(self, step):
        NETWORK[0].bias.data *= 0.5


def relabelled(rows):
    inputs = torch.stack([row[0] for row in rows])
    return inputs, NETWORK(inputs).argmin(1)


@pytest.mark.parametrize(
    ("callbacks", "collate_fn"),
    [([Hooking(Adversarial())], None), ([Hooking(ShrinkTheFrozenBias())], None), ([], relabelled)],
    ids=["a hook reads", "a hook writes", "the data read"],
)
def test_users_code_finds_the_devices_present_model_in_the_network(monkeypatch, callbacks, collate_fn):
    def run(engine):
        network = two_layers()
        network[0].bias.requires_grad_(False)
        monkeypatch.setitem(globals(), "NETWORK", network)
        data = FederatedData(
            torch.utils.data.TensorDataset(torch.randn(24, 6), torch.arange(24) % 3), devices=2, collate_fn=collate_fn
        )
        return fit(network, callbacks, 1, data, local=LocalSGD(4, 8, 0.5), engine=engine)[0].state_dict()

    assert_near(run("native"), run("torch"))


BENDS, SETTINGS, MASK = True, SimpleNamespace(bends=True), torch.ones(8)


class Switched(nn.Sequential):
    def forward(self, inputs):
        hidden = self[0](inputs) * MASK
        return self[2](self[1](hidden) if BENDS and SETTINGS.bends else hidden)


def set_a_global(is_usual):
    global BENDS
    BENDS = is_usual


def swap_a_layer(is_usual):
    NETWORK[1] = nn.ReLU() if is_usual else nn.Tanh()


@pytest.mark.parametrize(
    "switch",
    [set_a_global, swap_a_layer, partial(setattr, SETTINGS, "bends"), lambda is_usual: MASK[:4].fill_(is_usual)],
    ids=["a global", "a layer", "an object", "a tensor"],
)
@pytest.mark.parametrize("by_a_hook", [True, False], ids=["a hook", "an optimiser"])
def test_a_change_between_two_steps_takes_effect(monkeypatch, switch, by_a_hook):
    class Hook(LocalHook):
        def on_gradient(self, step):
            switch(step.number == 2)

    class Optimizer(torch.optim.SGD):
        def step(self):
            super().step()
            switch("stepped" in self.defaults or self.defaults.setdefault("stepped", False))

    def run(engine):
        monkeypatch.setitem(globals(), "NETWORK", Switched(*two_layers()))
        local = LocalSGD(2, 8, 0.5, optimizer=None if by_a_hook else Optimizer)
        callbacks = [Hooking(Hook()), LambdaCallback(on_train_start=lambda *_: switch(True))][not by_a_hook :]
        return fit(NETWORK, callbacks, 1, federated(), local=local, engine=engine)[0].state_dict()

    assert_near(run("native"), run("torch"))


@pytest.mark.parametrize("engine", ["torch", "native"])
def test_a_hooks_method_may_be_an_attribute(engine):
    hook = LocalHook()
    hook.on_gradient = lambda step: step.gradient.zero_()
    trained, _ = fit(two_layers(), [Hooking(hook)], 1, federated(), local=PLAIN, engine=engine)
    assert_near(trained.state_dict(), two_layers().state_dict())


def test_an_optimiser_may_keep_its_state_on_the_parameters():
    class Momentum(torch.optim.SGD):
        def __init__(self, parameters):
            super().__init__(parameters, lr=0.1)
            for parameter in parameters:
                parameter.velocity = torch.zeros_like(parameter)

        def step(self):
            for parameter in self.param_groups[0]["params"]:
                parameter.data -= 0.1 * parameter.velocity.mul_(0.5).add_(parameter.grad)

    def run(**settings):
        return fit(two_layers(), [], 1, federated(), local=LocalSGD(3, 8, 0.1, **settings), engine="native")[0]

    assert_near(run(optimizer=Momentum).state_dict(), run(momentum=0.5).state_dict())


def test_a_hooks_closure_finds_the_devices_model_in_a_worker_too():
    def run(workers):
        network = two_layers()

        class Relabel(LocalHook):  # a local class, which a worker gets by value, as it does a script's
            def on_batch(self, inputs, targets):
                return inputs, network(inputs).argmin(1)

        options = {"local": LocalSGD(4, 8, 0.5), "workers": workers}
        return fit(network, [Hooking(Relabel())], 1, federated(), **options)[0].state_dict()

    assert_identical(run(workers=2), run(workers=1))


def test_a_personal_head_stays_each_devices_own_while_it_is_frozen():
    def losses(engine):
        alternate = LambdaCallback(
            on_train_epoch_start=lambda trainer, module: module.network[2].requires_grad_(trainer.current_epoch != 1)
        )
        options = {"local": LocalSGD(5, 8, 0.5), "personal": ["2.*"], "engine": engine}
        with warnings.catch_warnings(action="error", category=WflWarning):
            return fit(two_layers(), [alternate], 3, federated(), **options)[1].metric("train/loss")

    np.testing.assert_allclose(losses("native"), losses("torch"), rtol=1e-4)
