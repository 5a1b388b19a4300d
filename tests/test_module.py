import copy
import itertools
import multiprocessing
import re

import loky
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import TensorDataset
from torchmetrics import MeanAbsoluteError

from tests.helpers import SmallTestSet, assert_identical, blobs, fit, fixed, quiet_trainer, small_network, wireless
from wfl_lightning import DivergedError, FederatedData, FederatedModule, InputError, LocalSGD
from wfl_lightning.callbacks import (
    COTAF,
    FullPower,
    GapTracker,
    IdealFedAvg,
    MSEOptimal,
    RoundCallback,
    SDRPowerControl,
    TruncatedInversion,
)
from wfl_lightning.devices import workers
from wfl_lightning.learning import MnistCNN
from wfl_lightning.support.streams import stream

DEVICES = [blobs(size, seed=size) for size in (5, 20, 35)]


class Awkward(nn.Module):
    """Tied, frozen and unused parameters, two kinds of norm, and a constant mask."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.frozen = nn.Linear(6, 8).requires_grad_(False)
        self.first, self.second, self.head, self.unused = (
            nn.Linear(8, 8),
            nn.Linear(8, 8),
            nn.Linear(8, 3),
            nn.Linear(2, 2),
        )
        self.second.weight = self.first.weight
        self.batch_norm, self.group_norm = nn.BatchNorm1d(8), nn.GroupNorm(2, 8)
        self.register_buffer("mask", torch.tensor([0.0] * 7 + [-torch.inf]))

    def forward(self, inputs):
        hidden = self.batch_norm(self.first(self.frozen(inputs))).tanh()
        return self.head((self.group_norm(self.second(hidden)) + self.mask).sigmoid())


def plain_fedavg(network, local, rounds, server_optimizer=None):
    trainable = [value for value in network.parameters() if value.requires_grad]
    server = (server_optimizer or (lambda values: torch.optim.SGD(values, 1.0)))(trainable)
    for number in range(1, rounds + 1):
        trained = []
        for device, data in enumerate(DEVICES):
            model = copy.deepcopy(network)
            rate = local.learning_rate * local.decay ** ((number - 1) // local.decay_every)
            optimizer = torch.optim.SGD(model.parameters(), rate, local.momentum, weight_decay=local.weight_decay)
            for rows in stream(0, "batches", number, device).integers(len(data), size=(local.steps, local.batch_size)):
                inputs, targets = data[rows]
                pairs = zip(model.parameters(), network.parameters(), strict=True)
                drift = sum((own - start.detach()).square().sum() for own, start in pairs) if local.proximal else 0
                optimizer.zero_grad()
                (nn.functional.cross_entropy(model(inputs), targets) + local.proximal / 2 * drift).backward()
                optimizer.step()
            trained.append(model.state_dict())
        mean = {
            name: sum(len(d) / 60 * state[name] for d, state in zip(DEVICES, trained, strict=True))
            for name in trained[0]
        }
        for name, value in network.named_parameters():
            value.grad = value.detach() - mean[name]
        server.step()
        for name, value in network.named_buffers():
            if "running" in name:
                value.copy_(mean[name])
    return network


@pytest.mark.parametrize("batched", [0, 2])
@pytest.mark.parametrize(
    ("callbacks", "settings", "server"),
    [
        ([], {}, None),
        (wireless(IdealFedAvg()), {"decay": 0.5, "decay_every": 2}, None),
        (wireless(IdealFedAvg(), send="update"), {"momentum": 0.9, "weight_decay": 0.1}, None),
        ([], {"proximal": 2.0}, lambda values: torch.optim.Adam(values, 0.01, eps=1e-3)),
    ],
    ids=["fedavg", "ideal with decay", "momentum", "fedprox and adam"],
)
def test_it_matches_a_plain_loop(callbacks, settings, server, batched):
    local = LocalSGD(3, 8, 0.1, **settings)
    ours, _ = fit(
        Awkward(), callbacks, 3, FederatedData(DEVICES), local=local, server_optimizer=server, batched=batched
    )
    torch.testing.assert_close(ours.state_dict(), plain_fedavg(Awkward(), local, 3, server).state_dict())
    assert not torch.allclose(ours.head.weight, Awkward().head.weight, atol=1e-3)
    assert ours.second.weight is ours.first.weight


def test_the_papers_learning_rate():
    assert [LocalSGD().rate_in(number, 10) for number in (1, 30, 31, 61)] == pytest.approx(
        [1e-3, 1e-3, 0.995e-3, 0.995**2 * 1e-3]
    )


def test_the_hooks_run_in_order_whatever_the_lists_order():
    calls = []
    hooks = [
        "on_round_start",
        "on_broadcast",
        "on_after_local_training",
        "on_ready",
        "on_power_control",
        "on_aggregate",
        "on_round_end",
    ]
    spy = type("Spy", (RoundCallback,), {hook: lambda self, record, hook=hook: calls.append(hook) for hook in hooks})
    backward, _ = fit(callbacks=[GapTracker(), spy(), *reversed(wireless())], rounds=2)
    assert calls == hooks * 2
    assert_identical(backward.state_dict(), fit(callbacks=wireless(), rounds=2)[0].state_dict())


@pytest.mark.parametrize("fork", [True, False])
def test_the_worker_count_changes_nothing_even_with_dropout(monkeypatch, recwarn, fork):
    if not fork:
        monkeypatch.setattr(workers, "can_fork", lambda: False)
        start = loky.ProcessPoolExecutor  # a new interpreter takes seconds, and one shows what reaches it
        monkeypatch.setattr(loky, "ProcessPoolExecutor", lambda count, **options: start(1, **options))
    runs = [
        fit(small_network(nn.Dropout(0.5), nn.BatchNorm1d(8)), [*wireless(), GapTracker()], workers=n) for n in (1, 2)
    ]
    assert_identical(runs[0][0].state_dict(), runs[1][0].state_dict())
    assert runs[0][1].records[-1].metrics == runs[1][1].records[-1].metrics
    assert not re.search("in one process|A worker", " ".join(str(each.message) for each in recwarn))  # or restarted
    assert not multiprocessing.active_children()


def test_seeds_differ_and_schemes_share_the_fading():
    runs = [
        fit(callbacks=wireless(scheme), seed=seed)[1].records[-1]
        for scheme, seed in ((None, 0), (FullPower(), 0), (None, 1))
    ]
    np.testing.assert_array_equal(runs[0].uplink.coefficients, runs[1].uplink.coefficients)
    assert not np.allclose(runs[0].uplink.coefficients, runs[2].uplink.coefficients)


def images(samples=24):
    generator = torch.Generator().manual_seed(0)
    data = TensorDataset(torch.randn(samples, 1, 28, 28, generator=generator), torch.arange(samples) % 10)
    return FederatedData(data, data, devices=3)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"batched": 3}, 1e-5),
        ({"trainer": {"precision": "64-true"}}, 1e-5),
        ({"trainer": {"precision": "bf16-mixed"}}, 0.02),
    ],
)
def test_the_cnn_trains_alike_batched_and_in_other_precisions(options, tolerance):
    torch.manual_seed(0)
    start = MnistCNN()
    plain, other = (fit(copy.deepcopy(start), wireless(), 2, images(), **given)[0].float() for given in ({}, options))
    torch.testing.assert_close(other.state_dict(), plain.state_dict(), atol=tolerance, rtol=tolerance)
    assert not torch.equal(other[0].conv.weight, plain[0].conv.weight)


def test_a_network_that_calls_view_works():
    class Viewer(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv, self.head = nn.Conv2d(1, 2, 27), nn.Linear(8, 10)

        def forward(self, inputs):
            return self.head(self.conv(inputs).view(len(inputs), -1))

    assert np.isfinite(fit(Viewer(), data=images(), engine="torch")[1].metric("test/loss")).all()


def test_scores_match_a_direct_evaluation_on_the_right_rounds():
    network, rounds = fit(small_network(nn.Dropout(0.5)), rounds=26, evaluate_every=4)
    assert (np.flatnonzero(np.isfinite(rounds.metric("test/accuracy"))) + 1).tolist() == [1, 4, *range(7, 27)]
    inputs, targets = blobs(30, seed=1).tensors
    logits = network.eval()(inputs).detach()
    assert rounds.metric("test/accuracy")[-1] == pytest.approx((logits.argmax(1) == targets).float().mean().item())
    assert rounds.metric("test/loss")[-1] == pytest.approx(
        nn.functional.cross_entropy(logits, targets).item(), rel=1e-5
    )


def regression(targets_shape=(-1, 1)):
    inputs = blobs().tensors[0]
    data = TensorDataset(inputs.double(), (inputs @ torch.arange(6.0)).view(targets_shape))
    return FederatedData(data, data, devices=3)


def test_regression_finds_the_true_weights():
    options = {"loss": nn.functional.mse_loss, "metrics": {"mae": MeanAbsoluteError()}, "local": LocalSGD(10, 16, 0.05)}
    network, rounds = fit(nn.Linear(6, 1, bias=False), wireless(downlink_noise_std=0.001), 12, regression(), **options)
    assert network.weight[0].tolist() == pytest.approx(range(6), abs=0.1)
    inputs, targets = regression().dataset.tensors
    assert rounds.metric("test/mae")[-1] == pytest.approx(
        (network(inputs.float()) - targets).abs().mean().item(), rel=1e-4
    )


def test_a_cohort_is_a_fresh_sample_with_its_own_shares():
    _, rounds = fit(callbacks=wireless(IdealFedAvg()), rounds=8, data=FederatedData(DEVICES), cohort=2)
    assert {tuple(record.devices) for record in rounds.records} == set(itertools.combinations(range(3), 2))
    for record in rounds.records:
        sizes = np.array([5, 20, 35]) * np.isin(range(3), record.devices)
        assert [record.metrics[f"rho/{k}"] for k in range(3)] == pytest.approx(sizes / sizes.sum())


def test_one_device_with_one_sample_works():
    _, rounds = fit(
        small_network(nn.BatchNorm1d(8)), [*wireless(SDRPowerControl()), GapTracker()], data=FederatedData([blobs(1)])
    )
    assert rounds.metric("rho/0").tolist() == [1] * 3
    assert np.isfinite(rounds.metric("G/total")).all()


@pytest.mark.parametrize("scheme", [SDRPowerControl, TruncatedInversion, MSEOptimal, COTAF])
@pytest.mark.parametrize(
    "server", [lambda values: torch.optim.SGD(values, 1.9, 0.9), torch.optim.Adam, torch.optim.LBFGS]
)
def test_batch_norm_variances_stay_positive_and_free_of_noise(scheme, server):
    network = small_network(nn.BatchNorm1d(8, momentum=1.0))
    data = FederatedData(TensorDataset(blobs().tensors[0] * 1e-3, blobs().tensors[1]), devices=4)
    channel = wireless(scheme(), uplink_noise_std=1.0, uplink_csi_error=0.3)
    fit(network, channel, 3, data, server_optimizer=server)
    assert 0 < network[1].running_var.min() < 1e-3
    assert network[1].num_batches_tracked == 0


@pytest.mark.filterwarnings("ignore:A device's model was not finite")
@pytest.mark.filterwarnings("ignore:Theorem 1 does not cover a server optimiser")
def test_an_empty_round_leaves_even_a_server_with_momentum_still():
    def fading(number, devices, rng):
        return np.full(devices, float(number != 2))

    with pytest.warns(UserWarning, match="selected no device"):
        _, rounds = fit(
            callbacks=[*wireless(fading=fading), GapTracker()], server_optimizer=lambda v: torch.optim.SGD(v, 1, 0.9)
        )
    assert torch.equal(rounds.records[1].global_model, rounds.records[2].global_model)
    assert rounds.metric("bound/gap")[0] == rounds.metric("bound/gap")[1]


@pytest.mark.parametrize(("momentum", "rounds"), [(0.0, 10), (0.9, 60)])
def test_a_servers_momentum_amplifies_the_noise_as_the_manual_says(momentum, rounds):
    """With no gradient, each round's noise n moves the model by n (1 − β^k)/(1 − β) over the k rounds that are left."""
    network = nn.Linear(6, 500)
    start = nn.utils.parameters_to_vector(network.parameters()).detach()
    _, played = fit(
        network,
        wireless(FullPower(), downlink_noise_std=1e-3, uplink_noise_std=1e-3),
        rounds,
        loss=lambda outputs, targets: 0 * outputs.mean(),
        metrics={},
        local=LocalSGD(1, 8, 0.001),
        server_optimizer=lambda values: torch.optim.SGD(values, 1, momentum),
        evaluate_every=rounds,
        engine="torch",
    )
    gains = (1 - momentum ** np.arange(rounds, 0, -1)) / (1 - momentum)
    predicted = gains**2 @ [record.predicted_noise() for record in played.records]
    moved = nn.utils.parameters_to_vector(network.parameters()).detach() - start
    assert moved.var().item() == pytest.approx(predicted, rel=0.1)


