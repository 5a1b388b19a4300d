"""What is logged of a user's uplink or channel is true of the run, or is left out."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import fit, play, wireless
from wfl_lightning import InputError, Round, WflWarning
from wfl_lightning import callbacks as cb
from wfl_lightning.wireless import PathLoss, Trace


def metrics_of(uplink, *others):
    return play([cb.WirelessChannel(0, 3.0), cb.ChannelInversion(), uplink, *others]).metrics


def tracker():
    return cb.GapTracker(gradient_variance=0, gradient_divergence=0, initial_loss=1)


class Exact(cb.Aggregation):
    def receive(self, record):
        return record.sum_of_signals(record.weights)


class Jammed(cb.AirCompAggregation):
    def receive(self, record):
        return super().receive(record) + 1


class Clipped(cb.AirCompAggregation):
    def encode(self, record):
        return record.local_models.clamp(-1, 1)


class Bare(cb.RoundCallback):
    stage = "aggregation"

    def on_aggregate(self, record):
        record.aggregate = record.local_models[0]


class Stated(Exact):
    follows_bound = True

    def added_noise(self, record):
        return 0.25


class Rewritten(Stated):
    def receive(self, record):
        return record.local_models[0]


@pytest.mark.parametrize("kind", [Exact, Jammed, Clipped, Bare, Rewritten])
def test_an_uplink_that_has_not_said_what_it_adds_gets_no_bound(kind):
    with pytest.warns(WflWarning, match=f"{kind.__name__} does not say"):
        logged = metrics_of(kind(), tracker())
    assert not [name for name in logged if name.startswith(("G/", "bound/"))]
    keeps_our_receiver = kind is Clipped
    assert ("snr/uplink_received_db" in logged) == ("noise/uplink_predicted" in logged) == keeps_our_receiver


def test_the_bound_uses_the_noise_that_an_uplink_states():
    assert metrics_of(Stated(), tracker())["G/d_uplink"] == pytest.approx(2 * 50 * 10 * 0.25)  # 2dL × the variance


def test_a_power_stage_that_solves_no_problem_still_gets_its_noise_terms():
    class Even(cb.RoundCallback):
        stage = "power"

        def on_power_control(self, record):
            record.weights = np.full(4, 0.25)

    record = play([cb.WirelessChannel(0.1, 3.0), Even(), cb.AirCompAggregation(), tracker()])
    assert record.metrics["G/d_uplink"] == pytest.approx(2 * 50 * 10 * 9)
    assert record.metrics["G/c_downlink"] == pytest.approx(500 * 1.02 / 0.99 * record.downlink_variance.sum() / 16)


def test_a_subclass_that_only_observes_keeps_every_metric():
    class Observed(cb.AirCompAggregation):
        def on_round_end(self, record):
            self.seen = record.aggregate

    assert metrics_of(Observed(), tracker()) == metrics_of(cb.AirCompAggregation(), tracker())


def test_costs_are_not_assumed_in_silence():
    class Halved(cb.AirCompAggregation):
        def encode(self, record):
            return record.local_models[:, :25]

        def receive(self, record):
            return record.weighted_sum(record.weights, record.signal, record.global_model[:25]).repeat(2)

    class InTurns(Exact):
        def airtime(self, record):
            return super().airtime(record)._replace(channel_uses=200)

    with pytest.warns(WflWarning, match="Exact has no `airtime`"):
        assert metrics_of(Exact(), cb.CostMeter())["cost/channel_uses"] == 50
    with pytest.warns(WflWarning, match="Halved has no `airtime`"):
        metrics_of(Halved(), cb.CostMeter())
    assert metrics_of(InTurns(), cb.CostMeter())["cost/channel_uses"] == 200


def doubled(link):
    return replace(link, coefficients=2 * link.coefficients, estimates=2 * link.estimates)


class ByDraw(cb.WirelessChannel):
    def draw(self, record):
        links = super().draw(record)
        return replace(links, uplink=doubled(links.uplink))


class ByHook(cb.WirelessChannel):
    def on_round_start(self, record):
        super().on_round_start(record)
        record.uplink = doubled(record.uplink)


class FromNothing(cb.WirelessChannel):
    def draw(self, record):
        h = (record.number + record.devices).astype(complex)
        return cb.Links(cb.Link(h, h, 1e-4), cb.Link(2 * h, 2 * h, 1e-4))


@pytest.mark.parametrize("kind", [ByDraw, ByHook, FromNothing])
def test_the_export_and_the_link_budget_follow_the_links_that_the_run_met(kind, tmp_path):
    channel = kind(export=tmp_path / "h.npz")
    _, kept = fit(callbacks=[channel, *wireless()[1:]], rounds=2, engine="torch")
    met = [[record.downlink.coefficients, record.uplink.coefficients] for record in kept.records]
    np.testing.assert_array_equal(Trace(tmp_path / "h.npz").coefficients, met)
    resumed = kind()
    resumed.load_state_dict(channel.state_dict())
    assert resumed.state_dict()["redrawn"] == ([0, 1] if kind is FromNothing else [1])
    table = channel.describe_devices()
    assert np.isnan([table["uplink_snr_db"], table["path_gain_db"]]).all()
    assert np.isnan(table["downlink_snr_db"]).all() == (kind is FromNothing)


def test_the_export_has_no_uplink_for_devices_that_a_subclass_never_saw(tmp_path):
    channel = ByDraw(export=tmp_path / "h.npz")
    record = Round(1, torch.ones(5), [10] * 4, 0.001, 5, cohort=np.array([1, 3]))
    with pytest.warns(WflWarning, match="zeros for the other devices"):
        cb.communicate(record, [channel, *wireless()[1:]], lambda record: record.received)
    [[downlink, uplink]] = channel.state_dict()["history"].numpy()
    np.testing.assert_array_equal(uplink, [0, record.uplink.coefficients[0], 0, record.uplink.coefficients[1]])
    np.testing.assert_array_equal(downlink, play(wireless()).downlink.coefficients)


def test_an_export_that_begins_late_says_so(tmp_path):
    channel = cb.WirelessChannel(export=tmp_path / "h.npz")
    play([channel, *wireless()[1:]], number=3)
    with pytest.warns(WflWarning, match="begins with round 3"):
        channel.on_fit_end(type("Trainer", (), {"is_global_zero": True, "default_root_dir": tmp_path}), None)


def test_an_snr_that_a_subclass_undoes_is_named_and_the_real_one_is_logged():
    settings = {"uplink_snr_db": 10, "path_loss": PathLoss(loss_at_1m_db=-40)}
    with pytest.warns(WflWarning, match="channel.uplink_snr_db is the SNR of the uplink before ByDraw"):
        own = play([ByDraw(**settings), *wireless()[1:]]).metrics
    assert own["snr/uplink_db"] - play(wireless(**settings)).metrics["snr/uplink_db"] == pytest.approx(6.0206, abs=1e-4)


def test_a_broadcast_of_ones_own_has_no_snr():
    class Wired(cb.WirelessChannel):
        def on_broadcast(self, record):
            record.received, record.downlink_variance = record.global_model.repeat(4, 1), np.zeros(4)

    assert not [name for name in play([Wired(), *wireless()[1:]]).metrics if name.startswith("snr/downlink")]


def test_a_refused_change_leaves_the_stage_as_it_was():
    channel = cb.WirelessChannel(uplink_noise_std=0.3)
    with pytest.raises(InputError, match="both set the uplink's noise"):
        channel.snr_db = 10
    assert channel.snr_db is None
    assert torch.equal(play([channel, *wireless()[1:]]).aggregate, play(wireless(uplink_noise_std=0.3)).aggregate)


def test_a_class_attribute_does_not_switch_off_a_settings_check():
    own = type("Own", (cb.FullPower,), {"budget": 3})
    assert own(budget="30 dBm").budgets_per_use(2).tolist() == [1, 1]
