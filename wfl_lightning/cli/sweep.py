"""`wfl sweep`."""

import logging
import re
import signal
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path

from wfl_lightning.cli.main import Options, main
from wfl_lightning.experiments.launch import Launcher, run_all
from wfl_lightning.experiments.plan import SweepRun, beaten_configs, find_stale, plan_runs, stored_rules
from wfl_lightning.experiments.sweep_file import Sweep, check_size, read_sweep
from wfl_lightning.runs.sources import Digests
from wfl_lightning.support.errors import InputError, check_count
from wfl_lightning.support.files import for_the_shell, shipped_folder, user_path
from wfl_lightning.support.rules import LATEST_RULES

logger = logging.getLogger(__name__)


def sweep(words: list[str]) -> int:
    parser = sweep_options("sweep", seeds="the file's")
    parser.usage = "%(prog)s [FILE] [--seeds SEED ...] [--out DIR] [--jobs N] [--count N] [flags of `wfl fit`]"
    parser.add_argument("--count", type=int, help="The number of runs. Default: the file's run_cap, or the whole grid.")
    options, others = parser.parse_known_args(words)
    file, overrides = _take_file(others)
    seeds = read_seeds(options.seeds)
    if file is None and (not seeds or options.count is not None):
        parser.error("Give a sweep file, or only --seeds to repeat one run")
    planned = Sweep(["${args}"], [{}]) if file is None else read_sweep(_shipped_if_absent(file), options.count)
    if seeds:
        planned = planned.for_each_seed(seeds, overrides)
    if len(seeds) == 1 < seeds[0]:
        logger.warning("--seeds %d is that one seed. For so many seeds, write --seeds 0-%d.", seeds[0], seeds[0] - 1)
    out = options.out or Path("runs", "seeds" if file is None else file.stem)
    runs = run_sweep(planned, overrides, out, options.jobs)
    print(f"Compare them with: wfl report {for_the_shell(out)}")
    return int(any(run.outcome != "finished" for run in runs))


def sweep_options(command: str, seeds: str) -> Options:
    """The options of any command that runs a sweep. `seeds` says which it takes by default."""
    parser = Options(command, "Any other flag goes to every run's `wfl fit`, as in --rounds 50 --data.root DIR.")
    parser.add_argument(
        "--seeds", nargs="+", default=[], help=f"Run all with each, as 0 1 2 or 0-49. Default: {seeds}."
    )
    parser.add_argument("--out", type=user_path, help="The folder for the runs. Default: one under runs/.")
    parser.add_argument("--jobs", type=int, help="Runs side by side. Default: one for each GPU, or else for each core.")
    return parser


def read_seeds(words: list[str]) -> list[int]:
    seeds: list[int] = []
    for word in " ".join(words).replace(",", " ").split():
        ends = re.fullmatch(r"(\d{1,10})(?:(?:-|–|\.\.)(\d{1,10}))?", word)
        if not ends or int(ends[2] or ends[1]) < int(ends[1]):
            raise InputError(f"--seeds has '{word}', but takes whole numbers, as in 0 1 2, or a range, as in 0-49.")
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1)
        check_size(len(seeds) + len(span))
        seeds += span
    return list(dict.fromkeys(seeds))


def _take_file(words: list[str]) -> tuple[Path | None, list[str]]:
    """The file is the word that is neither a flag nor a flag's value."""
    is_a_value = False
    for position, word in enumerate(words):
        if not is_a_value and not word.startswith("-"):
            return user_path(word), words[:position] + words[position + 1 :]
        is_a_value = word == "-c" or (word.startswith("--") and "=" not in word)
    return None, words


def _shipped_if_absent(file: Path) -> Path:
    """The shipped sweeps work from any folder, by their names with or without sweeps/."""
    name = file.relative_to("sweeps") if file.is_relative_to("sweeps") else file
    shipped = shipped_folder("sweeps") / name
    return shipped if not file.exists() and ".." not in name.parts and shipped.is_file() else file


def run_sweep(sweep: Sweep, overrides: list[str], out: Path, jobs: int | None) -> list[SweepRun]:
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))  # so that the runs are stopped too
    launcher = Launcher(main, _check)
    digests = Digests(launcher.call)
    runs = plan_runs(sweep, overrides, out, digests, partial(launcher.call, _have_unknown_settings))
    for config, keys in beaten_configs(sweep, overrides).items():
        logger.warning(
            "Warning: the sweep sets %s itself, so --config %s does not. A flag such as --%s would win over the sweep.",
            *(" and ".join(keys), config, keys[0]),
        )
    find_stale(runs, digests)
    skipped = sum(run.outcome == "finished" for run in runs)
    run_all(runs, None if jobs is None else check_count("--jobs", jobs), launcher)
    _say_what_went_wrong(runs)
    finished = sum(run.outcome == "finished" for run in runs)
    print(f"{finished} of {len(runs)} runs are finished in {out} ({skipped} of them already were).")
    if old := sum(stored_rules(run.folder) not in (None, LATEST_RULES) for run in runs):
        print(f"{old} of them keep the old rules that they began with: see docs/upgrading.md.")
    if unchecked := sum(run.outcome == "finished" and not run.folder.sources.exists() for run in runs):
        print(f"{unchecked} of them have no record of their code and data, so a change to those would go unseen.")
    return runs


def _check(words: list[str]) -> None:
    from wfl_lightning.cli.run import parse  # needs torch, which a finished sweep can do without

    parse(words)


def _have_unknown_settings(commands: list[list[str]]) -> list[bool]:
    from wfl_lightning.config.spelling import UnknownSettingError

    def is_refused(words: list[str]) -> bool:
        try:
            _check(words)
        except InputError as error:
            return isinstance(error, UnknownSettingError)
        return False

    return list(map(is_refused, commands))


def _say_what_went_wrong(runs: list[SweepRun]) -> None:
    """One line for all the runs with the same trouble."""
    troubles = defaultdict(list)
    for run in runs:
        if run.outcome == "finished":
            summary = run.folder.read_summary()
            for warning in filter(None, (summary.get("warning"), summary.get("stuck"))):
                troubles[f"Finished, but {warning}."].append(run)
        elif error := run.error or run.folder.read_summary().get("error"):
            troubles[error].append(run)
        else:
            troubles["Not finished. Repeat the command to continue."].append(run)
    for trouble, (first, *others) in troubles.items():
        names = f"{first.folder.path.name} and {len(others)} more" if others else first.folder.path.name
        where = f" See {first.log}" if first.log.exists() else ""
        print(f"{names}: {trouble}{where}", file=sys.stderr)
