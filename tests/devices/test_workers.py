import multiprocessing
import pickle

import pytest
import torch
from torch import nn

from wfl_lightning import LocalSGD
from wfl_lightning.devices.workers import Workers, _pack, can_fork
from wfl_lightning.engines.select import EngineChoice
from wfl_lightning.learning.task import Task


@pytest.mark.skipif(not can_fork(), reason="Workers that start afresh inherit no memory")
def test_workers_fork_before_a_round_holds_any_models():
    before = set(multiprocessing.active_children())
    workers = Workers(Task(nn.Linear(2, 1), nn.MSELoss(), LocalSGD(), seed=0), EngineChoice(), processes=2, cores=2)
    started = set(multiprocessing.active_children()) - before
    workers.close()
    assert len(started) == 2


def test_a_tensor_keeps_its_memory_layout_on_the_way_to_a_worker():
    filters = torch.randn(5, 4, 3, 2).to(memory_format=torch.channels_last)
    for sent in (filters, filters[2], filters.flatten()[7], torch.empty(0)):
        arrived = pickle.loads(_pack(sent))
        assert (arrived.stride(), arrived.tolist()) == (sent.stride(), sent.tolist())
