import copy
import math
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import TensorDataset

from tests.helpers import Keep, assert_identical, blobs, play, quiet_trainer, small_network, wireless
from wfl_lightning import FederatedData, FederatedModule, LocalSGD, Reserve, Round, radio_trials
from wfl_lightning import callbacks as cb
from wfl_lightning.callbacks import Cells, CostMeter, Graph, RoundCallback
from wfl_lightning.devices.workers import can_fork
from wfl_lightning.preflight.run import check_size
from wfl_lightning.rounds.outputs import LocalModels
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.state.vectors import ModelState
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless import PathLoss, Rayleigh, Rician

SIZES = (8, 12, 16, 8, 20, 12)
MEMBERS = [[0, 3], [1, 2, 5], [4]]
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


def noiseless():
    return wireless(cb.ChannelInversion(), downlink_noise_std=0, uplink_noise_std=0)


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


def rounds_of(topology, stages, step, devices, parameters, rounds=1, sizes=None):
    """Play rounds with no network, in which `step(number)` is what training adds to all devices' models."""
    stages, sizes = Stages([topology, *stages]), sizes or [10] * devices
    check_size(cb.Plan(rounds, devices, devices), stages, 0)
    mean = ModelState(torch.zeros(parameters, dtype=torch.float64), torch.zeros(0, dtype=torch.float64))

    def train(record, buffers):
        record.metrics["train/loss"] = 0.0

        moved = step(record.number)[record.devices] * torch.from_numpy(record.active[:, None])
        return LocalModels(record.received + moved, buffers.expand(len(record.devices), -1))

    for number in range(1, rounds + 1):
        record = Round(number, mean.weights, sizes, 0.001, 5)
        topology.play(record, stages, train, mean)
        mean = topology.mean_model()
        topology.finish(record)
        yield record


def once(steps):
    return lambda number: steps * (number == 1)


