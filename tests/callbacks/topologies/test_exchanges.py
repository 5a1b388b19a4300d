"""The noise, interference, logs and costs of a topology's exchanges, against formulas."""

import math

import numpy as np
import pytest
import torch

from tests.callbacks.topologies.shared import MEMBERS, SIZES, Remembering, gaussian, noiseless, once, rounds_of
from tests.helpers import Keep, wireless
from wfl_lightning import callbacks as cb
from wfl_lightning import radio_trials
from wfl_lightning.callbacks import Cells, CostMeter, Graph, RoundCallback
from wfl_lightning.wireless import PathLoss, Rician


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
