from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import TINY, assert_identical, read_metrics, read_weights

FIT = ["fit", *TINY, "--model.engine=torch", "--figure=false", "--data.devices=6", "--data.samples_per_device=16"]
CELLS = ["--config=topology/cells", "--config=channel/cell", "--topology.access=shared", "--topology.spacing=0.5 km"]


@pytest.mark.parametrize(("flags", "links"), [(CELLS, 6), (["--config=topology/ring", "--power=ChannelInversion"], 12)])
def test_a_preset_trains_resumes_and_is_drawn(wfl, flags, links):
    whole = wfl(*FIT, *flags, "--rounds=2", "--run_dir=whole")
    assert whole.status == 0, whole.err
    assert wfl(*FIT, *flags, "--rounds=1", "--run_dir=parts").status == 0
    assert wfl("fit", "--run_dir=parts", "--resume=true", "--rounds=2", "--figure=false").status == 0
    metrics = read_metrics("whole")
    assert read_metrics("parts").equals(metrics)
    assert_identical(read_weights("parts"), read_weights("whole"))
    assert metrics[["test/own/accuracy/worst", "topology/disagreement", "cost/joules"]].notna().all(axis=None)
    assert not metrics.filter(regex="^(G|bound)/").size
    assert len(pd.read_csv("whole/layout.csv")) == links
    assert len(pd.read_csv("whole/device_costs.csv")) == 6
    assert wfl("report", "whole", "--out=report").status == 0
    assert len(pd.read_csv("report/layout.csv")) == links
    assert not Path("report/cell.csv").exists()


def test_draws_show_that_nearer_cells_interfere_more(wfl):
    sinrs = []
    for spacing in (200, 2000):
        words = [*CELLS, f"--topology.spacing={spacing}", "--power=FullPower", "--draws=3", f"--run_dir=at{spacing}"]
        assert wfl("radio", *words)[::2] == (0, "")
        sinrs.append(read_metrics(f"at{spacing}")["sinr/uplink_db"].mean())
        assert pd.read_csv(f"at{spacing}/layout.csv")["receiver_x_m"].max() == spacing
        assert pd.read_csv(f"at{spacing}/link_budget.csv")["x_m"].max() > spacing - 100
    assert sinrs[1] > sinrs[0] + 10
