"""Settings that are drawn for each device, written as in 'uniform(0.5 GHz, 2 GHz)' or 'exponential(1e7) each round'."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wfl_lightning.support.errors import InputError
from wfl_lightning.support.quantities import NUMBER, read_quantity

_WRITTEN = re.compile(r"([a-z]+)\s*\((.*)\)\s*(each\s+round)?", re.IGNORECASE)
_PARAMETERS = {"uniform": ("low", "high"), "lognormal": ("median", "sigma"), "exponential": ("mean",)}


@dataclass(frozen=True)
class Distribution:
    """One of the distributions that a config can name. It has the method `rvs`, as SciPy's have."""

    name: str
    parameters: tuple[float, ...]
    each_round: bool = False

    def rvs(self, size: int, random_state: np.random.Generator) -> NDArray[np.float64]:
        first, last = self.parameters[0], self.parameters[-1]
        if self.name == "uniform":
            return random_state.uniform(first, last, size)
        if self.name == "lognormal":
            return first * random_state.lognormal(0, last, size)
        return random_state.exponential(first, size)


def read_distribution(key: str, value: Any, read_amount: Callable[[str, Any], float]) -> Any:
    """Return the distribution that `value` is or names, or None if it is something else.

    Example:
        >>> read_distribution("cycles", "Uniform(1, 2e3) each round", lambda key, text: float(text))
        Distribution(name='uniform', parameters=(1.0, 2000.0), each_round=True)
    """
    if hasattr(value, "rvs"):
        return value
    if not isinstance(value, str) or "(" not in value:
        return None
    written = _WRITTEN.fullmatch(value.strip())
    name, texts = (written[1].lower(), written[2].split(",")) if written else ("", [])
    if written is None or len(texts) != len(_PARAMETERS.get(name, ())):
        forms = ", ".join(f"{known}({', '.join(names)})" for known, names in _PARAMETERS.items())
        raise InputError(f"{key} is {value!r}, but a distribution is one of {forms}, perhaps followed by 'each round'.")
    parameters = tuple(
        read_quantity(f"The sigma of {key}", text, NUMBER, high=10) if parameter == "sigma" else read_amount(key, text)
        for parameter, text in zip(_PARAMETERS[name], texts, strict=True)
    )
    if name == "uniform" and parameters[0] > parameters[1]:
        raise InputError(f"{key} is {value!r}, whose low end is above its high end.")
    return Distribution(name, parameters, bool(written[3]))
