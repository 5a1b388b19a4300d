"""Running the C++ as a program of its own, for `make test-sanitizers` and `make test-arm`."""

import math
import shlex
import subprocess
from pathlib import Path

import numpy as np
import torch

from wfl_lightning.engines.native.build import HEADERS
from wfl_lightning.engines.native.codegen import common_source
from wfl_lightning.engines.native.graph import Mask
from wfl_lightning.engines.native.runtime import Compiled
from wfl_lightning.support.compiler import FLAGS, with_flags


def compile_driver(source, compiler, path):
    text = common_source() + source + Path(__file__).with_name("driver.cpp").read_text()
    command = [*with_flags(shlex.split(compiler), FLAGS), f"-I{HEADERS}", "-x", "c++", "-", "-o", path]
    subprocess.run(command, input=text, text=True, check=True)
    return path


class Piped(Compiled):
    def __init__(self, driver, program, sizes, emulator):
        operations = [node.operation for node in program.graph.nodes]
        self._planned, self._sizes, self._input_sides = program, sizes, operations[0].sides
        self.masks = [operation for operation in operations if isinstance(operation, Mask)]
        self.process = subprocess.Popen([*shlex.split(emulator), driver], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.send(b"", torch.from_numpy(program.plan), program.graph.constants)

    def forward(self, state, constants, inputs, gradient):
        training = gradient is not None
        given, self.state = self._with_masks(inputs), state
        self.shape = torch.Size([len(inputs), *self._planned.graph.output_sides])
        self.send(b"f", torch.tensor([training, len(inputs), len(given), self.shape.numel()]), *state, *given)
        declined, outputs = self.receive(1, np.int32), self.receive(self.shape.numel())
        return None if declined else outputs.view(self.shape)

    def plain_loss(self, loss, targets):
        targets = loss.prepared(targets).flatten().view(torch.uint8)
        self.send(b"l", torch.tensor(loss.plan(), dtype=torch.float64), torch.tensor(self.shape[:1]), targets)
        value, slopes = self.receive(1, np.float64).item(), self.receive(self.shape.numel())
        return None if math.isnan(value) else (value, slopes)

    def backward(self, to_outputs):
        self.send(b"b", to_outputs)
        declined, gradient = self.receive(1, np.int32), self.receive(self._sizes[0])
        self.state.statistics.copy_(self.receive(self._sizes[1]))
        return None if declined else gradient

    def send(self, command, *arrays):
        parts = [np.int64(array.numel()).tobytes() + array.numpy().tobytes() for array in arrays]
        self.process.stdin.write(command + b"".join(parts))
        self.process.stdin.flush()

    def receive(self, count, dtype=np.float32):
        return torch.tensor(np.frombuffer(self.process.stdout.read(count * dtype().nbytes), dtype, count))

    def close(self):
        self.process.communicate()
        assert self.process.returncode == 0
