"""Reading a W&B sweep file, and listing its runs without a server.

Each distribution and default has the meaning that W&B's `sweeps` package gives it.
"""

import itertools
import json
import math
import os
import random
import re
import sys
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from wfl_lightning.config.arguments import TEXT_KEYS, takes_a_mapping
from wfl_lightning.support.errors import InputError, check_choice, check_count, check_number, nearest
from wfl_lightning.support.files import read_text, without_fence
from wfl_lightning.support.settings import CLASS_KEYS, MAX_MEGABYTES, read_yaml

Point = dict[str, Any]

_ENVVAR = re.compile(r"\$\{envvar:([A-Z0-9_]*)\}")
_OCTAL = re.compile(r"[-+]?0+[1-7][0-7]+")
_WFL = re.compile(r"(?:.*[/\\])?(?:wfl(?:\.exe)?|wfl_lightning)")
_PYTHON = re.compile(r"\$\{interpreter\}|(?:.*[/\\])?python[\d.]*(?:\.exe)?")
_FLAG_MACROS = ("${args}", "${args_no_equals}", "${args_no_boolean_flags}")
_CONFIG_MACROS = ("${args_json}", "${args_json_file}")
_FILE_KEYS = ("method", "parameters", "command", "program", "run_cap", "project", "entity")
# These label a sweep, or guide a search. A grid or a random sweep has the same runs without them.
_LABEL_KEYS = ("name", "description", "metric", "metrics", "controller", "apiVersion", "kind")
_SERVER_KEYS = ("early_terminate", "scheduler", "job", "image_uri")
MAX_RUNS = 100_000

_RANGE, _BELL = ("min", "max"), ("mu", "sigma")
_ROUNDABLE = {
    "uniform": _RANGE,
    "log_uniform": _RANGE,
    "log_uniform_values": _RANGE,
    "normal": _BELL,
    "log_normal": _BELL,
    "beta": ("a", "b"),
}
_KEYS: dict[str, tuple[str, ...]] = {
    "constant": ("value",),
    "categorical": ("values",),
    "categorical_w_probabilities": ("values", "probabilities"),
    "int_uniform": _RANGE,
    "inv_log_uniform": _RANGE,
    "inv_log_uniform_values": _RANGE,
    **_ROUNDABLE,
    **{f"q_{name}": (*keys, "q") for name, keys in _ROUNDABLE.items()},
}


@dataclass
class Sweep:
    """The words after `wfl fit`, where a macro such as ${args} stands for a point, and each run's point."""

    command: list[str]
    points: list[Point]
    vital: list[Point] = field(default_factory=list)
    """Those of the points whose mistakes stop the sweep before it starts."""
    paths: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """How the file nests each parameter."""
    is_radio: bool = False
    """Whether its runs are those of `wfl radio`, and not of `wfl fit`."""

    def for_each_seed(self, seeds: list[int], overrides: list[str]) -> "Sweep":
        """The same sweep with these seeds in place of its own, seed by seed."""
        if any(word.partition("=")[0] == "--seed" for word in [*self.command, *overrides]):
            raise InputError("--seeds and --seed both set the seed. Leave one out, here or in the file's 'command'.")
        distinct = {repr(point | {"seed": None}): point for point in self.points}.values()
        check_size(len(seeds) * len(distinct))
        return replace(self, points=[point | {"seed": seed} for seed in seeds for point in distinct])

    def words(self, point: Point) -> list[str]:
        flags = [f"--{key}={as_text(value)}" for key, value in point.items()]
        as_config = [json.dumps(self._nested(point))]
        macros = dict.fromkeys(_FLAG_MACROS, flags) | dict.fromkeys(_CONFIG_MACROS, as_config)
        return [word for part in self.command for word in macros.get(part, [part])]

    def _nested(self, point: Point) -> dict[str, Any]:
        nested: dict[str, Any] = {}
        for key, value in point.items():
            *parents, name = self.paths.get(key, (key,))
            group = nested
            for parent in parents:
                group = group.setdefault(parent, {})
            group[name] = value
        return nested


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


