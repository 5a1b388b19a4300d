"""What the package takes from the insides of other libraries, and how it tells those from the user's code."""

import importlib
import os
import re
import sys
import sysconfig

import pytest
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from tests import helpers
from tests.helpers import PROJECT
from wfl_lightning.support import lightning_private, torch_private
from wfl_lightning.support.own_code import Module, edited_modules, imported_files, is_library


def test_a_private_part_that_is_gone_is_named(monkeypatch):
    saver = ModelCheckpoint(every_n_train_steps=2)
    del saver._every_n_epochs
    with pytest.raises(RuntimeError, match="private '_every_n_epochs' of Lightning"):
        lightning_private.count_steps_as_epochs(saver)
    monkeypatch.delattr(nn.modules.module, "_global_forward_hooks")
    monkeypatch.delitem(sys.modules, torch_private.__name__)
    with pytest.raises(ImportError, match="private '_global_forward_hooks' of torch"):
        importlib.import_module(torch_private.__name__)


def test_no_other_file_reaches_into_a_trainer_a_callback_or_a_layer():
    private = re.compile(
        r"\b(trainer|callback|pl_module|module|layer|network|logger|tensor|torch|nn)(\.\w+)*\._[a-zA-Z]\w*"
    )
    files = [path for path in (PROJECT / "wfl_lightning").rglob("*.py") if not path.stem.endswith("_private")]
    assert len(files) > 100
    assert [(path.name, found[0]) for path in files for found in private.finditer(path.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (None, False),
        ({"INSTALLER": "pip"}, True),
        ({"INSTALLER": "pip", "direct_url.json": "{}"}, False),
        ({"INSTALLER": "conda", "direct_url.json": "{}"}, True),
    ],
    ids=["loose", "from an index", "from a folder", "from conda"],
)
def test_a_library_is_told_by_how_it_was_installed_and_not_by_where(tmp_path, monkeypatch, files, expected):
    site = tmp_path / "site-packages"
    (site / "some_nets").mkdir(parents=True)
    (site / "some_nets" / "layers.py").touch()
    if files is not None:
        (record := site / "other_name-1.0.dist-info").mkdir()
        for name, text in (files | {"RECORD": "some_nets/layers.py,,\n", "METADATA": "Name: other-name\n"}).items():
            (record / name).write_text(text)
    monkeypatch.syspath_prepend(site)
    importlib.import_module("some_nets.layers")
    found = is_library("some_nets.layers")
    del sys.modules["some_nets"], sys.modules["some_nets.layers"]
    assert found == expected
    assert (is_library("json.decoder"), is_library("torch.nn"), is_library("tests.helpers")) == (True, True, False)


def test_no_installed_file_counts_as_own_code_even_if_a_stored_run_lists_it():
    sysconfig.get_config_vars()  # imports a part of Python that `sys.stdlib_module_names` lacks
    inner = importlib.import_module("cloudpickle.cloudpickle")  # named like its package
    installed = sysconfig.get_path("stdlib"), sysconfig.get_path("purelib")
    assert [file for file in imported_files() if file.startswith(installed)] == []

    files = {"cloudpickle.cloudpickle": inner.__file__, "tests.helpers": helpers.__file__}
    stored = tuple(Module(name, os.path.relpath(file, helpers.PROJECT), "of old") for name, file in files.items())
    assert [module.name for module in edited_modules("tests.helpers", stored)] == ["tests.helpers"]
