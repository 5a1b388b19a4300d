"""Faults that any command can meet."""

import os
import sys

import numpy as np
import pytest
import torch

from tests.helpers import PROJECT, TINY
from wfl_lightning.cli import main
from wfl_lightning.experiments.report import files


@pytest.mark.skipif(sys.platform == "win32", reason="Windows reports a closed pipe otherwise")
@pytest.mark.parametrize(
    "words",
    [["--help"], ["fit", "--help"], ["fit", *TINY, "--print_config"], ["report", PROJECT / "tests/fixtures/format_2"]],
    ids=["help", "fit help", "print_config", "report"],
)
def test_a_reader_that_leaves_ends_the_command_quietly(wfl, monkeypatch, words):
    monkeypatch.setattr(files, "_render", lambda figure, file_format: b"")
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:  # closing would raise, if any text were left
        patch.setattr(sys, "stdout", pipe)
        result = wfl(*words)
    assert (result.status, result.err) == (141, "")


def test_another_broken_pipe_is_a_fault(wfl, monkeypatch):
    def fail(words):
        raise BrokenPipeError("a worker's pipe")

    monkeypatch.setattr(main, "_dispatch", fail)
    assert wfl("fit")[::2] == (1, "wfl: a worker's pipe\n")


@pytest.mark.parametrize("allocate", [bytearray, np.empty, torch.empty], ids=["python", "numpy", "torch"])
def test_a_failed_allocation_ends_in_one_line(wfl, monkeypatch, allocate):
    monkeypatch.setattr(main, "_dispatch", lambda words: allocate(2**58))
    result = wfl("fit")
    [line] = result.err.splitlines()
    assert (result.status, line.startswith("wfl: Out of memory")) == (1, True)
