"""A trace as arrays, in NumPy's and MATLAB's files. The arrays are named as a table's columns are."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.channels.trace_table import LINK_NAMES, LINKS, check_version, link_names, plain_name

Arrays = dict[str, NDArray[Any]]

KINDS = ("npz", "npy", "mat")
_SIGNATURES = {b"PK\x03\x04": "npz", b"\x93NUMPY": "npy", b"MATLAB 5.0 MAT": "mat", b"MATLAB 7.3 MAT": "mat"}
_SAVE_AS_V7 = "Save it with save('trace.mat', 'downlink', 'uplink', '-v7')."
_HDF5 = b"\x89HDF"
# From MathWorks' "MAT-File Format": a header, and then one element for each variable. An element's tag has its type and
# its length. An array starts with its flags, which hold its class.
_HEADER_BYTES, _TAG_BYTES = 128, 8
_COMPRESSED = 15
_ARRAY_START = "5I"
_OBJECT_CLASS = 17


def array_kind(path: Path, content: bytes) -> str | None:
    """One of KINDS, or None for text."""
    suffix = path.suffix.lower()[1:]
    if suffix in ("xlsx", "xlsm", "xls", "ods") and content.startswith((b"PK", b"\xd0\xcf")):
        raise InputError(f"{path} is a workbook. Save its sheet as CSV.")
    if content.startswith((b"MATLAB 7.3 MAT", _HDF5)):
        raise InputError(f"{path} is an HDF5 file, as MATLAB's v7.3 is, which cannot be read. {_SAVE_AS_V7}")
    if content.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's text format, which cannot be read. {_SAVE_AS_V7}")
    for signature, kind in _SIGNATURES.items():
        if content.startswith(signature):
            return kind
    return suffix if suffix in KINDS and not content.startswith(b"# wfl") else None


def as_arrays(coefficients: Complexes, version: int, kind: str) -> bytes:
    """Return a trace as the content of a file of one of KINDS."""
    buffer = io.BytesIO()
    named: dict[str, Any] = {"format_version": version, "downlink": coefficients[:, 0], "uplink": coefficients[:, 1]}
    if kind == "npz":
        np.savez(buffer, **named)
    elif kind == "npy":
        np.save(buffer, coefficients.astype(np.complex128))
    else:
        scipy.io.savemat(buffer, named)
    return buffer.getvalue()


def read_arrays(path: Path, content: bytes, kind: str, max_megabytes: int) -> Arrays:
    """Return the two links' arrays, under names that say what they hold."""
    try:
        found = {"npz": _read_npz, "npy": _read_npy, "mat": _read_mat}[kind](content, max_megabytes)
        versions = [int(values.item()) for name, values in found.items() if plain_name(name) == "format_version"]
    except Exception as error:  # a damaged file can raise almost anything
        raise InputError(f"{path} is not a readable {kind.upper()} file: {first_line(error).rstrip('.')}.") from error
    check_version(path, max(versions, default=1))
    names = [plain_name(name) for name in found]
    # Text and single numbers are notes beside the trace.
    blocks = [values for values in found.values() if values.dtype.kind in "iufc" and values.size > 1]
    if len(blocks) == 1 and not any(map(_names_a_link, names)):
        return _split_links(path, blocks[0])
    arrays = dict(zip(names, found.values(), strict=True))
    return {name: arrays[name] for name in link_names(path, names)}


def _split_links(path: Path, both: NDArray[Any]) -> Arrays:
    way_out = "Or save two arrays of shape (rounds, devices) in an NPZ or MAT file, named"
    if both.ndim not in (3, 4) or both.shape[1] != 2:
        raise InputError(
            f"{path} holds one array of shape {both.shape}, but both links in one need (rounds, 2, devices). "
            f"{way_out} downlink and uplink."
        )
    if both.dtype.kind != "c":
        raise InputError(
            f"{path} holds no complex numbers, and nothing says if they are coefficients, gains or dB. "
            f"Save coefficients as complex. {way_out} downlink_gain_db and uplink_gain_db, for example."
        )
    return {link: both[:, index] for index, link in enumerate(LINKS)}


def _to_read(sizes: dict[str, int], max_megabytes: int) -> list[str]:
    """Choose among a file's arrays, by their names and unpacked bytes. If a link is named, the rest stays unread."""
    names = list(sizes)
    if any(map(_names_a_link, names)):
        names = [name for name in names if _names_a_link(name) or plain_name(name) == "format_version"]
    if sum(sizes[name] for name in names) > max_megabytes * 2**20:
        raise ValueError(f"it unpacks to more than the limit of {max_megabytes} MB")
    return names


def _names_a_link(name: str) -> bool:
    return any(plain_name(name) in options for options in LINK_NAMES)


def _read_npz(content: bytes, max_megabytes: int) -> Arrays:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        arrays = {}
        for name in _to_read({name: member.file_size for name, member in members.items()}, max_megabytes):
            with archive.open(members[name]) as file:
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
        return arrays


def _read_npy(content: bytes, max_megabytes: int) -> Arrays:
    array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else {"h": array}


def _read_mat(content: bytes, max_megabytes: int) -> Arrays:
    files, sizes, structs = {}, {}, set()
    for file, unpacked_bytes in _one_file_each(content):
        for name, shape, kind in scipy.io.whosmat(io.BytesIO(file)):
            if name != "__function_workspace__":  # the objects' contents
                files[name], sizes[name] = file, max(unpacked_bytes, 8 * math.prod(shape))
            if kind == "struct":
                structs.add(name)
    if not files:
        raise ValueError("it holds no arrays. A table must be saved as arrays, or as CSV with writetable")
    arrays: Arrays = {}
    with_a_link = {}
    for name in _to_read(sizes, max_megabytes):
        value = scipy.io.loadmat(io.BytesIO(files[name]), variable_names=[name])[name]
        if name in structs and value.size == 1:
            fields = {field: _dense(value[field].item()) for field in value.dtype.names or ()}
        else:
            fields = {name: _dense(value)}
        arrays |= fields
        if name in structs and any(map(_names_a_link, fields)):
            with_a_link[name] = fields
    if len(with_a_link) > 1:
        raise ValueError(f"the structs {' and '.join(with_a_link)} each hold a link. Save one, with both links")
    return next(iter(with_a_link.values()), arrays)


def _one_file_each(content: bytes) -> Iterator[tuple[bytes, int]]:
    """Yield a MAT file for each variable, with its unpacked bytes. SciPy cannot list a file that holds an object.

    Objects, such as strings, dates and tables, are left out: only MATLAB can read them.
    """
    if scipy.io.matlab.matfile_version(io.BytesIO(content))[0] == 0:  # -v4 has plain matrices only
        yield content, 0
        return
    header, start = content[:_HEADER_BYTES], _HEADER_BYTES
    byte_order = "<" if header.endswith(b"IM") else ">"
    while start < len(content):
        element_type, length = struct.unpack_from(f"{byte_order}2I", content, start)
        array = element = content[start : start + _TAG_BYTES + length]
        start += _TAG_BYTES + length
        if element_type == _COMPRESSED:
            array = zlib.decompressobj().decompress(element[_TAG_BYTES:], struct.calcsize(_ARRAY_START))
        _, unpacked_bytes, _, _, flags = struct.unpack_from(byte_order + _ARRAY_START, array)
        if flags & 0xFF != _OBJECT_CLASS:
            yield header + element, unpacked_bytes


def _dense(value: Any) -> NDArray[Any]:
    return np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
