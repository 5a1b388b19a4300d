"""Fits with cells and graphs, against a plain loop and across resumes and ranks."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import TensorDataset

from tests.callbacks.shared import in_round_2
from tests.callbacks.topologies.shared import MEMBERS, SIZES, Remembering, noiseless
from tests.helpers import assert_identical, blobs, quiet_trainer, small_network, wireless
from wfl_lightning import FederatedData, FederatedModule, LocalSGD, Reserve
from wfl_lightning import callbacks as cb
from wfl_lightning.callbacks import Cells, CostMeter, Graph
from wfl_lightning.devices.workers import can_fork
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless import PathLoss, Rayleigh

TEST = blobs(60, seed=99)


def shards(sizes=SIZES):
    parts = [blobs(size, seed=device).tensors for device, size in enumerate(sizes)]
    return [(inputs + device / 2, labels) for device, (inputs, labels) in enumerate(parts)]


def normed():
    return small_network(nn.BatchNorm1d(8))


def fitted(callbacks, rounds=3, sizes=SIZES, network=normed, trainer=None, ckpt_path=None, **options):
    """On whole batches and at a constant rate, so that a plain loop can follow it."""
    local = LocalSGD(epochs=2, batch_size=64, optimizer=partial(torch.optim.SGD, lr=0.1))
    module = FederatedModule(network(), **{"local": local, "workers": 1, "engine": "torch"} | options)
    data = FederatedData([TensorDataset(*pair) for pair in shards(sizes)], TEST)
    quiet_trainer(rounds, callbacks, **trainer or {}).fit(module, data, ckpt_path=ckpt_path)
    return module


def floats(network):
    return {name: value for name, value in network.state_dict().items() if value.is_floating_point()}


def mixed(weights, networks):
    result = copy.deepcopy(networks[0])
    for name, value in floats(result).items():
        value.copy_(sum(weight * floats(own)[name] for weight, own in zip(weights, networks, strict=True)))
    return result


def plain_loop(mixing_in, rounds, sizes=SIZES):
    """Each device trains, and then takes its row of the round's matrix times all their networks."""
    networks = [normed() for _ in sizes]
    for number in range(1, rounds + 1):
        for network, (inputs, labels) in zip(networks, shards(sizes), strict=True):
            optimizer = torch.optim.SGD(network.parameters(), lr=0.1)
            for _ in range(2):
                optimizer.zero_grad()
                nn.functional.cross_entropy(network(inputs), labels).backward()
                optimizer.step()
        networks = [mixed(row, networks) for row in mixing_in(number)]
    return networks


def scores(network):
    inputs, labels = TEST.tensors
    outputs = network.eval()(inputs).detach()
    return float(nn.functional.cross_entropy(outputs, labels)), float((outputs.argmax(1) == labels).float().mean())


def check_against(module, own, shares):
    mean, row = mixed(shares, own), module.history.iloc[-1]
    torch.testing.assert_close(floats(module.network), floats(mean))
    assert (row["test/loss"], row["test/accuracy"]) == pytest.approx(scores(mean), abs=1e-5)
    losses, accuracies = np.array([scores(network) for network in own]).T
    logged = [row[f"test/own/{name}"] for name in ("loss/mean", "loss/std", "loss/worst", "accuracy/worst")]
    assert logged == pytest.approx([losses.mean(), losses.std(), losses.max(), accuracies.min()], abs=1e-5)
    vectors = [nn.utils.parameters_to_vector(network.parameters()).detach() for network in (mean, *own)]
    distances = [float((vector - vectors[0]).square().mean()) for vector in vectors[1:]]
    assert row["topology/disagreement"] == pytest.approx(np.dot(shares, distances), rel=1e-3, abs=1e-12)


def ideal():
    return wireless(cb.IdealFedAvg())


@pytest.mark.parametrize(
    ("topology", "radio"), [(Cells(1), list), (Cells(3, access="shared"), ideal), (Graph("complete"), noiseless)]
)
def test_these_topologies_are_fedavg(topology, radio):
    sizes = SIZES if isinstance(topology, Cells) else (12,) * 4
    shares = np.array(sizes) / sum(sizes)
    [expected, *_] = plain_loop(lambda number: [shares] * len(sizes), 3, sizes)
    module = fitted([pickle.loads(pickle.dumps(topology)), *radio()], sizes=sizes)  # as ddp_spawn sends it
    torch.testing.assert_close(floats(module.network), floats(expected))
    assert module.history.filter(like="rho/").iloc[-1].tolist() == pytest.approx(shares)


@pytest.mark.parametrize(("period", "engine"), [(3, "native"), (None, "torch")])
def test_edges_average_in_every_round_and_the_cloud_in_some(period, engine):
    sizes = np.array(SIZES)
    in_cells = np.array([[any({i, j} <= set(cell) for cell in MEMBERS) for j in range(6)] for i in range(6)]) * sizes
    edges, cloud = in_cells / in_cells.sum(1, keepdims=True), [sizes / sizes.sum()] * 6
    networks = plain_loop(lambda number: cloud if number == period else edges, 5)
    module = fitted([Cells(members=MEMBERS, cloud_every=period), *noiseless()], 5, engine=engine)
    check_against(module, [networks[cell[0]] for cell in MEMBERS], [sizes[cell].sum() / 76 for cell in MEMBERS])
    assert module.engine_in_use == engine


