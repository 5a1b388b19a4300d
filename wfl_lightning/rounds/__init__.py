"""The round: its record, its phases, the devices that train in it, and the checks before the first."""
