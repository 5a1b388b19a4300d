"""Settings that take classes, lists or files: each spelling means the same, and a saved config reads back."""

from pathlib import Path

import pytest
import torch
from torchvision.transforms import v2

from tests.helpers import TINY, assert_identical, read_weights
from wfl_lightning import InputError
from wfl_lightning.cli.parser import FitCLI
from wfl_lightning.config.arguments import read_arguments
from wfl_lightning.config.merge import merge
from wfl_lightning.support.settings import dump_yaml

CROP = {"class_path": "RandomCrop", "init_args": {"size": 28, "padding": 2}}


def as_file(config, name="given.yaml"):
    Path(name).write_text(dump_yaml(config))
    return f"--config={name}"


def parsed(*spellings):
    """Parse each list of words, and then the config that they save. All must give one config."""
    saved = [FitCLI(read_arguments(words)).saved_config() for words in spellings]
    again = FitCLI(read_arguments([as_file(saved[0], "saved.yaml")]))
    assert saved == [again.saved_config()] * len(saved)
    again.build([], [], [], ".")
    return again


def test_one_transform():
    without_padding = {"data": {"train_transform": {"class_path": "RandomCrop", "init_args": {"size": 28}}}}
    [crop] = parsed(
        ["--data.train_transform.size=28", "--data.train_transform.padding=2", "--data.train_transform=randomcrop"],
        [f"--data.train_transform={CROP}"],  # as W&B's agent prints a mapping
        [as_file(without_padding), "--data.train_transform.padding=2"],
    ).config_init.data.train_transform
    assert (type(crop), crop.size, crop.padding) == (v2.RandomCrop, (28, 28), [2, 2, 2, 2])


def test_a_list_of_transforms():
    both = [CROP, {"class_path": "RandomRotation", "init_args": {"degrees": 7.5}}]
    appended = [f"--data.train_transform+={CROP}", "--data.train_transform+=RandomRotation"]
    crop, rotation = parsed(
        [as_file({"data": {"train_transform": both}})],
        [f"--data.train_transform={both}"],
        [*appended, "--data.train_transform.degrees=7.5"],
    ).config_init.data.train_transform
    assert (type(crop), rotation.degrees) == (v2.RandomCrop, [-7.5, 7.5])


def test_a_data_file_is_neither_a_config_nor_a_module_and_is_found_from_anywhere():
    Path("this.json").write_text('{"class_path": "nothing"}')
    cli = parsed(["--data.dataset=this.json"], [f"--data.dataset={Path('this.json').absolute()}"])
    assert cli.saved_config()["data"]["dataset"] == str(Path("this.json").absolute())
    assert parsed(["--data.dataset=MNIST"]).saved_config()["data"]["dataset"] == "mnist"


def test_a_class_with_a_wrong_argument_does_not_pass_for_a_file():
    wrong = {"class_path": "tests.helpers.blobs", "init_args": {"sample": 3}}
    with pytest.raises(InputError, match="Did you mean 'samples'"):
        parsed([f"--data.dataset={wrong}"])


def test_text_that_looks_like_a_number_stays_text():
    assert parsed(["--name=12e4"]).saved_config()["name"] == "12e4"


def test_an_optimiser_and_a_scheduler():
    adam = {"class_path": "torch.optim.AdamW", "init_args": {"lr": 0.02, "betas": [0.8, 0.9]}}
    steps = {"class_path": "MultiStepLR", "init_args": {"milestones": [2, 3]}}
    local = {"optimizer": adam, "scheduler": steps, "learning_rate": 0.02}
    flags = (
        "learning_rate=0.02 optimizer.betas=[0.8,0.9] optimizer=adamw scheduler=multisteplr scheduler.milestones=[2,3]"
    )
    built = parsed(
        [as_file({"model": {"local": local}})],
        [f"--model.local={local}"],
        [f"--model.local.{flag}" for flag in flags.split()],  # the optimiser's lr follows learning_rate
    ).model.local
    optimizer = built.optimizer([torch.zeros(1, requires_grad=True)])
    assert (optimizer.defaults["lr"], optimizer.defaults["betas"]) == (0.02, (0.8, 0.9))
    assert sorted(built.scheduler(optimizer).milestones) == [2, 3]


