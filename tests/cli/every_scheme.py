"""Runs `wfl fit` once for each kind of scheme. Under DDP, each rank runs this file."""

import os
import sys

from wfl_lightning.support.machine import importing_torch

with importing_torch():
    from lightning.pytorch.utilities.rank_zero import rank_zero_only

    from tests.helpers import TINY
    from wfl_lightning.cli import fit

SCHEMES = ("proposed", "ideal", "balanced")  # `check_stage` puts all the others on two ranks
CASES = {scheme: [f"--config=scheme/{scheme}"] for scheme in SCHEMES} | {
    "batch_norm": [
        "--model.network=MnistCNN",
        "--model.engine=torch",
        "--model.local.batch_size=4",
        "--data.samples_per_device=8",
        "--config=send_updates",
        "--config=channel/imperfect_csi",
    ],
    "fewer_devices_than_ranks": ["--model.cohort=1"],
    "callbacks": ["--trainer.callbacks+=callbacks.privacy.ClipAndNoise", "--power=callbacks.scheme.WeakerLink"],
}


def run(out, *flags):
    for name, words in CASES.items():
        assert fit.fit([*TINY, *words, "--data.balanced=false", "--rounds=2", f"--run_dir={out}/{name}", *flags]) == 0
    assert fit.fit([f"--run_dir={out}/proposed", "--resume", "--rounds=3", *flags]) == 0


if __name__ == "__main__":
    if "RANK" in os.environ:  # a forked rank has missed Lightning's import, which reads it
        rank_zero_only.rank = int(os.environ["RANK"])
    run(*sys.argv[1:], "--figure=false")
