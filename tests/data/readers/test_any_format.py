"""A random table gives the same federation in every format, whole, in shards or with a file for each device."""

import gzip
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wfl_lightning import FederatedData, InputError

WORDS = ["none", "NA", "mild", "a, b", 'say "x"', "two\nlines", "é", "y", "#4", "x;y\tz"]
COLUMNS = {
    "real": st.floats(-1e4, 1e4).map(lambda value: round(value, 3)),
    "whole": st.integers(-5, 2000),
    "flag": st.booleans(),
    "word": st.sampled_from(WORDS),
}
LABELS = [[0, 1, 2], ["cat", "dog", "none"], ["y", "label"], [0.5, 1.25, 3.0]]


@st.composite
def tables(draw):
    """Three devices of three rows, and a test set of three. The first row keeps each column's kind plain."""
    kinds = draw(st.lists(st.sampled_from(list(COLUMNS)), min_size=2, max_size=4))
    columns = {f"{kind} {n}": draw(st.lists(COLUMNS[kind], min_size=12, max_size=12)) for n, kind in enumerate(kinds)}
    for name in columns:
        if name.startswith("word"):
            columns[name][0] = "mild"
    labels = draw(st.sampled_from(LABELS))
    columns["label"] = [labels[0], *draw(st.lists(st.sampled_from(labels), min_size=11, max_size=11))]
    columns["user"] = [0, 0, 0, 1, 1, 1, 2, 2, 2, 0, 1, 2]
    return pd.DataFrame(columns)[draw(st.permutations(list(columns)))]


def by_hand(table):
    blocks = []
    for _, column in table.drop(columns=["label", "user"]).items():
        if column.name.startswith("word"):
            blocks += [column == word for word in sorted(set(column[:9]))]
        else:
            values = column.to_numpy(float)
            blocks.append((values - values[:9].mean()) / (values[:9].std() if len(set(values[:9])) > 1 else 1))
    labels = table["label"].tolist()
    targets = [sorted(set(labels)).index(own) for own in labels] if isinstance(labels[0], str) else labels
    return np.column_stack(blocks).astype(float), targets


def as_npz(frame, path):
    np.savez(path, **{name: np.array(column.tolist()) for name, column in frame.items()})


WRITERS = {
    "plain.csv": lambda frame, path: frame.to_csv(path, index=False),
    "indexed.csv": lambda frame, path: frame.to_csv(path),
    "german.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=",", encoding="cp1252"),
    "tabs.tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "packed.csv.xz": lambda frame, path: frame.to_csv(path, index=False),
    "arrow.parquet": lambda frame, path: frame.to_parquet(path),
    "records.json": lambda frame, path: path.write_text(json.dumps(frame.to_dict("records"))),
    "lines.jsonl.gz": lambda frame, path: path.write_bytes(
        gzip.compress("\n".join(map(json.dumps, frame.to_dict("records"))).encode())
    ),
    "columns.npz": as_npz,
}


def assert_holds(data, inputs, targets):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # so few rows repeat, and lack classes, by chance
        made = data.federate(0)
    batches = [shard.batch(np.arange(len(shard)), None) for shard in (*made.devices, made.test)]
    assert [len(x) for x, _ in batches] == [3] * 4
    np.testing.assert_allclose(np.concatenate([x for x, _ in batches]), inputs, rtol=1e-5, atol=1e-5)
    assert np.concatenate([y for _, y in batches]).ravel().tolist() == targets


@settings(max_examples=3)
@given(table=tables())
@pytest.mark.parametrize("form", WRITERS)
def test_files(form, table):
    suffix, expected = form.partition(".")[2], by_hand(table)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        parts = {"train-10": table[5:9], "train-9": table[:5], "test": table[9:]}
        for stem, part in parts.items():
            WRITERS[form](part, folder / f"{stem}.{suffix}")
        assert_holds(FederatedData(folder, label="label", partition="natural", by="user"), *expected)
        *devices, test = (folder / f"site{number}.{suffix}" for number in range(4))
        for number, path in enumerate((*devices, test)):
            WRITERS[form](table.drop(columns="user")[3 * number : 3 * number + 3], path)
        assert_holds(FederatedData(devices, test), *expected)


@settings(max_examples=4)
@given(tables())
def test_objects(table):
    datasets = pytest.importorskip("datasets")
    train, test, expected = table[:9], table[9:], by_hand(table)
    assert_holds(FederatedData(train.groupby("user"), test.drop(columns="user")), *expected)
    for form in (lambda part: part, lambda part: part.to_dict("list"), datasets.Dataset.from_pandas):
        shuffled_index = (part.set_axis(part.index.to_numpy() ** 2) for part in (train, test))
        assert_holds(
            FederatedData(*map(form, shuffled_index), label="label", partition="natural", by="user"), *expected
        )


@settings(max_examples=6)
@given(tables(), st.booleans())
def test_arrays_keep_their_numbers_and_their_type(table, is_whole):
    inputs, targets = by_hand(table)
    inputs = np.rint(inputs).astype(np.int64) if is_whole else inputs
    labels, users = np.array(table["label"].tolist()), table["user"].to_numpy()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "leaf")
        folder.mkdir()
        for split, rows in (("train", slice(9)), ("test", slice(9, None))):
            x, y, whose = inputs[rows], labels[rows], users[rows]
            own = {user: {"x": x[whose == user].tolist(), "y": y[whose == user].tolist()} for user in range(3)}
            Path(folder, f"{split}.json").write_text(json.dumps({"users": [0, 1, 2], "user_data": own}))
        arrays = {"x": inputs[:9], "y": labels[:9], "user": users[:9], "x_test": inputs[9:], "y_test": labels[9:]}
        np.savez(Path(name, "d.npz"), **arrays)
        for path, by in ((folder, None), (Path(name, "d.npz"), "user")):
            assert_holds(data := FederatedData(path, partition="natural", by=by), inputs, targets)
            with warnings.catch_warnings(action="ignore"):
                assert data.federate(0).test.dataset[0][0].is_floating_point() != is_whole


CLEAN = "x,ward,label\n" + "".join(f"{row}.5,{'ab'[row % 2]},{row % 3}\n" for row in range(6))


@given(
    st.sampled_from(",;\t "), st.lists(st.tuples(st.integers(0, len(CLEAN)), st.sampled_from('"\n\0,; #y')), max_size=3)
)
def test_a_damaged_file_loses_no_row_without_a_word(delimiter, damage):
    text = CLEAN.replace(",", delimiter)
    for position, junk in damage:
        text = text[:position] + junk + text[position:]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True, action="always") as caught:
        Path(folder, "t.csv").write_text(text)
        try:
            made = FederatedData(Path(folder, "t.csv"), devices=1).federate(0)
            is_accounted_for = len(made.devices[0]) >= 6 or caught or made.account.left_out
        except InputError as error:
            is_accounted_for = "t.csv" in str(error)
    assert is_accounted_for
