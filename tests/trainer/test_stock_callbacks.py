"""Under each of Lightning's callbacks, a score is that of the weights it stands beside, or the fit is refused."""

from datetime import timedelta
from pathlib import Path

import pytest
import torch
from lightning.pytorch import callbacks as stock
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.nn.utils import prune

from tests.helpers import TINY, assert_identical, blobs, fit, quiet_trainer, read_metrics, small_network, wireless
from wfl_lightning import FederatedData, FederatedModule, InputError, LocalSGD

FAST = LocalSGD(2, 8, 0.1)
SAVING = {"enable_checkpointing": True}
REFUSED = {
    "StochasticWeightAveraging": {"swa_lrs": 0.1},
    "GradientAccumulationScheduler": {"scheduling": {1: 2}},
    "BatchSizeFinder": {},
    "LearningRateFinder": {},
    "ThroughputMonitor": {"batch_size_fn": len},
    "OnExceptionCheckpoint": {"dirpath": "."},
}
ONLY_WATCH = ["ModelSummary", "RichModelSummary", "RichProgressBar", "TQDMProgressBar", "Timer", "SpikeDetection"]
HAVE_OWN_TESTS = """ModelCheckpoint EarlyStopping WeightAveraging EMAWeightAveraging ModelPruning BaseFinetuning
    BackboneFinetuning LearningRateMonitor DeviceStatsMonitor LambdaCallback BasePredictionWriter"""


def loss_of(network):
    inputs, targets = blobs(30, seed=1).tensors
    return pytest.approx(nn.functional.cross_entropy(network.eval()(inputs), targets).item(), rel=1e-5)


def stored(path):
    # Past Lightning's check of the call stack, which is slower than a fit here.
    return FederatedModule.load_from_checkpoint.__func__(FederatedModule, path, network=small_network())


def test_every_callback_of_lightning_has_been_looked_at():
    known = {*REFUSED, *ONLY_WATCH, *HAVE_OWN_TESTS.split()}
    assert set(stock.__all__) - {"Callback", "Checkpoint", "ProgressBar"} == known
    page = (Path(__file__).parents[2] / "docs/lightning.md").read_text(encoding="utf-8")
    assert [name for name in known if f"`{name}" not in page] == []


@pytest.mark.parametrize("name", REFUSED)
def test_a_callback_that_cannot_work_is_refused_with_its_subclasses(name):
    Path("on_exception.ckpt").write_text("kept")
    with pytest.raises(InputError, match="Mine is not supported"):
        fit(callbacks=[type("Mine", (getattr(stock, name),), {})(**REFUSED[name])], trainer=SAVING)
    assert Path("on_exception.ckpt").read_text() == "kept"


