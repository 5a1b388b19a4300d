import gzip
import struct
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from wfl_lightning import InputError
from wfl_lightning.wireless import Trace
from wfl_lightning.wireless.channels.trace import read_trace, write_trace

CLEAN = "round,device,downlink,uplink\n1,0,1.5+2j,0.001\n1,1,-1j,2\n2,0,3,4\n2,1,5,-6.5-1j\n"
VALUES = np.array([[[1.5 + 2j, -1j], [0.001, 2]], [[3, 5], [4, -6.5 - 1j]]])


def read(content):
    Path("trace.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_trace(Path("trace.csv"))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace(",", "\t").replace("uplink", "uplink\tnote").replace("2\n", '2\t"\n').replace("4\n", '4\t"\n'),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", ").upper(),
        CLEAN.replace("j", "i").replace("+", " + "),
        CLEAN.replace("0.001", "1e-3").replace("1.5+2j", '"(1.5+2j)"'),
        ("Mesure à Orléans\n" + CLEAN.replace("-", "–")).encode("cp1252"),
        CLEAN.replace(",", "  "),
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("2,0,3", "round,device,downlink,uplink\n2,0,3"),
        'sep=,\n"place, room",' + CLEAN.replace("\n", "\nx,").removesuffix("x,"),
        "Campus, première mesure\n\n" + CLEAN.replace("\n", "\n,,,\n"),
        "Uplink,Downlink,note,Device,Round\n-6.5-1j,5,x,2,1\n4,3,,1,1\n2,-1j,,2,0\n.001,1.5+2j,,1,0",
    ],
)
def test_files_as_people_save_them(content):
    np.testing.assert_array_equal(read(content), VALUES)


