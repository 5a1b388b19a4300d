"""The page's steps, in order and as written, but with short rounds."""

import re
import shlex
import sys
from pathlib import Path

import pandas as pd

from tests.helpers import PROJECT, read_summary, start

SHORT = ["--rounds=2", "--model.local.steps=1", "--data.samples_per_device=10", "--wandb.mode=disabled"]


def test_the_first_hour(wfl, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    page = (PROJECT / "docs/first_hour.md").read_text(encoding="utf-8")
    for lead_in, language, code in re.findall(r"([^\n]*)\n\n```(\w+)\n(.*?)```", page, re.DOTALL):
        if name := re.search(r"Save this as `(.+?)`", lead_in):
            Path(name[1]).write_text(code.replace("[0, 1, 2]", "[0, 1]"))
        elif language == "python":
            exec(code, {})
        elif language == "bash":
            for _, command, *words in map(shlex.split, code.splitlines()):
                if command == "sweep":  # in a process of its own, which can fork its runs
                    process = start("-m", "wfl_lightning", command, *words, *SHORT)
                    output = process.communicate(timeout=400)[0]
                    assert process.returncode == 0, output
                    continue
                result = wfl(command, *words, *SHORT * (command != "report"))
                assert result.status == 0, result.err
    assert len(pd.read_csv("report/noisy/table.csv")) == 2
    assert pd.read_csv("report/compare/table.csv")["Difference low"].count() == 2
    assert read_summary("runs/mine")["parameters"] == 785 * 128 + 129 * 10
