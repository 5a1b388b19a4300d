from wfl_lightning.runs.slurm import LightningsRequeue, Notice, check_slurm_launch  # noqa: F401 MOVED
