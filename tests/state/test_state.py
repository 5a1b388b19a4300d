"""Whatever a network or a loss holds, a fit must do what a plain PyTorch loop does."""

import functools
import random
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parametrizations

from tests.helpers import assert_identical, blobs, fit, small_network, wireless
from tests.state.stateful import KINDS, LOCAL, Stateful, build, count, everything, final_loss, plain_loop, run
from wfl_lightning import FederatedData, LocalSGD
from wfl_lightning.callbacks import RoundCallback
from wfl_lightning.devices import workers
from wfl_lightning.state.extras import ChangedExtras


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


def test_what_a_hook_notes_on_a_parameter_reaches_no_other_device():
    network, counts = small_network(), []

    def note(layer, inputs):
        layer.weight.passes = getattr(layer.weight, "passes", 0) + 1
        counts.append(layer.weight.passes)

    network[0].register_forward_pre_hook(note)
    fit(network, rounds=1, data=FederatedData(blobs(), devices=2), local=LOCAL)
    assert counts[-4:] == [1, 2, 1, 2]
    assert not hasattr(network[0].weight, "passes")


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
    options = {"devices": 2, "trainer": {"enable_checkpointing": True}}
    whole = run(*build(kind), [saver], **options)
    resumed = run(*build(kind), [saver], ckpt_path=saver.best_model_path, **options)
    assert resumed.metric("test/loss").tolist() == whole.metric("test/loss")[2:].tolist()


def test_an_array_loads_as_earlier_formats_stored_it():
    layer = nn.Linear(1, 1)
    ChangedExtras().load_state_dict(layer, None, {"counts": [{"numpy": torch.tensor([1, 2])}]})
    assert (type(layer.counts[0]), layer.counts[0].tolist()) == (np.ndarray, [1, 2])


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
    torch.testing.assert_close(fit(scripted)[0][1].state_dict(), fit(plain, engine="torch")[0][1].state_dict())


@pytest.mark.parametrize("kind", ["closure", "loss module", "stashed features", "pruning"])
def test_batched_devices_follow_the_same_rule(kind):
    in_turn, together = (run(*build(kind), devices=2, batched=size).metric("test/loss") for size in (0, 2))
    assert together == pytest.approx(in_turn, rel=1e-5)


def test_a_network_that_depends_on_the_memory_layout_keeps_the_usual_one():
    class Raw(nn.Conv2d):
        def forward(self, inputs):
            maps = super().forward(inputs.view(-1, 1, 2, 3).repeat(1, 2, 1, 1))
            return maps.as_strided((len(maps), 3), (18, 2))

    torch.manual_seed(0)
    network = Raw(2, 3, 1)
    assert run(network).metric("test/loss")[-1] == pytest.approx(final_loss(network, cross_entropy), rel=1e-5)
