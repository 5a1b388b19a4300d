"""Playing a topology's rounds with no network."""

import torch

from tests.helpers import wireless
from wfl_lightning import Round
from wfl_lightning import callbacks as cb
from wfl_lightning.preflight.run import check_size
from wfl_lightning.rounds.outputs import LocalModels
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.state.vectors import ModelState

SIZES = (8, 12, 16, 8, 20, 12)
MEMBERS = [[0, 3], [1, 2, 5], [4]]


def noiseless():
    return wireless(cb.ChannelInversion(), downlink_noise_std=0, uplink_noise_std=0)


class Remembering(cb.PowerControl):
    def __init__(self):
        super().__init__()
        self.told = []

    def allocate(self, candidates):
        self.told.append((candidates.devices.tolist(), candidates.record.uplink.noise_variance))
        return candidates.problem.scale_to_budget(candidates.shares / len(self.told) ** candidates.shares)

    def state_dict(self):
        return {"told": self.told}

    def load_state_dict(self, state_dict):
        self.told = state_dict["told"]


def rounds_of(topology, stages, step, devices, parameters, rounds=1, sizes=None):
    """Play rounds with no network, in which `step(number)` is what training adds to all devices' models."""
    stages, sizes = Stages([topology, *stages]), sizes or [10] * devices
    check_size(cb.Plan(rounds, devices, devices), stages, 0)
    mean = ModelState(torch.zeros(parameters, dtype=torch.float64), torch.zeros(0, dtype=torch.float64))

    def train(record, buffers):
        record.metrics["train/loss"] = 0.0

        moved = step(record.number)[record.devices] * torch.from_numpy(record.active[:, None])
        return LocalModels(record.received + moved, buffers.expand(len(record.devices), -1))

    for number in range(1, rounds + 1):
        record = Round(number, mean.weights, sizes, 0.001, 5)
        topology.play(record, stages, train, mean)
        mean = topology.mean_model()
        topology.finish(record)
        yield record


def once(steps):
    return lambda number: steps * (number == 1)


def gaussian(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
