from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import TINY, read_metrics, read_summary
from wfl_lightning import Contract
from wfl_lightning.experiments.report import diagnostics
from wfl_lightning.experiments.report.comparison import Comparison


@pytest.mark.draws_the_run
def test_a_run_keeps_and_draws_the_scores_of_its_validation_split_and_its_devices(wfl):
    reserved = ["--data.reserve.validation=0.02", "--data.reserve.held_out=0.3", "--model.contract.ignored_classes=[9]"]
    result = wfl("fit", *TINY, *reserved, "--model.engine=torch", "--run_dir=a")
    assert result.status == 0, result.err
    rounds, summary, devices = read_metrics("a"), read_summary("a"), pd.read_csv("a/held_out.csv")
    assert Contract(**summary["contract"]).ignored_classes == [9]
    assert summary["val_loss_last20"] == pytest.approx(rounds["val/loss"].mean())
    assert devices["device"].tolist() == list(range(5))
    assert devices["loss"].max() == pytest.approx(rounds["held_out/loss/worst_tenth"].iloc[-1])

    found = Comparison([Path("a")])
    [row] = found.tables(found.sections[0])["table"].rows
    assert row["Devices' mean (%)"] == pytest.approx(100 * rounds["held_out/accuracy/mean"].mean())
    mean, _, _, at_the_end = diagnostics.devices_figure(found.runs).axes
    assert mean.lines[0].get_ydata() == pytest.approx(100 * rounds["held_out/accuracy/mean"].to_numpy())
    assert at_the_end.lines[0].get_xdata()[1:] == pytest.approx(100 * devices["accuracy"].sort_values().to_numpy())
    assert "The 5 devices at the end" in [axes.get_title() for axes in diagnostics.run_figure(found.runs).axes]
