"""What a topology cannot serve is named."""

import numpy as np
import pytest

from tests.callbacks.topologies.shared import gaussian, noiseless, once, rounds_of
from tests.helpers import play, wireless
from wfl_lightning import callbacks as cb
from wfl_lightning import radio_trials
from wfl_lightning.callbacks import Cells, Graph, RoundCallback
from wfl_lightning.preflight.run import check_size
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless import PathLoss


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


def test_a_fading_source_that_gives_all_servers_the_same_phases_is_named():
    stages = wireless(fading=lambda t, devices, rng: np.exp(1j * t * np.arange(devices)))
    with pytest.warns(UserWarning, match="the same phase to every server"):
        radio_trials([*stages, Cells(2, access="shared")], devices=6, draws=1)


def test_a_graph_says_that_the_downlinks_power_changes_nothing():
    with pytest.warns(UserWarning, match="A graph has no downlink"):
        Stages([Graph(), *wireless(downlink_power=3)])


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
