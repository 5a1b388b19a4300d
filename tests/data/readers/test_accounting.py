"""Each file, array, column and line is used or is named, and what a source declares wins over a guess."""

import gzip
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from wfl_lightning import FederatedData, InputError, WflWarning
from wfl_lightning.data import Reading, Reserve

pytestmark = pytest.mark.filterwarnings("error::wfl_lightning.WflWarning")


def rows(first, count=4, **more):
    return pd.DataFrame({"x": np.arange(first, first + count) + 0.5, "label": np.arange(count) % 2, **more})


def write(*names):
    for number, name in enumerate(names):
        (path := Path("d", name)).parent.mkdir(parents=True, exist_ok=True)
        table = rows(10 * number)
        table.to_parquet(path) if path.suffix == ".parquet" else table.to_csv(path, index=False)
    return "d"


def text(content, name="t.csv"):
    Path(name).write_text(content)
    return name


def read(dataset, test=None, label=None, **reading):
    devices = None if isinstance(dataset, list) else 1
    return FederatedData(dataset, test, devices=devices, label=label, reading=Reading(**reading)).federate(0)


def targets(shard):
    return shard.dataset.tensors[1][np.sort(shard.indices)].tolist()


@pytest.mark.parametrize(
    ("names", "training", "left_out"),
    [
        (["train.0.csv", "train.1.csv", "test.csv"], 8, []),
        (["Train_1.csv.gz", "train_2.csv.gz", "val.csv", "raw/all.csv", "README.md"], 8, ["d/README.md", "d/raw"]),
        (["data/train-00000-of-00002.parquet", "data/train-00001-of-00002.parquet", "data/test-0.parquet"], 8, []),
        (["en/train/0000.parquet", "en/train/0001.parquet", "en/test/0000.parquet", "en/a.txt"], 8, ["d/en/a.txt"]),
        (["adult_train.csv", "adult_test.csv"], 4, []),
    ],
)
def test_the_splits_of_a_folder(names, training, left_out):
    made = read(write(*names))
    assert (len(made.devices[0]), len(made.test), list(made.account.left_out)) == (training, 4, left_out)


@pytest.mark.parametrize(
    "names",
    [
        ["train.csv", "train.parquet"],
        ["train.csv", "train.old.csv"],
        ["train.csv", "train2.csv"],
        ["X_train.csv", "y_train.csv"],
        ["val.csv", "validation.csv", "train.csv"],
        ["train/anna.csv", "train/ben.csv"],
        ["train-0-of-1.csv", "train-1-of-2.csv"],
        ["en/train.csv", "fr/train.csv"],
        ["train/a.csv", "training/a.csv"],
    ],
)
def test_two_candidates_for_a_split_are_refused(names):
    with pytest.raises(InputError, match=r"could each be|several data sets") as refusal:
        read(write(*names))
    assert all(Path(name).parts[0] in str(refusal.value) for name in names[:2])


def leaf(**content):
    own = {"x": [[1, 2]], "y": [0]}
    return text(json.dumps({"users": ["a"], "user_data": {"a": own, "b": own}} | content), "leaf.json")


def leaves(*names):
    for name in names:
        text(json.dumps({"user_data": {name: {"x": [[len(name)]], "y": [0]}}}), name)
    return "."


