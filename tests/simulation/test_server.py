from functools import partial

import pytest
import torch
from torch import nn

from tests.helpers import fit
from wfl_lightning import FederatedData, LocalSGD


@pytest.mark.parametrize("optimizer", [torch.optim.Adam, partial(torch.optim.SGD, momentum=0.9)])
def test_a_fused_optimizer_steps_a_channels_last_network_as_the_unfused_one_does(optimizer):
    def weights(fused):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Conv2d(2, 3, 2), nn.Flatten(), nn.Linear(12, 2))
        data = FederatedData((torch.randn(8, 2, 3, 3), torch.arange(8) % 2), devices=2)
        options = {"server_optimizer": partial(optimizer, lr=0.05, fused=fused), "local": LocalSGD(1, 4, 0.1)}
        return fit(network.to(memory_format=torch.channels_last), (), 2, data, engine="torch", **options)[
            0
        ].state_dict()

    torch.testing.assert_close(weights(fused=True), weights(fused=False))
