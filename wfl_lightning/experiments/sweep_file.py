"""Reading a W&B sweep file, and listing its runs without a server."""

import itertools
import json
import math
import os
import random
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from wfl_lightning.experiments.sweep_parameters import Parameter, check_keys, check_size, read_parameters
from wfl_lightning.support.errors import InputError, check_choice, check_count
from wfl_lightning.support.files import read_text
from wfl_lightning.support.settings import MAX_MEGABYTES, read_yaml

Point = dict[str, Any]

_ENVVAR = re.compile(r"\$\{envvar:([A-Z0-9_]*)\}")
_OCTAL = re.compile(r"^[^#'\"\n]*?[\s\[,]-?(0+[1-7][0-7]+)\s*(?:[,\]}#]|$)", re.MULTILINE)
_WFL = re.compile(r"(?:.*[/\\])?(?:wfl(?:\.exe)?|wfl_lightning)")
_FLAG_MACROS = ("${args}", "${args_no_equals}", "${args_no_boolean_flags}")
_CONFIG_MACROS = ("${args_json}", "${args_json_file}")
_FILE_KEYS = (
    *("method", "parameters", "command", "program", "run_cap", "metric", "metrics", "early_terminate"),
    *("name", "description", "project", "entity", "controller", "scheduler", "job", "image_uri", "apiVersion", "kind"),
)


@dataclass
class Sweep:
    """The words after `wfl fit`, where a macro such as ${args} stands for a point, and each run's point."""

    command: list[str]
    points: list[Point]
    vital: list[Point] = field(default_factory=list)
    """Those of the points whose mistakes stop the sweep before it starts."""

    def words(self, point: Point) -> list[str]:
        flags = [f"--{key}={as_text(value)}" for key, value in point.items()]
        macros = dict.fromkeys(_FLAG_MACROS, flags) | {macro: [json.dumps(point)] for macro in _CONFIG_MACROS}
        return [word for part in self.command for word in macros.get(part, [part])]


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def read_sweep(path: Path, count: int | None = None) -> Sweep:
    """List the runs of a grid or random sweep. Random draws are seeded, so a second call lists the same runs."""
    content = read_yaml(path)
    check_keys(path, content, _FILE_KEYS)
    if octal := _OCTAL.search(read_text(path, MAX_MEGABYTES)):
        raise InputError(f"{path}: W&B would read {octal[1]} as {int(octal[1], 8)}. Drop the leading zero.")
    method = str(content.get("method")).strip().lower()
    if method in ("bayes", "custom"):
        raise InputError(f"The {method} method needs W&B's server: run 'wandb sweep {path}', then 'wandb agent ID'.")
    check_choice("The sweep's method", content.get("method"), ("grid", "random"))
    parameters = read_parameters(content.get("parameters"))
    if any(parameter.name == "run_dir" for parameter in parameters):
        raise InputError("A sweep cannot set run_dir: each run gets a folder of its own under --out.")
    cap = content.get("run_cap") if count is None else count
    cap = None if cap is None else check_count("--count or run_cap", cap)
    if method == "grid":
        points = _grid(parameters, cap)
    elif cap is None:
        raise InputError("A random sweep needs a number of runs: give --count, or run_cap in the file.")
    else:
        check_size(cap)
        points = [{p.name: p.draw(random.Random(f"{p.name} {run}")) for p in parameters} for run in range(cap)]
    words = _fit_words(path, content.get("command"), str(content.get("program", "wfl")))
    if "${args_no_boolean_flags}" in words and any(type(v) is bool for point in points for v in point.values()):
        raise InputError(f"{path}: ${{args_no_boolean_flags}} would drop true and false. Use ${{args}}.")
    return Sweep(words, points)


def _grid(parameters: list[Parameter], cap: int | None) -> list[Point]:
    # W&B goes through the parameters by name, which decides the runs that a cap leaves.
    axes = {parameter.name: parameter.grid() for parameter in sorted(parameters, key=lambda found: found.path)}
    size = math.prod(map(len, axes.values()))
    check_size(min(size, cap or size))
    rows = (dict(zip(axes, row, strict=True)) for row in itertools.islice(itertools.product(*axes.values()), cap))
    return [{parameter.name: row[parameter.name] for parameter in parameters} for row in rows]


def _fit_words(path: Path, command: Any, program: str) -> list[str]:
    """The words after `fit`. A command that would do something else under W&B's agent is refused."""
    command = command or ["${program}", "fit", "${args}"]
    parts = map(as_text, command) if isinstance(command, list) else ()
    words = [_ENVVAR.sub(lambda match: os.environ.get(match[1], match[1]), part) for part in parts]
    words = [program if word == "${program}" else word for word in words]
    start = next(
        (at + 2 for at, word in enumerate(words) if _WFL.fullmatch(word) and words[at + 1 :][:1] == ["fit"]), 0
    )
    before, words = words[:start], words[start:]
    as_config = [word for flag, word in itertools.pairwise(words) if flag in ("--config", "-c")]
    usable = [word for word in words if word in _FLAG_MACROS or (word in _CONFIG_MACROS and word in as_config)]
    if not (start and usable):
        raise InputError(f"{path}: 'command' must be a list with wfl, fit and ${{args}}, in that order.")
    if assignment := next((word for word in before if re.match(r"\w+=", word)), None):
        raise InputError(f"{path}: 'command' sets {assignment}, which only W&B's agent would. Set it in your shell.")
    for word in words:
        if word.startswith("${") and word.endswith("}") and word not in usable:
            raise InputError(
                f"{path}: W&B's agent takes {word} for a macro, and `wfl fit` cannot use what that becomes. "
                "For the parameters, use ${args}. To refer to another setting, write --KEY=${OTHER} as one word."
            )
    return words
