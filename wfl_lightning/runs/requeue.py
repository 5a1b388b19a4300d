from wfl_lightning.runs.slurm_launch import Notice

__all__ = ["Notice"]
