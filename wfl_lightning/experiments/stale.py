"""A sweep's runs whose code, files or data have changed. They are kept, out of the way, and run again."""

import itertools
import logging

from filelock import FileLock, Timeout

from wfl_lightning.config.arguments import read_config
from wfl_lightning.experiments.plan import SweepRun, with_variables
from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.runs.identity import settings_of
from wfl_lightning.runs.roster import STALE
from wfl_lightning.runs.sources import Digests, changed_sources, read_sources
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.settings import map_texts, texts_in

logger = logging.getLogger(__name__)


def find_stale(runs: list[SweepRun], digests: Digests) -> None:
    """Set `changes` on each stale run. If a change was undone, bring back the run that it had outdated."""
    restored = 0
    for run in runs:
        run.changes = _changes(run, run.folder, digests)
        if run.folder.config.exists() and not run.changes:
            continue
        versions = map(RunFolder, sorted((run.folder.path.parent / STALE).glob(f"{run.folder.path.name}.*")))
        valid = next((old for old in versions if old.sources.exists() and not _changes(run, old, digests)), None)
        if valid is not None:
            if run.folder.path.exists():
                _move_aside(run)
            valid.path.rename(run.folder.path)
            run.changes = []
            restored += 1
    if restored:
        logger.warning("A change was undone, so %d of the stale runs came back into use.", restored)


def set_aside(runs: list[SweepRun]) -> None:
    """Move stale runs away, so that they start afresh."""
    if not runs:
        return
    changes = dict.fromkeys(change for run in runs for change in run.changes)
    for run in runs:
        _move_aside(run)
        run.changes = []
    logger.warning(
        "%s out of date, because %s changed. The old results are kept in %s.",
        "1 run is" if len(runs) == 1 else f"{len(runs)} runs are",
        " and ".join(changes),
        runs[0].folder.path.parent / STALE,
    )


def _changes(run: SweepRun, folder: RunFolder, digests: Digests) -> list[str]:
    """Compare a folder's sources with those that the run's command names now."""
    try:
        recorded = read_sources(folder)
        saved = settings_of(read_config(folder.config)) if recorded else {}
    except InputError as error:
        raise InputError(f"Cannot tell whether {folder.path} is up to date. {error}") from error
    # The saved paths may be those of before a move. The saved class paths are the full ones.
    written = texts_in({"data.root": "data"} | run.settings)
    paths = {key: written[key] for key, source in recorded.items() if source.kind != "code" and key in written}

    def current(key: str, saved_text: str) -> str:
        text = with_variables(paths.get(key, saved_text))
        return saved_text if "${" in text else text

    return list(changed_sources(recorded, map_texts(saved, current), digests).values())


def _move_aside(run: SweepRun) -> None:
    try:
        with FileLock(run.folder.lock, timeout=3):
            pass
    except Timeout:
        raise InputError(f"Another run is using {run.folder.path}.") from None
    aside = run.folder.path.parent / STALE
    aside.mkdir(exist_ok=True)
    places = (aside / f"{run.folder.path.name}.{number}" for number in itertools.count(1))
    run.folder.path.rename(next(place for place in places if not place.exists()))
