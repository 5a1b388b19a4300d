"""The docs' examples run, at a small size, and the names and links in them exist."""

import re
import shlex
from functools import partial
from pathlib import Path

import pytest
from lightning import Trainer

from tests.helpers import PROJECT, TINY, read_metrics
from wfl_lightning import FederatedModule, callbacks
from wfl_lightning.config.classes import parameter_types
from wfl_lightning.learning import MnistCNN
from wfl_lightning.rounds.stages import STAGES
from wfl_lightning.support.settings import flat_settings, parse_yaml
from wfl_lightning.wireless import PathLoss, Rician, Surface

PAGES = [PROJECT / "README.md", PROJECT / "CONTRIBUTING.md", *sorted((PROJECT / "docs").glob("*.md"))]
EXAMPLE_PAGES = [page for page in PAGES if page.stem != "first_hour"]  # which has a test of its own
SMALL = ["--rounds=1", "--workers=1", "--wandb.mode=disabled", "--model.local.steps=1", "--data.samples_per_device=10"]
SMALL += [f"--data.root={PROJECT / 'wfl_lightning/data/sample'}", "--trainer.limit_val_batches=1"]
SMALL += ["--model.local.batch_size=5"]
# A kernel for each network, and a pass for each device, would take most of the time. An example's own settings win.
FEW = "{model.engine: torch, data.devices: 5}"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def commands_in(page):
    """Each line of a shell example that calls `wfl`, with its words from the command on."""
    lines = "".join(blocks(page, "bash")).replace("\\\n", " ").splitlines()
    found = [
        re.search(r"(?:wfl|wfl_lightning) ((?:fit|sweep|report|reproduce|radio|data)\b.*)", line) for line in lines
    ]
    return [(match.string, shlex.split(match[1], comments=True)) for match in found if match]


def with_blocks(language):
    pages = [page for page in EXAMPLE_PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


@with_blocks("python")
def test_python_examples_run_and_their_fits_train(monkeypatch, page):
    monkeypatch.setattr("wfl_lightning.FederatedModule", partial(FederatedModule, engine="torch"))  # spares a compile
    for code in blocks(page, "python"):
        if "import peft" in code:  # tests/learning/test_lora.py runs it
            continue
        exec(compile(code, f"an example in {page.name}", "exec"), names := {"__name__": "example"})
        for trainer in (value for value in names.values() if isinstance(value, Trainer)):
            history = trainer.lightning_module.history
            assert history["train/loss"].iloc[-1] < history["train/loss"].iloc[0]


def assert_trains(wfl, words):
    Path("few.yaml").write_text(FEW)
    result = wfl("fit", "--config=few.yaml", *words, *SMALL)
    assert result.status == 0, (words, result.err)


@with_blocks("yaml")
def test_config_examples(wfl, page):
    for text in blocks(page, "yaml"):
        Path("example.yaml").write_text(text)
        assert_trains(wfl, ["--config=example.yaml"])


@pytest.mark.parametrize("page", [page for page in EXAMPLE_PAGES if commands_in(page)], ids=lambda page: page.stem)
def test_commands(wfl, monkeypatch, page):
    """A single fit runs. Of sweeps, reports and launchers, which have their own tests, the arguments are checked."""

    def check_only(runs, jobs, program):
        program.check(runs[0].words)
        raise SystemExit(0)

    monkeypatch.setattr("wfl_lightning.cli.sweep.run_all", check_only)
    monkeypatch.setattr("wfl_lightning.cli.report.write", lambda *arguments, **options: None)
    for line, (command, *words) in commands_in(page):
        if command == "fit" and not re.search("torchrun|srun|trainer.devices", line):
            assert_trains(wfl, words)
        else:
            only_checked = ["--print_config"] if command in ("fit", "radio", "data") else []
            result = wfl(command, *words, *only_checked, *(["--draws=1"] if "yang" in words else []))
            assert result.status == 0, (line, result.err)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_manual_lists_the_metrics_that_a_run_logs(wfl):
    assert (
        wfl("fit", *TINY, "--rounds=1", "--model.engine=torch", "--config=channel/imperfect_csi", "--run_dir=a").status
        == 0
    )
    logged = {name for name in read_metrics("a") if name not in ("round", "rho/2", "rho/3", "rho/4")}
    page = (PROJECT / "docs/metrics.md").read_text(encoding="utf-8")
    first_table = page.partition("## Metrics\n")[2].partition("\n### ")[0]  # the others are for other stages
    documented = set(re.findall(r"`(\w+/\w+)`", first_table))
    assert {name for name in documented if not name.startswith("time/")} == logged


def test_every_setting_that_the_manual_names_exists(wfl):
    classes = [getattr(callbacks, name) for name in callbacks.__all__]
    arguments = {f"{kind.stage}.{name}" for kind in classes if hasattr(kind, "stage") for name in parameter_types(kind)}
    parts = {"channel.fading": Rician, "channel.path_loss": PathLoss, "channel.surface": Surface}
    for setting, kind in {"model.network": MnistCNN, **parts}.items():
        arguments |= {f"{setting}.{name}" for name in parameter_types(kind)}
    printed = flat_settings(parse_yaml(wfl("fit", "--print_config").out, "config"))
    groups = {key.rpartition(".")[0] for key in printed}

    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    named = set(re.findall(rf"`(?:--)?((?:{'|'.join(['model', 'data', 'wandb', *STAGES])})\.[a-z_.]+)[` ]", text))
    files = {name for name in named if name.endswith((".csv", ".md", ".pdf", ".png", ".py", ".tex", ".yaml"))}
    no_settings = files | {"power.help"}
    assert named - no_settings - arguments - groups - printed.keys() == set()