def npz(**arrays):
    np.savez("d.npz", **{"x": np.eye(4), "y": np.arange(4) % 2} | arrays)
    return "d.npz"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: write("train.csv", "train_extra.csv"), "Left out: d/train_extra.csv"),
        (lambda: write("train-0-of-3.csv", "train-2-of-3.csv"), "one of 3 shards, but 2 are there"),
        (leaf, "the samples of b in leaf.json"),
        (lambda: npz(age=np.ones(4)), "the array age"),
        (lambda: text("x,,label\n1,5,0\n"), "column 2 of t.csv. It has no name"),
        (lambda: text("label,x,z\n0,1,a\n1,2\n"), "row 3 has fewer fields"),
        (lambda: text('x,note,label\n1,",0\n2,b,1\n3,",0\n'), "quotes make one row of the lines 2 to 4"),
        (lambda: text("1,2,0\n3,4,1\na,b,label\n5,6,0\n"), "lines 1 to 2 of t.csv"),
        (lambda: rows(0, 12, patient_id=range(12)), "patient_id seems to number the rows"),
        (lambda: rows(0, 12, PassengerId=range(12)), "PassengerId seems to number the rows"),
        (lambda: rows(0, 24, z=[f"tensor({n % 12}.5)" for n in range(24)]), "z seems to hold numbers or times"),
        (lambda: rows(0, 24, z=[f"{n % 12}:30" for n in range(24)]), "z seems to hold numbers or times"),
    ],
)
def test_what_may_be_a_loss_gets_a_warning(make, words):
    with pytest.warns(WflWarning, match=words):
        read(make())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: npz(x_train=np.eye(4)), "x and x_train are both"),
        (lambda: npz(x_test=np.eye(4, dtype=np.uint8), y_test=np.zeros(4)), r"\(test\) has bytes"),
        (lambda: {"train": rows(0), "val": rows(5), "valid": rows(9)}, "val and valid"),
        (lambda: leaf(users=1), "leaf.json: 'users' must be a list"),
        (lambda: leaf(users=[["a"]]), "leaf.json: 'users' must be a list"),
        (lambda: text('{"x": 1, "label": 0}\n7\n', "t.jsonl"), "t.jsonl, row 2 is not a record"),
        (lambda: text("[" * 100_000, "t.jsonl"), "t.jsonl, line 1, as JSON"),
        (lambda: text(f'[{{"x": {"9" * 5000}}}]', "t.json"), "t.json as JSON"),
        (lambda: text('x,z,label\n1,"a,b,c,0\n2,b,1\n'), "line 2: a quote opens here"),
        (lambda: text("x z label\n1 2 0\n3 1\n"), "row 3 has 2 fields for 3 columns"),
        (lambda: text("age,smoker,risk\n31,Y,low\n45,N,low\n"), "holds the label: age, smoker, risk"),
        (lambda: rows(0, day=["2024-01-31"] * 4).pipe(lambda t: text(t.to_csv())), "row 2, column day.*is a date"),
        (lambda: rows(0, z=[1, [2], 1, [3]]), "column z holds neither numbers nor text"),
        (lambda: rows(0, day=["3 Feb 2024 10:00"] * 4), "is a date"),
        (lambda: rows(0, 24, z=[f"x={n % 12}" for n in range(24)]), "column z: 'x=0' is not a plain number"),
        (lambda: rows(0, z=["0.5;", "1.5;"] * 2), "column z: '0.5;' is not a plain number"),
        (lambda: rows(0, 24, z=[f"{n % 12} kg" for n in range(24)]), "column z: '0 kg' is not a plain number"),
        (lambda: rows(0, 60).assign(label=[f"{n % 12}.5 kg" for n in range(60)]), "column label: '0.5 kg'"),
        (lambda: leaves("train_data.json", "test_data.json"), "none is named train"),
        (lambda: rows(0, 40).assign(label=[*"01" * 19, "oops", "oops"]), "row 38, column label: 'oops'"),
        (lambda: [rows(0, sex=[0, 1] * 2), rows(5, sex=list("mfmf"))], "sex holds numbers in .* but text in"),
    ],
)
def test_what_is_in_doubt_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        read(make())


def test_leafs_files_are_joined_in_the_order_of_their_names():
    assert read(leaves("train_2.json", "train_10.json")).devices[0].dataset.tensors[0].tolist() == [[13], [12]]


def test_parquet_may_be_partitioned_by_several_columns():
    rows(0, site=list("aabb")).to_parquet("parts", partition_cols=["site", "label"])
    assert targets(read("parts").devices[0]) == [0, 1, 0, 1]


def test_a_packed_file_has_a_limit(monkeypatch):
    monkeypatch.setattr("wfl_lightning.data.readers.tables.MAX_UNPACKED_MEGABYTES", 1)
    Path("t.csv.gz").write_bytes(gzip.compress(b"x,label\n" + b"1,0\n" * 2**18))
    with pytest.raises(InputError, match=r"t\.csv\.gz unpacks to more than the limit of 1 MB"):
        read("t.csv.gz")


