"""Whatever a network or a loss holds, a fit must do what a plain PyTorch loop does."""

import functools
import gc
import itertools
import random
import warnings
from collections import deque
from contextlib import ExitStack, nullcontext
from types import SimpleNamespace

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parametrizations, prune

from tests.helpers import assert_identical, blobs, fit, small_network, wireless
from wfl_lightning import FederatedData, InputError, LocalSGD
from wfl_lightning.callbacks import RoundCallback
from wfl_lightning.learning import workers
from wfl_lightning.learning.reach import Fingerprint
from wfl_lightning.support.streams import stream

LOCAL = LocalSGD(2, 8, 0.1)
DATA = blobs(40)
INPUTS, TARGETS = DATA.tensors
PENALISED = None


class Stateful(nn.Module):
    """A layer whose `step(self, inputs)` runs in training, and whose `read(self)` is added to its inputs."""

    def __init__(self, step, read, buffers=(), persistent=True, **attributes):
        super().__init__()
        self.step, self.read = step, read
        for name, value in dict(buffers).items():
            self.register_buffer(name, value, persistent)
        for name, value in attributes.items():
            setattr(self, name, value)

    def forward(self, inputs):
        if self.training:
            self.step(self, inputs.detach())
        return inputs + self.read(self)


def replace_mean(layer, inputs):
    layer.mean = 0.5 * layer.mean + 0.5 * inputs.mean(0)


def count(layer, inputs):
    layer.calls += 1


class WithExtraState(Stateful):
    def __init__(self):
        super().__init__(lambda s, x: count(s.helper, x), lambda s: s.helper.calls / 9, helper=SimpleNamespace(calls=0))

    def get_extra_state(self):
        return {"calls": self.helper.calls}

    def set_extra_state(self, state):
        self.helper.calls = state["calls"]


class Centres(nn.Module):
    def __init__(self):
        super().__init__()
        self.centres = nn.Parameter(torch.eye(3))
        self.register_buffer("scale", torch.ones(()))

    def forward(self, outputs, targets):
        if self.training:
            self.scale *= 1.1
        return cross_entropy(self.scale * outputs @ self.centres.T, targets)


class Penalty(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, outputs, targets):
        return penalised(self.network, outputs, targets)


def penalised(network, outputs, targets):
    return cross_entropy(outputs, targets) + 0.1 * network[0].weight.abs().sum()


def global_penalty(outputs, targets):
    return penalised(PENALISED, outputs, targets)


def by_global(network):
    globals()["PENALISED"] = network
    return global_penalty


def by_parameters(network):
    held = list(network.parameters())
    return lambda outputs, targets: cross_entropy(outputs, targets) + sum(value.square().sum() for value in held)


def by_stash(network):
    stash = {}
    network[0].register_forward_hook(lambda layer, inputs, features: stash.update(features=features))
    return lambda outputs, targets: cross_entropy(outputs, targets) + stash["features"].square().mean()


def by_gradient_hook(network):
    network[0].weight.register_hook(lambda gradient: gradient * torch.eye(8, 6))


def applied(change):
    def prepare(network):
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            change(network[0])

    return prepare


def inserted(make):
    return lambda network: network.insert(1, make()) and None


def frozen_norm(network):
    network.insert(1, nn.Sequential(nn.BatchNorm1d(8), nn.Dropout(0.5)).requires_grad_(False).eval())


def stateful(*arguments, **options):
    def fresh(value):
        return value() if callable(value) else value

    return inserted(lambda: Stateful(*arguments, **{name: fresh(value) for name, value in options.items()}))


def zeros(**options):
    return lambda: {"mean": torch.zeros(8, **options)}


