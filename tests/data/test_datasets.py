import gzip
import pickle
import shutil
import struct
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from urllib.error import URLError

import numpy as np
import pytest
import scipy.io
import torch
import torchvision
from filelock import FileLock

from tests.helpers import PROJECT
from wfl_lightning import FederatedData, InputError

SAMPLE = PROJECT / "wfl_lightning/data/sample"


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    def refuse(*arguments, **options):
        raise URLError("no network")

    monkeypatch.setattr("urllib.request.urlopen", refuse)


def load_dataset(name, root):
    [device], test = FederatedData(name, root=root, devices=1).federate(0)
    return device.dataset, test.dataset


def unpack_sample(folder):
    Path(folder).mkdir(parents=True)
    for path in SAMPLE.glob("*.gz"):
        Path(folder, path.stem).write_bytes(gzip.decompress(path.read_bytes()))


def test_the_sample_is_small_and_standardised():
    train, test = load_dataset("mnist_sample", Path())
    assert (len(train), len(test)) == (6000, 2000)
    assert sum(path.stat().st_size for path in SAMPLE.iterdir()) < 1_500_000
    images = train[torch.arange(6000)][0]
    assert (images.mean().item(), images.std().item()) == pytest.approx((0, 1), abs=1e-4)


def test_idx_files_packed_or_not_read_as_torchvision_reads_them_and_stay_untouched():
    unpack_sample("plain/MNIST/raw")
    shutil.copytree(SAMPLE, "données packed")
    before = sorted(Path().rglob("*"))
    reference = torchvision.datasets.MNIST("plain")
    for root in ("plain", "données packed"):
        pixels, labels = load_dataset("mnist", Path(root))[0].tensors
        assert torch.equal(pixels[..., 0], reference.data)
        assert torch.equal(labels, reference.targets)
    assert sorted(Path().rglob("*")) == before


def test_missing_data_is_downloaded_through_torchvision(monkeypatch):
    monkeypatch.setattr(torchvision.datasets.MNIST, "download", lambda self: unpack_sample(self.raw_folder))
    assert len(load_dataset("mnist", Path("new"))[0]) == 6000


@pytest.mark.parametrize("name", ["mnist", "fashion_mnist", "cifar10", "cifar100", "svhn", "emnist"])
def test_missing_data_with_no_network(name):
    with pytest.raises(InputError, match="downloading it failed"):
        load_dataset(name, Path("empty"))


@pytest.mark.parametrize("packed", [True, False])
def test_a_truncated_file_is_named(packed):
    shutil.copytree(SAMPLE, "data") if packed else unpack_sample("data")
    [path] = Path("data").glob("train-images*")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"train-images.*truncated"):
        load_dataset("mnist", Path("data"))


def test_mnist_is_never_taken_for_fashion_mnist():
    with pytest.raises(InputError, match="holds mnist, not fashion_mnist"):
        load_dataset("fashion_mnist", SAMPLE)


def test_cifar_batches():
    folder = Path("cifar-10-batches-py")
    folder.mkdir()
    planes = np.random.default_rng(0).integers(256, size=(2, 3, 32, 32), dtype=np.uint8)
    for name in ("test_batch", *(f"data_batch_{number}" for number in range(1, 6))):
        (folder / name).write_bytes(pickle.dumps({"data": planes.reshape(2, -1), "labels": [3, 7]}, protocol=2))
    train, test = load_dataset("cifar10", Path())
    mean, std = planes.mean((0, 2, 3), keepdims=True), planes.std((0, 2, 3), keepdims=True)
    np.testing.assert_allclose(test[1][0], ((planes - mean) / std)[1], atol=1e-5)
    assert (len(train), test[1][1]) == (10, 7)
    (folder / "test_batch").write_bytes(pickle.dumps(Path("not an array")))
    with pytest.raises(InputError, match="test_batch is truncated or damaged"):
        load_dataset("cifar10", Path())


