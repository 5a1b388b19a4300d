"""A trace as arrays, in NumPy's and MATLAB's files."""

import io
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.channels.trace_names import LINKS, check_version, link_names, plain_name

Arrays = dict[str, NDArray[Any]]

KINDS = ("npz", "npy", "mat")
_SIGNATURES = {b"PK\x03\x04": "npz", b"\x93NUMPY": "npy", b"MATLAB 5.0 MAT": "mat", b"MATLAB 7.3 MAT": "mat"}
_SAVE_AS_V7 = "Save it with save('trace.mat', 'downlink', 'uplink', '-v7')."
_HDF5 = b"\x89HDF"


def array_kind(path: Path, content: bytes) -> str | None:
    """One of KINDS, or None for text."""
    suffix = path.suffix.lower()[1:]
    if suffix in ("xlsx", "xlsm", "xls", "ods") and content.startswith((b"PK", b"\xd0\xcf")):
        raise InputError(f"{path} is a workbook. Save its sheet as CSV.")
    if content.startswith((b"MATLAB 7.3 MAT", _HDF5)):
        raise InputError(f"{path} is an HDF5 file, as MATLAB's v7.3 is, which cannot be read. {_SAVE_AS_V7}")
    if content.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's text format, which cannot be read. {_SAVE_AS_V7}")
    signed = next((kind for signature, kind in _SIGNATURES.items() if content.startswith(signature)), None)
    return signed or (suffix if suffix in KINDS and not content.startswith(b"# wfl") else None)


def as_arrays(coefficients: Complexes, version: int, kind: str) -> bytes:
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
        found = {"npz": _read_npz, "npy": _read_npy, "mat": _read_mat}[kind](io.BytesIO(content), max_megabytes)
        versions = [int(values.item()) for name, values in found.items() if plain_name(name) == "format_version"]
    except Exception as error:  # a damaged file can raise almost anything
        raise InputError(f"{path} is not a readable {kind.upper()} file: {first_line(error).rstrip('.')}.") from error
    check_version(path, max(versions, default=1))
    names = [plain_name(name) for name in found]
    if len(found) == 1 and not names[0].startswith(LINKS):
        return _split_links(path, *found.values())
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


def _read_npz(file: io.BytesIO, max_megabytes: int) -> Arrays:
    with zipfile.ZipFile(file) as archive:
        _check_unpacked(sum(member.file_size for member in archive.infolist()), max_megabytes)
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        return {name: np.asarray(arrays[name]) for name in arrays}


def _read_npy(file: io.BytesIO, max_megabytes: int) -> Arrays:
    array = np.lib.format.read_array(file, allow_pickle=False)
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else {"h": array}


def _read_mat(file: io.BytesIO, max_megabytes: int) -> Arrays:
    import scipy.io

    # A saved workspace holds much else, which stays unread.
    listed = scipy.io.whosmat(file)
    wanted = [entry for entry in listed if plain_name(entry[0]).startswith((*LINKS, "format_version"))] or listed
    _check_unpacked(sum(8 * math.prod(shape) for _, shape, _ in wanted), max_megabytes)
    names = [name for name, _, _ in wanted]
    variables = scipy.io.loadmat(file, variable_names=names)
    arrays = {name: np.asarray(variables[name]) for name in names}
    if len(arrays) == 1 and (struct := arrays[names[0]]).dtype.names and struct.size == 1:
        return {field: np.asarray(struct[field].item()) for field in struct.dtype.names}
    return arrays
