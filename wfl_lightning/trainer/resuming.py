"""Comparing a fit with the checkpoint that it resumes, and telling the user what differs."""

from collections.abc import Callable

from wfl_lightning.data.federation import Federation
from wfl_lightning.engines.select import EngineChoice
from wfl_lightning.preflight.run import ExecutionPlan
from wfl_lightning.preflight.settings import FitSettings
from wfl_lightning.runs.checkpoint import Stamp
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.rules import Correction

_SEE_UPGRADING = "This release has corrected how some data are read, as docs/upgrading.md lists."


def check_data(stored: Stamp, settings: FitSettings, federate: Callable[[], Federation]) -> None:
    """Refuse other data than the checkpoint's. This comes before its weights are loaded, which may no longer fit."""
    try:
        federation = federate()
    except InputError as refusal:
        if not stored.predates_corrections:
            raise
        raise InputError(f"{refusal} The checkpoint is from an earlier release. {_SEE_UPGRADING}") from refusal
    if stored.seed not in (None, settings.seed):  # which divides the data otherwise, too
        warn(f"The checkpoint was trained with seed {stored.seed}, but this fit has seed {settings.seed}.")
    elif stored.data and stored.data != federation.fingerprint(settings.rules):
        message = (
            "The data differ from those that the checkpoint was trained on, or are divided otherwise. "
            "Check data.root and the other data settings."
        )
        if stored.predates_corrections:
            message += f" If nothing has changed, the data now read differently: start a new run. {_SEE_UPGRADING}"
        raise InputError(message)


def announce_corrections(stored: Stamp, plan: ExecutionPlan) -> None:
    """Name the corrections that the rounds so far lack, and that the coming ones will have."""
    if stored.predates_corrections and (touching := _corrections_that_touch(stored, plan)):
        warn(
            f"This run began before a correction that touches it: {'; '.join(found.words for found in touching)}. It "
            "resumes corrected, so do not compare its earlier rounds with the coming ones. See docs/upgrading.md."
        )


def _corrections_that_touch(stored: Stamp, plan: ExecutionPlan) -> list[Correction]:
    touches = {
        Correction.SEPARATE_MASKS: plan.scoring.metrics.cuts_masks,
    }
    return [correction for correction, is_touched in touches.items() if is_touched]


def engine_to_resume_on(stored: Stamp, chosen: EngineChoice) -> EngineChoice:
    """Keep a run on the torch engine if it began there, and warn of any change of engine that remains."""
    if chosen.asked_for == "auto" and (stored.engine, chosen.name) == ("torch", "native"):
        return EngineChoice("auto", declined=stored.engine_declined or "the run began on the torch engine")
    if stored.engine not in (None, chosen.name):
        warn(
            f"The checkpoint was trained on the {stored.engine} engine, but this fit uses the {chosen.name} engine. "
            "It will equal an unbroken run up to rounding, not bit for bit."
        )
    return chosen
