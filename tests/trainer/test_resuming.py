"""A fit reads its data and tries its network once, and says how it differs from the checkpoint that it resumes."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from tests.helpers import blobs, fit, small_network
from wfl_lightning import FederatedData, InputError
from wfl_lightning.learning import McMahan2NN
from wfl_lightning.trainer import session


def stored_run(format_version=4, **options):
    saver = ModelCheckpoint("saved")
    fit(callbacks=[saver], rounds=1, trainer={"enable_checkpointing": True}, engine="torch", **options)
    checkpoint = torch.load(saver.best_model_path)
    checkpoint["wfl_lightning"]["format_version"] = format_version
    del checkpoint["callbacks"][saver.state_key]
    torch.save(checkpoint, "stored.ckpt")
    return checkpoint


@pytest.mark.filterwarnings("ignore:This run began under version 2")
def test_the_one_preflight_meets_the_checkpoints_weights_seed_and_rules(monkeypatch):
    weights, seen, preflight = stored_run(seed=5, rules=2)["state_dict"]["network.0.weight"], [], session.preflight

    def watched(settings, *more):
        seen.append((settings.seed, settings.rules, torch.equal(settings.network[0].weight, weights)))
        return preflight(settings, *more)

    monkeypatch.setattr(session, "preflight", watched)
    fit(rounds=2, engine="torch", ckpt_path="stored.ckpt")
    assert seen == [(5, 2, True)]


def test_a_fit_reads_its_data_once_although_they_size_the_network():
    class Counted(FederatedData):
        reads = 0

        def federate(self, *arguments, **options):
            self.reads += 1
            return super().federate(*arguments, **options)

    data = Counted(blobs(), devices=2)
    fit(McMahan2NN(), rounds=1, data=data, engine="torch")
    assert data.reads == 1


@pytest.mark.parametrize("format_version", [3, 4])
def test_other_data_are_named_before_the_weights_that_no_longer_fit(format_version):
    stored_run(format_version)
    inputs, labels = blobs().tensors
    narrower = small_network()
    narrower[0] = torch.nn.Linear(5, 8)
    with pytest.raises(InputError, match="The data differ") as refusal:
        fit(narrower, data=FederatedData((inputs[:, 1:], labels), devices=4), ckpt_path="stored.ckpt")
    assert ("now read differently" in str(refusal.value)) == (format_version == 3)