@pytest.mark.parametrize(
    ("content", "label", "features"),
    [
        ('x\tnote\tlabel\n1\t"ill\t0\n2\tok\t1\n3\t"ill\t0\n', None, 3),
        ('x\tnote\tlabel\n1\t"\t0\n2\tok\t1\n3\t"\t0\n', None, 3),
        ('x,note,label\n1,ok,0\n2,"ill,1\n3,ok,0\n', None, 3),
        (",x,smoker,label\n0,1,N,0\n1,2,Y,1\n2,3,Y,0\n", None, 3),
        (",x,churn\n0,1,churn\n1,2,stay\n2,3,churn\n", "churn", 1),
        ('x,"mass\n(kg)",label\n1,5,0\n2,6,1\n3,7,0\n', None, 2),
        ("x,x,x.1,label\n1,5,5,0\n2,6,1,1\n3,7,2,0\n", None, 3),
        ("# x z label\n1 5 0\n# a pause of an hour\n2 6 1\n3 7 0\n", None, 2),
        ("400.5,401.5,label\n1,5,0\n2,6,1\n3,7,0\n", None, 2),
        ("x,empty,label\n1,,0\n2,,1\n3,,0\n", None, 1),
        ("% cured,x\n0,1\n1,2\n0,3\n", "% cured", 1),
        ('"x","note","label"\n1,"a, ""b"" c",0\n2,"",1\n3,"a, ""b"" c",0\n', None, 2),
        ("0,1,2\n1,5,0\n2,6,1\n3,7,0\n", "2", 2),
    ],
)
def test_every_row_is_read_from_the_true_header(content, label, features):
    made = read(text(content), label=label)
    assert (targets(made.devices[0]), made.input_shape) == ([0, 1, 0], (features,))


def test_the_header_can_be_stated():
    text("1,0.5,7\n1,0.25,8\n0,0.75,9\n")
    with pytest.raises(InputError, match="seems to have no header"):
        read("t.csv", label="0")
    assert targets(read("t.csv", label="0", header=False).devices[0]) == [1, 1, 0]
    made = read(text("a,b,label\nx,label\n1,0\n2,1\n"), header=2)
    assert (targets(made.devices[0]), list(made.account.left_out)) == ([0, 1], ["line 1 of t.csv"])
    with pytest.raises(InputError, match="from 1, or false"):
        Reading(header=0)
    with pytest.raises(InputError, match=r"data\.reading\.header has no effect"):
        read(rows(0), header=1)


def test_a_value_means_the_same_in_a_file_that_holds_no_other():
    made = read([text("ward,label\n01,1\nB,A\nC,A\nC,B\nB,B\n", "a.csv"), text("ward,label\n01,1\n01,1\n", "b.csv")])
    first, second = ([part[0].tolist() for part in shard.dataset.tensors] for shard in made.devices)
    assert (first, second, made.class_names) == ([[1, 0, 0], 0], first, ["1", "A", "B"])


def test_names_that_look_like_numbers():
    digits = rows(0, 32, net=["4G", "5G"] * 16).assign(label=list("0123456789ABCDEF") * 2)
    assert (targets(read(digits).devices[0]), read(digits).input_shape) == ([*range(16)] * 2, (3,))
    made = read(text("zip,day,label\n007,2024-01-01,5\n7,2024-01-01,9\n"), categories=["zip", "Day", "label"])
    assert (made.input_shape, targets(made.devices[0])) == ((3,), [0, 1])
    assert read(rows(0, 60).assign(label=[f"{2**n}QAM" for n in range(12)] * 5)).classes == 12
    flags = [
        text("z,label\ntrue,0\nfalse,1\n", "a.csv"),
        text("z,label\ntrue,0\nfalse,0\nmaybe,1\nno,1\nno,1\n", "b.csv"),
    ]
    assert [shard.dataset.tensors[0][0].tolist() for shard in read(flags).devices] == [[0, 0, 0, 1]] * 2
    assert read(rows(0, note="a"), ignore="note").input_shape == (1,)


