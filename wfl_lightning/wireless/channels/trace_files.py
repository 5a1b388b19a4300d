"""Channel traces on disk.

In memory a trace is h with shape (rounds, 2, devices), downlink first. Several antennas add a last axis.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wfl_lightning.support.delimited import unpack
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.files import read_bytes, write_atomically
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.channels.trace_arrays import KINDS, array_kind, as_arrays, read_arrays
from wfl_lightning.wireless.channels.trace_names import FORMAT_VERSION, LINKS, ONE_ANTENNA_VERSION
from wfl_lightning.wireless.channels.trace_table import as_table, read_columns

MAX_MEGABYTES = 512


def write_trace(path: Path, coefficients: Complexes) -> None:
    """Write h, shape (rounds, 2, devices) or with antennas last, in the format that the path's suffix names."""
    coefficients = _without_a_lone_antenna(coefficients)
    version = ONE_ANTENNA_VERSION if coefficients.ndim == 3 else FORMAT_VERSION
    kind = path.suffix.lower()[1:]
    write_atomically(path, as_arrays(coefficients, version, kind) if kind in KINDS else as_table(coefficients, version))


def read_trace(path: Path) -> Complexes:
    """Read h from a CSV, NPZ, NPY or MAT file, packed or not, with shape (rounds, 2, devices) or with antennas last.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_trace(Path(folder, "h.csv"), np.full((5, 2, 3), 1j))
        ...     read_trace(Path(folder, "h.csv")).shape
        (5, 2, 3)
    """
    content = unpack(read_bytes(path, MAX_MEGABYTES), path, MAX_MEGABYTES)
    kind = array_kind(path, content)
    links = read_arrays(path, content, kind, MAX_MEGABYTES) if kind else read_columns(path, content)
    downlink, uplink = (_as_coefficients(path, name, values) for name, values in links.items())
    if downlink.ndim not in (2, 3) or downlink.shape != uplink.shape or not downlink.size:
        raise InputError(
            f"{path}: both links need shape (rounds, devices) or (rounds, devices, antennas), "
            f"not {downlink.shape} and {uplink.shape}."
        )
    # In one layout, so that sums over a trace round alike whatever kind of file it came from.
    return np.ascontiguousarray(_without_a_lone_antenna(np.stack([downlink, uplink], axis=1)))


def _without_a_lone_antenna(coefficients: Complexes) -> Complexes:
    return coefficients[..., 0] if coefficients.shape[3:] == (1,) else coefficients


def _as_coefficients(path: Path, name: str, values: NDArray[Any]) -> Complexes:
    if values.dtype.kind not in "iufc":
        raise InputError(f"{path}: {name} is not a plain array of numbers.")
    values = values.astype(np.complex128)
    wrong = np.zeros(values.shape, dtype=bool)
    coefficients = values
    if name not in LINKS:
        wrong = values.imag != 0
        with np.errstate(invalid="ignore", over="ignore"):
            coefficients = np.sqrt(10 ** (values.real / 10) if name.endswith("_db") else values.real) + 0j
    wrong |= ~np.isfinite(coefficients)
    if wrong.any():
        axes = ", ".join(("round", "device", "antenna")[: values.ndim])
        raise InputError(
            f"{path}: {name} holds {values[wrong][0]:g} at ({axes}) index {np.argwhere(wrong)[0].tolist()}. "
            "Values must be finite, and gains real and not negative unless in dB."
        )
    return coefficients
