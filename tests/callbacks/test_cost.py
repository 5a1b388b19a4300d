import numpy as np
import pytest

from tests.helpers import play, wireless
from wfl_lightning import InputError
from wfl_lightning.callbacks import CostMeter, IdealFedAvg, RoundCallback


def costs(record):
    return {name.removeprefix("cost/"): value for name, value in record.metrics.items() if name.startswith("cost/")}


def test_the_papers_uplink_by_hand():
    stages = [*wireless(), CostMeter(bandwidth=2e3)]
    records = [play(stages, number=number) for number in (1, 2, 3)]
    sent = [(r.amplitudes / r.uplink.coefficients)[:, None] * r.local_models.numpy() for r in records]
    joules = np.sum(np.abs(sent) ** 2) / 2e3
    assert costs(records[-1]) == pytest.approx({"seconds": 150 / 2e3, "joules": joules, "channel_uses": 150})
    assert costs(play(stages)) == costs(records[0])


class Silence(RoundCallback):
    def on_round_start(self, record):
        record.active[3] = False

    def on_after_local_training(self, record):
        record.active[2] = False


def test_computing_waits_for_the_slowest_and_is_paid_by_all_who_trained():
    meter = CostMeter(cycles_per_step=1e7, cpu_frequency=2e9, capacitance=1e-27)
    radio, both = (
        costs(play([*wireless(), Silence(), each], device_steps=np.array([1, 2, 4, 8])))
        for each in (CostMeter(), meter)
    )
    assert both["seconds"] - radio["seconds"] == pytest.approx(4e7 / 2e9)
    assert both["joules"] - radio["joules"] == pytest.approx(1e-27 * 7e7 * 4e18)


def test_a_processor_with_no_cycles_is_refused():
    with pytest.raises(InputError, match="cycles_per_step"):
        CostMeter(cpu_frequency=2e9)


@pytest.mark.parametrize("stages", [[], wireless(IdealFedAvg())], ids=["no radio", "ideal"])
def test_perfect_links_have_no_costs(stages):
    assert not costs(play([*stages, CostMeter()]))


def test_totals_that_would_miss_earlier_rounds_are_left_out():
    stages = [*wireless(), CostMeter()]
    assert not any(costs(play(stages, number=number)) for number in (3, 4))
