"""Checkpoints that are atomic, versioned, and hold only tensors and plain values."""

import copy
import hashlib
import io
import re
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor, nn

from wfl_lightning.runs.folder import FORMAT_VERSION, RunFolder, check_version
from wfl_lightning.support.errors import InputError, first_line, warn
from wfl_lightning.support.files import write_atomically
from wfl_lightning.support.rules import OLDEST_RULES

_KEY = "wfl_lightning"
_NUMPY_KEY = "wfl_lightning.npy"
_FROZEN_FILE = "frozen.pt"
_IN_FROZEN_FILE = f"in {_FROZEN_FILE}, with SHA-256 "  # `load_state_dict` refuses text, even with strict=False
_LEAST_FROZEN_BYTES = 2**26
_BY_STEP = re.compile(r"(?<='every_n_train_steps': )([1-9]\d*), 'every_n_epochs': 0")


class Stamp(NamedTuple):
    """What a fit needs to continue, beside what Lightning stores. The defaults say that nothing is known."""

    data: list[int] | None = None
    """The data's fingerprint."""
    engine: str | None = None
    share_remainder: bool | None = None
    switches: dict[str, bool] | None = None
    """Layers that were frozen, unfrozen or put in another mode in mid-fit."""
    optimizer_groups: list[list[str]] | None = None
    """The names of the parameters behind the server optimiser's state."""
    masked_state: dict[str, Any] | None = None
    """The state with its pruning masks, if ModelPruning took them out of `state_dict`."""
    carried: dict[str, Any] | None = None
    """What devices change in the network, and `state_dict` lacks."""
    rules: int | None = None
    """The version of the rules that the run follows."""
    seed: int | None = None
    private: bool | None = None
    """Whether the data were prepared for a privacy stage."""
    memory: dict[str, Any] | None = None
    """What local training remembers: personal layers, optimiser state, and the losses that a scheduler watches."""
    history: dict[str, Any] | None = None
    """The rows that have been logged: their `names`, and `values` of shape (rounds, names)."""
    engine_declined: str | None = None
    """Why the run is not on the native engine."""
    rounds_in_doubt: tuple[int, int] | None = None
    """The first and the last round that the native engine may have played wrongly."""
    frozen: list[str] | None = None
    """The entries of `state_dict` that are frozen weights, if they are worth a file of their own."""
    format_version: int = FORMAT_VERSION

    @property
    def predates_corrections(self) -> bool:
        """Whether it was written before the corrections that hold in every run."""
        return self.format_version < 4

    def without_state(self) -> "Stamp":
        """Only the facts, which are small enough to keep."""
        return self._replace(masked_state=None, carried=None, memory=None, history=None)


def write_stamp(checkpoint: dict[str, Any], stamp: Stamp) -> None:
    """Add the stamp, and make the whole checkpoint one that `weights_only` loads."""
    checkpoint.update(_without_numpy(checkpoint | {_KEY: stamp._asdict()}))


def is_stamped(checkpoint: dict[str, Any]) -> bool:
    return _KEY in checkpoint


def read_stamp(checkpoint: dict[str, Any]) -> Stamp:
    """Read the stamp of any format, and bring the rest of the checkpoint up to this one."""
    if not is_stamped(checkpoint):
        raise InputError(
            "This checkpoint was not written by wfl-lightning. To start from its weights, use model.initial_weights."
        )
    check_version("The checkpoint", checkpoint[_KEY].get("format_version"))
    checkpoint.update(_with_numpy(checkpoint))
    stored = checkpoint[_KEY]
    stamp = Stamp(**{name: stored[name] for name in Stamp._fields if name in stored})
    if stamp.format_version == 1:
        stamp = _from_format_1(checkpoint, stamp)
    if stamp.format_version <= 2:
        stamp = stamp._replace(rules=OLDEST_RULES)
    return stamp


def _from_format_1(checkpoint: dict[str, Any], stamp: Stamp) -> Stamp:
    if "callbacks" in checkpoint:  # a ModelCheckpoint's key holds its interval, which a fit counts in epochs
        states = checkpoint["callbacks"].items()
        checkpoint["callbacks"] = {_BY_STEP.sub(r"0, 'every_n_epochs': \1", key): state for key, state in states}
    return Stamp(stamp.data, engine="torch", share_remainder=False, format_version=1)