@pytest.mark.parametrize("engine", ["torch", "native"])
def test_the_training_loss_leaves_out_batches_whose_targets_are_all_ignored(engine):
    inputs, labels = torch.ones(40, 6), torch.tensor([0, -100] * 20)
    network = nn.Linear(6, 3)
    expected = nn.functional.cross_entropy(network(inputs), labels).item()
    data = FederatedData((inputs, labels), devices=2)
    _, played = fit(network, rounds=1, data=data, local=LocalSGD(20, 1, 1e-12), engine=engine)
    assert played.metric("train/loss") == pytest.approx([expected])


@pytest.mark.parametrize("fade", [1e-25, 1e-60])
@pytest.mark.filterwarnings("ignore:A device's model was not finite")
def test_a_device_that_goes_non_finite_stays_silent_and_is_counted(fade):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(6, 8), nn.ReLU(), nn.Linear(8, 3))
    _, rounds = fit(network, wireless(TruncatedInversion(), fading=fixed([1, fade, 1, 1], [1] * 4)))
    assert rounds.metric("devices/non_finite").tolist() == [1] * 3
    assert rounds.records[-1].weights == pytest.approx([1 / 3, 0, 1 / 3, 1 / 3])
    assert np.isfinite(rounds.metric("train/loss")).all()


