"""Settings and metrics as a paper would write them: "SNR = −5 dB" for channel.snr_db=-5."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from wfl_lightning.support.quantities import split
from wfl_lightning.support.stage_settings import STAGE_SETTINGS


class Quantity(NamedTuple):
    name: str
    unit: str = ""

    def heading(self) -> str:
        """As on an axis: "Bandwidth (Hz)"."""
        return capitalised(f"{self.name} ({self.unit})" if self.unit else self.name)


# The stages' settings have their words in STAGE_SETTINGS. Any other key is spelt out from its last word.
_QUANTITIES = {
    "cost/joules": Quantity("energy", "J"),
    "cost/seconds": Quantity("time", "s"),
    "data.alpha": Quantity("Dirichlet α"),
    "model.cohort": Quantity("devices in a round"),
    "model.local.epochs": Quantity("local epochs"),
    "model.local.steps": Quantity("local steps"),
}
_ABBREVIATIONS = {"snr": "SNR", "csi": "CSI", "lr": "learning rate", "std": "deviation"}
_UNITS = {"db": "dB", "dbm": "dBm", "hz": "Hz", "seconds": "s"}

_SHORT_VALUES = {
    ("data.dataset", "mnist_sample"): "MNIST sample",
    ("data.dataset", "mnist"): "MNIST",
    ("data.dataset", "fashion_mnist"): "Fashion-MNIST",
    ("data.dataset", "cifar10"): "CIFAR-10",
    ("data.dataset", "cifar100"): "CIFAR-100",
    ("data.dataset", "emnist"): "EMNIST",
    ("data.dataset", "svhn"): "SVHN",
    ("data.partition", "iid"): "i.i.d.",
    ("data.partition", "class_pairs"): "non-i.i.d.",
    ("aggregation.send", "model"): "",
    ("channel.broadcast", "model"): "",
    ("data.balanced", "True"): "balanced",
    ("data.balanced", "False"): "unbalanced",
}
_PHRASES = _SHORT_VALUES | {
    ("aggregation.send", "update"): "updates",
    ("channel.broadcast", "offset"): "offset broadcast",
    ("channel.broadcast", "perfect"): "perfect downlink",
    ("channel.broadcast", "tracked"): "tracked broadcast",
    ("energy", "True"): "energy budget",
    ("data.partition", "dirichlet"): "Dirichlet split",
}


def capitalised(text: str) -> str:
    """Capitalise the first letter. A Greek letter keeps its case, which is part of its meaning."""
    return text[0].upper() + text[1:] if text[:1].isascii() and text else text


def uncapitalised(text: str) -> str:
    """Put the first letter in lower case. An abbreviation keeps its capitals."""
    return text[0].lower() + text[1:] if text[1:2].islower() else text


def quantity(key: str, others: Collection[str] = ()) -> Quantity:
    """What a setting or a metric is called. It is named with its group if one of the `others` ends alike."""
    if key in _QUANTITIES:
        return _QUANTITIES[key]
    if (declared := STAGE_SETTINGS.get(key)) and declared.words:
        return Quantity(declared.words, declared.unit)
    *groups, last = key.replace("/", ".").split(".")
    words = last.split("_")
    if _is_ambiguous(key, others):
        words = [*"_".join(groups).split("_"), *words]
    unit = _UNITS[words.pop()] if len(words) > 1 and words[-1] in _UNITS else ""
    return Quantity(" ".join(_ABBREVIATIONS.get(word, word) for word in words if word), unit)


def _is_ambiguous(key: str, others: Collection[str]) -> bool:
    return any(other != key and other.rpartition(".")[2] == key.rpartition(".")[2] for other in others)


def for_both_links(key: str) -> str:
    """channel.noise_std stands for channel.downlink_noise_std and channel.uplink_noise_std, where they are equal."""
    return key.replace(".downlink_", ".").replace(".uplink_", ".")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def on_an_axis(value: Any) -> tuple[float, str] | None:
    """A number and its unit, which is empty unless the value is a level such as '23 dBm'. None for other values."""
    if _is_number(value):
        return value, ""
    parts = split(value) if isinstance(value, str) else None
    return (float(parts[0]), parts[1]) if parts and parts[1] in ("dBm", "dBm/Hz") else None


def number(value: float, digits: int = 4) -> str:
    """Write a number with a true minus sign, and 1e6 for 1e+06."""
    text = str(value) if isinstance(value, int) else f"{float(f'{value:.{digits}g}') + 0:.{max(digits, 6)}g}"
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")


def digits_to_tell_apart(values: Iterable[Any]) -> int:
    numbers = {value for value in values if _is_number(value)}
    return next((digits for digits in range(4, 17) if len({number(n, digits) for n in numbers}) == len(numbers)), 17)


def _as_text(value: Any) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text.rpartition(".")[2] if text.startswith(("wfl_lightning.", "torch.")) else text


def as_setting(key: str, value: Any, others: Collection[str] = ()) -> str:
    """Close to the config's spelling, as in "snr_db=-5"."""
    if value is True and "." not in key:  # a stage that is on
        return key
    name = key if _is_ambiguous(key, others) else key.rpartition(".")[2]
    return _SHORT_VALUES.get((key, _as_text(value)), f"{name}={_as_text(value)}")


def in_words(key: str, value: Any, others: Collection[str] = (), digits: int = 4) -> str:
    name, unit = quantity(key, others)
    if (key, _as_text(value)) in _PHRASES:
        return _PHRASES[key, _as_text(value)]
    if _is_number(value):
        return f"{name} = {number(value, digits)} {unit}".strip()
    if level := on_an_axis(value):
        return f"{name.removesuffix(' deviation')} = {number(level[0], 12)} {level[1]}"
    if value is True:
        return name
    if value is False:
        return f"{name} off"
    if value is None:
        return f"{name} not set"
    return f"{name}: {_as_text(value)}"
