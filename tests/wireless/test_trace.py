import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from wfl_lightning import InputError
from wfl_lightning.wireless import Trace
from wfl_lightning.wireless.channels import trace_files
from wfl_lightning.wireless.channels.trace_files import read_trace, write_trace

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
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", ").upper(),
        CLEAN.replace("j", "i").replace("+", " + "),
        CLEAN.replace("0.001", "1e-3").replace("1.5+2j", '"(1.5+2j)"'),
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
        ("# wfl channel trace format 2\n" + CLEAN, "newer"),
        ("1,2\n3,4\n", "no header"),
        (("é" + CLEAN).encode("cp1252"), "Save it as UTF-8"),
    ],
)
def test_what_is_ambiguous_is_named(content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@given(
    arrays(
        complex,
        st.tuples(st.integers(1, 3), st.just(2), st.integers(1, 3)),
        elements=st.complex_numbers(max_magnitude=1e30),
    ),
    st.sampled_from(["csv", "npz"]),
)
def test_what_is_written_reads_back_exactly(coefficients, suffix):
    with tempfile.TemporaryDirectory() as folder:
        write_trace(Path(folder, f"trace.{suffix}"), coefficients)
        np.testing.assert_array_equal(read_trace(Path(folder, f"trace.{suffix}")), coefficients)


@given(st.integers(0, len(CLEAN)), st.text('0123456789,;.+-ij"e \n\0', max_size=4))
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
    monkeypatch.setattr(trace_files, "MAX_MEGABYTES", 1)
    np.savez_compressed("big.npz", downlink=np.zeros((1000, 200)), uplink=np.zeros((1000, 200)))
    with pytest.raises(InputError, match="limit of 1 MB"):
        Trace("big.npz")
    with pytest.raises(InputError, match="limit of 1 MB"):
        read(CLEAN + "\n" * 2**20)


def test_a_resumed_trace_may_grow_but_not_change():
    read(CLEAN)
    played = Trace("trace.csv")
    played(1, 2, None)
    read(CLEAN + "3,0,1,1\n3,1,1,1\n")
    Trace("trace.csv").load_state_dict(played.state_dict())
    read(CLEAN.replace("0.001", "0.002"))
    with pytest.raises(InputError, match="have changed"):
        Trace("trace.csv").load_state_dict(played.state_dict())