@pytest.mark.parametrize(("engine", "batched"), [("native", 0), ("torch", 2)])
def test_devices_on_a_grid_train_and_then_mix_by_metropolis_weights(engine, batched):
    weights = np.zeros((6, 6))  # 0 1 2 above 3 4 5, so that 1 and 4 have three neighbours
    for i, j in [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]:
        weights[i, j] = weights[j, i] = 1 / 4 if {i, j} & {1, 4} else 1 / 3
    weights += np.diag(1 - weights.sum(1))
    topology = Graph("grid" if engine == "native" else weights.tolist())
    module = fitted([topology, *ideal()], engine=engine, batched=batched)
    check_against(module, plain_loop(lambda number: weights, 3), [1 / 6] * 6)


def test_held_out_samples_meet_the_model_of_their_own_cell():
    cells, parts = Cells(members=MEMBERS, cloud_every=None), [TensorDataset(*pair) for pair in shards()]
    module = FederatedModule(small_network(), local=LocalSGD(2, 4, 0.5), workers=1, engine="torch")
    quiet_trainer(2, [cells]).fit(module, FederatedData(parts, reserve=Reserve(held_out=0.25)))
    for members, weights in zip(MEMBERS, cells.models.weights, strict=True):
        nn.utils.vector_to_parameters(weights, (network := small_network()).parameters())
        for device in members:
            shard = module.federation.held_out[device]
            inputs, labels = shard.batch(np.arange(len(shard)), np.random.default_rng(0))
            expected = nn.functional.cross_entropy(network(inputs), labels).item()
            assert module.device_scores[device]["loss"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.skipif(not can_fork(), reason="The second rank is forked")
@pytest.mark.filterwarnings("ignore:Theorem 1 does not cover")
@pytest.mark.parametrize("kind", ["cells", "graph"])
def test_a_run_resumes_exactly_and_gives_the_same_with_workers_and_on_two_ranks(kind):
    def run(folder, ckpt_path=None, workers=1, **flags):
        topology, broadcast = Graph("ring"), "model"
        if kind == "cells":
            topology, broadcast = Cells(None, MEMBERS, 3, access="shared", plan_for_interference=True), "tracked"
        channel = {
            "snr_db": 25,
            "fading": Rayleigh(0.5),
            "path_loss": PathLoss(min_distance=80),
            "broadcast": broadcast,
        }
        saver = ModelCheckpoint(folder, "{step}", save_top_k=-1)
        stages = [topology, *wireless(Remembering(), **channel), cb.Participation(0.9, 0.1), CostMeter(), saver]
        local = LocalSGD(2, 4, optimizer=partial(torch.optim.Adam, lr=0.01), keep_optimizer_state=True)
        trainer = {"enable_checkpointing": True, **flags}
        fitted(stages, 4, trainer=trainer, ckpt_path=ckpt_path, local=local, workers=workers)
        saved = torch.load(f"{folder}/step=4.ckpt", weights_only=True)
        history = FederatedModule.load_from_checkpoint(f"{folder}/step=4.ckpt", network=normed()).history
        metrics = torch.tensor(history.filter(regex="^(?!time/)").fillna(-1).to_numpy())
        return saved["state_dict"], saved["callbacks"][type(topology).__name__]["models"], metrics

    whole = run("whole")
    assert_identical(run("resumed", "whole/step=2.ckpt", workers=2), whole)
    ranks = run("ranks", "whole/step=1.ckpt", devices=2, strategy="ddp_fork")
    torch.testing.assert_close(ranks, whole, rtol=1e-4, atol=1e-5)


def set_budget(module):
    next(each for each in module.trainer.callbacks if isinstance(each, cb.PowerControl)).budget = 1


@pytest.mark.parametrize(
    ("stages", "options", "message"),
    [
        ([cb.ChannelPrivacy(epsilon=1)], {"network": small_network}, "Cells does not support ChannelPrivacy"),
        ([], {"cohort": 3}, "model.cohort"),
        ([], {"server_optimizer": torch.optim.Adam}, "model.server_optimizer"),
        ([], {"network": lambda: small_network(nn.utils.spectral_norm(nn.Linear(8, 8)))}, "spectral norm"),
        ([], {"personal": ["1.*"]}, "model.personal"),
        ([], {"network": lambda: small_network(nn.BatchNorm1d(8, momentum=None))}, "changes 1.num_batches_tracked"),
        ([in_round_2(lambda module: module.network[0].bias.data.zero_())], {}, "the network's weights"),
        ([in_round_2(set_budget)], {}, "a change to power.budget"),
    ],
)
@pytest.mark.filterwarnings("ignore:Theorem 1 does not cover")
def test_a_fit_refuses_what_would_reach_only_the_mean_model_or_no_receiver(stages, options, message):
    with pytest.raises(InputError, match=message):
        fitted([Cells(2), *wireless(send="update"), *stages], **options)
