"""Classes and functions of the user's own, named in a config or by flags."""

import sys
from pathlib import Path

import pytest
import torch
import yaml

from tests.helpers import TINY, assert_identical, read_metrics, read_weights
from wfl_lightning.cli.parser import FitCLI
from wfl_lightning.config.arguments import read_arguments

BROKEN = """\
import json
from collections.abc import Callable
import lightning, torch, torchmetrics
from wfl_lightning import callbacks, wireless

def fail(self, path: str = "none.csv"):
    raise KeyError("column 3 has no header")

class Data(torch.utils.data.Dataset): __init__ = fail
class Network(torch.nn.Module): __init__ = fail
class Power(callbacks.FullPower): __init__ = fail
class Channel(callbacks.WirelessChannel): __init__ = fail
class Fading(wireless.Rayleigh): __init__ = fail
class Callback(lightning.Callback): __init__ = fail
class Metric(torchmetrics.MeanSquaredError): __init__ = fail
class Optimizer(torch.optim.SGD):
    def __init__(self, params): fail(self)
class Outer(torch.nn.Module):
    def __init__(self, typed: torch.nn.Module | str = "", untyped=None, act: Callable | None = None): super().__init__()
def function(): fail(None)
def generator():
    yield fail(None)
def in_a_library(): json.loads("{")
def greedy(): torch.empty(2**60, dtype=torch.uint8)
def forgetful(): pass
def split(): return torch.utils.data.TensorDataset(), torch.utils.data.TensorDataset()
"""
WORKING = """\
import torch
from torch import nn
from torch.utils.data import TensorDataset
from wfl_lightning.learning import MLP

def network(hidden, more=(3,), activation=nn.Tanh, dtype=torch.float32):
    assert isinstance(more, tuple) and activation is nn.Tanh and dtype is torch.float32
    return MLP((6, hidden) + more)

def annotated(hidden: int, **options) -> nn.Module:
    return network(hidden, **options)

class Maker:
    @classmethod
    def make(cls, hidden=5):
        return network(hidden)

def samples(count=12):
    return TensorDataset(torch.randn(count, 6), torch.arange(count) % 3)

def users(users: int, count: int = 12) -> list[TensorDataset]:
    return [samples(count) for _ in range(users)]

def one_by_one(users):
    for _ in range(users):
        yield samples()
"""
QUICK = ["--workers=1", "--wandb.mode=disabled", "--model.engine=torch", "--model.local.batch_size=4"]


@pytest.fixture(autouse=True)
def _own_modules(monkeypatch, tmp_path):
    files = {"broken": BROKEN, "mine": WORKING, "raises": "\n1 / 0\n", "needs": "import no_such_package\n"}
    files |= {"typo": "def f(:\n", "quits": "import sys\nsys.exit('usage: quits FILE')\n"}
    for name, text in files.items():
        Path(f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for name in files:
        sys.modules.pop(name, None)


def refusal(wfl, flags, status=2):
    result = wfl("fit", *TINY, *flags.split())
    assert result.status == status, result.err
    assert not Path("runs").exists()
    return result.err.splitlines()[-1]


@pytest.mark.parametrize(
    "flags",
    [
        "--data.dataset=broken.Data",
        '--data.dataset=[{"class_path":"broken.Data"}]',
        "--data.test_dataset=broken.Data",
        "--data.dataset=broken.generator",
        "--model.network=broken.Network",
        "--model.network=broken.function",
        "--model.network=broken.Outer --model.network.typed=broken.Network",
        '--model.network=broken.Outer --model.network.untyped={"class_path":"broken.Network"}',
        "--model.loss=broken.Network",
        '--model.metrics={"m":{"class_path":"broken.Metric"}}',
        "--model.server_optimizer=broken.Optimizer",
        "--power=broken.Power",
        "--channel=broken.Channel",
        "--channel.fading=broken.Fading",
        "--trainer.callbacks+=broken.Callback",
    ],
)
def test_what_a_constructor_raises_reaches_the_user(wfl, flags):
    assert refusal(wfl, flags).endswith("raised KeyError: 'column 3 has no header' (at broken.py, line 7)")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--model.network=raises.Net", "ZeroDivisionError: division by zero (at raises.py, line 2)"),
        ("--data.dataset=needs.Data", "No module named 'no_such_package' (at needs.py, line 1)"),
        ("--data.collate_fn=raises.collate", "(at raises.py, line 2)"),
        ("--model.network=broken.Outer --model.network.act=raises.f", "(at raises.py, line 2)"),
        ("--channel=typo.Channel", "(typo.py, line 1)"),
        ("--power=quits.Power", "SystemExit: usage: quits FILE (at quits.py, line 2)"),
        ("--model.network=broken.in_a_library", "(at broken.py, line 23, then json/decoder.py, line"),
        ("--model.network=broken.forgetful", "broken.forgetful returned None, not an nn.Module"),
        ("--data.dataset=broken.forgetful", "returned None, not data"),
        ("--data.dataset=broken.split", "For a test set, name another function"),
        ("--model.local.optimizer=broken.fail --model.local.optimizer.path=a", "with no 'self'. A function"),
        ("--data.collate_fn.class_path=broken.fail", "give its path alone"),
        ("--model.local.schedular=StepLR", "Did you mean 'model.local.scheduler'?"),
        ("--model.network=mine.network", "needs a value for: hidden"),
        ("--model.network=mine.network --model.network.hiden=2", "Did you mean 'hidden'?"),
        ("--data.dataset=mine.users --data.dataset.users=few", "must be a whole number"),
    ],
)
def test_other_faults_in_named_code_are_named(wfl, flags, cause):
    message = refusal(wfl, flags)
    assert cause in message
    assert "StandIn" not in message


