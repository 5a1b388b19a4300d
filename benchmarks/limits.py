"""What bounds a round: the machine's rate of matrix multiplication, and the native kernel with nothing around it."""

import math
from concurrent.futures import ThreadPoolExecutor

import torch
from torch.nn import functional
from torch.utils.data import TensorDataset

from benchmarks.baselines import BATCH, DEVICES, STEPS
from wfl_lightning import LocalSGD
from wfl_lightning.data.batches import Shard
from wfl_lightning.engines.native import graph
from wfl_lightning.engines.native.codegen import choose_method
from wfl_lightning.engines.select import choose_engine
from wfl_lightning.learning import CifarCNN, MnistCNN
from wfl_lightning.learning.task import Task
from wfl_lightning.support.machine import usable_cores

NETWORKS = {"mnist": (MnistCNN, (1, 28, 28)), "cifar10": (CifarCNN, (3, 32, 32))}
SIDE, PRODUCTS = 1024, 10
MATRIX_FLOPS = usable_cores() * PRODUCTS * 2 * SIDE**3


def on_every_core(prepare, between_rounds):
    """Each core gets a thread of its own, with the work that `prepare` returns."""
    torch.set_num_threads(1)
    works = [prepare(core) for core in range(usable_cores())]
    with ThreadPoolExecutor(len(works), initializer=torch.set_num_threads, initargs=[1]) as pool:
        while True:
            between_rounds()
            list(pool.map(lambda work: work(), works))


def matrix_products(task, between_rounds):
    def prepare(core):
        left, right, product = torch.randn(3, SIDE, SIDE)
        return lambda: [torch.mm(left, right, out=product) for _ in range(PRODUCTS)]

    on_every_core(prepare, between_rounds)


def native_engine(task):
    """Return the engine for one of the paper's networks, its build, and a random batch."""
    network, shape = NETWORKS[task]
    batch = torch.randn(BATCH, *shape).contiguous(memory_format=torch.channels_last), torch.randint(10, (BATCH,))
    trained = Task(network(), functional.cross_entropy, LocalSGD(STEPS, BATCH), 0, [Shard.whole(TensorDataset(*batch))])
    choice = choose_engine(trained, "native")
    return choice.create(trained), choice.build, batch


def kernel_alone(task, between_rounds):
    def prepare(core):
        engine, _, batch = native_engine(task)
        with engine.model.borrowed():
            engine.load(engine.model.flat.read(), training=True)
            engine.native_gradient(batch)  # the first step traces the network
        steps = STEPS * len(range(core, DEVICES, usable_cores()))
        return lambda: [engine.native_gradient(batch)[0] for _ in range(steps)]

    on_every_core(prepare, between_rounds)


def round_flops(task):
    """Return the operations in a round's matrix products: as the layers are defined, and as the kernel does them."""
    nodes, defined, done = native_engine(task)[1].training.graph.nodes, 0, 0
    for node in nodes:
        if not isinstance(node.operation, graph.Dense | graph.Convolution):
            continue
        source = nodes[node.inputs[0]]
        passes = 3 if source.needs_gradient else 2
        products = passes * node.operation.weight.size * node.shape.pixels
        defined += products
        if isinstance(node.operation, graph.Convolution):
            method = choose_method(node.operation, source.shape, node.shape, source.needs_gradient)
            tiled_axes = {"Banded": 1, "Winograd": 2}.get(method.name, 0)
            for side, taps in zip(node.shape[1 : 1 + tiled_axes], node.operation.window.size, strict=False):
                products *= math.ceil(side / 4) * (taps + 3) / (side * taps)
        done += products
    return [2 * DEVICES * STEPS * BATCH * count for count in (defined, done)]