def test_power_gains_and_decibels():
    assert read("round,device,downlink_gain,Uplink gain (dB)\n1,0,4,-20\n").ravel() == pytest.approx([2, 0.1])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("0.001", "0,001"), "line 2: 5 values"),
        (CLEAN.replace(",", ";").replace("1.5", "1,5"), "mixes"),
        (CLEAN.replace("0.001", "n/a"), "line 2: uplink is 'n/a'"),
        (CLEAN.replace("0.001", ""), "line 2: uplink is ''"),
        (CLEAN.replace("0.001", "nan"), "finite"),
        (CLEAN.replace("2,0,3,4\n", ""), "no row for round 2, device 0"),
        (CLEAN.replace("\n2,", "\n3,"), "no row for round 2"),
        (CLEAN + "#REF!,0,1,1\n", "line 6: round is '#REF!'"),
        (CLEAN + "1,1,1,1\n", "appears twice"),
        (CLEAN.replace("uplink", "up"), "needs exactly one of uplink"),
        ("round,device,downlink_gain,uplink_gain\n1,0,-3,1\n", "not negative"),
        ("# wfl channel trace format 3\n" + CLEAN, "newer"),
        ("1,2\n3,4\n", "no header"),
        (b"\xff\xd8\xff\0" + CLEAN.encode(), "Save it as UTF-8"),
        (CLEAN.replace("0.001", "(-3)"), "not a number"),
        (CLEAN.replace("0.001", "1_0"), "not a number"),
        (CLEAN.replace("0.001", "1 0"), "not a number"),
        (CLEAN.replace("0.001", "3 dB"), "not a number"),
        (CLEAN + "####,0,1,1\n", "round is '####'"),
        ("round,device,downlink_gain_db,uplink\n1,0,-3 dBm,1\n", "not a number"),
        ('round,device,downlink,uplink\n1,0,"1,234",1\n', "a decimal or a number of thousands"),
        ("round;device;downlink;uplink\n1;0;(1,5);1\n", "a negative number or a complex one"),
        ("round,device,round,downlink,uplink\n1,0,2,1,1\n", "2 columns named round"),
        ("round,device,antenna,downlink,uplink\n1,0,0,1,1\n1,0,1,1,1\n1,1,0,1,1\n", "round 1, device 1, antenna 1"),
    ],
)
def test_what_is_ambiguous_is_named(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@given(
    arrays(
        complex,
        st.tuples(st.integers(1, 3), st.just(2), st.integers(1, 3))
        | st.tuples(st.integers(1, 3), st.just(2), st.integers(1, 3), st.integers(2, 3)),
        elements=st.complex_numbers(max_magnitude=1e30),
    ),
    st.sampled_from(["csv", "npz", "npy", "mat"]),
)
def test_what_is_written_reads_back_exactly(coefficients, suffix):
    with tempfile.TemporaryDirectory() as folder:
        write_trace(Path(folder, f"trace.{suffix}"), coefficients)
        np.testing.assert_array_equal(read_trace(Path(folder, f"trace.{suffix}")), coefficients)


@given(st.integers(0, len(CLEAN)), st.text('0123456789,;.+-()%ij"e \n\0', max_size=4))
def test_a_damaged_file_gives_finite_values_or_a_message(position, junk):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace.csv")
        path.write_text(CLEAN[:position] + junk + CLEAN[position + 1 :])
        try:
            outcome = np.isfinite(read_trace(path)).all()
        except InputError as error:
            outcome = "trace.csv" in str(error)
        assert outcome


def test_limits(monkeypatch):
    read(CLEAN)
    with pytest.raises(InputError, match="holds 2 rounds, but the run needs 3"):
        Trace("trace.csv").check_run(3, 2)
    with pytest.raises(InputError, match="holds 2 devices, but the run needs 5"):
        Trace("trace.csv").check_run(2, 5)
    monkeypatch.setattr("wfl_lightning.wireless.channels.trace.MAX_MEGABYTES", 1)
    np.savez_compressed("big.npz", downlink=np.zeros((1000, 200)), uplink=np.zeros((1000, 200)))
    with pytest.raises(InputError, match="limit of 1 MB"):
        Trace("big.npz")
    with pytest.raises(InputError, match="limit of 1 MB"):
        read(CLEAN + "\n" * 2**20)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        read(gzip.compress(CLEAN.encode() + b"\n" * 2**20))


def test_a_resumed_trace_may_grow_but_not_change():
    read(CLEAN)
    played = Trace("trace.csv")
    played(1, 2, None)
    read(CLEAN + "3,0,1,1\n3,1,1,1\n")
    Trace("trace.csv").load_state_dict(played.state_dict())
    read(CLEAN.replace("0.001", "0.002"))
    with pytest.raises(InputError, match="have changed"):
        Trace("trace.csv").load_state_dict(played.state_dict())


@pytest.mark.parametrize(
    "cell", ["(71.5)", "( 71,5 )", "71.5-", "\u221271.5", "'-71.5", '="-71.5"', "-71.5 dB", "(71.5 dB)", "-7.15D+01"]
)
def test_every_way_to_write_a_negative_level(cell):
    gain = abs(read(f"round;device;downlink_gain_db;uplink_gain_db\n1;0;{cell};0\n")[0, 0, 0]) ** 2
    assert gain == pytest.approx(10**-7.15, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("(0.5)", -0.5),
        ("(1-2j)", 1 - 2j),
        ("1+-2j", 1 - 2j),
        ("12.5%", 0.125),
        ("0,125", 0.125),
        ("1.234", 1.234),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1\u202f234", 1234),
        ("1'234'567.5", 1234567.5),
    ],
)
def test_a_formatted_coefficient(cell, value):
    assert read(f'round,device,downlink,uplink\n1,0,"{cell}",1\n')[0, 0, 0] == value


def test_rounds_with_thousands_marks():
    assert read("round;device;downlink;uplink\n1.000;0;2,5;1\n999;0;1,5;1\n")[:, 0, 0].tolist() == [1.5, 2.5]


def test_antennas():
    rows = [f"{a},{d},{r},{100 * r + 10 * d + a},2" for a in (3, 1, 2) for d in (0, 1) for r in (1, 2)]
    read("\n".join(["antenna,device,round,downlink_gain,uplink_gain", *rows]))
    trace = Trace("trace.csv")
    assert abs(trace(2, 1, None)) ** 2 == pytest.approx(np.array([[[201, 202, 203]], [[2, 2, 2]]]))
    assert trace.mean_gain(2) == pytest.approx(np.array([[152, 162], [2, 2]]))
    trace.check_antennas(3)
    with pytest.raises(InputError, match=r"holds 3 antennas, but channel\.antennas is 4"):
        trace.check_antennas(4)
    for coefficients, version in ((trace.coefficients, 2), (trace.coefficients[..., :1], 1)):
        write_trace(Path("out.csv"), coefficients)
        assert Path("out.csv").read_text().startswith(f"# wfl channel trace format {version}\n")
    assert read("round,device,antenna,downlink,uplink\n1,0,dipole,1,2\n").shape == (1, 2, 1)


