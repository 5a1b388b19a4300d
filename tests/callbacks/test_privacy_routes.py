"""Whole fits on neighbouring federations: one device's data reach the model only through the clipped, noisy sum."""

import copy
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, SpikeDetection
from PIL import Image
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import Subset, TensorDataset

from tests.helpers import blobs, fit, quiet_trainer, small_network, wireless
from wfl_lightning import FederatedData, FederatedModule, LocalSGD
from wfl_lightning.callbacks import ChannelPrivacy, FullPower, GapTracker, Participation, RoundCallback
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless.privacy import gaussian_epsilon

C, SIGMA = 0.01, 0.1


def private(*others, **channel):
    return [*wireless(FullPower(), **channel), ChannelPrivacy(2.0, max_norm=C), *others]


class SamePast(RoundCallback):
    """Notes each round's model, then swaps in a fixed one: the account bounds each round given the earlier ones."""

    def __init__(self):
        self.models = []

    def on_train_batch_end(self, trainer, pl_module, *step):
        self.models.append(parameters_to_vector(pl_module.state_dict().values()).double())
        fixed = torch.randn(len(self.models[-1]), generator=torch.Generator().manual_seed(trainer.global_step))
        vector_to_parameters(0.3 * fixed, pl_module.parameters())


def assert_within_the_account(fit_with, data, *neighbours):
    """`fit_with(data, watcher)` fits with one seed, so the same noise. Each neighbour differs on device 0."""
    kept = fit_with(data, first := SamePast())
    for neighbour in neighbours:
        other, m_squared = fit_with(neighbour, second := SamePast()), 0.0
        rounds = zip(kept.records, other.records, first.models, second.models, strict=True)
        for record, twin, model, twins_model in rounds:
            np.testing.assert_array_equal(record.amplitudes, twin.amplitudes)
            others = record.devices != 0
            assert torch.equal(record.local_models[others], twin.local_models[others])
            moved = float((model - twins_model).norm())
            assert moved <= 2 * C * record.weights[~others].sum() * (1 + 1e-3)
            m_squared += (moved * record.receive_scale / SIGMA) ** 2
        assert 0 < gaussian_epsilon(math.sqrt(m_squared), 1e-5) <= kept.metric("privacy/epsilon")[-1] <= 2


SETUPS = {
    "plain": {},
    "tracked broadcast, beams and a cohort": {
        "channel": {"broadcast": "tracked", "antennas": 3, "downlink_csi_error": 0.1},
        "cohort": 3,
    },
    "epochs, momentum and dropout": {
        "local": LocalSGD(epochs=2, batch_size=4, momentum=0.9),
        "layers": [nn.Dropout()],
        "engine": "torch",
    },
    "vectorised": {"batched": 4},
    "personal BatchNorm, kept Adam and stragglers": {
        "layers": [nn.BatchNorm1d(8)],
        "personal": ["1.*"],
        "engine": "torch",
        "local": LocalSGD(3, 8, 0.01, optimizer=torch.optim.Adam, keep_optimizer_state=True),
        "others": [Participation(availability=0.8, dropout=0.2, stragglers=0.5)],
    },
}


@pytest.mark.filterwarnings("ignore:A device's update was not finite", "ignore:Theorem 1 does not cover")
@pytest.mark.parametrize("setup", SETUPS)
def test_replacing_a_devices_data_moves_the_model_no_further_than_epsilon_allows(setup):
    options = dict(SETUPS[setup])
    channel, layers, others = options.pop("channel", {}), options.pop("layers", []), options.pop("others", [])

    def fit_with(own, watcher):
        # With no test set, every trial before round 1 runs on device 0's data.
        data = FederatedData([own, blobs(9, 2), blobs(12, 3), blobs(15, 4)])
        callbacks = private(GapTracker(estimate_every=1), watcher, *others, **channel)
        return fit(small_network(*copy.deepcopy(layers)), callbacks, data=data, **options)[1]

    inputs, labels = blobs(10).tensors
    neighbours = [TensorDataset(factor * inputs, 0 * labels) for factor in (-100, math.nan)]
    assert_within_the_account(fit_with, blobs(10), *neighbours)


@pytest.mark.parametrize(
    ("decider", "metric"),
    [
        (EarlyStopping("train/loss"), "train/loss"),
        (EarlyStopping("epoch_loss"), "epoch_loss"),
        (EarlyStopping("val/accuracy"), "val/accuracy"),
        (ModelCheckpoint(monitor="G/total"), "G/total"),
        (SpikeDetection(), "train/loss"),
    ],
)
def test_deciding_by_a_metric_that_is_not_covered_is_refused(decider, metric):
    with pytest.raises(InputError, match=f"{type(decider).__name__} decides by {metric}"):
        fit(callbacks=private(decider), trainer={"enable_checkpointing": isinstance(decider, ModelCheckpoint)})


def test_a_plateau_scheduler_is_refused_since_its_metric_is_unknown():
    class Scheduled(FederatedModule):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            return [optimizer], [torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)]

    with pytest.raises(InputError, match="ReduceLROnPlateau decides by an unknown metric"):
        quiet_trainer(2, private()).fit(Scheduled(small_network(), workers=1), FederatedData(blobs(), devices=4))


def slices(dataset, rows):
    return TensorDataset(*(tensor[rows] for tensor in dataset.tensors))