class Parameter:
    def __init__(self, path: tuple[str, ...], spec: Any) -> None:
        self.path = path
        self.name = name = ".".join(path)
        if not (isinstance(spec, dict) and spec):
            raise InputError(f"Sweep parameter {name} needs 'value: X', 'values: [X, Y]', or 'min' and 'max'.")
        known = {"distribution", "parameters", *(key for keys in _KEYS.values() for key in keys)}
        _check_keys(f"Sweep parameter {name}", spec, known)
        self.spec = spec
        self.kind = check_choice(f"The distribution of {name}", spec.get("distribution", _implied_kind(spec)), _KEYS)
        if self.kind == "categorical" and "probabilities" in spec:
            self.kind = "categorical_w_probabilities"
        if unused := sorted(spec.keys() - {"distribution", *_KEYS[self.kind]}):
            raise InputError(
                f"Sweep parameter {name} is {self.kind}, which takes {' and '.join(_KEYS[self.kind])}, "
                f"not '{unused[0]}'. Remove that, or set another 'distribution'."
            )
        self.values = [spec["value"]] if "value" in spec else spec.get("values")
        if "value" in _KEYS[self.kind][0] and not (isinstance(self.values, list) and self.values):
            raise InputError(f"Sweep parameter {name} needs a 'value', or a list of 'values' with at least one entry.")

    def _number(self, key: str, default: float | None = None, low: float = -math.inf, above: bool = False) -> float:
        return check_number(f"'{key}' of sweep parameter {self.name}", self.spec.get(key, default), low, above=above)

    def _positive(self, key: str) -> float:
        return self._number(key, 1, low=0, above=True)

    def _range(self) -> tuple[float, float]:
        logarithmic = self.kind.endswith("_values")
        low = self._number("min", low=0.0 if logarithmic else -math.inf, above=logarithmic)
        return low, self._number("max", low=low, above=self.kind == "q_uniform")

    def _whole_range(self) -> tuple[int, int]:
        low, high = self._range()
        if not (low.is_integer() and high.is_integer()):
            raise InputError(f"Sweep parameter {self.name} is int_uniform, so 'min' and 'max' must be whole numbers.")
        return int(self.spec["min"]), int(self.spec["max"])

    def _probabilities(self, count: int) -> list[float] | None:
        if self.kind != "categorical_w_probabilities":
            return None
        given = self.spec.get("probabilities")
        name = f"A probability of sweep parameter {self.name}"
        shares = [check_number(name, share) for share in given] if isinstance(given, list) else []
        if len(shares) != count or not math.isclose(sum(shares), 1, rel_tol=1e-5):
            raise InputError(f"Sweep parameter {self.name} needs {count} probabilities that add up to 1.")
        return shares

    def grid(self) -> list[Any]:
        if self.kind in ("constant", "categorical"):
            return list({repr(value): value for value in self.values or ()}.values())
        if self.kind == "int_uniform":
            first, last = self._whole_range()
            check_size(last - first + 1)
            return list(range(first, last + 1))
        if self.kind != "q_uniform":
            raise InputError(
                f"A grid needs 'value', 'values' without probabilities, a whole-number range or q_uniform "
                f"for {self.name}. Other distributions need 'method: random'."
            )
        (low, high), step = self._range(), self._positive("q")
        count = math.ceil(min((high - low) / step, 1e18))  # as numpy.arange, which stops short of `max`
        check_size(count)
        return [_tidy(low + index * step) for index in range(count)]

    def draw(self, rng: random.Random) -> Any:
        if self.values is not None:
            return rng.choices(self.values, self._probabilities(len(self.values)))[0]
        if self.kind == "int_uniform":
            return rng.randint(*self._whole_range())
        if self.kind.endswith("normal"):
            value = rng.normalvariate(self._number("mu", 0.0), self._number("sigma", 1.0, low=0))
        elif self.kind.endswith("beta"):
            value = rng.betavariate(self._positive("a"), self._positive("b"))
        elif self.kind.endswith("_values"):
            value = rng.uniform(*map(math.log, self._range()))
        elif self.kind == "inv_log_uniform":
            value = -rng.uniform(*self._range())
        else:
            value = rng.uniform(*self._range())
        if "log_" in self.kind:
            value = math.exp(check_number(f"The logarithm of {self.name}", value, -700, 700))
        if self.kind.startswith("q_"):
            return _tidy(round(value / self._positive("q")) * self._positive("q"))
        return value