def verify_archive(path: Path) -> None:
    """Check a checkpoint's checksums, which torch.load does not."""
    with zipfile.ZipFile(path) as archive:
        if damaged := archive.testzip():
            raise ValueError(f"wrong checksum in {damaged}")


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        verify_archive(path)
        objects = _describe_objects(path)
        with _reading_plain_numpy():
            checkpoint = {} if objects else dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:  # a damaged archive can raise almost anything
        raise InputError(
            f"The checkpoint {path} is corrupt ({first_line(error)}). Restore it, or delete it to start from round 1."
        ) from error
    if objects:
        raise InputError(f"The checkpoint {path} cannot be resumed, since {objects}")
    read_stamp(checkpoint)
    return checkpoint


def _describe_objects(file: Path) -> str | None:
    """Name what the file holds that only running its code could rebuild."""
    with _reading_plain_numpy():
        names = torch.serialization.get_unsafe_globals_in_checkpoint(file)
    if not names:
        return None
    return (
        f"a state_dict has put {', '.join(sorted(names))} into it. Let your own state_dict return only tensors, NumPy "
        "arrays, numbers and text, in lists, tuples and dicts."
    )


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes a checkpoint whole or not at all.

    Lightning's own goes through the system's temporary folder, and a move between disks is not atomic.

    Args:
        run: The checkpoints in its own folder for them share one file of frozen weights. Any other holds all its own.
    """

    def __init__(self, run: RunFolder | None = None) -> None:
        super().__init__()
        self._shared_folder = run.checkpoint.parent.resolve() if run else None

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        path, frozen = Path(path), checkpoint.get(_KEY, {}).get("frozen")
        if frozen and path.parent.resolve() == self._shared_folder:
            state = _without_frozen(checkpoint["state_dict"], frozen, path.with_name(_FROZEN_FILE))
            checkpoint = checkpoint | {"state_dict": state}
        _save(checkpoint, path)
        if objects := _describe_objects(path):
            warn(f"This run's checkpoint cannot be resumed, since {objects}")

    def load_checkpoint(self, path: Any, map_location: Any = "cpu", weights_only: bool | None = None) -> dict[str, Any]:
        with _reading_plain_numpy():
            return super().load_checkpoint(path, map_location, weights_only)


def _save(content: dict[str, Any], path: Path) -> None:
    torch.save(content, buffer := io.BytesIO())
    write_atomically(path, buffer.getvalue())


def large_frozen_part(module: nn.Module, state: dict[str, Any]) -> list[str] | None:
    """The names of the frozen weights in a module's state, if they are large and the greater part of its weights."""
    weights = {
        name: value for name, value in module.named_parameters(remove_duplicate=False) if _is_plain(state.get(name))
    }
    frozen = {name: value for name, value in weights.items() if not value.requires_grad}
    frozen_bytes, all_bytes = (sum(value.nbytes for value in set(part.values())) for part in (frozen, weights))
    return list(frozen) if frozen_bytes >= max(_LEAST_FROZEN_BYTES, all_bytes / 2) else None


def _without_frozen(state: dict[str, Any], frozen: list[str], file: Path) -> dict[str, Any]:
    """Put a reference in place of each frozen weight that the file holds, bit for bit.

    Earlier checkpoints rely on the file, so it is never replaced. A weight that differs stays in the checkpoint.
    """
    if not file.exists():
        weights = {name: state[name] for name in frozen}
        _save({"state_dict": weights, "references": {name: _reference(weights[name]) for name in frozen}}, file)
    try:
        held = _read_frozen(file)
    except InputError as error:
        warn(f"{error} Checkpoints will hold all their weights.")
        return state
    lean = copy.copy(state)  # keeps the layers' version numbers
    for name in held["state_dict"].keys() & frozen:
        now, then = state[name], held["state_dict"][name]
        if (now.dtype, now.shape) == (then.dtype, then.shape) and torch.equal(_bytes_of(now), _bytes_of(then)):
            lean[name] = held["references"][name]
    return lean