def matlab_object(compressed):
    """A string as MATLAB stores it: an array of class 17, with three names and no dimensions."""

    def tagged(kind, content):
        return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)

    names = b"".join(tagged(1, name) for name in (b"site", b"MCOS", b"string"))
    whole = tagged(14, tagged(6, struct.pack("<2I", 17, 0)) + names + tagged(14, b""))
    packed = zlib.compress(whole)
    return struct.pack("<2I", 15, len(packed)) + packed if compressed else whole


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "variables",
    [
        {"Downlink": VALUES[:, 0], "uplink": VALUES[:, 1], "note": "campus", "fc": 2.4e9},
        {"trace": {"downlink": VALUES[:, 0], "uplink": VALUES[:, 1]}},
        {"H": VALUES},
        {"H": VALUES, "fc": 2.4e9, "note": "campus", "setup": {"gain": 3}},
        {"trace": {"downlink": VALUES[:, 0], "uplink": VALUES[:, 1]}, "uplink_power": 0.2, "setup": {"gain": 3}},
        {"downlink": scipy.sparse.csc_array(VALUES[:, 0]), "uplink": VALUES[:, 1], "cells": np.array([1, "a"], object)},
    ],
)
def test_matlabs_variables_structs_and_single_arrays(variables, compressed):
    scipy.io.savemat("h.mat", variables, do_compression=compressed)
    np.testing.assert_array_equal(read_trace(Path("h.mat")), VALUES)
    content = Path("h.mat").read_bytes()
    np.testing.assert_array_equal(read(content[:128] + matlab_object(compressed) + content[128:]), VALUES)


LINKS = {"downlink": VALUES[:, 0], "uplink": VALUES[:, 1]}


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("h.mat", lambda path: scipy.io.savemat(path, LINKS, format="4")),
        ("h.npz", lambda path: np.savez_compressed(path, **LINKS, settings={"site": "campus"})),
        ("h.npz", lambda path: np.savez(path, H=VALUES, fc=2.4e9, note="campus")),
        ("h.npy", lambda path: np.save(path, np.asfortranarray(VALUES.astype(">c16")))),
        ("h.npy", lambda path: np.save(path, np.rec.fromarrays(LINKS.values(), names=list(LINKS)))),
    ],
)
def test_other_kinds_of_array_file(name, save):
    save(name)
    np.testing.assert_array_equal(read_trace(Path(name)), VALUES)


@pytest.mark.parametrize(
    ("name", "save", "cause"),
    [
        ("h.npy", lambda path: np.save(path, VALUES[:, 0]), r"shape \(2, 2\).*NPZ"),
        ("h.npy", lambda path: np.save(path, VALUES.real), "coefficients, gains or dB"),
        ("h.npy", lambda path: np.save(path, np.array([{}])), "not a readable NPY"),
        ("h.mat", lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file, Platform: GLNXA64"), "v7.3.*'-v7'"),
        ("h.mat", lambda path: path.write_bytes(b"MATLAB 5.0 MAT-file"), "not a readable MAT"),
        ("h.mat", lambda path: scipy.io.savemat(path, {"a": 1, "b": 2}), "it has a, b"),
        ("h.mat", lambda path: scipy.io.savemat(path, {"downlink": "x", "uplink": 2}), "array of numbers"),
        ("h.mat", lambda path: scipy.io.savemat(path, {"a": LINKS, "b": LINKS}), "structs a and b"),
        ("h.mat", lambda path: scipy.io.savemat(path, {}), "holds no arrays"),
        ("h.csv.gz", lambda path: path.write_bytes(gzip.compress(CLEAN.encode())[:-9]), "truncated"),
        ("h.xlsx", lambda path: path.write_bytes(b"PK\x03\x04"), "as CSV"),
    ],
)
def test_an_array_file_that_cannot_be_used_says_why(name, save, cause):
    save(Path(name))
    with pytest.raises(InputError, match=cause):
        read_trace(Path(name))
