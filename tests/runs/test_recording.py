"""What a run's folder says of its rounds and its hardware."""

from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from wfl_lightning import InputError
from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.runs.recorder import describe_hardware
from wfl_lightning.runs.round_logger import CSVRoundLogger


def test_new_metrics_get_a_column_and_late_scores_join_their_round():
    folder = RunFolder(Path())
    logger = CSVRoundLogger(folder)
    for row in ({"round": 1, "a": 0.1}, {"round": 2, "-b": -2.0}, {"round": 3, "a": 1e22}, {"round": 3, "test/x": 5}):
        logger.log_metrics(row)
    assert folder.metrics.read_text() == "round,a,'-b,test/x\n1,0.1,,\n2,,-2,\n3,1e+22,,5\n"
    assert folder.read_rows(("test/",)) == [{"round": 1}, {"round": 2}, {"round": 3, "test/x": 5}]
    folder.metrics.write_text("round,a\n1,2,3\n")
    with pytest.raises(InputError, match="damaged"):
        folder.read_rows()


@pytest.mark.parametrize(("capability", "matmul"), [((8, 0), "tf32"), ((8, 0), "ieee"), ((7, 5), "tf32")])
def test_the_summary_names_the_card_and_where_it_may_use_tf32(monkeypatch, capability, matmul):
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "A card")
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    monkeypatch.setattr(torch.backends.cuda, "matmul", SimpleNamespace(fp32_precision=matmul))
    is_new = capability >= (8, 0)
    expected = {"matmul": is_new and matmul == "tf32", "convolution": is_new}  # the latter is torch's default
    assert describe_hardware(torch.device("cuda")) == {"hardware": "cuda (A card)", "tf32": expected}
