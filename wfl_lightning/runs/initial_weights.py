"""Starting a network from the weights in a file."""

import copy
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from wfl_lightning.learning.sizing import size_from_weights, unsized_networks
from wfl_lightning.runs.checkpoint import is_stamped, read_stamp, restore_frozen, verify_archive
from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.support.errors import InputError, first_line

_WRAPPER_KEYS = ("state_dict", "model_state_dict", "model")
_COMPILED = "_orig_mod."
_SAVE_A_STATE_DICT = "Save the weights with torch.save(network.state_dict(), FILE)."


def load_initial_weights(network: nn.Module, path: Path, loss: nn.Module | None = None) -> None:
    """Load a state dict, a checkpoint that holds one, or a run folder's checkpoint. On an error no weight changes.

    A loss with weights of its own gets them too, if the file has them as one of our checkpoints does.
    """
    path = RunFolder(path).checkpoint if path.is_dir() else path
    source = f"model.initial_weights: {path}"
    stored = {name.replace(_COMPILED, ""): value for name, value in _read_state(path, source).items()}
    if unsized_networks(network):
        # On a copy first: a network that a wrong file had sized could no longer take a checkpoint.
        trial = copy.deepcopy(network)
        size_from_weights(trial, stored)
        if unsized_networks(trial):
            raise InputError(f"{source} does not fit the network: it lacks head.weight.")
        _load(trial, stored, source, None)
        size_from_weights(network, stored)
    _load(network, stored, source, loss)


def _load(network: nn.Module, stored: dict[str, Any], source: str, loss: nn.Module | None) -> None:
    own = network.state_dict()
    plain_names = {name: name.replace(_COMPILED, "") for name in own}
    stored = _with_tied_weights(network, stored)
    prefix = _find_prefix(set(plain_names.values()), set(stored), source)
    state = {name: stored[prefix + plain] for name, plain in plain_names.items()}
    for name, value in state.items():
        if not isinstance(value, Tensor) or nn.parameter.is_lazy(own[name]):
            continue
        if value.shape != own[name].shape:
            raise InputError(
                f"{source} does not fit the network: {name} has shape {tuple(value.shape)} in the file, "
                f"and {tuple(own[name].shape)} in the network."
            )
        if not value.isfinite().all() and own[name].isfinite().all():
            raise InputError(f"{source} holds values that are not finite, in {name}.")
    of_loss = {name.removeprefix("loss."): value for name, value in stored.items() if name.startswith("loss.")}
    if loss is not None and of_loss and prefix == "network.":
        shapes = [
            {name: getattr(value, "shape", None) for name, value in s.items()} for s in (of_loss, loss.state_dict())
        ]
        if shapes[0] != shapes[1]:
            raise InputError(f"{source} holds the weights of another loss. {_SAVE_A_STATE_DICT}")
        loss.load_state_dict(of_loss)
    own.update(state)  # keeps the layers' version numbers, without which BatchNorm would expect an old layout
    network.load_state_dict(own)


def _with_tied_weights(network: nn.Module, stored: dict[str, Any]) -> dict[str, Any]:
    """Repeat a weight under each name that it has in the network. A .safetensors file holds it under one."""
    aliases: dict[object, list[str]] = {}
    for name, value in network.state_dict(keep_vars=True).items():
        aliases.setdefault(_place(value), []).append(name.replace(_COMPILED, ""))
    complete = dict(stored)
    for names in aliases.values():
        for name in names if len(names) > 1 else ():
            for key, value in stored.items():
                prefix = key.removesuffix(name)
                # Only under the prefix of a whole network: head.0.weight also ends in 0.weight.
                if f".{key}".endswith(f".{name}") and all(_any_under(prefix, own, stored) for own in aliases.values()):
                    complete |= {prefix + alias: value for alias in names if prefix + alias not in complete}
    return complete


def _place(value: Any) -> object:
    """Equal for two entries that are the same numbers in memory."""
    is_plain = isinstance(value, Tensor) and not nn.parameter.is_lazy(value) and value.layout == torch.strided
    if is_plain and value.data_ptr():
        return value.data_ptr(), value.shape, value.stride()
    return id(value) if isinstance(value, Tensor) else object()


def _any_under(prefix: str, names: list[str], stored: dict[str, Any]) -> bool:
    return any(prefix + name in stored for name in names)


def _read_state(path: Path, source: str) -> Mapping[str, Any]:
    if not path.is_file():
        raise InputError(f"{source} does not exist.")
    if path.suffix.lower() == ".safetensors":
        return _read_safetensors(path, source)
    try:
        if zipfile.is_zipfile(path):
            verify_archive(path)
        content = torch.load(str(path), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{source} holds more than tensors and plain values, or is no PyTorch file. {_SAVE_A_STATE_DICT}"
        ) from error
    except Exception as error:  # a damaged file can raise almost anything
        raise InputError(f"{source} cannot be read ({first_line(error)}). {_SAVE_A_STATE_DICT}") from error
    if isinstance(content, dict):
        if is_stamped(content):
            read_stamp(content)
            restore_frozen(content.get("state_dict", {}), path)
        content = next((content[key] for key in _WRAPPER_KEYS if isinstance(content.get(key), Mapping)), content)
    if not isinstance(content, Mapping) or not all(isinstance(name, str) for name in content):
        raise InputError(f"{source} holds a {type(content).__name__}, not weights by name. {_SAVE_A_STATE_DICT}")
    return content


def _read_safetensors(path: Path, source: str) -> Mapping[str, Any]:
    try:
        from safetensors.torch import load_file
    except ImportError as error:
        raise InputError(f"{source} needs a package that is missing: pip install safetensors") from error
    try:
        return load_file(path)
    except Exception as error:  # the package has one error of its own, and passes on torch's and the system's
        raise InputError(f"{source} cannot be read ({first_line(error)}).") from error


def _find_prefix(wanted: set[str], stored: set[str], source: str) -> str:
    """Find what the stored keys have before the network's own.

    A LightningModule or DataParallel puts its attribute's name before the network's keys.
    """
    prefixes = {""} | {name[: end + 1] for name in stored for end, letter in enumerate(name) if letter == "."}
    below = {start: {name.removeprefix(start) for name in stored if name.startswith(start)} for start in prefixes}
    exact = sorted(prefix for prefix, names in below.items() if names == wanted)
    if "network." in exact:
        return "network."
    if len(exact) > 1:
        raise InputError(f"{source} holds several such networks: {_some(set(exact))}. {_SAVE_A_STATE_DICT}")
    if exact:
        return exact[0]
    names = below[max(sorted(prefixes), key=lambda prefix: len(below[prefix] & wanted))]
    faults = []
    if missing := wanted - names:
        faults.append(f"it lacks {_some(missing)}")
    if extra := names - wanted:
        faults.append(f"the network has no {_some(extra)}")
    raise InputError(
        f"{source} does not fit the network: {'; '.join(faults)}. "
        "To load a part, call load_state_dict(..., strict=False) where you build the network."
    )


def _some(names: set[str]) -> str:
    first = ", ".join(sorted(names)[:3])
    return f"{first} and {len(names) - 3} more" if len(names) > 3 else first
