import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import read_metrics
from wfl_lightning import FederatedData, InputError, WflWarning
from wfl_lightning.data import Reading, Reserve

pytestmark = pytest.mark.filterwarnings("error::wfl_lightning.WflWarning")

CSV = "size,land,user,kind\n1.5,NA,10,dog\n-2.25,FR,2,cat\n4,NA,10,cat\n0.75,Å,2,dog\n"
SIZES = (np.array([1.5, -2.25, 4, 0.75]) - 1) / np.sqrt((0.5**2 + 3.25**2 + 3**2 + 0.25**2) / 4)
INPUTS = np.column_stack([SIZES, [[0, 1, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]])
FRAME = pd.DataFrame({"size": [1.5, -2.25, 4, 0.75], "land": ["NA", "FR", "NA", "Å"], "user": [10, 2, 10, 2]})
FRAME["kind"] = ["dog", "cat", "cat", "dog"]


def everything(shard):
    return shard.batch(np.arange(len(shard)), np.random.default_rng(0))


def by_user(dataset, **options):
    return FederatedData(dataset, **{"label": "kind", "partition": "natural", "by": "user"} | options).federate(0)


def written(content, name="t.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


FORMS = {
    "plain": lambda: written(CSV),
    "semicolons and decimal commas": lambda: written(CSV.replace(",", ";").replace(".", ",").encode("cp1252")),
    "tabs in UTF-16": lambda: written(CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), "T.TSV"),
    "title and blank rows": lambda: written("Pets by kind,,,\n\n" + CSV.replace("\n", "\n,,,\n") + "\n"),
    "spaces and capitals": lambda: written("\ufeff" + CSV.replace(",", " , ").replace("kind", "Kind")),
    "a delimiter at each end": lambda: written(CSV.replace("\n", ",\n")),
    "with pandas' index": lambda: written(FRAME.to_csv()),
    "packed": lambda: written(gzip.compress(CSV.encode()), "t.csv.gz"),
    "parquet": lambda: written(FRAME.astype({"land": "category"}).set_index("user").to_parquet(), "t.parquet"),
    "partitioned parquet": lambda: FRAME.to_parquet("parts", partition_cols=["user"]) or "parts",
    "json": lambda: written(FRAME.to_json(orient="records"), "t.json"),
    "json lines": lambda: written(FRAME.to_json(orient="records", lines=True), "t.jsonl"),
    "frame": lambda: FRAME.convert_dtypes().set_axis([7, 7, 1, 0]),
    "columns": lambda: FRAME.to_dict("list"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_alike_in_every_form(form):
    made = by_user(FORMS[form]())
    assert (made.input_shape, made.classes, made.test) == ((4,), 2, None)
    for shard, rows, labels in zip(made.devices, ([1, 3], [0, 2]), ([0, 1], [1, 0]), strict=True):
        np.testing.assert_allclose(everything(shard)[0], INPUTS[rows], atol=1e-6)
        assert everything(shard)[1].tolist() == labels


def test_a_test_table_is_encoded_by_the_training_table():
    written(CSV, "train.csv"), written("kind,land,size\ndog,DE,1\ndog,FR,?\n", "test.csv")
    with pytest.warns(WflWarning, match=r"column's mean: size \(1\)"):
        inputs, labels = everything(by_user(".").test)
    assert (inputs.tolist(), labels.tolist()) == ([[0, 0, 0, 0], [0, 1, 0, 0]], [1, 1])


def test_two_spellings_of_one_name_are_joined_or_mentioned():
    assert by_user(written(CSV + "1,A\u030a,2,dog\n")).input_shape == (4,)
    with pytest.warns(WflWarning, match="'dog' and 'dog.' count as two classes"):
        by_user(written(CSV), test_dataset=written(CSV.replace("dog", "dog."), "test.csv"))


def test_each_device_may_have_a_file():
    assert list(map(len, FederatedData([written(CSV), Path("t.csv")], label="kind").federate(0).devices)) == [4, 4]


def test_reserved_rows_have_no_say_in_the_statistics():
    frame = pd.DataFrame({"a": np.arange(40.0) ** 3, "constant": 0.1, "label": 0})
    [shard] = FederatedData(frame, devices=1, reserve=Reserve(0.2, 0.2, 0.2)).federate(0).devices
    inputs = everything(shard)[0].numpy()
    np.testing.assert_allclose([inputs.mean(0), inputs.std(0)], [[0, 0], [1, 0]], atol=1e-6)


def test_real_targets_are_a_column_and_lists_are_features():
    frame = pd.DataFrame({"v": [[0, 2], [2, 0]], "flag": [True, False], "price": [3, 4], "rate": [0.5, 1.0]})
    for label, ignore, targets in (("rate", ["price"], [[0.5], [1]]), (["price", "rate"], None, [[3, 0.5], [4, 1]])):
        made = by_user(frame, by=lambda row: row["price"], label=label, reading=Reading(ignore=ignore))
        assert [everything(shard)[0].tolist() for shard in made.devices] == [[[-1, 1, 1]], [[1, -1, -1]]]
        assert [everything(shard)[1][0].tolist() for shard in made.devices] == targets
        assert made.classes is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        (CSV.splitlines()[0], "has no rows"),
        (CSV.replace("kind", "kinds"), "Did you mean 'kinds'"),
        (CSV.replace("user", "users"), "Did you mean 'users'"),
        (CSV.replace("land", "kind"), "two columns named kind"),
        (CSV.replace("\n4,", '\n"4,000",'), "row 4, column size: '4,000' is not a plain number"),
        (CSV.replace(",", ";").replace(".", ",").replace("\n4", "\n4.000"), "row 4, column size: '4.000' has a point"),
        (CSV.replace("\n4,", "\ninf,"), "row 4, column size: 'inf' is not a finite"),
        (CSV.replace("2,cat", "2,"), "row 3, column kind: the label is missing"),
        (CSV.replace("2,cat", ",cat"), "row 3, column user: the user is missing"),
        (CSV.replace("-2.25", "-2,25"), "row 3 has more fields"),
        (CSV + CSV, "row 6, column size: 'size'"),
        (CSV + "".join(f"1,id{number},2,cat\n" for number in range(20)), "land holds 23 different texts"),
    ],
)
def test_a_fault_in_a_table_is_named(text, cause):
    with pytest.raises(InputError, match=cause):
        by_user(written(text))


def test_an_ignored_column_must_be_in_some_table():
    test = FRAME.drop(columns="land")
    assert by_user(FRAME, test_dataset=test, reading=Reading(ignore=["land"])).input_shape == (1,)
    with pytest.raises(InputError, match="lists 'lnad'"):
        by_user(FRAME, reading=Reading(ignore=["lnad"]))


def test_a_table_and_plain_arrays_are_not_mixed():
    with pytest.raises(InputError, match="in one form"):
        by_user(FRAME, test_dataset=(INPUTS, np.zeros(4)))


def test_a_table_trains_from_flags_and_resumes(wfl):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(50, 9, 120), "site.id": rng.choice(list("pqrs"), 120)})
    frame.assign(kind=np.where(frame.a > 50, "high", "low")).to_csv("t.csv", index=False)
    words = ["--data.dataset=t.csv", "--data.label=kind", "--data.partition=natural", "--data.by=site.id"]
    words += ["--model.network=Linear", "--model.network.in_features=1", "--model.network.out_features=2"]
    words += ["--data.reserve.test=0.25", "--config=scheme/ideal", "--model.local.learning_rate=1"]
    words += ["--model.engine=torch", "--workers=1", "--wandb.mode=disabled", "--run_dir=a"]
    assert wfl("fit", *words, "--rounds=1").status == 0
    assert wfl("fit", "--run_dir=a", "--resume", "--rounds=2").status == 0
    assert float(list(read_metrics("a")["test/accuracy"])[-1]) > 0.9
