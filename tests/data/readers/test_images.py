from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from torchvision.datasets import ImageFolder

from wfl_lightning import FederatedData, InputError, WflWarning
from wfl_lightning.data import Reading, Reserve

pytestmark = pytest.mark.filterwarnings("error::wfl_lightning.WflWarning")


def save(images):
    for name, image in images.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        image.save(name)


def grey(*names):
    return {name: Image.new("L", (4, 4), 10 * number) for number, name in enumerate(names)}


def read(rules=3, private=False, **options):
    """Every training image, and its label."""
    made = FederatedData("image_folder", root="root", devices=1, **options).federate(0, rules=rules, private=private)
    return [tensor.numpy() for tensor in made.devices[0].dataset.tensors]


def test_stray_files_are_skipped_and_modes_may_be_mixed():
    save(
        {
            "root/train/cat/a.png": Image.new("RGB", (4, 4), (10, 20, 30)),
            "root/train/cat/b.PNG": Image.new("L", (4, 4), 50),
            "root/train/dog/c.png": Image.new("RGBA", (4, 4), (1, 2, 3, 255)),
            "root/train/dog/d.png": Image.new("I;16", (4, 4), 0x8000),
            "root/test/dog/e.gif": Image.new("RGB", (4, 4), (255, 0, 0)),
        }
    )
    for stray in ("cat/Thumbs.db", "cat/._a.png", "notes.txt", ".ipynb_checkpoints/x.png", "__MACOSX/x.png"):
        Path("root/train", stray).parent.mkdir(exist_ok=True)
        Path("root/train", stray).write_text("not an image")
    pixels, labels = read()
    assert (pixels[:, 0, 0].tolist(), labels.tolist()) == ([[10, 20, 30], [50] * 3, [1, 2, 3], [128] * 3], [0, 0, 1, 1])
    Path("root/train/dog/phone.heic").write_text("unread")
    with pytest.warns(WflWarning, match=r"left out, such as .*phone\.heic"):
        read()
    Path("root/train/dog/phone.heic").rename("root/train/dog/broken.png")
    with pytest.raises(InputError, match=r"broken\.png is truncated"):
        read()


def test_subfolders_and_links_count_as_in_torchvision_except_in_a_stored_run():
    names = (
        "__background__/a",
        "cat/z",
        "cat/day2/a",
        "cat/day2/night/__a",
        "dog/day1/a",
        "../../far/a",
        "../val/cat/a",
    )
    save(grey(*(f"root/train/{name}.png" for name in names)))
    Path("root/train/dog/linked").symlink_to(Path("far").absolute())
    stock = [(image.getpixel((0, 0))[0], label) for image, label in ImageFolder("root/train")]
    Path("root/train/dog/loop").symlink_to(Path("root/train").absolute())
    pixels, labels = read()
    assert list(zip(pixels[:, 0, 0, 0], labels, strict=True)) == stock
    assert read(rules=2)[0][:, 0, 0, 0].tolist() == [10]


@pytest.mark.parametrize(
    ("mode", "values", "before"),
    [("I;16", (51, 255), [0, 0]), ("I;16", (819, 4095), [3, 15]), ("I", (51, 255), [0, 0]), ("F", (0.2, 1), [0, 1])],
)
def test_deep_images_keep_their_contrast(mode, values, before):
    images = [Image.new(mode, (4, 4), value) for value in (*values, 0)]
    save(dict(zip(("root/train/a/1.tif", "root/train/a/2.tif", "root/test/a/3.tif"), images, strict=True)))
    assert (read()[0][:, 0, 0, 0].tolist(), read(rules=2)[0][:, 0, 0, 0].tolist()) == ([51, 255], before)


def test_a_split_beside_the_images_that_is_not_read_is_named():
    save(grey("root/train/a/1.png", "root/train/b/1.png", "root/test/a/1.png", "root/val/a/1.png"))
    Path("root/train.csv").write_text("x,label\n1,0\n")
    with pytest.warns(WflWarning, match="Left out"):
        made = FederatedData("root", devices=1).federate(0)
    assert list(made.account.left_out) == ["root/train.csv", "root/val"]


@pytest.mark.parametrize("inside", ["", "Train/"])
def test_class_folders_without_a_test_split_give_up_a_fifth(inside):
    save(grey(*(f"root/{inside}{name}/{number}.png" for name in ("car", "train") for number in range(10))))
    made = FederatedData("root", devices=2).federate(0)
    assert sorted(np.concatenate([shard.indices for shard in (*made.devices, made.test)])) == list(range(20))
    assert (len(made.test), made.classes, made.input_shape) == (4, 2, (1, 4, 4))
    assert FederatedData("root", devices=2, reserve=Reserve(test=0)).federate(0).test is None


@pytest.mark.parametrize("names", [("pets/cat", "pets/dog"), ("seg_train/cat", "seg_test/cat")])
def test_a_root_that_is_too_high_is_not_taken_for_classes(names):
    save(grey(*(f"root/{name}/a.png" for name in names)))
    with pytest.raises(InputError, match="do not look like classes"):
        read()


def test_mixed_sizes_are_scaled_and_cropped_to_one():
    wide = Image.new("L", (24, 8), 0)
    wide.paste(200, (4, 0, 20, 8))
    save(grey("root/train/a/1.png", "root/test/a/1.png") | {"root/train/b/wide.png": wide})
    with pytest.warns(WflWarning, match="commonest, 4 high and 4 wide"):
        assert read()[0][1, ..., 0].tolist() == [[200] * 4] * 4
    assert read(private=True, reading=Reading(image_size=[2, 6]))[0].shape == (2, 2, 6, 1)
    with pytest.raises(InputError, match="under privacy"):
        read(private=True)