@pytest.mark.parametrize(
    ("callbacks", "cause"),
    [
        ([stock.ModelCheckpoint(save_on_exception=True)], "half a round"),
        ([stock.ModelCheckpoint(train_time_interval=timedelta(1))], "train_time_interval"),
        ([stock.ModelPruning("l1_unstructured", prune_on_train_epoch_end=False)], "after they are scored"),
        ([stock.ModelPruning("l1_unstructured"), stock.WeightAveraging()], "one of the two"),
        ([stock.BackboneFinetuning()], "no layer named `backbone`"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(callbacks, cause):
    with pytest.raises(InputError, match=cause):
        fit(callbacks=callbacks, trainer=SAVING)


@pytest.mark.parametrize("name", ONLY_WATCH)
def test_a_callback_that_only_watches_changes_nothing(name):
    watched, _ = fit(callbacks=[getattr(stock, name)()], trainer={"enable_progress_bar": "Bar" in name})
    assert_identical(watched.state_dict(), fit()[0].state_dict())


def halve(trainer, module, *_):
    module.network[0].weight.data.mul_(0.5)


class EachEpoch(stock.WeightAveraging):
    def should_update(self, step_idx=None, epoch_idx=None):
        return epoch_idx is not None


@pytest.mark.parametrize(
    "when", [{}, {"every_n_train_steps": 1}, {"save_on_train_epoch_end": False}, {"save_weights_only": True}]
)
@pytest.mark.parametrize(
    "make",
    [
        lambda: stock.EMAWeightAveraging(decay=0.7),
        EachEpoch,
        lambda: stock.ModelPruning("l1_unstructured", amount=0.3, use_lottery_ticket_hypothesis=False),
        lambda: stock.LambdaCallback(on_train_batch_end=halve),
    ],
    ids=["ema", "average", "pruning", "own"],
)
def test_logs_and_checkpoints_carry_the_score_of_their_weights(make, when):
    saver = stock.ModelCheckpoint("saved", "{step}", "test/loss", save_top_k=-1, **when)
    logger = CSVLogger(".", name="", version="log")
    network, _ = fit(callbacks=[make(), saver], local=FAST, trainer=SAVING | {"logger": logger})
    logged = read_metrics("log")["test/loss"].tolist()
    assert logged == [loss_of(stored(path)) for path in saver.best_k_models]
    assert logged == pytest.approx([float(score) for score in saver.best_k_models.values()])
    assert logged[-1] == loss_of(network)


def test_pruning_gives_the_same_on_two_workers():
    one, two = (fit(None, [stock.ModelPruning("l1_unstructured", amount=0.2)], 2, workers=n)[0] for n in (1, 2))
    assert_identical(one.state_dict(), two.state_dict())
    assert (two[0].weight == 0).any()


def test_averaging_leaves_the_devices_training_alone():
    _, averaged = fit(callbacks=[stock.WeightAveraging()], local=FAST)
    _, plain = fit(local=FAST)
    assert averaged.metric("train/loss").tolist() == plain.metric("train/loss").tolist()
    assert averaged.metric("test/loss")[-1] > plain.metric("test/loss")[-1]


@pytest.mark.parametrize(
    "callback", [stock.LambdaCallback(on_train_end=halve), stock.EarlyStopping("train/loss", min_delta=9, patience=2)]
)
def test_the_final_metrics_are_those_of_the_final_network(callback):
    module = FederatedModule(small_network(), local=FAST, workers=1)
    trainer = quiet_trainer(40 if isinstance(callback, stock.EarlyStopping) else 2, [callback])
    trainer.fit(module, FederatedData(blobs(), blobs(30, seed=1), devices=4))
    assert trainer.callback_metrics["test/loss"].item() == loss_of(module)


def test_a_score_in_a_file_name_is_that_rounds():
    saver = stock.ModelCheckpoint("saved", "{test/loss:.6f}", every_n_epochs=3, auto_insert_metric_name=False)
    stopper = stock.EarlyStopping("train/loss", min_delta=9, patience=2)
    fit(callbacks=[saver, stopper], rounds=40, local=FAST, trainer=SAVING)
    assert float(Path(saver.best_model_path).stem) == loss_of(stored(saver.best_model_path))


def test_early_stopping_that_waits_for_validation_stops():
    stopper = stock.EarlyStopping("train/loss", min_delta=9, patience=2, check_on_train_epoch_end=False)
    assert len(fit(callbacks=[stopper], rounds=40)[1].records) == 3


def test_pruning_ranks_the_weights_as_they_are_in_that_round():
    seen = []
    spy = stock.LambdaCallback(on_train_batch_end=lambda _, module, *rest: seen.append(module.network[0].state_dict()))
    network = small_network()
    pruning = stock.ModelPruning(
        "l1_unstructured", [(network[0], "weight")], amount=lambda epoch: 12 * (epoch in (0, 5)),
        use_lottery_ticket_hypothesis=False,
    )  # fmt: skip
    fit(network, [spy, pruning], rounds=6, local=LocalSGD(5, 8, 0.5))
    before = (seen[-1]["weight_orig"] * seen[-1]["weight_mask"]).abs().flatten()
    assert set((network[0].weight.flatten() == 0).nonzero().flatten().tolist()) == set(before.argsort()[:24].tolist())


@pytest.mark.parametrize(
    "make",
    [
        lambda: stock.EMAWeightAveraging(decay=0.7),
        lambda: stock.ModelPruning("l1_unstructured", amount=0.1, use_lottery_ticket_hypothesis=False),
    ],
    ids=["ema", "pruning"],
)
def test_averaging_and_pruning_resume_exactly(make):
    options = {"local": FAST, "server_optimizer": torch.optim.Adam, "trainer": SAVING}
    saver = stock.ModelCheckpoint("saved", "{step}", save_top_k=-1)
    whole, _ = fit(None, [*wireless(), make(), saver], 4, **options)
    resumed, _ = fit(None, [*wireless(), make()], 4, ckpt_path="saved/step=2.ckpt", **options)
    assert_identical(resumed.state_dict(), whole.state_dict())


@pytest.mark.parametrize("interval", ["step", "epoch"])
def test_the_learning_rate_monitor_shows_the_devices_rate(interval):
    monitor = stock.LearningRateMonitor(interval, log_momentum=True)
    local = LocalSGD(1, 8, 0.1, decay=0.5, decay_every=1, momentum=0.9)
    fit(callbacks=[monitor], local=local, server_optimizer=torch.optim.Adam, trainer={"logger": CSVLogger(".")})
    assert monitor.lrs == {"lr-SGD": [0.1, 0.05, 0.025], "lr-Adam": [1e-3] * 3}
    assert monitor.last_momentum_values["lr-SGD-momentum"] == 0.9


def test_the_monitors_reach_a_run_folder(wfl):
    monitors = [f"--trainer.callbacks+={name}" for name in ("DeviceStatsMonitor", "LearningRateMonitor")]
    assert wfl("fit", *TINY, *monitors, "--trainer.callbacks+=Timer", "--run_dir=a").status == 0
    table = read_metrics("a")
    assert table["lr-SGD"].tolist() == pytest.approx(table["train/learning_rate"].tolist())
    assert table["DeviceStatsMonitor.on_train_batch_end/cpu_vm_percent"].notna().all()


def test_what_a_callback_logs_in_one_round_stays_out_of_the_next():
    def log_once(trainer, module):
        if trainer.global_step == 2:
            module.log("mine", 7.0)

    logger = CSVLogger(".", name="", version="log")
    fit(callbacks=[stock.LambdaCallback(on_validation_epoch_end=log_once)], trainer={"logger": logger})
    rows = read_metrics("log").dropna(subset="round")
    assert rows["mine"].fillna(0).tolist() == [0, 7, 0]


def test_a_hook_that_is_never_called_draws_a_warning():
    with pytest.warns(UserWarning, match="never calls LambdaCallback.on_after_backward"):
        fit(callbacks=[stock.LambdaCallback(on_after_backward=halve)], rounds=1)


def test_the_monitor_shows_the_default_rate_of_local_epochs():
    monitor, data = stock.LearningRateMonitor("epoch"), FederatedData(blobs(), devices=4)
    local = LocalSGD(batch_size=10, epochs=4)
    _, rounds = fit(callbacks=[monitor], rounds=1, data=data, local=local, trainer={"logger": CSVLogger(".")})
    assert monitor.lrs["lr-SGD"] == [pytest.approx(1 / (20 * 12 * rounds.records[0].theory.smoothness))]


def test_a_network_that_was_pruned_before_can_be_averaged():
    network = small_network()
    prune.l1_unstructured(network[0], "weight", 0.5)
    _, rounds = fit(network, [stock.WeightAveraging()], local=FAST)
    inputs, targets = blobs(30, seed=1).tensors
    exact = nn.functional.cross_entropy(network(inputs), targets).item()
    assert rounds.metric("test/loss")[-1] == pytest.approx(exact)


@pytest.mark.parametrize("keeps_ours", [True, False])
def test_the_callbacks_that_a_subclass_adds_are_adapted_or_refused_too(keeps_ours):
    def fit_with(callback):
        class Adds(FederatedModule):
            def configure_callbacks(self):
                return [*(super().configure_callbacks() if keeps_ours else ()), callback]

        module = Adds(small_network(), local=FAST, workers=1, engine="torch")
        quiet_trainer(2, logger=CSVLogger(".")).fit(module, FederatedData(blobs(), devices=4))

    fit_with(monitor := stock.LearningRateMonitor("epoch"))
    assert monitor.lrs == {"lr-SGD": [0.1, 0.1]}
    with pytest.raises(InputError, match="GradientAccumulationScheduler is not supported"):
        fit_with(stock.GradientAccumulationScheduler({1: 2}))