def restore_frozen(state: dict[str, Any], checkpoint: Path | None) -> None:
    """Put back the frozen weights that a checkpoint at this path has left to the file beside it."""
    names = [name for name, value in state.items() if isinstance(value, str) and value.startswith(_IN_FROZEN_FILE)]
    if not names:
        return
    if checkpoint is None:
        raise InputError(f"This checkpoint's frozen weights are in the {_FROZEN_FILE} beside it. Load it by its path.")
    file = checkpoint.with_name(_FROZEN_FILE)
    if not file.exists():  # the checkpoint may be a link
        file = checkpoint.resolve().with_name(_FROZEN_FILE)
    advice = f"{checkpoint.name} needs the {_FROZEN_FILE} of its own run beside it. Copy the two together."
    if not file.exists():
        raise InputError(f"{file} is missing. {advice}")
    held = _read_frozen(file)["state_dict"]
    hardware = next((value.device for value in state.values() if isinstance(value, Tensor)), "cpu")
    for name in names:
        if name not in held or _reference(held[name]) != state[name]:
            raise InputError(f"{file} is damaged or of another run: its {name} is not the checkpoint's. {advice}")
        state[name] = held[name].to(hardware, copy=True)  # or the weight would be a view of the file


def _read_frozen(file: Path) -> dict[str, dict[str, Any]]:
    try:
        content = torch.load(file, map_location="cpu", weights_only=True, mmap=True)
        return {part: dict(content[part]) for part in ("state_dict", "references")}
    except Exception as error:  # a damaged archive can raise almost anything
        raise InputError(f"{file} cannot be read as a run's frozen weights ({first_line(error)}).") from error


def _is_plain(value: object) -> bool:
    return type(value) is Tensor and value.layout == torch.strided and not value.is_quantized


def _bytes_of(weight: Tensor) -> Tensor:
    return weight.cpu().contiguous().view(-1).view(torch.uint8)


def _reference(weight: Tensor) -> str:
    digest = hashlib.sha256(f"{weight.dtype} {tuple(weight.shape)}".encode())
    digest.update(_bytes_of(weight).numpy().data)
    return _IN_FROZEN_FILE + digest.hexdigest()


def _without_numpy(tree: Any) -> Any:
    """Replace each NumPy value, which `weights_only` would not load, by the bytes of its .npy file."""
    if isinstance(tree, np.generic) or (type(tree) is np.ndarray and not tree.dtype.hasobject):
        np.save(file := io.BytesIO(), tree)
        return {
            _NUMPY_KEY: torch.frombuffer(file.getbuffer(), dtype=torch.uint8),
            "is_number": isinstance(tree, np.generic),
        }
    if isinstance(tree, dict) and any(isinstance(key, np.generic) for key in tree):  # such as devices' numbers
        tree = {key.item() if isinstance(key, np.generic) else key: value for key, value in tree.items()}
    return _mapped(_without_numpy, tree)


def _with_numpy(tree: Any) -> Any:
    if isinstance(tree, dict) and _NUMPY_KEY in tree:
        array = np.load(io.BytesIO(tree[_NUMPY_KEY].cpu().numpy().tobytes()), allow_pickle=False)
        return array[()] if tree["is_number"] else array
    return _mapped(_with_numpy, tree)


def _mapped(change: Callable[[Any], Any], tree: Any) -> Any:
    if type(tree) in (list, tuple):
        return type(tree)(map(change, tree))
    if not isinstance(tree, dict):
        return tree
    changed = copy.copy(tree)  # keeps a state dict's version numbers
    for key, value in tree.items():
        changed[key] = change(value)
    return changed


def _reading_plain_numpy() -> AbstractContextManager:
    """Let `weights_only` load the arrays that formats before 4 hold as they are."""
    builders: list[Any] = [value.__reduce__()[0] for value in (np.zeros(1), np.float64(0))]
    types = [getattr(np.dtypes, name) for name in np.dtypes.__all__ if name != "ObjectDType"]
    return torch.serialization.safe_globals([np.ndarray, np.dtype, *builders, *types])
