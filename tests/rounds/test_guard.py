"""A round and `check_stage` allow and refuse the same changes to the record."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import fit, play, small_network, wireless
from wfl_lightning import InputError, Round
from wfl_lightning.callbacks import Need, Participation, RoundCallback, communicate
from wfl_lightning.testing import check_stage


def acting(base, hook, change):
    def act(self, record):
        getattr(base, hook)(self, record)
        change(record)

    return type("Meddler", (base,), {hook: act})()


def assign(name, value_in):
    return lambda record: setattr(record, name, value_in(record))


class Liberal(RoundCallback):
    """Owns a stage, and makes every change that is open to all."""

    stage = "cost"

    def on_round_start(self, record):
        record.learning_rate *= 0.5
        record.device_steps[0] = 1
        record.shares = np.full(len(record.devices), 1 / len(record.devices))
        record.active[0] = False

    def on_broadcast(self, record):
        record.received *= 0.9

    def on_after_local_training(self, record):
        record.local_models.mul_(0.9)
        record.active[0] = True

    def on_aggregate(self, record):
        record.aggregate = record.aggregate * 0.9


def test_what_is_open_to_all_is_open_to_the_owner_of_a_stage():
    assert play([Liberal(), *wireless()]).weights.all()
    check_stage(Liberal())


@pytest.mark.parametrize(
    ("hook", "change", "complaint"),
    [
        ("on_round_start", assign("weights", lambda r: r.shares), "power.weights, which is the output of the power"),
        ("on_power_control", assign("weights", lambda r: r.shares), "power.weights, which is the output of the power"),
        ("on_aggregate", assign("power", lambda r: r.power), "power, which is the output of the power"),
        ("on_broadcast", assign("uplink", lambda r: r.downlink), "links.uplink, which is the output of the channel"),
        ("on_round_end", assign("aggregate", lambda r: r.global_model), "reception.aggregate, which only on_aggregate"),
        ("on_signals", assign("learning_rate", lambda r: 1.0), "learning_rate, which only on_round_start or"),
        ("on_power_control", lambda r: r.weights.fill(0), "power.weights in place"),
        ("on_power_control", lambda r: r.problem.cost.fill(1), "power.problem.cost in place"),
        ("on_broadcast", lambda r: r.uplink.estimates.fill(1), r"links.uplink.\w+ in place"),
        ("on_signals", lambda r: r.local_models[0].mul_(2), "training.models in place, which only on_after_local"),
        ("on_signals", lambda r: r.received.numpy().fill(0), "broadcast.received in place"),
        ("on_round_start", lambda r: r.global_model.zero_(), "global_model in place, which no callback"),
        ("on_round_start", lambda r: r.active.fill(True), r"active to wake device \d"),
    ],
)
def test_a_round_and_the_check_refuse_alike(hook, change, complaint):
    others = [Participation(availability=[0, 0, 0, 1]), *wireless()]
    message = f"Meddler.{hook} changes record.{complaint}"
    with pytest.raises(InputError, match=message):
        play([acting(RoundCallback, hook, change), *others])
    with pytest.raises(AssertionError, match=message):
        check_stage(acting(RoundCallback, hook, change), *others, devices=4, cohort=None)


def test_an_edit_of_large_models_is_found_too():
    with pytest.raises(InputError, match=r"training\.models in place"):
        play([acting(RoundCallback, "on_signals", lambda record: record.signal(1)[7:9].zero_())], parameters=5000)


def test_local_models_that_are_the_received_ones_can_be_edited():
    record = Round(1, torch.ones(3), [1, 1], 0.1, 1)
    communicate(
        record,
        [acting(RoundCallback, "on_after_local_training", lambda r: r.local_models.add_(1))],
        lambda r: r.received,
    )
    assert record.update(0).tolist() == [1, 1, 1]


def test_the_server_takes_the_buffers_from_the_record():
    def forge(record):
        record.local_buffers[:] = torch.arange(4.0)[:, None]

    forger = acting(RoundCallback, "on_after_local_training", forge)
    network, rounds = fit(small_network(nn.BatchNorm1d(8)), [forger], rounds=1, engine="torch")
    assert network[1].running_var.tolist() == pytest.approx([rounds.records[0].shares @ np.arange(4)] * 8)


def test_a_change_of_what_a_callback_declares_or_of_its_hooks_counts_from_the_next_round():
    class Fickle(RoundCallback):
        def on_round_end(self, record):
            self.asks = (Need.UPDATES,) if record.number == 1 else ()
            if record.number == 2:
                self.on_round_start = lambda record: record.active[1:].fill(False)

    _, rounds = fit(callbacks=[Fickle()], engine="torch")
    assert [record.sends_updates for record in rounds.records] == [False, True, False]
    assert rounds.metric("devices/selected").tolist() == [4, 4, 1]
