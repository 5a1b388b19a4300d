"""What runs on the pretend GPU. test_gpu.py starts these in a process of their own."""

import json
from copy import deepcopy
from functools import partial
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, ModelPruning
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from tests.helpers import (
    PROJECT,
    TINY,
    SmallTestSet,
    assert_identical,
    blobs,
    fit,
    quiet_trainer,
    read_summary,
    small_network,
    wireless,
)
from tests.pretend_gpu import GPU, DeviceSideAssert, GPUTensor, PretendGPU
from wfl_lightning import FederatedData, FederatedModule, InputError, LocalSGD
from wfl_lightning.callbacks import GapTracker, RoundCallback
from wfl_lightning.cli.parser import FitCLI
from wfl_lightning.config.arguments import preset_names, read_arguments
from wfl_lightning.learning import MnistCNN

pytestmark = pytest.mark.filterwarnings("ignore:.*are also in the training data")  # one set serves as both

RADIOS = ("scheme/", "uplink/", "attack/", "defence/", "privacy", "low_snr", "send_updates", "channel/imperfect_csi")
SETUPS = {preset: [f"--config={preset}"] for preset in preset_names() if preset.startswith(RADIOS)} | {
    "antennas": ["--channel.antennas=3"],
    "examples": [
        "--power=callbacks.scheme.WeakerLink",
        "--trainer.callbacks+=callbacks.privacy.ClipAndNoise",
        "--trainer.callbacks+=callbacks.scaffold.Scaffold",
    ],
}


@pytest.fixture(params=[True, False], ids=["like cuda", "like mps"])
def gpu(request):
    """Gives the Trainer's arguments. The test must then compute on the GPU."""
    before = GPUTensor.operations
    yield lambda: {"accelerator": "auto", "strategy": PretendGPU(request.param)}
    assert GPUTensor.operations > before


def test_the_pretend_gpu_keeps_a_gpus_rules():
    PretendGPU(float64=False)
    tensor, cpu_draws = torch.ones(2, device=GPU), torch.get_rng_state()
    assert (tensor * torch.tensor(2.0)).cpu().tolist() == [2, 2]
    for forbidden in (lambda: tensor + torch.ones(2), lambda: torch.zeros(()).add_(tensor.sum())):
        with pytest.raises(RuntimeError, match="same device"):
            forbidden()
    for forbidden in (tensor.numpy, tensor.double):
        with pytest.raises(TypeError, match="convert"):
            forbidden()
    with pytest.raises(DeviceSideAssert):
        tensor.gather(0, torch.tensor([2]).to(GPU))
    assert not torch.equal(torch.rand_like(tensor), torch.rand_like(tensor))
    assert torch.equal(torch.get_rng_state(), cpu_draws)


def assert_as_on_the_cpu(network, callbacks, samples, rounds, **options):
    def run(trainer):
        data = FederatedData(samples, Subset(samples, range(4)), devices=4)
        local = LocalSGD(1, 4, 0.001)
        trained, kept = fit(deepcopy(network), deepcopy(callbacks), rounds, data, trainer, local=local, **options)
        return trained.state_dict(), {name: float(value) for name, value in kept.records[-1].metrics.items()}

    weights, metrics = run({})
    for float64 in (True, False):
        before = GPUTensor.operations
        gpu_weights, gpu_metrics = run({"accelerator": "auto", "strategy": PretendGPU(float64)})
        assert GPUTensor.operations > before
        torch.testing.assert_close(gpu_weights, weights, rtol=1e-3, atol=1e-4)
        assert gpu_metrics == pytest.approx(metrics, rel=1e-2, abs=1e-4, nan_ok=True)


@pytest.mark.parametrize("name", SETUPS)
def test_a_scheme_gives_the_cpus_result(name):
    trainer = FitCLI(read_arguments([*SETUPS[name], "--model.network=MLP"])).build([], [], [], ".")
    stages = [callback for callback in trainer.callbacks if isinstance(callback, RoundCallback)]
    assert_as_on_the_cpu(nn.Linear(6, 3), stages, blobs(16), 2, engine="torch")


@pytest.mark.parametrize("batched", [0, 4])
def test_the_papers_network_gives_the_cpus_result(batched):
    torch.manual_seed(0)
    assert_as_on_the_cpu(MnistCNN(), wireless(), SmallTestSet(), 1, engine="torch", batched=batched)


def test_the_command_line_runs_and_resumes_on_other_hardware(wfl):
    small = [*TINY, "--run_dir=a", "--data.devices=2", "--data.samples_per_device=8"]
    assert wfl("fit", *small, "--rounds=1", "--trainer.strategy={class_path: tests.pretend_gpu.PretendGPU}").status == 0
    summary = read_summary("a")
    assert (summary["hardware"][:7], summary["engine"]) == ("pretend", "torch")
    assert wfl("fit", *small, "--rounds=2", "--trainer.strategy=auto", "--resume").status == 0
    assert read_summary("a")["hardware"].startswith("cpu")