def test_a_constructor_that_runs_out_of_memory_says_so(wfl):
    assert "ut of memory" in refusal(wfl, "--model.network=broken.greedy", status=1)


def built(*flags):
    cli = FitCLI(read_arguments(list(flags)))
    cli.build([], [], [], ".")
    return cli


@pytest.mark.parametrize("function", ["network", "annotated", "Maker.make"])
def test_a_function_gives_the_network_that_its_class_would(function):
    by_class = built("--seed=3", "--model.network=MLP", "--model.network.widths=[6,4,3]")
    by_function = built("--seed=3", "--model.network.hidden=4", f"--model.network=mine.{function}")
    assert_identical(by_function.model.state_dict(), by_class.model.state_dict())


def test_a_functions_data_follow_the_seed_and_not_the_network():
    def inputs(*flags, function="users"):
        own = [f"--data.dataset=mine.{function}", "--data.dataset.users=2", "--data.test_dataset=mine.samples"]
        data = built(*own, *flags).datamodule
        return torch.stack([dataset.tensors[0] for dataset in [*data.dataset, data.test_dataset]])

    usual = inputs()
    assert len(usual.unique(dim=0)) == 3
    assert_identical(inputs("--model.network=MLP", function="one_by_one"), usual)
    assert not torch.equal(inputs("--seed=1"), usual)


def test_under_the_old_rules_a_functions_data_follow_the_networks_draws():
    from mine import MLP, samples

    data = built("--model.network=MLP", "--data.dataset=mine.samples", "--model.rules=2").datamodule
    torch.manual_seed(0)
    MLP()
    assert_identical(data.dataset.tensors, samples().tensors)


def test_a_run_from_functions_is_saved_and_resumes(wfl):
    config = {
        "model": {"network": {"class_path": "mine.network", "init_args": {"hidden": 4}}},
        "data": {"dataset": {"class_path": "mine.users", "init_args": {"users": 3}}, "test_dataset": "mine.samples"},
    }
    Path("own.yaml").write_text(yaml.safe_dump(config))
    for words in (["--run_dir=whole", "--rounds=3"], ["--run_dir=cut", "--rounds=1"]):
        result = wfl("fit", "--config=own.yaml", *QUICK, "--data.dataset.count=8", *words)
        assert result.status == 0, result.err
    saved = yaml.safe_load(Path("cut/config.yaml").read_text())
    assert saved["data"]["dataset"] == {"class_path": "mine.users", "init_args": {"users": 3, "count": 8}}
    assert "data.dataset.count was 8, now 9" in wfl("fit", "--run_dir=cut", "--resume", "--data.dataset.count=9").err
    assert wfl("fit", "--run_dir=cut", "--resume", "--rounds=3").status == 0
    assert_identical(read_weights("cut"), read_weights("whole"))
    assert read_metrics("cut")["train/loss"].equals(read_metrics("whole")["train/loss"])
