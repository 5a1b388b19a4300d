"""What a fit says of the model that it ends with."""

import warnings

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, EMAWeightAveraging, LambdaCallback
from torch import nn

from tests.helpers import TINY, blobs, quiet_trainer, read_metrics, read_summary, small_network, wireless
from wfl_lightning import FederatedData, FederatedModule, LocalSGD, WflWarning


def stop_in(hook):
    def stop(trainer, *more):
        trainer.should_stop = trainer.global_step >= 3

    return LambdaCallback(**{hook: stop})


def after_three_rounds():
    return EarlyStopping("round", mode="max", stopping_threshold=2.5)


def logs_in_validation():
    return LambdaCallback(on_validation_epoch_end=lambda trainer, module: module.log("mine", 1.0))


STOPS = {
    "early stopping": lambda: [after_three_rounds()],
    "in the round": lambda: [stop_in("on_train_batch_end")],
    "before the next round": lambda: [stop_in("on_train_epoch_start")],
    "with an average": lambda: [after_three_rounds(), EMAWeightAveraging(decay=0.5), logs_in_validation()],
}


@pytest.mark.parametrize("stop", STOPS)
def test_a_stopped_fit_scores_its_last_round(stop):
    module = FederatedModule(small_network(), local=LocalSGD(2, 8, 0.3), workers=1, engine="torch")
    inputs, labels = blobs(30, seed=1).tensors
    quiet_trainer(100, STOPS[stop]()).fit(module, FederatedData(blobs(), (inputs, labels), devices=2))
    history = module.history
    assert history["test/loss"].notna().tolist() == [True, False, True]
    assert history["train/loss"].notna().all()
    assert history["test/loss"][2] == pytest.approx(nn.functional.cross_entropy(module(inputs), labels).item())


def test_a_stopped_runs_folder_has_one_row_with_that_score(wfl):
    stop = "{class_path: EarlyStopping, init_args: {monitor: round, mode: max, stopping_threshold: 2.5}}"
    words = ["--rounds=100", "--model.evaluate_every=10", "--model.engine=torch", f"--trainer.callbacks+={stop}"]
    assert wfl("fit", *TINY, "--run_dir=a", *words).status == 0
    assert read_metrics("a")["test/loss"].notna().tolist() == [True, False, True]
    assert read_summary("a")["evaluations_last20"] == 2


def ending(network, callbacks, loss=None, rate=0.1, samples=None):
    module = FederatedModule(network, loss, local=LocalSGD(1, 8, rate), workers=1, engine="torch")
    quiet_trainer(4, callbacks).fit(module, FederatedData(samples or blobs(), samples or blobs(seed=1), devices=2))
    return module.choices["stuck"]


def always_the_first_class(confidence):
    network = nn.Linear(6, 3)
    network.bias.data[0] = confidence
    return network


def test_a_model_at_chance_with_a_huge_loss_is_called_stuck():
    with pytest.warns(WflWarning, match="stuck: it is at chance"):
        assert ending(always_the_first_class(300), wireless(), rate=1e-4).startswith("it is at chance (33.3%)")


def test_a_regression_whose_loss_explodes_is_called_stuck():
    inputs = blobs().tensors[0]
    with pytest.warns(WflWarning, match="training loss has risen"):
        assert ending(nn.Linear(6, 1), [], nn.MSELoss(), 5.0, (inputs, inputs[:, :1]))


def test_a_model_that_is_only_untrained_or_only_overconfident_is_not():
    overconfident = nn.Linear(6, 3)
    overconfident.weight.data = 1000 * torch.eye(3, 6)
    with warnings.catch_warnings():
        warnings.simplefilter("error", WflWarning)
        assert ending(always_the_first_class(4), [], rate=1e-4) is None
        assert ending(overconfident, [], rate=1e-4) is None