KINDS = {
    "closure": lambda network: lambda outputs, targets: penalised(network, outputs, targets),
    "partial": lambda network: functools.partial(penalised, network),
    "bound method": lambda network: Penalty(network).forward,
    "loss module": Penalty,
    "global": by_global,
    "held parameters": by_parameters,
    "stashed features": by_stash,
    "gradient hook": by_gradient_hook,
    "loss with state": lambda network: Centres(),
    "weight norm": applied(parametrizations.weight_norm),
    "old weight norm": applied(nn.utils.weight_norm),
    "spectral norm": applied(parametrizations.spectral_norm),
    "old spectral norm": applied(nn.utils.spectral_norm),
    "orthogonal": applied(parametrizations.orthogonal),
    "pruning": applied(lambda layer: prune.l1_unstructured(layer, "weight", 0.5)),
    "frozen norm": frozen_norm,
    "cumulative norm": inserted(lambda: nn.BatchNorm1d(8, momentum=None)),
    "replaced buffer": stateful(replace_mean, lambda s: s.mean, buffers=zeros()),
    "unsaved buffer": stateful(replace_mean, lambda s: s.mean, buffers=zeros(), persistent=False),
    "complex buffer": stateful(
        lambda s, x: s.mean.add_(1j * x.mean(0)), lambda s: s.mean.imag, buffers=zeros(dtype=torch.complex64)
    ),
    "growing buffer": stateful(
        lambda s, x: setattr(s, "mean", torch.cat([s.mean, x[0]])), lambda s: s.mean.mean(), buffers=zeros()
    ),
    "resized buffer": stateful(lambda s, x: s.mean.resize_(9).fill_(x.mean()), lambda s: s.mean[0], buffers=zeros()),
    "integer buffer": stateful(count, lambda s: s.calls / 9, buffers=lambda: {"calls": torch.tensor(0)}),
    "tensor attribute": stateful(replace_mean, lambda s: s.mean, mean=lambda: torch.zeros(8)),
    "frozen parameter": stateful(
        lambda s, x: s.mean.data.lerp_(x.mean(0), 0.5),
        lambda s: s.mean,
        mean=lambda: nn.Parameter(torch.zeros(8), requires_grad=False),
    ),
    "extra state": inserted(WithExtraState),
    "number": stateful(count, lambda s: s.calls / 9, calls=0),
    "array": stateful(count, lambda s: s.calls.item() / 9, calls=lambda: np.zeros(1)),
    "list": stateful(lambda s, x: s.past.append(x.mean().item()), lambda s: sum(s.past), past=list),
}


def build(kind):
    network = small_network()
    return network, KINDS[kind](network) or cross_entropy


def everything(network, loss):
    return nn.ModuleList([network, *[loss] * isinstance(loss, nn.Module)])


def plain_loop(network, loss, rounds=3, before_round=lambda number: None):
    for number in range(1, rounds + 1):
        before_round(number)
        optimizer = torch.optim.SGD(everything(network, loss).parameters(), LOCAL.learning_rate)
        for rows in stream(0, "batches", number, 0).integers(len(DATA), size=(LOCAL.steps, LOCAL.batch_size)):
            optimizer.zero_grad()
            loss(network(INPUTS[rows]), TARGETS[rows]).backward()
            optimizer.step()


def final_loss(network, loss):
    everything(network, loss).eval()
    return loss(network(INPUTS), TARGETS).item()


def run(network, loss=None, callbacks=(), devices=1, rounds=3, **options):
    data = FederatedData([DATA] * devices, DATA)
    options = {"local": LOCAL, "metrics": {}, "engine": "torch"} | options
    return fit(network, callbacks, rounds, data, loss=loss, **options)[1]


@pytest.mark.parametrize("kind", KINDS)
def test_one_device_does_what_a_plain_loop_does(kind):
    plain = build(kind)
    plain_loop(*plain)
    expected = final_loss(*plain)
    ours = build(kind)
    modes = [layer.training for layer in ours[0].modules()]
    logged = run(*ours).metric("test/loss")[-1]
    assert [layer.training for layer in ours[0].modules()] == modes
    torch.testing.assert_close(everything(*ours).state_dict(), everything(*plain).state_dict())
    assert (logged, final_loss(*ours)) == pytest.approx((expected, expected), rel=1e-5)


@pytest.mark.filterwarnings("error:Each step changes")
@pytest.mark.parametrize("kind", ["global", "stashed features", "loss with state", "number"])
def test_workers_change_nothing(kind):
    alone, shared = (run(*build(kind), devices=2, workers=count).metric("test/loss") for count in (1, 2))
    np.testing.assert_array_equal(alone, shared)


def test_the_probe_sees_the_state_that_its_round_began_with():
    seen = []
    layer = Stateful(lambda s, x: seen.append(s.calls) or count(s, x), lambda s: 0, calls=0)
    probing = type("Probing", (RoundCallback,), {"on_round_end": lambda self, record: (seen.clear(), record.probe())})
    run(small_network(layer), callbacks=[probing()], rounds=2)
    assert (seen[0], layer.calls) == (LOCAL.steps, 2 * LOCAL.steps)


def test_a_network_that_cannot_be_pickled_trains_in_one_process(monkeypatch):
    expected = run(*build("spectral norm"), devices=2).metric("test/loss")
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    with pytest.warns(UserWarning, match="one process"):
        assert run(*build("spectral norm"), devices=2, workers=2).metric("test/loss") == pytest.approx(expected)