@pytest.mark.parametrize("batched", [0, 2])
def test_a_fit_with_dropout_resumes_exactly(gpu, batched):
    def run(*callbacks, **options):
        network = small_network(nn.Dropout(0.5), nn.BatchNorm1d(8))
        callbacks = [*wireless(), GapTracker(), EMAWeightAveraging(decay=0.5), *callbacks]
        trainer = gpu() | {"enable_checkpointing": True}
        data, local = FederatedData(blobs(8), blobs(4), devices=2), LocalSGD(1, 4, 0.001)
        options |= {"local": local, "server_optimizer": torch.optim.Adam, "batched": batched}
        return fit(network, callbacks, 2, data, trainer, **options)

    whole, _ = run(ModelCheckpoint("saved", "{step}", save_top_k=-1))
    assert_identical(run(ckpt_path="saved/step=1.ckpt")[0].state_dict(), whole.state_dict())


@pytest.mark.parametrize("place", [lambda x: x.to(GPU), lambda x: x.double() if x.is_floating_point() else x])
def test_data_on_the_gpu_or_in_float64_is_trained_on_scored_and_predicted(gpu, place):
    def run(place, trainer):
        samples = TensorDataset(*map(place, blobs(24).tensors))
        data = FederatedData(samples, samples, devices=2, partition="dirichlet")
        module = FederatedModule(
            small_network(), nn.CrossEntropyLoss(torch.tensor([1.0, 2, 3])), local=LocalSGD(1), workers=1
        )
        quiet_trainer(1, **trainer()).fit(module, data)
        scores = quiet_trainer(1, **trainer()).test(module, data, verbose=False)
        return scores, quiet_trainer(1, **trainer()).predict(module, data)

    torch.testing.assert_close(run(place, gpu), run(lambda x: x, dict), rtol=1e-4, atol=1e-5)


def test_too_few_outputs_are_refused_and_do_not_end_the_process(gpu):
    with pytest.raises(InputError, match=r"out of bounds|class numbered 2"):
        fit(nn.Linear(6, 2), trainer=gpu())
    with pytest.raises(InputError, match="out of bounds"):
        quiet_trainer(1, **gpu()).test(FederatedModule(nn.Linear(6, 2)), DataLoader(blobs(6), 6))


@pytest.mark.parametrize(
    ("outputs", "loss"),
    [
        (5, lambda scores, labels: -scores[:, :2].log_softmax(1).gather(1, labels[:, None]).mean()),
        (1, lambda scores, labels: nn.functional.binary_cross_entropy(scores[:, 0].sigmoid(), labels)),
    ],
)
def test_the_trials_of_a_loss_of_ones_own_do_not_end_the_process(gpu, outputs, loss):
    inputs, labels = blobs(8).tensors
    data = FederatedData((inputs, labels % 2), (inputs, labels % 2), devices=2)
    _, rounds = fit(nn.Linear(6, outputs), rounds=1, data=data, trainer=gpu(), loss=loss)
    assert "test/accuracy" in rounds.records[0].metrics


def test_pruning_gives_the_cpus_result(gpu):
    on_gpu, on_cpu = (
        fit(None, [ModelPruning("l1_unstructured", amount=0.2, use_lottery_ticket_hypothesis=False)], 2, None, trainer)
        for trainer in (gpu(), {})
    )
    torch.testing.assert_close(on_gpu[0].state_dict(), on_cpu[0].state_dict())


@pytest.mark.parametrize("name", ["1_your_model_and_data", "3_your_own_scheme"])
def test_the_notebooks_that_fit_run_for_a_round(gpu, monkeypatch, name):
    def trainer(real, **options):
        return real(**options | gpu() | {"max_epochs": 1, "logger": False})

    def small_data(train, test=None, **options):
        return FederatedData(train, test or SmallTestSet(), **options | {"devices": 2, "samples_per_device": 8})

    monkeypatch.setattr(lightning, "Trainer", partial(trainer, lightning.Trainer))
    monkeypatch.setattr("wfl_lightning.FederatedData", small_data)
    monkeypatch.setattr("wfl_lightning.LocalSGD", partial(LocalSGD, 1))
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    cells = json.loads(Path(PROJECT, "notebooks", f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]
    exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), names := {})
    if "results" in names:
        assert [table["devices/selected"][1] for table in names["results"].values()] == [2, 1]
    else:
        assert names["accuracy"] == pytest.approx(names["best"].best_model_score.item())
