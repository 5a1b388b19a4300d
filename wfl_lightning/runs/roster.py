from wfl_lightning.runs.folder import ROSTER, STALE, read_roster, write_roster  # noqa: F401 MOVED
from wfl_lightning.runs.folder import RosterEntry as Entry  # noqa: F401 MOVED
