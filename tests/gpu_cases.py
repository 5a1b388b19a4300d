"""What runs on a GPU, and is compared with the CPU.

test_gpu.py starts these on the pretend GPU. `make test-gpu` names a real one in WFL_TEST_GPU: cuda or mps.
"""

import json
import os
from contextlib import contextmanager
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
from wfl_lightning import FederatedData, FederatedModule, InputError, LocalSGD
from wfl_lightning.callbacks import (
    ChannelInversion,
    CostMeter,
    DigitalAggregation,
    FullPower,
    GapTracker,
    RoundCallback,
)
from wfl_lightning.cli.parser import FitCLI
from wfl_lightning.config.arguments import preset_names, read_arguments
from wfl_lightning.learning import MnistCNN
from wfl_lightning.preflight import memory
from wfl_lightning.support.compiler import say_once
from wfl_lightning.trainer.flags import prefer_deterministic_algorithms

KIND = os.environ.get("WFL_TEST_GPU", "pretend")
if KIND == "pretend":
    from tests.pretend_gpu import GPU, TRAFFIC, DeviceSideAssert, GPUTensor, PretendGPU

    GPUS = {"like cuda": lambda: {"accelerator": "auto", "strategy": PretendGPU(float64=True)}}
    GPUS["like mps"] = lambda: {"accelerator": "auto", "strategy": PretendGPU(float64=False)}
    FLAG = "--trainer.strategy={class_path: tests.pretend_gpu.PretendGPU}"
else:
    GPU, GPUS = torch.device(KIND), {KIND: lambda: {"accelerator": KIND, "devices": 1}}
    FLAG = f"--trainer.accelerator={KIND}"
    prefer_deterministic_algorithms()
    torch.backends.cudnn.allow_tf32 = False  # its ten bits are too few for a comparison with the CPU

not_on_the_cpu = pytest.mark.skipif(KIND == "cpu", reason="It needs an accelerator")
only_pretended = pytest.mark.skipif(KIND != "pretend", reason="It looks into the pretend GPU")

RADIOS = ("scheme/", "uplink/", "attack/", "defence/", "privacy", "low_snr", "send_updates", "channel/imperfect_csi")
# Most rules for the power never meet a tensor, so each of those shares its fits with a preset of another stage.
PAIRS = {
    "scheme/channel_inversion": "attack/collusion",
    "scheme/closed_form": "attack/label_flip",
    "scheme/full_power": "attack/noise",
    "scheme/truncated_inversion": "attack/sign_flip",
    "scheme/mse_optimal": "channel/imperfect_csi",
    "scheme/mse_threshold": "send_updates",
    "scheme/balanced": "low_snr",
}
SETUPS = {
    preset: [f"--config={name}" for name in (PAIRS.get(preset), preset) if name]
    for preset in preset_names()
    if preset.startswith(RADIOS) and preset not in PAIRS.values()
} | {
    "antennas": ["--channel.antennas=3"],
    "examples": [
        "--power=callbacks.scheme.WeakerLink",
        "--trainer.callbacks+=callbacks.privacy.ClipAndNoise",
        "--trainer.callbacks+=callbacks.scaffold.Scaffold",
    ],
}


@pytest.fixture(params=GPUS)
def gpu(request):
    """Gives the Trainer's arguments. The test must then compute on the GPU."""
    with computing_on_the_gpu():
        yield GPUS[request.param]


@contextmanager
def computing_on_the_gpu():
    """Lightning itself refuses a real one that it cannot use."""
    before = GPUTensor.operations if KIND == "pretend" else None
    yield
    assert before is None or GPUTensor.operations > before


@only_pretended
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
    TRAFFIC.clear()
    assert tensor[torch.tensor([0])].sum().item() == torch.ones(2).to(GPU).cpu()[0] == tensor.tolist()[0]
    assert [transfer.kind for transfer in TRAFFIC] == ["upload", "read", "upload", "read", "read"]
    assert not torch.equal(torch.rand_like(tensor), torch.rand_like(tensor))
    assert torch.equal(torch.get_rng_state(), cpu_draws)


