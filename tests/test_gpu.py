import os

import pytest
import torch
from torch.utils import backend_registration

from tests.helpers import PROJECT, start
from wfl_lightning.trainer.flags import prefer_deterministic_algorithms


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch cannot take a backend that is written in Python",
)
@pytest.mark.parametrize("share", ["scheme_gives", "not scheme_gives"])  # two items, which can run side by side
def test_every_path_on_a_pretend_gpu(tmp_path, share):
    options = ["-q", "--tb=short", "-p", "no:cacheprovider", f"--basetemp={tmp_path}/cases"]
    process = start("-m", "pytest", PROJECT / "tests/gpu_cases.py", "-k", share, *options)
    try:
        output = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output


def test_deterministic_algorithms_warn_and_do_not_fail(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    try:
        prefer_deterministic_algorithms()
        assert torch.are_deterministic_algorithms_enabled()
        assert torch.is_deterministic_algorithms_warn_only_enabled()
        assert os.environ == {"CUBLAS_WORKSPACE_CONFIG": ":4096:8"}
    finally:
        torch.use_deterministic_algorithms(False)
