"""The tutorial's steps, in order and from the wheel alone, but with short rounds and fewer runs."""

import os
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import PROJECT, read_summary

SHORT = ["--rounds=1", "--model.local.steps=1", "--data.samples_per_device=10", "--wandb.mode=disabled"]
SHORT += ["--workers=1", "--model.local.batch_size=5", "--trainer.limit_val_batches=1"]
FEWER = {"[0, 1, 2]": "[0, 1]", "[10, 20, 30, 40]": "[10, 40]"}

# One interpreter takes all the steps, since importing torch costs more than any of them.
PREAMBLE = """
import os, sys
import wfl_lightning.cli.main, wfl_lightning.experiments.launch

assert wfl_lightning.__file__.startswith(os.environ["PYTHONPATH"])
wfl_lightning.experiments.launch.is_untouched = lambda: True  # so that the sweep forks its runs

def wfl(*words):
    sys.argv[1:] = words
    assert wfl_lightning.cli.main.main() == 0, words
"""


def shortened(words):
    if words[0] == "report":
        return words
    engine = [] if "runs/first" in words else ["--model.engine=torch", "--figure=false"]
    devices = [] if "runs/try" in words else ["--data.devices=2"]
    return [*words, *SHORT, *engine, *devices]


def steps():
    """Saves the files that the page tells the reader to, and yields every other step as Python."""
    page = (PROJECT / "docs/first_hour.md").read_text(encoding="utf-8")
    for lead_in, language, code in re.findall(r"((?:[^\n]+\n)*)\n```(\w+)\n(.*?)```", page, re.DOTALL):
        if name := re.search(r"Save this as `(.+?)`", lead_in.replace("\n", " ")):
            for values, fewer in FEWER.items():
                code = code.replace(values, fewer)
            Path(name[1]).write_text(code)
        elif language == "python":
            yield code
        elif language == "bash":
            for _, *words in map(shlex.split, code.replace("\\\n", "").splitlines()):
                yield f"wfl(*{shortened(words)!r})"


@pytest.fixture
def site(tmp_path_factory):
    """A folder with the package as its wheel ships it."""
    site = tmp_path_factory.mktemp("site")
    build = [sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={site}"]
    subprocess.run(build, cwd=PROJECT, check=True)
    with zipfile.ZipFile(next(site.glob("*.whl"))) as archive:
        archive.extractall(site)
    return site


def test_the_first_hour_with_only_the_wheel(site):
    assert (site / "wfl_lightning/sweeps/paper_mnist.yaml").exists()
    assert not (site / "callbacks").exists()

    command = [sys.executable, "-c", "\n".join([PREAMBLE, *steps()])]
    result = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(site)}, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr

    assert Path("runs/first/figure.png").exists()
    assert read_summary("runs/first")["engine"] == "native"  # so the wheel holds the C++
    assert len(pd.read_csv("noisy_report/table.csv")) == 2
    assert read_summary("runs/mine")["parameters"] == 785 * 128 + 129 * 10
    assert len(pd.read_csv("runs/try/link_budget.csv")) == 20

    assert pd.read_csv("report/table.csv")["Difference low"].count() == 3 * 2
    assert b"/FontFile2" in Path("report/sensitivity.pdf").read_bytes()  # an embedded TrueType font
    rows = [line.split(" & ")[0] for line in Path("report/table.tex").read_text().splitlines() if r"\pm" in line]
    assert rows[:2] == ["New rule", "Guo et al."]
    assert "SNR (dB)" in Path("report/sensitivity.csv").read_text()
