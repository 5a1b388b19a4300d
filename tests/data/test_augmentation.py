import numpy as np
import pytest
import torch
from torch import nn
from torchvision import transforms as v1
from torchvision.transforms import v2

from tests.helpers import assert_identical, fit, read_metrics
from wfl_lightning import FederatedData, InputError
from wfl_lightning.data import Reserve

PIXELS = np.random.default_rng(0).integers(1, 256, (20, 4, 5, 3), dtype=np.uint8)
IMAGES, LABELS = torch.from_numpy(PIXELS).movedim(-1, 1), torch.arange(20) % 2
MEAN, STD = (torch.tensor(value((0, 1, 2)))[:, None, None] for value in (PIXELS.mean, PIXELS.std))


@pytest.fixture
def images():
    np.savez("images.npz", x=PIXELS, y=LABELS)
    return "images.npz"


def draws(dataset, transform, count, **options):
    """Of the first image, on a scale of 0 to 255."""
    [shard] = FederatedData(dataset, devices=1, train_transform=transform, **options).federate(0).devices
    inputs, labels = shard.batch(np.flatnonzero(shard.indices == 0).repeat(count), np.random.default_rng(0))
    assert not labels.any()
    return (inputs * STD + MEAN if isinstance(dataset, str) else inputs).round().long()


@pytest.mark.parametrize("version", [v1, v2])
@pytest.mark.parametrize(
    "make",
    [
        lambda t: [t.RandomCrop((4, 5), padding=1), t.RandomHorizontalFlip()],
        lambda t: [t.RandomVerticalFlip(0.2), t.RandomCrop(4, padding=(1, 2, 0, 0), padding_mode="reflect")],
        lambda t: [
            t.RandomCrop(5, padding=(0, 1), padding_mode="edge"),
            t.RandomCrop((7, 6), 1, padding_mode="symmetric"),
        ],
    ],
)
def test_batched_crops_and_flips_follow_torchvisions_law(images, version, make):
    transform = version.Compose(make(version))
    torch.manual_seed(0)
    theirs = torch.stack([transform(IMAGES[0]) for _ in range(250)]).long().unique(dim=0, return_counts=True)
    for dataset in (images, (IMAGES, LABELS)):
        outcomes, counts = draws(dataset, transform, 5000).unique(dim=0, return_counts=True)
        assert torch.equal(outcomes, theirs[0])
        np.testing.assert_allclose(counts / 5000, theirs[1] / 250, atol=0.07)


@pytest.mark.parametrize("collate_fn", [None, torch.utils.data.default_collate])
@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        (lambda image: 1 - image, 255 - IMAGES[0]),
        (v2.ColorJitter(brightness=(2, 2)), (2 * IMAGES[0].long()).clamp(max=255)),
        ([v1.RandomHorizontalFlip(1), v1.RandomInvert(1), v1.ToTensor()], 255 - IMAGES[0].flip(-1)),
        (v1.RandomApply([v1.RandomPosterize(1, p=1)], p=1), IMAGES[0] & 128),
        ([v2.ToImage(), v2.Pad(1), v2.ToDtype(torch.float32, scale=True)], nn.functional.pad(IMAGES[0], [1] * 4)),
    ],
)
def test_a_transform_gets_an_image_from_0_to_1_before_standardisation(images, transform, expected, collate_fn):
    assert torch.equal(draws(images, transform, 2, collate_fn=collate_fn)[1], expected.long())


@pytest.mark.parametrize("as_sample", [None, lambda x, y: (x, y), lambda x, y: {"image": x, "label": y}])
def test_each_training_sample_has_its_own_draw_and_nothing_else_is_touched(as_sample):
    zeros = torch.zeros(20, 2)
    samples = (zeros, LABELS) if as_sample is None else list(map(as_sample, zeros, LABELS))
    options = {"train_transform": lambda x: x.add_(torch.rand(2)), "reserve": Reserve(0.2, 0.2, 0.2)}
    made = FederatedData(samples, devices=2, **options).federate(0)

    def inputs(shard, rng):
        found = shard.batch(np.zeros(3, dtype=int), rng)[0]
        return found["image"] if isinstance(found, dict) else found

    rng = np.random.default_rng(0)
    first, second = inputs(made.devices[0], rng), inputs(made.devices[0], rng)
    assert len(torch.cat([first, second]).unique()) == 12
    assert torch.equal(first, inputs(made.devices[0], np.random.default_rng(0)))
    assert not any(inputs(shard, rng).any() for shard in (made.test, made.validation, *made.held_out))
    assert not zeros.any()


def test_a_fit_is_keyed_by_the_seed_and_not_by_the_workers(images):
    def weights(transform, workers=1):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Flatten(), nn.Linear(60, 2))
        data = FederatedData(images, devices=2, train_transform=transform, reserve=Reserve(test=0.2))
        return fit(network, rounds=2, data=data, engine="torch", workers=workers)[0][1].weight

    transform = [v2.RandomCrop((4, 5), padding=1), v2.ColorJitter(0.4)]
    augmented, plain = weights(transform), weights(None)
    assert_identical(augmented, weights(transform, workers=2))
    assert_identical(plain, weights(v2.RandomHorizontalFlip(0)))
    assert not torch.equal(augmented, plain)


@pytest.mark.parametrize(
    ("transform", "cause"),
    [
        (v2.Compose([v2.Normalize([0.5], [0.5])]), "Leave Normalize out"),
        (v2.MixUp(num_classes=2), "data.collate_fn"),
        (v2.RandomCrop(9), "crops to 9 pixels"),
        (v2.Grayscale(), "3 channel"),
        (v2.RandomHorizontalFlip, "must be a transform"),
        (lambda image: 1 / 0, "train_transform failed: ZeroDivisionError"),
    ],
)
def test_a_transform_that_does_not_fit_is_named(images, transform, cause):
    with pytest.raises(InputError, match=cause):
        draws(images, transform, 1)


def test_the_preset_changes_the_training_and_not_the_test_images(wfl):
    images, labels = np.random.default_rng(0).integers(256, size=(40, 32, 32, 3), dtype=np.uint8), np.arange(40) % 2
    np.savez("images.npz", x_train=images, y_train=labels, x_test=images, y_test=labels)
    flags = ["--data.dataset=images.npz", "--data.devices=2", "--model.network=LeNet5", "--model.engine=torch"]
    flags += ["--config=scheme/ideal", "--model.local.learning_rate=1e-20", "--rounds=1", "--workers=1"]
    flags += ["--wandb.mode=disabled"]
    assert wfl("fit", *flags, "--run_dir=plain").status == 0
    assert wfl("fit", *flags, "--config=data/crop_flip", "--run_dir=cropped").status == 0
    plain, cropped = read_metrics("plain").iloc[0], read_metrics("cropped").iloc[0]
    assert plain["test/loss"] == cropped["test/loss"]
    assert plain["train/loss"] != cropped["train/loss"]