def test_copies_that_were_saved_anew_read_alike_or_are_refused():
    pixels = np.random.default_rng(0).integers(256, size=(3, 32, 32, 3), dtype=np.uint8)
    for name in ("train", "test"):
        Path(name).write_bytes(pickle.dumps({b"data": pixels.astype(float), b"fine_labels": list(np.arange(3))}))
    np.testing.assert_array_equal(load_dataset("cifar100", Path())[0].tensors[0], pixels)
    write_svhn(pixels / 255, [1, 2, 3])
    with pytest.raises(InputError, match="not whole numbers from 0 to 255"):
        load_dataset("svhn", Path())
    scipy.io.savemat("train_32x32.mat", {"X": pixels, "y": [1, 2, 3]})
    with pytest.raises(InputError, match=r"has shape \(3, 32, 32, 3\)"):
        load_dataset("svhn", Path())

    grey = pixels[:, :28, :28, 0]
    for split in ("train", "t10k"):
        Path(f"mnist/{split}-images-idx3-ubyte").mkdir(parents=True)
        images = struct.pack(">4I", 0xD03, 3, 28, 28) + grey.astype(">f4").tobytes()
        Path(f"mnist/{split}-images-idx3-ubyte/{split}-images.idx3-ubyte").write_bytes(images)
        Path(f"mnist/{split}-labels-idx1-ubyte").write_bytes(struct.pack(">2I3i", 0xC01, 3, 7, 8, 9))
    images, labels = load_dataset("mnist", Path())[1].tensors
    assert (images[..., 0].tolist(), labels.tolist()) == (grey.tolist(), [7, 8, 9])


def test_a_run_waits_for_the_download_of_another():
    pixels = np.zeros((3, 32, 32, 3), np.uint8)
    write_svhn(pixels, [1, 2, 3])
    with ThreadPoolExecutor() as pool:
        with FileLock(".download.lock"):
            Path("test_32x32.mat").write_bytes(Path("test_32x32.mat").read_bytes()[:500])
            reading = pool.submit(load_dataset, "svhn", Path())
            assert not wait([reading], timeout=0.3).done
            write_svhn(pixels, [1, 2, 3])
        assert len(reading.result()[1]) == 3


def write_cifar100(pixels, labels):
    Path("cifar-100-python").mkdir()
    content = {"data": pixels.transpose(0, 3, 1, 2).reshape(3, -1), "fine_labels": labels, "coarse_labels": [0] * 3}
    for name, stored in {"train": content, "test": content, "meta": {"fine_label_names": []}}.items():
        Path("cifar-100-python", name).write_bytes(pickle.dumps(stored, protocol=2))


def write_svhn(pixels, labels):
    for split in ("train", "test"):
        scipy.io.savemat(f"{split}_32x32.mat", {"X": pixels.transpose(1, 2, 3, 0), "y": np.array(labels)[:, None]})


def write_emnist(split, pixels, labels):
    Path("EMNIST/raw").mkdir(parents=True)
    for part in ("train", "test"):
        stem = f"EMNIST/raw/emnist-{split}-{part}"
        Path(f"{stem}-images-idx3-ubyte").write_bytes(struct.pack(">4I", 0x803, 3, 28, 28) + pixels.tobytes())
        Path(f"{stem}-labels-idx1-ubyte").write_bytes(struct.pack(">2I", 0x801, 3) + bytes(labels))


@pytest.mark.parametrize(
    ("name", "source", "options", "write"),
    [
        ("cifar100", "CIFAR100", {}, write_cifar100),
        ("svhn", "SVHN", {}, write_svhn),
        ("emnist", "EMNIST", {"split": "balanced"}, partial(write_emnist, "balanced")),
        ("emnist_letters", "EMNIST", {"split": "letters"}, partial(write_emnist, "letters")),
    ],
)
def test_what_torchvision_downloads_is_read_as_it_reads_it(monkeypatch, name, source, options, write):
    shape = (3, 28, 28) if source == "EMNIST" else (3, 32, 32, 3)
    pixels, stock = (
        np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8),
        getattr(torchvision.datasets, source),
    )
    monkeypatch.setattr(stock, "download", lambda self: write(pixels, [10, 1, 7]))
    monkeypatch.setattr(stock, "_check_integrity", lambda self: True, raising=False)
    monkeypatch.setattr(torchvision.datasets.cifar, "check_integrity", lambda *arguments: True)
    ours = load_dataset(name, Path())[0].tensors
    images, labels = zip(*stock(".", **options), strict=True)
    upright = np.stack(images).swapaxes(1, 2)[..., None] if source == "EMNIST" else np.stack(images)
    np.testing.assert_array_equal(ours[0], upright)
    assert ours[1].tolist() == [label - (name == "emnist_letters") for label in labels]