def _implied_kind(spec: dict[str, Any]) -> str:
    if "value" in spec or "values" in spec:
        return "constant" if "value" in spec else "categorical"
    return "int_uniform" if all(isinstance(spec.get(end), int) for end in _RANGE) else "uniform"


def _tidy(value: float) -> float:
    return int(value) if float(value).is_integer() else float(f"{value:.12g}")


def _read_parameters(specs: Any, parents: tuple[str, ...] = ()) -> list[Parameter]:
    if not (isinstance(specs, dict) and specs):
        raise InputError("A sweep needs 'parameters', with at least one setting below it.")
    found = []
    for name, spec in specs.items():
        path = (*parents, str(name))
        nested = isinstance(spec, dict) and spec.keys() == {"parameters"}
        found += _read_parameters(spec["parameters"], path) if nested else [Parameter(path, spec)]
    return found


def read_sweep(path: Path, count: int | None = None) -> Sweep:
    """List the runs of a grid or random sweep. Random draws are seeded, so a second call lists the same runs."""
    content = read_yaml(path)
    _check_keys(path, content, (*_FILE_KEYS, *_LABEL_KEYS, *_SERVER_KEYS))
    _check_numbers(path)
    method = str(content.get("method")).strip().lower()
    if method in ("bayes", "custom"):
        raise InputError(f"The {method} method needs W&B's server: run 'wandb sweep {path}', then 'wandb agent ID'.")
    check_choice("The sweep's method", content.get("method"), ("grid", "random"))
    _check_needs_no_server(path, content)
    parameters = _read_parameters(content.get("parameters"))
    cap = content.get("run_cap") if count is None else count
    cap = None if cap is None else check_count("--count or run_cap", cap)
    if method == "grid":
        points = _grid(parameters, cap)
    elif cap is None:
        raise InputError("A random sweep needs a number of runs: give --count, or run_cap in the file.")
    else:
        check_size(cap)
        points = [{p.name: p.draw(random.Random(f"{p.name} {run}")) for p in parameters} for run in range(cap)]
    subcommand, words = _read_command(path, content.get("command"), str(content.get("program", "wfl")))
    if "${args_no_boolean_flags}" in words and any(type(v) is bool for point in points for v in point.values()):
        raise InputError(f"{path}: ${{args_no_boolean_flags}} would drop true and false. Use ${{args}}.")
    _check_settings(path, parameters, words)
    # The agent's runs go where the sweep is, whatever their own settings say.
    words += [f"--wandb.{key}={content[key]}" for key in ("project", "entity") if content.get(key)]
    paths = {parameter.name: parameter.path for parameter in parameters}
    return Sweep(words, points, paths=paths, is_radio=subcommand == "radio")


def _check_numbers(path: Path) -> None:
    text = without_fence(read_text(path, MAX_MEGABYTES)).replace("\u00a0", " ")
    for token in yaml.scan(text):
        if isinstance(token, yaml.ScalarToken) and token.plain and _OCTAL.fullmatch(token.value):
            raise InputError(f"{path}: W&B would read {token.value} as {int(token.value, 8)}. Drop the leading zero.")


def _check_needs_no_server(path: Path, content: dict[str, Any]) -> None:
    keys = [key for key in _SERVER_KEYS if content.get(key)]
    several = content.get("metrics")
    metrics = [content.get("metric"), *(several if isinstance(several, list) else [])]
    if any(isinstance(metric, dict) and "target" in metric for metric in metrics):
        keys.append("a metric's target")
    if keys:
        raise InputError(f"{path}: only W&B's server acts on {keys[0]}. Remove it, or run 'wandb sweep {path}'.")