def test_real_values_are_averaged_and_others_come_from_the_largest_device():
    def note(layer, inputs):
        layer.mean, layer.size = inputs.mean().item(), int(inputs.mean())

    devices = [[(torch.full((6,), value), 0)] * size for value, size in ((1.0, 2), (5.0, 5), (9.0, 3))]
    layer = Stateful(note, lambda s: 0)
    fit(nn.Sequential(layer, nn.Linear(6, 3)), rounds=1, data=FederatedData(devices))
    assert (layer.mean, layer.size) == (pytest.approx(0.2 + 2.5 + 2.7), 5)


@pytest.mark.parametrize("kind", ["unsaved buffer", "growing buffer", "array", "loss with state"])
def test_state_survives_a_resume(kind):
    saver = ModelCheckpoint("saved", every_n_epochs=2)
    whole = run(*build(kind), [saver], devices=2, trainer={"enable_checkpointing": True})
    resumed = run(*build(kind), devices=2, ckpt_path=saver.best_model_path)
    assert resumed.metric("test/loss").tolist() == whole.metric("test/loss")[2:].tolist()


@pytest.mark.parametrize("normalise", [parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_spectral_norm_holds_in_the_global_model(normalise):
    network = small_network()
    normalise(network[0])
    data = FederatedData(blobs(), devices=6, partition="dirichlet", alpha=0.05)
    fit(network, rounds=2, data=data, local=LocalSGD(10, 8, 0.5))
    assert torch.linalg.matrix_norm(network[0].eval().weight, 2).item() == pytest.approx(1, abs=0.02)


def test_a_pruned_weight_is_up_to_date_after_the_fit():
    network, loss = build("pruning")
    run(network, loss)
    assert_identical(network[0].weight, network[0].weight_orig * network[0].weight_mask)


def test_a_network_left_in_eval_mode_trains_except_for_its_frozen_parts():
    network = small_network(nn.BatchNorm1d(8).requires_grad_(False), nn.BatchNorm1d(8)).eval()
    run(network)
    assert (network[1].running_mean.any(), network[2].running_mean.all()) == (False, True)


@pytest.mark.filterwarnings("ignore:.*torch.jit", "error:Each step changes")
@pytest.mark.parametrize("convert", [torch.jit.script, functools.partial(torch.compile, backend="eager")])
def test_compiled_networks_train_like_plain_ones(convert):
    plain, compiled = small_network(nn.BatchNorm1d(8)), convert(small_network(nn.BatchNorm1d(8)))
    assert run(compiled, devices=2, workers=2).metric("test/loss") == pytest.approx(
        run(plain, devices=2).metric("test/loss"), rel=1e-5
    )


@pytest.mark.parametrize(
    ("make", "draw"),
    [
        (torch.Generator, lambda generator: torch.rand((), generator=generator).item()),
        (np.random.default_rng, lambda generator: generator.random()),
        (np.random.RandomState, lambda generator: generator.rand()),
        (random.Random, lambda generator: generator.random()),
    ],
)
def test_a_layers_own_generator_is_seeded_for_each_device_and_round(make, draw):
    def draws():
        seen = []
        run(small_network(Stateful(lambda s, x: seen.append(draw(s.rng)), lambda s: 0, rng=make())), devices=2)
        return seen[-12:]

    first = draws()
    assert len(set(first)) == 12
    assert first == draws()


CHANGES = {
    "unfreezing": lambda network, setting: network[0].requires_grad_(True),
    "freezing": lambda network, setting: network[-1].requires_grad_(False),
    "a frozen value": lambda network, setting: network[0].weight.data.mul_(2),
    "a mode": lambda network, setting: network[1].eval(),
    "an attribute": lambda network, setting: setattr(network[1], "eps", 1.0),
    "pruning": lambda network, setting: prune.l1_unstructured(network[-1], "weight", 0.5),
    "a closure": lambda network, setting: setattr(setting, "scale", 3),
}


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.parametrize("change", CHANGES)
def test_what_a_callback_changes_takes_effect(change, processes):
    def parts():
        network, setting = small_network(nn.BatchNorm1d(8)), SimpleNamespace(scale=1)
        network[0].requires_grad_(False)

        def before_round(number):
            if number == 2:
                CHANGES[change](network, setting)

        return network, lambda outputs, targets: cross_entropy(setting.scale * outputs, targets), before_round

    plain, loss, before_round = parts()
    plain_loop(plain, loss, 3, before_round)
    network, loss, before_round = parts()
    callback = LambdaCallback(on_train_epoch_start=lambda trainer, _: before_round(trainer.current_epoch + 1))
    silent = type("Silent", (RoundCallback,), {"on_round_start": lambda self, record: record.active[1:].fill(False)})
    run(network, loss, [callback, silent()], devices=2, workers=processes)
    torch.testing.assert_close(dict(network.named_parameters()), dict(plain.named_parameters()))


class AtRoundStart(RoundCallback):
    def __init__(self, act):
        self.act = act

    def on_round_start(self, record):
        self.act(record.number)


def test_what_a_rounds_own_hook_changes_reaches_the_workers_in_that_round():
    scale = {"now": 0}
    anneal = AtRoundStart(lambda number: scale.update(now=number))
    _, rounds = fit(None, [anneal], 2, loss=lambda out, _: 0 * out.sum() + scale["now"], metrics={}, workers=2)
    assert rounds.metric("train/loss") == pytest.approx([1, 2])


def test_freezing_in_the_middle_of_a_round_is_refused():
    network = small_network()
    with pytest.raises(InputError, match="on_train_epoch_start"):
        fit(network, [AtRoundStart(lambda _: network[0].requires_grad_(False))])


def test_a_loss_that_refers_to_the_trainer_does_not_keep_old_rounds_alive():
    seen, alive = {}, []

    def count_fingerprints(trainer, module):
        seen["trainer"] = trainer
        if trainer.current_epoch in (1, 4):
            gc.collect()
            alive.append(sum(type(item) is Fingerprint for item in gc.get_objects()))

    watch = LambdaCallback(on_train_epoch_end=count_fingerprints)
    fit(None, [watch], 5, loss=lambda *pair: cross_entropy(*pair) + len(seen))
    assert alive[0] == alive[1]


def test_workers_start_once_if_nothing_changes(monkeypatch):
    starts, start = [], workers.Workers.start
    monkeypatch.setattr(workers.Workers, "start", lambda self: starts.append(start(self)))
    network, _ = build("pruning")
    run(network.insert(1, nn.BatchNorm1d(8)), Penalty(network), devices=2, workers=2)
    assert len(starts) == 1


def test_state_that_cannot_travel_is_refused():
    helper = Stateful(lambda s, x: count(s.helper, x), lambda s: s.helper.calls / 9, helper=SimpleNamespace(calls=0))
    with pytest.raises(InputError, match="cannot travel"):
        run(small_network(helper))


@pytest.mark.parametrize("read_in_training", [True, False])
def test_a_short_memory_outside_the_modules_is_refused(read_in_training):
    recent = deque([0.0], maxlen=2 if read_in_training else 1)
    layer = Stateful(lambda s, x: recent.append(x.mean()), lambda s: recent[0] * (s.training == read_in_training))
    with pytest.raises(InputError, match="cannot travel"):
        fit(small_network(layer))


def test_a_counter_that_acts_only_later_gets_a_warning_in_one_process_too():
    helper = SimpleNamespace(calls=0)
    with pytest.warns(UserWarning, match="such as a counter"):
        run(small_network(Stateful(lambda s, x: count(helper, x), lambda s: helper.calls > 99)))


class Consulting(nn.Module):
    def __init__(self, judge):
        super().__init__()
        self.judge = judge

    def forward(self, outputs, targets):
        return cross_entropy(self.judge(outputs), targets)


@pytest.mark.parametrize("in_a_closure", [True, False])
def test_a_network_in_eval_mode_that_the_loss_consults_is_as_good_as_frozen(in_a_closure):
    judge = nn.Linear(3, 3).eval()
    loss = (lambda outputs, targets: cross_entropy(judge(outputs), targets)) if in_a_closure else Consulting(judge)
    before = judge.weight.clone()
    with nullcontext() if in_a_closure else pytest.warns(UserWarning, match="not trained"):
        network, rounds = fit(loss=loss, callbacks=wireless(), metrics={})
    assert (judge.weight.requires_grad, judge.weight.grad) == (True, None)
    assert_identical(judge.weight, before)
    judge.requires_grad_(False)
    assert_identical(network.state_dict(), fit(loss=loss, callbacks=wireless(), metrics={})[0].state_dict())
    assert len(rounds.records[0].global_model) == sum(value.numel() for value in network.parameters())


def test_a_penalty_on_gradients_trains_without_a_test_set_and_is_explained_with_one():
    network, plain = small_network(), small_network()

    def loss(outputs, targets, layer=network[0]):
        value = cross_entropy(outputs, targets)
        return value + torch.autograd.grad(value, layer.weight, create_graph=True)[0].square().sum()

    with pytest.raises(InputError, match="is_grad_enabled"):
        fit(network, loss=loss)
    whole = LocalSGD(batch_size=40, learning_rate=0.1, epochs=1)
    fit(network, rounds=1, data=FederatedData([DATA]), loss=loss, local=whole)
    loss(plain(INPUTS), TARGETS, plain[0]).backward()
    torch.testing.assert_close(network[0].weight, plain[0].weight - 0.1 * plain[0].weight.grad)


def test_the_trials_leave_nothing_in_a_list_that_a_hook_fills_and_the_loss_empties():
    network, stash, found = small_network(), [], set()
    network[0].register_forward_hook(lambda layer, inputs, outputs: stash.append(outputs))
    watch = LambdaCallback(on_train_epoch_start=lambda *_: found.add(len(stash)))
    fit(network, [watch], loss=lambda *pair: cross_entropy(*pair) + stash.pop().square().mean(), metrics={})
    assert found == {0}


def test_a_frozen_script_serves_as_a_backbone():
    plain = nn.Sequential(nn.Linear(6, 6).requires_grad_(False).eval(), small_network())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # TorchScript is deprecated
        scripted = nn.Sequential(torch.jit.freeze(torch.jit.script(plain[0])), small_network())
    torch.testing.assert_close(fit(scripted)[0][1].state_dict(), fit(plain)[0][1].state_dict())


@pytest.mark.parametrize("moment", ["on_fit_start", "on_train_start", "on_train_epoch_start"])
@pytest.mark.parametrize("is_global", [True, False])
def test_a_hook_that_a_callback_adds_takes_effect_on_the_default_engine(moment, is_global):
    network = nn.Linear(6, 3)
    register = nn.modules.module.register_module_forward_hook if is_global else network.register_forward_hook
    with ExitStack() as hooks:

        def silence(*_):
            hooks.enter_context(register(lambda layer, inputs, out: 0 * out))

        _, rounds = fit(network, [LambdaCallback(**{moment: silence})], rounds=1)
    assert rounds.metric("train/loss") == pytest.approx(np.log(3))


def test_state_that_cannot_be_seen_gets_a_warning():
    calls = itertools.count(1)
    with pytest.warns(UserWarning, match="same step gives different results"):
        run(small_network(), lambda outputs, targets: cross_entropy(outputs, targets) / next(calls))


def test_outside_state_with_no_effect_yet_gets_a_warning_if_workers_would_split_it():
    calls = []
    with pytest.warns(UserWarning, match="own copy"):
        run(small_network(), lambda *pair: calls.append(1) or cross_entropy(*pair), devices=2, rounds=1, workers=2)


def test_a_parameter_that_nothing_would_train_is_refused():
    scale = nn.Parameter(torch.ones(3))
    with pytest.raises(InputError, match=r"shape \(3,\).*neither the network nor the loss"):
        run(small_network(), lambda outputs, targets: cross_entropy(scale * outputs, targets))


@pytest.mark.parametrize("kind", ["closure", "loss module", "stashed features", "pruning"])
def test_batched_devices_follow_the_same_rule(kind):
    in_turn, together = (run(*build(kind), devices=2, batched=size).metric("test/loss") for size in (0, 2))
    assert together == pytest.approx(in_turn, rel=1e-5)


@pytest.mark.parametrize("kind", ["held parameters", "gradient hook", "number", "replaced buffer"])
def test_what_batching_would_get_wrong_is_refused(kind):
    with pytest.raises(InputError, match=r"model\.batched to 0"):
        run(*build(kind), devices=2, batched=2)


def test_a_lightning_modules_training_step_is_said_to_be_unused():
    class Lit(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layers = small_network()

        def forward(self, inputs):
            return self.layers(inputs)

        def training_step(self, batch):
            raise AssertionError

    with pytest.warns(UserWarning, match="training_step"):
        run(Lit())


def test_a_network_that_depends_on_the_memory_layout_keeps_the_usual_one():
    class Raw(nn.Conv2d):
        def forward(self, inputs):
            maps = super().forward(inputs.view(-1, 1, 2, 3).repeat(1, 2, 1, 1))
            return maps.as_strided((len(maps), 3), (18, 2))

    torch.manual_seed(0)
    network = Raw(2, 3, 1)
    assert run(network).metric("test/loss")[-1] == pytest.approx(final_loss(network, cross_entropy), rel=1e-5)