def assert_as_on_the_cpu(network, callbacks, samples, rounds, **options):
    def run(trainer):
        data = FederatedData(samples, Subset(samples, range(4)), devices=4)
        local = LocalSGD(1, 4, 0.001)
        trained, kept = fit(deepcopy(network), deepcopy(callbacks), rounds, data, trainer, local=local, **options)
        return trained.state_dict(), {name: float(value) for name, value in kept.records[-1].metrics.items()}

    weights, metrics = run({})
    for trainer in GPUS.values():
        with computing_on_the_gpu():
            gpu_weights, gpu_metrics = run(trainer())
        torch.testing.assert_close(gpu_weights, weights, rtol=1e-3, atol=1e-4)
        assert gpu_metrics == pytest.approx(metrics, rel=1e-2, abs=1e-4, nan_ok=True)


def stages_of(flags):
    trainer = FitCLI(read_arguments([*flags, "--model.network=MLP"])).build([], [], [], ".")
    return [callback for callback in trainer.callbacks if isinstance(callback, RoundCallback)]


@pytest.mark.filterwarnings("ignore:power is .*, in place of")
@pytest.mark.parametrize("name", SETUPS)
def test_a_scheme_gives_the_cpus_result(name):
    # The gradient probe is the same for all, and takes longer than the rounds.
    given = ["--gap.gradient_variance=1", "--gap.gradient_divergence=1", "--gap.initial_loss=1"]
    stages = stages_of(SETUPS[name] + (given if name in PAIRS else []))
    assert_as_on_the_cpu(nn.Linear(6, 3), stages, blobs(16), 2, engine="torch")


@pytest.mark.parametrize("batched", [0, 4])
def test_the_papers_network_gives_the_cpus_result(batched):
    torch.manual_seed(0)
    assert_as_on_the_cpu(MnistCNN(), wireless(), SmallTestSet(), 1, engine="torch", batched=batched)


@pytest.mark.parametrize(
    ("name", "spill"), [("examples", "host"), ("uplink/digital", "file"), ("topology/cells", "host")]
)
def test_a_round_that_spills_gives_the_cpus_result(name, spill):
    stages = stages_of(SETUPS.get(name, [f"--config={name}"]))
    assert_as_on_the_cpu(small_network(nn.BatchNorm1d(8)), stages, blobs(16), 2, engine="torch", spill=spill)


class Traffic(lightning.Callback):
    """Keeps the transfers of the last round, from its start to the end of its epoch."""

    def on_train_epoch_start(self, trainer, module):
        TRAFFIC.clear()

    def on_train_epoch_end(self, trainer, module):
        self.reads = [transfer.caller for transfer in TRAFFIC if transfer.kind == "read"]
        self.uploaded = sum(transfer.size for transfer in TRAFFIC if transfer.kind == "upload")


@only_pretended
def test_the_papers_round_hardly_waits_and_uploads_no_samples(gpu):
    def traffic(network, devices, test_samples, **options):
        train, test = ((torch.randn(size, 1, 28, 28), torch.arange(size) % 10) for size in (2 * devices, test_samples))
        # The bound's constants are given. To estimate them, which is done in every fiftieth round, does wait.
        stages, counter = [*wireless(), GapTracker(50, 1, 1, 1), CostMeter()], Traffic()
        data = FederatedData(train, test, devices=devices)
        fit(network, [*stages, counter], 2, data, gpu(), local=LocalSGD(1, 2, 0.001), **options)
        return counter

    few = traffic(MnistCNN(), 2, 10)
    larger = nn.Sequential(nn.Flatten(), nn.Linear(784, 200), nn.BatchNorm1d(200))
    many = traffic(larger, 9, 700, noise_on="accelerator")
    assert len(few.reads) == len(many.reads) <= 30, (few.reads, many.reads)
    positions_of_samples, noise = 2 * 8, 4 * sum(map(torch.numel, MnistCNN().parameters()))
    assert few.uploaded == (2 * 2 + 10) * positions_of_samples + (2 + 1) * noise
    assert many.uploaded == (9 * 2 + 700) * positions_of_samples


