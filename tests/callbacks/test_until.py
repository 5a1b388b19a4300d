import pandas as pd
import pytest

from tests.helpers import TINY, assert_identical, fit, read_metrics, read_summary, read_weights, wireless
from wfl_lightning import callbacks as cb
from wfl_lightning.support.errors import InputError

PARAMETERS = 83  # of the small network, so that each round takes one second on this many hertz


def run(*until, rounds=100, power=None):
    return fit(None, [*wireless(power), cb.CostMeter(PARAMETERS), *until], rounds, engine="torch")


def test_it_stops_at_the_total_with_the_weights_and_the_last_scores_of_a_run_of_that_length():
    (stopped, keep), (planned, planned_keep) = run(cb.Until("cost/seconds", "45 s")), run(rounds=45)
    assert_identical(stopped.state_dict(), planned.state_dict())
    assert_identical(keep.metric("test/loss")[-20:], planned_keep.metric("test/loss")[-20:])
    assert ["test/loss" in record.metrics for record in keep.records[:11]] == [True] + [False] * 8 + [True, False]


def test_it_says_when_it_cannot_stop_a_run():
    with pytest.raises(InputError, match=r"cost/second, which this run does not log.*'cost/seconds'"):
        run(cb.Until("cost/second", 5))
    with pytest.warns(UserWarning, match="ran out with cost/seconds at 2, short of 5"):
        run(cb.Until("cost/seconds", 5), rounds=2)
    with pytest.warns(UserWarning, match="Ideal links have no cost/seconds"):
        assert len(run(cb.Until("cost/seconds", 1), rounds=2, power=cb.IdealFedAvg())[1].records) == 2
    for text in ("cost/seconds", "=1", "cost/seconds=", "cost/seconds=0", "cost/seconds=nan", "cost/seconds=1 J"):
        with pytest.raises(InputError, match="until"):
            cb.Until.from_text(text)


def test_a_stopped_run_is_finished_and_goes_on_exactly_to_a_higher_total(wfl):
    flags = [*TINY, "--config", "scheme/closed_form", "--model.engine", "torch", "--rounds", 50]
    flags += ["--timing", "Asynchronous", "--timing.wait_for", 3, "--scheduling", "ProportionalFair"]
    flags += ["--scheduling.count", 2, "--cost.cycles_per_step", 1e8, "--cost.cpu_frequency", "uniform(1 GHz, 3 GHz)"]
    assert wfl("fit", *flags, "--until", "cost/seconds=0.8", "--run_dir", "whole").status == 0
    seconds = pd.read_csv("whole/metrics.csv")["cost/seconds"]
    assert seconds.iloc[-2] < 0.8 <= seconds.iloc[-1]

    assert wfl("fit", *flags, "--until", "cost/seconds=0.3", "--run_dir", "parts").status == 0
    rounds = read_summary("parts")["rounds_completed"]
    assert wfl("fit", "--run_dir", "parts", "--resume", "--rounds", 60).status == 0
    assert (read_summary("parts")["status"], read_summary("parts")["rounds_completed"]) == ("finished", rounds)
    assert wfl("fit", "--run_dir", "parts", "--resume", "--until", "cost/seconds=0.8").status == 0
    pd.testing.assert_frame_equal(read_metrics("parts"), read_metrics("whole"), check_exact=True)
    assert_identical(read_weights("parts"), read_weights("whole"))