@pytest.mark.parametrize(
    ("noise", "rate", "cause"), [(0.1, 1e6, "Lower the learning rate"), (1e8, 1e-3, "channel noise")]
)
def test_divergence_stops_with_its_cause(noise, rate, cause):
    with pytest.raises(DivergedError, match=rf"round \d+.*{cause}"):
        fit(
            nn.Linear(6, 1),
            wireless(uplink_noise_std=noise),
            30,
            regression(),
            loss=nn.MSELoss(),
            local=LocalSGD(5, 8, rate),
            workers=2,
        )
    assert not multiprocessing.active_children()


def test_lightnings_early_stopping_and_checkpoints_work():
    saver = ModelCheckpoint("saved", monitor="test/loss")
    stopper = EarlyStopping("test/loss", min_delta=10, patience=2)
    _, rounds = fit(callbacks=[*wireless(), saver, stopper], rounds=100, trainer={"enable_checkpointing": True})
    assert len(rounds.records) == 3
    best = FederatedModule.load_from_checkpoint(saver.best_model_path, network=small_network())
    inputs, targets = blobs(30, seed=1).tensors
    assert nn.functional.cross_entropy(best(inputs), targets).item() == pytest.approx(rounds.metric("test/loss").min())


@pytest.mark.parametrize("when", [{"every_n_epochs": 2}, {"every_n_train_steps": 2}])
def test_a_stock_checkpoint_resumes_exactly(when):
    def run(rounds, *callbacks, **options):
        adam = {"server_optimizer": torch.optim.Adam, "trainer": {"enable_checkpointing": bool(callbacks)}}
        return fit(small_network(nn.Dropout(0.5)), [*wireless(), *callbacks], rounds, **adam, **options)

    run(3, saver := ModelCheckpoint("saved", **when))
    resumed, rounds = run(5, ckpt_path=saver.best_model_path)
    assert [record.number for record in rounds.records] == [3, 4, 5]
    assert_identical(resumed.state_dict(), run(5)[0].state_dict())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"network": nn.Linear(5, 3)}, r"do not fit the data \(inputs of shape \(6,\)"),
        ({"network": nn.Linear(6, 1), "data": regression()}, "for regression, set model.loss"),
        ({"network": nn.Linear(6, 1), "data": regression((-1,)), "loss": nn.MSELoss()}, "target size"),
        (
            {"network": nn.Sequential(nn.Flatten(), nn.Linear(784, 9)), "data": FederatedData([SmallTestSet()])},
            "has 9 outputs, but the data has a class numbered 9",
        ),
        ({"network": nn.Linear(6, 3).requires_grad_(False)}, "no trainable parameters"),
        ({"network": small_network(nn.BatchNorm1d(8)), "local": LocalSGD(batch_size=1)}, "more than 1 value"),
        ({"metrics": {"mae": MeanAbsoluteError()}}, "metric 'mae' does not fit"),
        ({"cohort": 5}, "only 4 devices"),
        ({"trainer": {"precision": "bf16-true"}}, "precision"),
    ],
)
def test_a_misfit_is_named_before_training(options, cause):
    with pytest.raises(InputError, match=cause):
        fit(**options)


def test_a_job_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("wfl_lightning.preflight.memory.usable_memory", lambda: 2**30)
    network = nn.Sequential(nn.Linear(6, 100_000), nn.Linear(100_000, 3))
    data = FederatedData(blobs(), devices=120)
    with pytest.raises(InputError, match=r"needs about 1\.4 GB.*model\.cohort"):
        fit(network, data=data, spill="never")
    assert len(fit(network, data=data, rounds=1, cohort=2)[1].records) == 1


def test_a_copy_of_a_module_follows_its_own_settings():
    original = FederatedModule(small_network(), workers=1, engine="torch")
    for other in (copy.copy(original), copy.deepcopy(original)):
        other.cohort = 1
        quiet_trainer(1).fit(other, FederatedData(blobs(), devices=2))
        assert other.history["devices/selected"].tolist() == [1]


def test_a_subclass_is_told_that_its_forward_is_not_trained():
    class Scaled(FederatedModule):
        def forward(self, inputs):
            return self.network(2 * inputs)

    with pytest.warns(UserWarning, match=r"Scaled\.forward is not what devices train"):
        quiet_trainer(1).fit(Scaled(small_network(), workers=1), FederatedData(blobs(), devices=2))