def test_labels_of_minus_one_and_one_are_two_classes_unless_asked_for_as_numbers():
    table = rows(0).assign(label=[1, -1, -1, 1])
    for source in (table, npz(y=table["label"])):
        assert (targets(read(source).devices[0]), read(source).classes) == ([1, 0, 0, 1], 2)
        assert targets(read(source, label=["label" if source is table else "y"]).devices[0]) == [[1], [-1], [-1], [1]]
        kept = FederatedData(source, devices=1).federate(0, keep_signs=True)
        assert (targets(kept.devices[0]), kept.class_names) == ([1, -1, -1, 1], None)


def test_labels_too_large_for_a_class_are_real_targets():
    assert targets(read(rows(0, 2).assign(label=[2.0**70, 1])).devices[0]) == [[2.0**70], [1]]


def test_declared_classes_keep_their_order_and_are_matched_by_name():
    datasets = pytest.importorskip("datasets")

    def declaring(first, *names):
        return datasets.Dataset.from_pandas(rows(first)).cast_column("label", datasets.ClassLabel(names=list(names)))

    train = declaring(0, "low", "high", "rare")
    train.to_parquet("train.parquet")
    ordered = rows(0).assign(label=pd.Categorical.from_codes([0, 1, 0, 1], ["low", "high", "rare"]))
    for source in (train, "train.parquet", ordered):
        for test in (declaring(9, "high", "low"), rows(9).assign(label=["high", "low"] * 2)):
            made = read(source, test, label="label")
            assert (made.class_names, made.classes) == (["low", "high", "rare"], 3)
            assert (targets(made.devices[0]), targets(made.test)) == ([0, 1, 0, 1], [1, 0, 1, 0])


def test_hugging_faces_index_and_hidden_columns_are_no_inputs():
    datasets = pytest.importorskip("datasets")
    given = datasets.Dataset.from_pandas(rows(0, leak=[0, 1, 0, 1], ward=[2, 0, 1, 1]).set_axis([3, 1, 4, 5]))
    given = given.cast_column("ward", datasets.ClassLabel(names=list("abc")))
    made = read(given, label="label")
    assert (made.input_shape, list(made.account.left_out)) == ((5,), ["the saved index"])
    assert read(given.with_format("torch", columns=["x", "label"]), label="label").input_shape == (1,)


def test_a_parquet_column_of_images_is_read_over_all_splits():
    def cell(colour):
        Image.new("RGB", (2, 2), colour).save(content := io.BytesIO(), "png")
        return {"bytes": content.getvalue(), "path": None}

    pd.DataFrame({"image": [cell((9, 0, 0)), cell((0, 8, 0))], "label": [0, 1], "y": 7}).to_parquet("train.parquet")
    pd.DataFrame({"image": [cell((5, 5, 5))], "label": [1]}).to_parquet("test.parquet")
    made = read(".")
    pixels = [shard.dataset.tensors[0][:, 0, 0].tolist() for shard in (*made.devices, made.test)]
    assert (pixels, list(made.account.left_out)) == ([[[9, 0, 0], [0, 8, 0]], [[5, 5, 5]]], ["the column y"])


def test_a_table_of_lines_with_the_next_character_reads_as_leafs():
    line = "so shaken as we are so wan with care"
    table = pd.DataFrame({"x": [line[n : n + 8] for n in range(24)], "y": list(line[8:32])})
    inputs, labels = read(table).devices[0].dataset.tensors
    assert (bytes(inputs[0].tolist()), bytes(labels.tolist())) == (b"so shake", line[8:32].encode())


@pytest.mark.parametrize("test", [rows(9).drop(columns="label"), rows(9).assign(label=-1), rows(9).assign(label="?")])
def test_a_split_whose_labels_are_withheld_gives_way(test):
    with pytest.warns(WflWarning, match="the test split of data.dataset. Its labels are withheld"):
        made = read({"train": rows(0), "validation": rows(5, 2), "test": test})
    assert (len(made.test), made.validation) == (2, None)
    test.to_csv(Path(write("train.csv"), "test.csv"))
    with pytest.warns(WflWarning, match="withheld"):
        assert len(FederatedData("d", devices=1, reserve=Reserve(0.5)).federate(0).test) == 2
    with pytest.raises(InputError, match=r"test set"):
        read(rows(0), test)
