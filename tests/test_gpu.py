import os
import re
from unittest.mock import Mock

import pytest
import torch
from torch.utils import backend_registration

from benchmarks import gpu
from tests.helpers import PROJECT, start
from wfl_lightning.trainer.flags import prefer_deterministic_algorithms


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch cannot take a backend that is written in Python",
)
def test_every_path_on_a_pretend_gpu(tmp_path):
    options = ["-q", "--tb=short", "-p", "no:cacheprovider", f"--basetemp={tmp_path}/cases"]
    process = start("-m", "pytest", PROJECT / "tests/gpu_cases.py", *options)
    try:
        output = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output


def test_the_gpus_benchmark_says_so_if_there_is_none(monkeypatch, capsys):
    monkeypatch.setattr(gpu, "find_gpu", lambda: None)
    assert gpu.main([]) == 0
    assert "finds no CUDA or MPS device, so nothing was checked" in capsys.readouterr().out


def test_the_gpus_benchmark_runs_its_cases_there_and_fails_with_them(monkeypatch, capsys):
    monkeypatch.setattr(gpu, "WARM_UP_ROUNDS", 1)
    monkeypatch.setattr(gpu, "STEPS", 1)
    monkeypatch.setattr(gpu, "subprocess", cases := Mock(**{"run.return_value.returncode": 1}))
    assert gpu.main(["paper_mnist", "--hardware=cpu", "--devices=2", "--batch-size=2", "--rounds=1"]) == 1
    [command], options = cases.run.call_args
    assert (command[-1], options["env"]["WFL_TEST_GPU"]) == (PROJECT / "tests/gpu_cases.py", "cpu")
    assert re.search(r"`paper_mnist` \| host \| [\d,]+ ms( \| [\d,]+ ms \([\d.]+×\)){2} \|", capsys.readouterr().out)


def test_deterministic_algorithms_warn_and_do_not_fail(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    try:
        prefer_deterministic_algorithms()
        assert torch.are_deterministic_algorithms_enabled()
        assert torch.is_deterministic_algorithms_warn_only_enabled()
        assert os.environ == {"CUBLAS_WORKSPACE_CONFIG": ":4096:8"}
    finally:
        torch.use_deterministic_algorithms(False)