def _check_settings(path: Path, parameters: list[Parameter], words: list[str]) -> None:
    """The agent hands nested parameters over as one mapping, in an order of its own, and prints values as Python."""
    in_command = [setting_of(word[2:].partition("=")[0]) for word in words if word.startswith("--")]
    swept = [setting_of(parameter.name) for parameter in parameters]
    if own := {"run_dir", "resume"} & {*swept, *in_command}:
        raise InputError(f"A sweep cannot set {min(own)}: each run gets a folder of its own under --out.")
    classes = [parameter.path[:-1] for parameter in parameters if parameter.path[1:][-1:] == ("class_path",)]
    for parameter, setting in zip(parameters, swept, strict=True):
        groups = [parameter.path[:length] for length in range(1, len(parameter.path))]
        in_a_class = any(group in classes for group in groups)
        if swept.count(setting) > 1 or (in_a_class and setting in in_command):
            raise InputError(f"{path} sets {setting} twice, and under W&B's agent the other may win. Keep one.")
        if whole := next((name for name in map(".".join, groups) if takes_a_mapping(name)), None):
            raise InputError(f"{path}: W&B's agent would set {whole} as a whole. Give its mappings as 'values'.")
        is_text = all(value is None or type(value) in (str, int) for value in parameter.values or ())
        if setting in TEXT_KEYS and not is_text:
            raise InputError(f"{path}: W&B's agent may spell a value of {setting} otherwise. Put each in quotes.")


def setting_of(key: str) -> str:
    """The key without class_path and init_args."""
    return ".".join(part for part in key.replace("-", "_").split(".") if part not in CLASS_KEYS)


def _grid(parameters: list[Parameter], cap: int | None) -> list[Point]:
    # W&B goes through the parameters by name, which decides the runs that a cap leaves.
    axes = {parameter.name: parameter.grid() for parameter in sorted(parameters, key=lambda found: found.path)}
    size = math.prod(map(len, axes.values()))
    check_size(min(size, cap or size))
    rows = (dict(zip(axes, row, strict=True)) for row in itertools.islice(itertools.product(*axes.values()), cap))
    return [{parameter.name: row[parameter.name] for parameter in parameters} for row in rows]


def _read_command(path: Path, command: Any, program: str) -> tuple[str, list[str]]:
    """Return fit or radio, and the words after it. What W&B's agent would run otherwise is refused."""
    command = command or ["${program}", "fit", "${args}"]
    parts = map(as_text, command) if isinstance(command, list) else ()
    words = [_ENVVAR.sub(lambda match: os.environ.get(match[1], match[1]), part) for part in parts]
    words = [program if word == "${program}" else word for word in words]
    pairs = enumerate(itertools.pairwise(words))
    start = next((at + 2 for at, (word, after) in pairs if _WFL.fullmatch(word) and after in ("fit", "radio")), 0)
    before, words = words[:start], words[start:]
    as_config = [word for flag, word in itertools.pairwise(words) if flag in ("--config", "-c")]
    usable = [word for word in words if word in _FLAG_MACROS or (word in _CONFIG_MACROS and word in as_config)]
    if not (start and usable):
        raise InputError(f"{path}: 'command' must be a list with wfl, fit and ${{args}}, in that order.")
    if assignment := next((word for word in before if re.match(r"\w+=", word)), None):
        raise InputError(f"{path}: 'command' sets {assignment}, which only W&B's agent would. Set it in your shell.")
    if not _starts_this_wfl(before[:-1]):
        raise InputError(
            f"{path}: 'command' starts its runs with '{' '.join(before[:-1])}', which only W&B's agent would. "
            "Begin it with wfl, fit. For several ranks a run, add --trainer.devices."
        )
    for word in words:
        if word.startswith("${") and word.endswith("}") and word not in usable:
            raise InputError(
                f"{path}: W&B's agent takes {word} for a macro, and `wfl fit` cannot use what that becomes. "
                "For the parameters, use ${args}. To refer to another setting, write --KEY=${OTHER} as one word."
            )
    return before[-1], words


def _starts_this_wfl(words: list[str]) -> bool:
    """True for `wfl` and `python -m wfl_lightning`. A launcher or another environment could change the run."""
    if words[0] in ("${env}", "env", "/usr/bin/env"):
        words = words[1:]
    program, *options = (word for word in words if word != "-u")
    folder = Path(program).parent
    if folder != Path() and folder.resolve() != Path(sys.executable).parent.resolve():
        return False
    if _PYTHON.fullmatch(program):
        return options == ["-m", "wfl_lightning"]
    return not options


def _check_keys(where: object, mapping: dict[str, Any], known: Collection[str]) -> None:
    for key in mapping:
        if key not in known:
            raise InputError(f"{where} has the unknown key '{key}'.{nearest(str(key), known)}")


def check_size(runs: int) -> None:
    if runs > MAX_RUNS:
        raise InputError(f"The sweep has {runs:,} runs, more than the limit of {MAX_RUNS:,}.")
