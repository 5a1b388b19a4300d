"""What a user's `state_dict` may hold."""

from collections import deque

import numpy as np
import pytest
import torch
from lightning import Callback

from tests.helpers import blobs, quiet_trainer, small_network
from wfl_lightning import FederatedData, FederatedModule, InputError, WflWarning
from wfl_lightning.runs.checkpoint import AtomicCheckpointIO, read_checkpoint

STATE = {"queues": [np.arange(6.0).reshape(2, 3).T, np.array(["a", "bc"])], np.int64(3): (np.float32(0.5), np.True_)}


class Remembers(Callback):
    def __init__(self, state=None):
        self.state = state

    def state_dict(self):
        return {"state": self.state}

    def load_state_dict(self, state_dict):
        self.state = state_dict["state"]


def run(callback, rounds, ckpt_path=None, **options):
    trainer = quiet_trainer(rounds, [callback], **options)
    module = FederatedModule(small_network(), workers=1, engine="torch")
    trainer.fit(module, FederatedData(blobs(), devices=2), ckpt_path=ckpt_path, weights_only=True)
    return trainer


@pytest.mark.parametrize("format_version", [3, 4])
def test_numpys_arrays_and_numbers_come_back_as_they_were(format_version, tmp_path):
    path, options = tmp_path / "saved.ckpt", {}
    run(Remembers(STATE), 1).save_checkpoint(path)
    if format_version == 3:  # it held them as they are, which only a run folder's reader takes
        checkpoint, options = torch.load(path), {"plugins": [AtomicCheckpointIO()]}
        checkpoint["callbacks"]["Remembers"]["state"], checkpoint["wfl_lightning"]["format_version"] = STATE, 3
        torch.save(checkpoint, path)
    assert read_checkpoint(path)["global_step"] == 1
    run(resumed := Remembers(), 2, path, **options)
    np.testing.assert_equal(resumed.state, STATE)
    assert list(map(type, resumed.state[3])) == [np.float32, np.bool_]


def test_other_objects_are_named_when_saved_and_not_called_corrupt(tmp_path):
    trainer = run(Remembers(deque([1])), 1, plugins=[AtomicCheckpointIO()])
    with pytest.warns(WflWarning, match=r"a state_dict has put collections\.deque into it"):
        trainer.save_checkpoint(tmp_path / "saved.ckpt")
    with pytest.raises(InputError, match=r"cannot be resumed, since a state_dict has put collections\.deque"):
        read_checkpoint(tmp_path / "saved.ckpt")