@only_pretended
@pytest.mark.parametrize(
    ("megabytes", "options", "placed"),
    [
        (30, {}, ("never", True)),
        (22, {}, ("never", False)),
        (10, {}, ("host", False)),
        (22, {"callbacks": [DigitalAggregation()]}, ("host", False)),
        (22, {"local": LocalSGD(1, 2, momentum=0.5, keep_optimizer_state=True)}, ("never", False)),  # on the host
    ],
)
def test_what_does_not_fit_on_the_gpu_stays_on_the_host(monkeypatch, recwarn, megabytes, options, placed):
    """A model has 0.4 MB. Ten devices need 12 MB, or 24 with packets, and training 4.6. The samples have 4 MB."""
    monkeypatch.setattr(memory, "_free_bytes", lambda plan: {memory._HOST: 1e12, memory._GPU: megabytes * 1e6})
    data = FederatedData((torch.randn(100, 10_000), torch.arange(100) % 10), devices=10)
    options = {"local": LocalSGD(1, 2, 0.001), "engine": "torch"} | options
    [record] = fit(nn.Linear(10_000, 10), rounds=1, data=data, trainer=GPUS["like cuda"](), **options)[1].records
    assert (record.storage.spill, record.storage.holds_data) == placed
    is_announced = any("go to main memory" in str(warning.message) for warning in recwarn)
    assert record.local_models.is_cpu == is_announced == ("host" in placed)


def test_samples_that_a_callback_changes_are_uploaded_again():
    class Shift(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            samples.tensors[0].add_(1)

    weights = []
    for trainer in (dict, next(iter(GPUS.values()))):
        samples = blobs(16)
        data = FederatedData(samples, devices=2)
        weights.append(
            fit(None, [Shift()], 2, data, trainer(), local=LocalSGD(1, 4, 0.1), engine="torch")[0].state_dict()
        )
    torch.testing.assert_close(*weights, rtol=1e-3, atol=1e-4)


@not_on_the_cpu
def test_noise_from_the_accelerator_has_its_variance_and_pairs_schemes(gpu):
    def downlink_noise(scheme, **options):
        torch.manual_seed(0)
        data, stages = FederatedData(blobs(8), devices=2), wireless(scheme())
        [record] = fit(nn.Linear(6, 1000), stages, 1, data, gpu(), local=LocalSGD(1, 4, 0.001), **options)[1].records
        for link in ("downlink", "uplink"):
            measured, predicted = (record.metrics[f"noise/{link}_{kind}"] for kind in ("measured", "predicted"))
            assert measured == pytest.approx(predicted, rel=0.1)
        return (record.received - record.global_model).cpu()

    noise = downlink_noise(FullPower, noise_on="accelerator")
    torch.testing.assert_close(noise, downlink_noise(ChannelInversion, noise_on="accelerator", spill="host"))
    others = [downlink_noise(FullPower, noise_on="accelerator", seed=1), downlink_noise(FullPower)]
    correlations = torch.cat([noise, *others]).corrcoef()
    assert (correlations - torch.eye(6)).abs().max() < 0.06


def test_the_command_line_runs_and_resumes_on_other_hardware(wfl):
    small = [*TINY, "--run_dir=a", "--data.devices=2", "--data.samples_per_device=8"]
    assert wfl("fit", *small, "--rounds=1", FLAG).status == 0
    summary = read_summary("a")
    assert summary["hardware"].startswith(KIND)
    assert summary["engine"] == "torch" or KIND == "cpu"
    on_the_cpu = ["--trainer.strategy=auto", "--trainer.accelerator=cpu"]
    assert wfl("fit", *small, "--rounds=2", *on_the_cpu, "--resume").status == 0
    assert read_summary("a")["hardware"].startswith("cpu")


@pytest.mark.filterwarnings("ignore:Theorem 1 does not cover")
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
            small_network(),
            nn.CrossEntropyLoss(torch.tensor([1.0, 2, 3])),
            local=LocalSGD(1, 8),
            engine="torch",
            workers=1,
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
    _, rounds = fit(nn.Linear(6, outputs), rounds=1, data=data, trainer=gpu(), loss=loss, engine="torch")
    assert "test/accuracy" in rounds.records[0].metrics


@not_on_the_cpu
@pytest.mark.parametrize(("last", "is_hinted"), [(nn.Identity(), True), (nn.Softsign(), False)])
def test_a_small_network_that_only_the_gpu_keeps_from_the_native_engine_gets_a_hint(gpu, caplog, last, is_hinted):
    say_once.cache_clear()
    fit(nn.Sequential(small_network(), last), rounds=1, data=FederatedData(blobs(4), devices=1), trainer=gpu())
    assert "The native engine declined" in caplog.text
    assert ("--trainer.accelerator cpu" in caplog.text) == is_hinted


def test_pruning_gives_the_cpus_result(gpu):
    pruning = partial(ModelPruning, "l1_unstructured", amount=0.2, use_lottery_ticket_hypothesis=False)
    on_gpu, on_cpu = (
        fit(None, [pruning()], 2, FederatedData(blobs(8), devices=2), trainer, engine="torch")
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