def test_two_rates_that_were_both_written_are_refused(wfl):
    flags = ["optimizer=Adam", "optimizer.lr=0.001", "learning_rate=0.02"]
    assert "in one place" in wfl("fit", *TINY, *(f"--model.local.{flag}" for flag in flags)).err


def test_personal_layers():
    cli = parsed(["--model.personal=*norm*"], ["--model.personal=['*norm*']"], ["--model.personal+=*norm*"])
    assert list(cli.model.personal) == ["*norm*"]


def halving(optimizer):
    return torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)


def test_a_run_with_all_of_them_resumes(wfl):
    words = ["fit", *TINY, "--power=FullPower", "--model.engine=torch", "--model.personal=4.*"]
    words += [
        "--model.local.optimizer=Adam",
        "--model.local.learning_rate=0.01",
        "--model.local.keep_optimizer_state=True",
    ]
    words += [f"--model.local.scheduler={__name__}.halving", f"--data.train_transform={CROP}"]
    for more in (["--run_dir=whole", "--rounds=3"], ["--run_dir=cut", "--rounds=1"]):
        result = wfl(*words, *more)
        assert result.status == 0, result.err
    for again in (["fit", "--rounds=2"], [*words, "--rounds=3"]):
        result = wfl(*again, "--run_dir=cut", "--resume")
        assert result.status == 0, result.err
    assert_identical(read_weights("cut"), read_weights("whole"))


def test_a_resumed_command_does_not_append_to_its_own_lists():
    stored = {"model": {"personal": ["head.*"], "local": {"groups": [{"lr": 1}]}}, "data": {"label": ["a"]}}
    arguments = read_arguments(
        ["--model.personal+=head.*", "--model.personal+=tail.*", "--model.local.groups+={lr: 1}"]
    )
    merged = merge(arguments._replace(stored=stored))
    found = [merged.find(key).plain() for key in ("model.personal", "model.local.groups", "data.label")]
    assert found == [["head.*", "tail.*"], [{"lr": 1}], ["a"]]


class Tuned(torch.nn.Linear):
    def __init__(self, rates: dict[str, float] | None = None, anything=None, bias: bool = True):
        super().__init__(2, 2, bias)


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        ('--config={"model.network.rates":{"c":3}}', {"rates": {"c": 3}}),
        ('--config={"model.network.anything":{"c":3}}', {"anything": {"c": 3}}),
        ("--model.network.rates.c=3", {"rates": {"a.b": 1, "c": 3}}),
        ("--model.network.rates=null", {"rates": None}),
    ],
)
def test_a_mapping_is_replaced_whole_and_a_flag_adds_to_it(later, expected):
    first = {"rates": {"a.b": 1}, "anything": {0: "x"}, "bias": False}
    words = [as_file({"model": {"network": {"class_path": f"{__name__}.Tuned", "init_args": first}}}), later]
    assert parsed(words).saved_config()["model"]["network"]["init_args"] == first | expected


def test_a_new_class_keeps_the_arguments_that_it_takes_but_hides_no_mistake():
    def optimizer(**arguments):
        first = as_file({"model": {"server_optimizer": {"class_path": "SGD", **arguments}}})
        return parsed([first, "--model.server_optimizer=Adam"]).config.model.server_optimizer.init_args

    kept = optimizer(lr=0.25, momentum=0.9)
    assert (kept.lr, "momentum" in kept) == (0.25, False)
    with pytest.raises(InputError, match="momentun"):
        optimizer(momentun=0.9)


def test_one_name_stands_for_a_list_of_names():
    [ignored] = parsed(["--data.reading.ignore=[id]"]).config.data.reading.ignore
    assert parsed(["--data.reading.ignore=id"]).config.data.reading.ignore in ([ignored], ignored)
