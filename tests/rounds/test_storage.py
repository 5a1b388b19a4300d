import errno
import os
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import psutil
import pytest
import torch
from torch import nn

from tests.helpers import blobs, fit, small_network, wireless
from wfl_lightning import FederatedData, InputError
from wfl_lightning import callbacks as cb
from wfl_lightning.preflight import memory
from wfl_lightning.rounds.storage import Storage, spill_folder

SETUPS = {
    "paper": lambda: {"callbacks": [*wireless(), cb.GapTracker()]},
    "digital": lambda: {"callbacks": [cb.DigitalAggregation()]},
    "sparse": lambda: {"callbacks": [cb.SparseAggregation()]},
    "standardised": lambda: {"callbacks": [*wireless()[:2], cb.StandardisedAggregation("update")]},
    "native": lambda: {"callbacks": wireless(), "network": small_network(), "engine": "native"},
    "personal": lambda: {"personal": ["3.*"], "workers": 2},
}


@pytest.fixture(autouse=True)
def _spill_here(monkeypatch, tmp_path):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", None)


def mapped_files():
    return [region for region in psutil.Process().memory_maps(grouped=False) if spill_folder() in region.path]


@pytest.mark.parametrize("name", SETUPS)
def test_a_round_in_files_has_the_same_bits(name):
    def run(spill):
        options = {"network": small_network(nn.BatchNorm1d(8)), "engine": "torch"} | SETUPS[name]()
        network, kept = fit(data=FederatedData(blobs(40), devices=10), rounds=2, spill=spill, **options)
        return network.state_dict(), {name: kept.metric(name) for name in kept.records[-1].metrics}

    torch.testing.assert_close(run("file"), run("never"), rtol=0, atol=0, equal_nan=True)


@pytest.mark.skipif(sys.platform != "linux", reason="It reads Linux's account of memory")
def test_a_matrix_in_a_file_takes_no_memory_of_its_own_and_leaves_nothing(tmp_path):
    def own_bytes():
        info = psutil.Process().memory_info()
        return info.rss - info.shared

    before = own_bytes()
    matrix = Storage(spill="file").new_matrix(16, torch.ones(2**20)).fill_(1)
    assert own_bytes() - before < matrix.nbytes / 4
    assert len(mapped_files()) == 1
    del matrix
    assert not mapped_files()
    assert not os.listdir(tmp_path)


def test_models_that_do_not_fit_go_to_files_if_the_disk_has_room(monkeypatch, tmp_path):
    """A model has 0.4 MB. So 40 devices need 48 MB, and training 5."""

    def run(**options):
        data = FederatedData((torch.randn(40, 10_000), torch.arange(40) % 10), devices=40)
        return fit(nn.Linear(10_000, 10), rounds=1, data=data, engine="torch", **options)[1].records[0]

    monkeypatch.setattr(memory, "usable_memory", lambda: 40e6)
    with pytest.warns(UserWarning, match=r"go to files in .*for the models of 40 devices"):
        assert run().storage.spill == "file"
    with pytest.raises(InputError, match=r"main memory \(.* for the models of 40 devices"):
        run(spill="never")
    monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=40e6))
    with pytest.raises(InputError, match=r"in files, it needs about .* of disk space") as refusal:
        run()
    assert str(tmp_path) in str(refusal.value)


def test_a_disk_that_has_filled_since_the_start_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "posix_fallocate", Mock(side_effect=OSError(errno.ENOSPC, "No space")), raising=False)
    with pytest.raises(OSError, match="No space") as failure:
        Storage(spill="file").new_matrix(2, torch.ones(3))
    assert failure.value.filename == str(tmp_path)


def test_the_cpu_refuses_to_draw_an_accelerators_noise():
    with pytest.raises(InputError, match="noise_on is accelerator, but this fit runs on the CPU"):
        fit(noise_on="accelerator", engine="torch")