def gaussian(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def test_gossip_keeps_the_mean_and_shrinks_disagreement_by_the_second_eigenvalue():
    start = gaussian(9, 20)
    records = list(rounds_of(Graph("ring"), noiseless(), once(start), 9, 20, rounds=25))
    ratios = np.sqrt(np.exp(np.diff(np.log([record.metrics["topology/disagreement"] for record in records]))))
    second = (1 + 2 * math.cos(2 * math.pi / 9)) / 3
    assert ratios.max() <= second + 1e-9
    assert ratios[-1] == pytest.approx(second, abs=1e-6)
    torch.testing.assert_close(records[-1].aggregate, start.mean(0))


def test_gossip_keeps_the_mean_when_devices_drop_out():
    start = gaussian(9, 4)
    records = list(rounds_of(Graph("grid"), [cb.Participation(dropout=0.4)], once(start), 9, 4, rounds=5))
    assert min(record.metrics["devices/selected"] for record in records) < 7
    torch.testing.assert_close(records[-1].aggregate, start.mean(0))


class FixedAmplitudes(cb.PowerControl):
    def allocate(self, candidates):
        return candidates.shares * len(candidates.devices)


def test_noise_leaves_the_disagreement_that_the_eigenvalues_predict():
    stages = wireless(FixedAmplitudes(budget=1e12), uplink_noise_std=0.3)
    records = list(rounds_of(Graph("ring"), stages, once(torch.zeros(6, 1)), 6, 10_000, rounds=10))
    variance = (2 / 3) ** 2 * 0.3**2 / 2**2  # two thirds of an aggregate with ζ = 2
    eigenvalues = (1 + 2 * np.cos(2 * np.pi * np.arange(1, 6) / 6)) / 3
    summed = 6 * records[-1].metrics["topology/disagreement"]
    assert summed == pytest.approx(variance * (1 / (1 - eigenvalues**2)).sum(), rel=0.03)


def test_the_clouds_noise_is_that_of_the_cells_by_their_squared_shares():
    stages = wireless(FixedAmplitudes(budget=1e12), downlink_noise_std=0, uplink_noise_std=0.3)
    [record] = rounds_of(Cells(members=MEMBERS), stages, once(torch.zeros(6, 1)), 6, 50_000, sizes=list(SIZES))
    expected = sum((sum(SIZES[device] for device in cell) / 76 * 0.3 / len(cell)) ** 2 for cell in MEMBERS)
    assert float(record.aggregate.var()) == pytest.approx(expected, rel=0.02)


class Watched(cb.WirelessChannel):
    drawn = ()

    def draw(self, record):
        links = super().draw(record)
        Watched.drawn.append(links.uplink)
        return links


@pytest.mark.parametrize(
    ("uplink", "settings"),
    [
        (cb.AirCompAggregation("model"), {}),
        (cb.AirCompAggregation("update"), {"antennas": 3, "uplink_csi_error": 0.1}),
        (cb.StandardisedAggregation(), {}),
    ],
)
def test_a_shared_band_equals_a_complex_baseband(monkeypatch, uplink, settings):
    monkeypatch.setattr(Watched, "drawn", [])
    channel = Watched(0, 0, path_loss=PathLoss(), **settings)
    cells, keep = Cells(members=MEMBERS, access="shared", spacing=150), Keep()
    signals = 1 + gaussian(6, 30)  # alike, as models are
    [record] = rounds_of(cells, [channel, cb.ChannelInversion(), uplink, keep], once(signals), 6, 30)
    means = signals.numpy().mean(1, keepdims=True) * isinstance(uplink, cb.StandardisedAggregation)
    beams = [cell.receive_beam.vector.conj() if settings else np.ones(1) for cell in keep.records]
    own, cross = Watched.drawn[:3], Watched.drawn[3:]
    sent = np.zeros((6, 30), complex)
    for members, cell, link, beam in zip(MEMBERS, keep.records, own, beams, strict=True):
        inverse = cell.amplitudes / (link.estimates.reshape(len(members), -1) @ beam)
        sent[members] = inverse[:, None] * (signals.numpy() - means)[members]
    sinrs = []
    for number, (members, cell) in enumerate(zip(MEMBERS, keep.records, strict=True)):
        h = cross[number].coefficients.reshape(6, -1).copy()
        h[members] = own[number].coefficients.reshape(len(members), -1)
        arriving = (h @ beams[number])[:, None] * sent
        expected = arriving.sum(0).real / cell.receive_scale + cell.weights @ means[members]
        np.testing.assert_allclose(cell.aggregate, expected)
        unwanted = np.delete(arriving, members, 0).sum(0).real
        sinrs.append(10 * np.log10(np.mean(abs(arriving[members]) ** 2) / np.mean(unwanted**2)))
    assert [record.metrics["sinr/uplink_db"], record.metrics["sinr/worst_db"]] == pytest.approx(
        [np.mean(sinrs), min(sinrs)]
    )


def test_independent_signals_add_half_their_power_by_the_cross_links_path_loss():
    path_loss = PathLoss([[10, 0], [90, 0], [0, 20]], exponent=2, loss_at_1m_db=0)
    cells, keep = Cells(positions=[[0, 0], [100, 0]], access="shared"), Keep()
    stages = wireless(cb.FullPower(budget=[2, 3, 5]), uplink_noise_std=0, path_loss=path_loss)
    radio_trials([*stages, cells, keep], devices=3, draws=300)
    assert cells.describe_layout()["receiver"].tolist() == [0, 1, 0]
    heard = [cell.reception.noise * cell.receive_scale**2 for cell in keep.records]
    expected = [3 / 90**2 / 2, (2 / 90**2 + 5 / (100**2 + 20**2)) / 2]
    assert np.reshape(heard, (-1, 2)).mean(0) == pytest.approx(expected, rel=0.2)


def test_a_line_of_sight_interferes_with_half_its_power_too():
    keep, stages = Keep(), wireless(cb.FullPower(budget=1), fading=Rician(1e6))
    radio_trials([*stages, Cells(2, access="shared"), keep], devices=400, draws=1)
    heard = [cell.metrics["noise/interference"] * cell.receive_scale**2 for cell in keep.records]
    assert heard == pytest.approx([200 / 2] * 2, rel=0.15)


def test_a_fading_source_that_gives_all_servers_the_same_phases_is_named():
    stages = wireless(fading=lambda t, devices, rng: np.exp(1j * t * np.arange(devices)))
    with pytest.warns(UserWarning, match="the same phase to every server"):
        radio_trials([*stages, Cells(2, access="shared")], devices=6, draws=1)


def test_a_graph_says_that_the_downlinks_power_changes_nothing():
    with pytest.warns(UserWarning, match="A graph has no downlink"):
        Stages([Graph(), *wireless(downlink_power=3)])


class CountAndSlowDown(RoundCallback):
    def on_round_start(self, record):
        record.learning_rate = 0.03
        record.metrics |= {"uplink/late": len(record.devices), "uplink/lost": 1}


@pytest.mark.filterwarnings("ignore:.*selected no device")
def test_the_logs_are_of_all_devices_when_cells_are_unequal_and_one_is_silent():
    absent = cb.Participation(steps=[1, 4, 4, 1, 0, 5])
    stages = [*noiseless(), absent, CountAndSlowDown()]
    [record] = rounds_of(Cells(members=MEMBERS, access="shared"), stages, once(gaussian(6, 2)), 6, 2)
    logged = [record.metrics[name] for name in ("devices/mean_steps", "uplink/late", "uplink/lost")]
    assert [*logged, record.learning_rate] == [3, 6, 3, 0.03]


@pytest.mark.parametrize(
    ("hook", "act", "message"),
    [
        ("on_round_start", lambda record: record.uplink.gains, "reads record.uplink"),
        ("on_round_end", lambda record: record.links, "reads record.links"),
        ("on_round_start", lambda record: setattr(record, "step", 0.5), "sets record.shares, step"),
    ],
)
def test_a_graph_refuses_a_callback_that_acts_as_a_server(hook, act, message):
    callback = type("Own", (RoundCallback,), {hook: staticmethod(act)})()
    with pytest.raises(InputError, match=message):
        list(rounds_of(Graph(), [*noiseless(), callback], once(gaussian(6, 2)), 6, 2))


class Remembering(cb.PowerControl):
    def __init__(self):
        super().__init__()
        self.told = []

    def allocate(self, candidates):
        self.told.append((candidates.devices.tolist(), candidates.record.uplink.noise_variance))
        return candidates.problem.scale_to_budget(candidates.shares / len(self.told) ** candidates.shares)

    def state_dict(self):
        return {"told": self.told}

    def load_state_dict(self, state_dict):
        self.told = state_dict["told"]


def test_each_cell_has_its_own_rule_which_can_plan_with_the_last_interference():
    cells, keep = Cells(members=MEMBERS, access="shared", plan_for_interference=True), Keep()
    radio_trials([*wireless(Remembering()), cells, keep], devices=6, draws=2)
    for members, own, first, second in zip(MEMBERS, cells.receivers, keep.records, keep.records[3:], strict=False):
        heard = first.metrics["noise/interference"] * first.receive_scale**2
        assert own["power"].told == [(members, pytest.approx(0.01)), (members, pytest.approx(0.01 + heard))]
        assert second.metrics["noise/uplink_predicted"] == pytest.approx(0.01 / second.receive_scale**2)


def test_each_cell_schedules_among_its_own_devices():
    trials = radio_trials([*noiseless(), cb.RoundRobin(count=1), Cells(members=MEMBERS)], devices=6, draws=6)
    assert trials["devices/scheduled"].tolist() == [3] * 6
    assert (trials.filter(like="rho/") > 0).sum().tolist() == [3, 2, 2, 3, 6, 2]


def test_one_cell_meets_the_radio_of_one_server():
    star, cell = (
        radio_trials([*wireless(snr_db=10, path_loss=PathLoss(shadowing_db=4)), *topology], 5, 3)
        for topology in ([], [Cells(1)])
    )
    np.testing.assert_allclose(cell[star.columns], star)


@pytest.mark.parametrize(
    ("topology", "slots", "transmissions", "backhaul"),
    [
        (Cells(3, cloud_every=2, backhaul_seconds=7, backhaul_joules=11), 3, 6, (7, 33)),
        (Cells(3, access="shared"), 1, 6, (0, 0)),
        (Graph("ring"), 3, 12, (0, 0)),
        (Graph("complete"), 6, 30, (0, 0)),
    ],
)
def test_costs_count_the_slots_each_transmission_and_each_training_once(topology, slots, transmissions, backhaul):
    meter = CostMeter(bandwidth=10, cycles_per_step=2, cpu_frequency=[1, 2, 2, 2, 2, 2], capacitance=0.5)
    stages = [*wireless(cb.FullPower(budget=4)), meter]
    *_, last = rounds_of(topology, stages, lambda number: gaussian(6, 20), 6, 20, rounds=3)
    seconds, joules = 10 + slots * 2, 0.5 * 10 * (1 + 5 * 4) + transmissions * 4 * 2
    totals = [last.metrics[f"cost/{name}"] for name in ("channel_uses", "seconds", "joules")]
    assert totals == pytest.approx([3 * slots * 20, 3 * seconds + backhaul[0], 3 * joules + backhaul[1]])
    assert meter.describe_costs()["sending_joules"] == pytest.approx([3 * transmissions * 8 / 6] * 6)
    assert last.metrics["topology/slots"] == slots


def test_a_radius_joins_near_devices_and_no_slot_asks_two_things_of_a_device():
    graph = Graph(radius="80 m")
    radio_trials([*wireless(snr_db=10, path_loss=PathLoss()), graph], devices=40, draws=1)
    links = graph.describe_layout()
    places = np.zeros((40, 2))
    places[links["device"]] = np.column_stack([links["x_m"], links["y_m"]])
    near = (np.linalg.norm(places[:, None] - places, axis=2) <= 80) & ~np.eye(40, dtype=bool)
    assert np.array_equal(np.argwhere(near).T, [links["receiver"], links["device"]])
    for slot in set(links["slot"]):
        senders, receivers = (links[end][links["slot"] == slot].tolist() for end in ("device", "receiver"))
        assert len(set(senders)) == len(senders)
        assert not set(senders) & set(receivers)


@pytest.mark.parametrize(
    ("stages", "own_state"),
    [
        ([cb.WirelessChannel(0, 0.1), cb.ShannonRates(deadline=None), cb.DigitalAggregation(levels=2**30)], False),
        ([cb.OFDMChannel(downlink_noise_std=0, uplink_noise_std=0), cb.SparseAggregation(fraction=1, cutoff=0)], True),
    ],
)
def test_cells_that_take_turns_can_use_other_uplinks(stages, own_state):
    steps = gaussian(6, 8)
    cells = Cells(3, cloud_every=None)
    *_, last = rounds_of(cells, [*stages, CostMeter()], lambda number: steps, 6, 8, rounds=2)
    torch.testing.assert_close(cells.models.weights, 2 * steps.view(3, 2, 8).mean(1))
    assert last.metrics["cost/channel_uses"] > 0
    assert all(own["devices"] for own in cells.state_dict()["receivers"]) == own_state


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


class Counting(RoundCallback):
    def state_dict(self):
        return {"rounds": 0}


class NeedsTheRadio(RoundCallback):
    needs = (cb.Need.RADIO,)


class Listening(RoundCallback):
    def on_aggregate(self, record):
        raise AssertionError


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([Cells(7)], "7 cells, but only 6 devices"),
        ([Cells(members=[[0, 1, 2], [2, 3, 4, 5]])], "list device 2 exactly once"),
        ([Cells(members=[[0, 1, 2], [3, 4, 6]])], "lists device 6"),
        ([Cells(members=[list(range(6)), []])], "Cell 1 has no device"),
        ([Cells(spacing=100), *wireless()], "Cells does not support topology.spacing .* no channel.path_loss"),
        ([Cells(), cb.RandomScheduling(unbiased=True)], "Cells does not support scheduling.unbiased"),
        ([Graph(), cb.RoundRobin()], "Graph does not support RoundRobin"),
        ([Cells(), Counting()], "Counting, which keeps one server's state"),
        ([Cells(access="shared"), cb.OFDMChannel(), cb.OFDMAggregation()], "OFDMAggregation on a shared band"),
        ([Graph(np.kron(np.eye(2), np.ones((3, 3))))], "not connected: it has 2 parts.* to device 3"),
        ([Graph(radius=1), *wireless(path_loss=PathLoss())], "not connected: it has 6 parts"),
        ([Graph(radius=1)], "topology.radius with no channel.path_loss"),
        ([Graph([[0, 1], [1, 0]])], "2 rows, but there are 6 devices"),
        ([Graph(), *wireless(cb.COTAF())], "Graph does not support sending updates, as COTAF does"),
        ([Graph(), *wireless(send="update")], "sending updates"),
        ([Graph(), *wireless(antennas=2)], "Graph does not support"),
        ([Graph(), *wireless(reciprocal=True)], "channel.reciprocal"),
        ([Graph(), *wireless(), NeedsTheRadio()], "Graph does not support NeedsTheRadio"),
        ([Graph(), Listening()], "Listening.on_aggregate"),
    ],
)
def test_what_cannot_work_is_refused_before_any_round(stages, message):
    with pytest.raises(InputError, match=message):
        check_size(cb.Plan(1, 6, 6), Stages(stages), 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Cells(2, [[0], [1], [2]]), "3 by topology.members and 2 by topology.count"),
        (lambda: Cells(members=[0, 1]), "must list each cell's devices"),
        (lambda: Cells(positions=5), "must list each server's"),
        (lambda: Cells(plan_for_interference=True), "needs topology.access shared"),
        (lambda: Cells(cloud_every=None, backhaul_seconds=1), "no backhaul"),
        (lambda: Graph("rnig"), "ring"),
        (lambda: Graph("grid", radius=5), "topology.radius goes with"),
        (lambda: Graph([[0.5, 0.5], [0.4, 0.6]]), "must be symmetric"),
        (lambda: Graph([[0.5, 0.4], [0.4, 0.6]]), "Row 0 of topology.graph adds up to 0.9"),
        (lambda: Graph([[1, 0], [1]]), "square matrix"),
        (lambda: play([Cells(2)]), "needs a fit"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


class InSecondRound(Callback):
    def __init__(self, change):
        self.change = change

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1:
            self.change(trainer, module)


def set_budget(trainer, module):
    next(each for each in trainer.callbacks if isinstance(each, cb.PowerControl)).budget = 1


@pytest.mark.parametrize(
    ("stages", "options", "message"),
    [
        ([cb.ChannelPrivacy(epsilon=1)], {"network": small_network}, "Cells does not support ChannelPrivacy"),
        ([], {"cohort": 3}, "model.cohort"),
        ([], {"server_optimizer": torch.optim.Adam}, "model.server_optimizer"),
        ([], {"network": lambda: small_network(nn.utils.spectral_norm(nn.Linear(8, 8)))}, "spectral norm"),
        ([], {"personal": ["1.*"]}, "model.personal"),
        ([], {"network": lambda: small_network(nn.BatchNorm1d(8, momentum=None))}, "changes 1.num_batches_tracked"),
        ([InSecondRound(lambda trainer, module: module.network[0].bias.data.zero_())], {}, "the network's weights"),
        ([InSecondRound(set_budget)], {}, "a change to power.budget"),
    ],
)
@pytest.mark.filterwarnings("ignore:Theorem 1 does not cover")
def test_a_fit_refuses_what_would_reach_only_the_mean_model_or_no_receiver(stages, options, message):
    with pytest.raises(InputError, match=message):
        fitted([Cells(2), *wireless(send="update"), *stages], **options)
