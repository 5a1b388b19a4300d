"""The checks of a federation, whichever reader or user made its data sets, and what is shown of it."""

import struct
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch.utils.data import ConcatDataset, Subset, TensorDataset
from torchvision.transforms import v2

from wfl_lightning import FederatedData, InputError, WflWarning
from wfl_lightning.data import Reserve

pytestmark = pytest.mark.filterwarnings("error::wfl_lightning.WflWarning")

X, Y = torch.randn(100, 2, generator=torch.Generator().manual_seed(0)), torch.arange(100) % 2
FORMS = {
    "tensors": TensorDataset,
    "list": lambda x, y: list(zip(x, y.tolist(), strict=True)),
    "frame": lambda x, y: pd.DataFrame(x.numpy()).assign(label=y.numpy()),
    "lazy": lambda x, y: ConcatDataset([TensorDataset(x, y)]),
}


def federate(form, test_labels, test_inputs=X[60:]):
    return FederatedData(FORMS[form](X[:60], Y[:60]), FORMS[form](test_inputs, test_labels), devices=2).federate(0)


@pytest.mark.parametrize("form", FORMS)
def test_withheld_labels_are_never_scored(form):
    federate(form, Y[60:])
    with pytest.raises(InputError, match=r"Every label of the test set.* withheld"):
        federate(form, torch.full((40,), -1))


@pytest.mark.parametrize("form", ["tensors", "list", "frame"])
@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (Y[60:] + 2, "No class of the test set.* it has 2, 3, and the training data have 0, 1"),
        (Y[60:] + 1, "20 of the 40 samples of the test set.* training lacks: 2"),
        (Y[60:] * 0, "All 40 samples of the test set.* have the label 0"),
    ],
)
def test_test_labels_unlike_the_training_labels_are_mentioned(form, labels, words):
    with pytest.warns(WflWarning, match=words):
        federate(form, labels)


def test_classes_that_are_spelt_otherwise_in_the_test_set_are_refused():
    train, test = FORMS["frame"](X[:60], Y[:60]), FORMS["frame"](X[60:], Y[60:])
    with pytest.raises(InputError, match="it has 0, 1, and the training data have no, yes"):
        FederatedData(train.assign(label=["no", "yes"] * 30), test).federate(0)


@pytest.mark.parametrize("form", FORMS)
def test_test_samples_that_are_trained_on_are_counted(form):
    whole = FORMS[form](X, Y)
    with pytest.warns(WflWarning, match="10 of the 50 samples of the test set.* also in the training data"):
        FederatedData(Subset(whole, range(60)), Subset(whole, range(50, 100))).federate(0)


def test_copies_count_too_but_not_rows_that_repeat_by_chance():
    with pytest.warns(WflWarning, match="15 of the 40"):
        federate("frame", Y[45:85], X[45:85].clone())
    FederatedData((X[:60].sign(), Y[:60]), (X[60:].sign(), Y[60:])).federate(0)


def test_a_reserve_far_from_its_share_is_mentioned():
    users = [*np.arange(90) // 2, *[99] * 10]
    with pytest.warns(WflWarning, match=r"data.reserve.test is 0.2, but takes 2.0% of the samples, from 1 of 46"):
        FederatedData((X, Y), partition="natural", by=users, reserve=Reserve(test=0.2)).federate(0)


@dataclass
class Graph:
    nodes: int


def test_lists_of_objects_are_devices_and_pairs_of_them_samples():
    def sizes(given):
        return list(map(len, FederatedData(given, collate_fn=len).federate(0).devices))

    assert sizes([[Graph(1)] * 5, [Graph(2)] * 9]) == [5, 9]
    assert sizes([[Graph(1), Graph(2)]] * 40) == [2] * 20


@pytest.mark.parametrize(
    "transform",
    [v2.RandomCrop(28, 4, fill=128), v2.RandomApply([v2.RandomErasing(value=255)]), lambda image: 255 * image],
)
def test_a_transform_on_the_scale_of_bytes_is_refused(transform):
    np.savez("d.npz", x=np.full((2, 28, 28), 200, np.uint8), y=[0, 1])
    with pytest.raises(InputError, match="scale of 0 to 1"):
        FederatedData("d.npz", devices=1, train_transform=transform).federate(0).input_shape  # noqa: B018


def test_colours_of_16_bits_are_read_only_if_their_high_bytes_hold_them():
    def pixels(value):
        header, row = struct.pack(">2I5B", 1, 1, 16, 2, 0, 0, 0), zlib.compress(struct.pack(">B3H", 0, value, 0, 0))
        parts = (b"IHDR" + header, b"IDAT" + row, b"IEND")
        chunks = (struct.pack(">I", len(own) - 4) + own + struct.pack(">I", zlib.crc32(own)) for own in parts)
        content = b"\x89PNG\r\n\x1a\n" + b"".join(chunks)
        for name in "ab":
            Path(name).mkdir(exist_ok=True)
            Path(name, "1.png").write_bytes(content)
        return FederatedData(".", devices=1, reserve=Reserve(0)).federate(0).devices[0].dataset.tensors[0]

    assert pixels(0xC000)[0].flatten().tolist() == [0xC0, 0, 0]
    with pytest.raises(InputError, match="16 bits but use at most 14"):
        pixels(4095)


@pytest.mark.parametrize(
    ("targets", "words"),
    [
        (Y, "2 classes"),
        (2.0 * Y - 1, "targets from -1 to 1"),
        (7 * Y, "targets from 0 to 7"),
        (X, "targets of shape (2,)"),
    ],
)
def test_only_integers_from_zero_are_described_as_classes(targets, words):
    assert FederatedData((X, targets)).federate(0).describe().endswith(f"; {words}.")


def test_wfl_data_shows_and_draws_what_a_fit_would_read(wfl):
    table = pd.DataFrame({"dose": np.arange(12) / 2, "ward": list("ab") * 6, "site": ["north"] * 8 + ["$x^$"] * 4})
    table.assign(note="-", kind=["$a^$", "ill", "ill"] * 4).to_csv("visits.csv")
    words = ["--data.dataset=visits.csv", "--data.label=kind", "--data.partition=natural", "--data.by=site"]
    status, out, _ = wfl("data", *words, "--data.reading.ignore", "note", "--model.network=McMahan2NN")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0
    assert lines[0] == (
        "Read visits.csv: 12 training samples on 2 devices (4 to 8 each); inputs of shape (3,); "
        "2 classes ($a^$, ill); left out: the saved index."
    )
    columns = {"dose numbers", "ward 2 categories (a, b)", "site the user", "note ignored", "kind the label"}
    assert {"visits.csv 12", *columns, "1: ill 8", "0 $x^$ 4 ill (3), $a^$ (1)"} <= set(lines)
    colours = {colour[:3] for _, colour in Image.open("partition.png").getcolors(2**16)}
    assert {(31, 119, 180), (255, 127, 14)} <= colours
    assert sorted(path.name for path in Path().iterdir()) == ["partition.png", "visits.csv"]
    assert wfl("data", *words, "--out=partition.docx").status == 2