@pytest.mark.parametrize(
    "cut", [slices, lambda dataset, rows: Subset(dataset, range(len(dataset))[rows])], ids=["slices", "subsets"]
)
def test_test_scores_may_decide_only_if_no_device_holds_a_test_sample(cut):
    samples = blobs(30) if cut is slices else list(blobs(30))

    def fit_with_test_set_from(row):
        devices = [cut(samples, slice(0, 10)), cut(samples, slice(10, 20))]
        data = FederatedData(devices, cut(samples, slice(row, 30)))
        return fit(callbacks=private(EarlyStopping("test/loss")), data=data, rounds=1)[1]

    assert fit_with_test_set_from(20).metric("privacy/epsilon") == pytest.approx([2])
    with pytest.raises(InputError, match="test set holds samples of device 1"):
        fit_with_test_set_from(19)
    splits = {"train": cut(samples, slice(0, 20)), "test": cut(samples, slice(19, 30))}
    with pytest.raises(InputError, match="test set holds samples of device"):
        fit(callbacks=private(EarlyStopping("test/loss")), data=FederatedData(splits, devices=2))


@pytest.mark.filterwarnings("ignore:The checkpoint was trained with seed 0")
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
@pytest.mark.parametrize(("seed", "devices", "cause"), [(1, 4, "kept with another seed"), (0, 3, "divided otherwise")])
def test_a_run_cannot_resume_with_its_samples_dealt_anew(seed, devices, cause):
    def fit_dealt_by(seed, devices, *others, **options):
        callbacks = [*wireless(), ChannelPrivacy(rounds=2), *others]
        fit(callbacks=callbacks, data=FederatedData(blobs(), devices=devices), seed=seed, **options)

    fit_dealt_by(0, 4, ModelCheckpoint(".", "first"), rounds=1, trainer={"enable_checkpointing": True})
    with pytest.raises(InputError, match=cause):
        fit_dealt_by(seed, devices, rounds=2, ckpt_path="first.ckpt")


def image_folder(root, brighten=()):
    """Four devices with four dark 4×4 images each. The training images numbered in `brighten` turn white."""
    pixels = (np.arange(16 * 16).reshape(16, 4, 4) ** 2 % 11).astype(np.uint8)
    for split in ("test", "train"):
        for number, image in enumerate(pixels):
            folder = Path(root, split, "a" if number < 8 else "b")
            folder.mkdir(parents=True, exist_ok=True)
            is_white = split == "train" and number in brighten
            Image.fromarray(np.full_like(image, 255) if is_white else image).save(folder / f"{number:02}.png")
    return FederatedData("image_folder", root=root, devices=4)


def image_network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Flatten(), nn.Linear(16, 2))


def test_one_devices_images_do_not_rescale_the_others():
    data = image_folder("first")
    neighbour = image_folder("second", brighten=data.federate(seed=0).devices[0].indices)
    assert_within_the_account(
        lambda data, watcher: fit(image_network(), private(watcher), data=data, engine="torch")[1], data, neighbour
    )


def test_a_run_under_the_earlier_rules_trains_as_it_did_and_claims_no_epsilon():
    def fit_on_images(*others, **options):
        callbacks = [*wireless(FullPower()), ChannelPrivacy(200, max_norm=C, rounds=3), *others]
        with pytest.warns(match="version 2 of the rules"), pytest.warns(match="ε is not covered.*pooled over all"):
            return fit(image_network(), callbacks, data=image_folder("images"), engine="torch", **options)

    saving = {"enable_checkpointing": True}
    fit_on_images(ModelCheckpoint("saved", "first"), rounds=1, rules=2, trainer=saving)
    with pytest.warns(match="exists and is not empty"):
        network, kept = fit_on_images(ModelCheckpoint("saved", "last"), ckpt_path="saved/first.ckpt", trainer=saving)
    assert [math.isnan(record.metrics["privacy/epsilon"]) for record in kept.records] == [True, True]
    # As the last release of format 2 trains it.
    assert network[1].weight[0, :3].tolist() == pytest.approx([-0.0009796, 0.1341750, -0.2078145], abs=1e-6)


def test_a_run_under_the_earlier_rules_keeps_an_epsilon_that_holds():
    with pytest.warns(match="version 2 of the rules"):
        _, kept = fit(callbacks=private(), rules=2)
    assert kept.metric("privacy/epsilon")[-1] == pytest.approx(2)


def test_a_device_whose_training_fails_cannot_end_the_run_even_when_it_is_alone():
    inputs, labels = blobs(10).tensors
    data = FederatedData([TensorDataset(math.nan * inputs, labels)], blobs(9, 1))
    with pytest.warns(match="sent zeros"):
        _, kept = fit(callbacks=private(), data=data)
    assert kept.metric("privacy/non_finite").tolist() == [1, 1, 1]
    assert kept.metric("privacy/epsilon")[-1] == pytest.approx(2)


def centred_by_the_first_batch():
    means = []

    def centre(layer, arguments):
        if not means:
            means.append(arguments[0].mean(0))
        return arguments[0] - means[0]

    network = small_network()
    network.register_forward_pre_hook(centre)
    return network


def test_state_that_would_pass_from_one_device_to_the_next_is_refused():
    with pytest.raises(InputError, match="a closure, a global or a helper object"):
        fit(centred_by_the_first_batch(), private(), data=FederatedData(blobs(), devices=4))
    trusting = [*wireless(FullPower()), ChannelPrivacy(2.0, max_norm=C, trusted=["Sequential"])]
    assert fit(centred_by_the_first_batch(), trusting)[1].metric("privacy/epsilon")[-1] == pytest.approx(2)
