"""A trace as arrays, in NumPy's and MATLAB's files. The arrays are named as a table's columns are."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.channels.trace_table import LINKS, check_version, is_link_name, link_names, plain_name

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
        import scipy.io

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
    if len(blocks) == 1 and not any(map(is_link_name, names)):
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


def _check_unpacked(size: int, max_megabytes: int) -> None:
    if size > max_megabytes * 2**20:
        raise ValueError(f"it unpacks to more than the limit of {max_megabytes} MB")


def _is_ours(name: str) -> bool:
    return is_link_name(plain_name(name)) or plain_name(name) == "format_version"


def _read_npz(content: bytes, max_megabytes: int) -> Arrays:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if any(is_link_name(plain_name(name)) for name in members):  # whatever else it holds stays unread
            members = {name: member for name, member in members.items() if _is_ours(name)}
        _check_unpacked(sum(member.file_size for member in members.values()), max_megabytes)
        arrays = {}
        for name, member in members.items():
            with archive.open(member) as file:
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
        return arrays


def _read_npy(content: bytes, max_megabytes: int) -> Arrays:
    array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else {"h": array}


def _read_mat(content: bytes, max_megabytes: int) -> Arrays:
    listed = list(variables(content))
    if not listed:
        raise ValueError("it holds no arrays. A table must be saved as arrays, or as CSV with writetable")
    if any(is_link_name(plain_name(variable.name)) for variable in listed):  # the rest of a workspace stays unread
        listed = [variable for variable in listed if _is_ours(variable.name)]
    _check_unpacked(sum(variable.unpacked_bytes for variable in listed), max_megabytes)
    contents = {variable.name: variable.read() for variable in listed}
    structs = [
        variable.name
        for variable in listed
        if variable.kind == "struct" and any(is_link_name(plain_name(field)) for field in contents[variable.name])
    ]
    if len(structs) > 1:
        raise ValueError(f"the structs {' and '.join(structs)} each hold a link. Save one, with both links")
    if structs:
        return contents[structs[0]]
    return {name: values for arrays in contents.values() for name, values in arrays.items()}


class Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: str
    """MATLAB's class, such as double, char or struct."""
    unpacked_bytes: int
    file: bytes
    """A MAT file that holds it."""

    def read(self) -> dict[str, NDArray[Any]]:
        """Return the array under its name, or the fields of a single struct under theirs."""
        import scipy.io

        value = scipy.io.loadmat(io.BytesIO(self.file), variable_names=[self.name])[self.name]
        if self.kind == "struct" and value.size == 1:
            return {field: _dense(value[field].item()) for field in value.dtype.names or ()}
        return {self.name: _dense(value)}


def variables(content: bytes) -> Iterator[Variable]:
    """List a file's variables, without objects such as strings, dates and tables, which only MATLAB can read."""
    import scipy.io

    if scipy.io.matlab.matfile_version(io.BytesIO(content))[0] == 0:  # -v4 has plain matrices only
        for name, shape, kind in scipy.io.whosmat(io.BytesIO(content)):
            yield Variable(name, shape, kind, 8 * math.prod(shape), content)
        return
    for file, unpacked_bytes in _one_file_each(content):
        [(name, shape, kind)] = scipy.io.whosmat(io.BytesIO(file))
        if name != "__function_workspace__":  # the objects' contents
            yield Variable(name, shape, kind, max(unpacked_bytes, 8 * math.prod(shape)), file)


def _one_file_each(content: bytes) -> Iterator[tuple[bytes, int]]:
    """Split the file, since SciPy cannot list one that holds an object."""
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
    import scipy.sparse

    return np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
