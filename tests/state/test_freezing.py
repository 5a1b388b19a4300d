"""Layers that callbacks freeze and unfreeze in mid-fit."""

from collections import OrderedDict

import pytest
import torch
from lightning.pytorch.callbacks import BackboneFinetuning, LambdaCallback, ModelCheckpoint
from torch import nn

from tests.helpers import assert_identical, fit, small_network, wireless
from wfl_lightning import InputError, LocalSGD

FAST = LocalSGD(2, 8, 0.1)


def network():
    torch.manual_seed(0)
    backbone = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8)).requires_grad_(False).eval()
    return nn.Sequential(OrderedDict(backbone=backbone, middle=nn.Linear(8, 8), head=nn.Linear(8, 3)))


def switch_at(epoch):
    def switch(trainer, module):
        if trainer.current_epoch == epoch:
            module.network.backbone.requires_grad_(True).train()
            module.network.middle.requires_grad_(False)

    return LambdaCallback(on_train_epoch_start=switch)


def test_a_layer_trains_exactly_while_it_is_unfrozen():
    momentum = {"local": FAST, "server_optimizer": lambda values: torch.optim.SGD(values, 1, 0.9, weight_decay=0.1)}
    before, _ = fit(network(), [switch_at(2)], 2, **momentum)
    after, rounds = fit(network(), [switch_at(2)], 3, **momentum)
    assert_identical(before.backbone.state_dict(), network().backbone.state_dict())
    assert_identical(after.middle.state_dict(), before.middle.state_dict())
    start = before.backbone[0].weight.detach()
    mean = rounds.records[-1].aggregate[:48].view(8, 6)
    torch.testing.assert_close(after.backbone[0].weight.detach(), mean - 0.1 * start)
    assert not torch.allclose(mean, start)


@pytest.mark.parametrize(
    ("make", "optimizer", "when", "flags"),
    [
        (lambda: switch_at(2), torch.optim.Adam, {}, {}),
        (lambda: switch_at(2), torch.optim.Adagrad, {"every_n_train_steps": 1}, {}),
        (lambda: switch_at(2), None, {}, {"max_steps": 5}),
        (lambda: BackboneFinetuning(2, train_bn=False), torch.optim.Adam, {}, {}),
    ],
    ids=["adam", "adagrad by step", "max_steps", "backbone"],
)
def test_a_fit_resumes_exactly_before_at_and_after_the_switch(make, optimizer, when, flags):
    def run(folder, **resume):
        saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, **when)
        options = {"local": FAST, "server_optimizer": optimizer, "trainer": {"enable_checkpointing": True, **flags}}
        options["engine"] = "torch" if optimizer else "auto"  # the server's optimiser does not depend on the engine
        return fit(network(), [*wireless(), make(), saver], 5, **options, **resume)[0]

    whole = run("whole")
    assert not torch.equal(whole.backbone[0].weight, network().backbone[0].weight)
    for folder, start in (("a", "whole/step=2"), ("b", "whole/step=3"), ("c", "b/step=4")):
        assert_identical(run(folder, ckpt_path=f"{start}.ckpt").state_dict(), whole.state_dict())


def test_a_layer_unfrozen_by_hand_before_resuming_trains():
    options = {"server_optimizer": torch.optim.Adam, "trainer": {"enable_checkpointing": True}, "engine": "torch"}
    fit(network(), [saver := ModelCheckpoint("saved")], 2, **options)
    resumed, _ = fit(network().requires_grad_(True), [], 3, ckpt_path=saver.best_model_path, **options)
    assert not torch.equal(resumed.backbone[0].weight, network().backbone[0].weight)


def test_an_optimiser_that_cannot_grow_is_named():
    with pytest.raises(InputError, match="LBFGS"):
        fit(network(), [switch_at(1)], server_optimizer=torch.optim.LBFGS, engine="torch")


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_buffer_does_not_stop_the_scoring(layout):
    network = small_network()
    network.register_buffer("graph", torch.eye(3).to_sparse(layout=layout))
    with_it, without = (fit(each, rounds=1, engine="torch")[1] for each in (network, small_network()))
    assert with_it.metric("test/loss") == without.metric("test/loss")
