from pathlib import Path

import pytest

from tests.helpers import TINY

BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12))


def assert_refused(result, cause):
    assert result.status == 2
    [message] = result.err.splitlines()
    assert cause in message
    assert len(message) < 400
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--channel.uplink_noise_sdt=1", "Did you mean 'channel.uplink_noise_std'?"),
        ("--learning_rate=1", "Did you mean 'model.local.learning_rate'?"),
        ("--round=1", "Did you mean 'rounds'?"),
        ("--power.constrant=sum", "Did you mean 'constraint'?"),
        ("--power.min_gain=1", "min_gain"),
        ("--model.network.dropuot=0", "Did you mean 'dropout'?"),
        ("--config=scheme/propsed", "Did you mean 'scheme/proposed'?"),
        ("--power=SDRPowerControll", "Did you mean 'SDRPowerControl'?"),
        ("--model.loss=torch.nn.MSELos", "Did you mean 'MSELoss'?"),
        ("--trainer.callbacks+=callbacks.enrgy.EnergyMeter", "Did you mean 'callbacks.energy'?"),
        ("--data.partition=dirichelt", "Did you mean 'dirichlet'?"),
        ("--data.dataset=mnits", "Did you mean 'mnist'?"),
        ("--channel.uplink_noise_std=-1", "channel.uplink_noise_std is -1"),
        ("--channel.downlink_noise_std=nan", "channel.downlink_noise_std"),
        ("--channel.downlink_noise_std=.nan", "channel.downlink_noise_std"),
        ("--channel.downlink_noise_std=0,1", "'0,1'"),
        ("--power.budget=-5", "power.budget is -5"),
        ("--power.budget=[1,2]", "2 values for 5 devices"),
        ("--model.local.learning_rate=-1", "model.local.learning_rate is -1"),
        ("--model.local.learning_rate=.nan", "model.local.learning_rate is nan"),
        ("--model.local.learning_rate=0,1", "learning_rate is '0,1', but must be a number with a dot"),
        ("--model.server_optimizer=Adam --model.server_optimizer.lr=-1", "learning rate"),
        ("--data.devices=0", "data.devices is 0"),
        ("--data.devices=2.5", "data.devices is '2.5', but must be a whole number"),
        ("--rounds=0", "rounds is 0"),
        ("--seed=-1", "seed is -1"),
        ("--workers=0", "workers is 0"),
        ("--data.samples_per_device=5000", "need 25000 samples"),
        ("--model.network=CifarCNN", "do not fit the data"),
        ("--trainer.callbacks+=FullPower", "one power callback"),
        ("--power=null", "stage is missing"),
        ("--aggregation=null", "every run needs"),
        ("--trainer.max_epochs=3", "rounds"),
        ("--trainer.accelerator=abacus", "abacus"),
        ("--data.devices=1000 --data.samples_per_device=1", "scheme/closed_form"),
        ("--channel.fading=Trace --channel.fading.path=short.csv", "holds 1 rounds, but the run needs 4"),
        ("--channel.fading=Trace --channel.fading.path=none.csv", "Cannot read none.csv"),
        ("--channel.fading=Trace", "needs a value for: path"),
        ("--channel.export=/dev/null/channel.csv", "channel.export"),
        ("--data.dataset=image_folder", "Found no image_folder data"),
        ("--trainer.devices=2 --trainer.strategy=ddp_spawn", "cannot fork or spawn its ranks"),
        ("--resume", "needs the --run_dir"),
        ("--rounds", "needs a value"),
        ("mnist", "Unexpected 'mnist'"),
    ],
)
def test_a_wrong_flag(wfl, flags, cause):
    Path("short.csv").write_text("round,device,downlink,uplink\n1,0,1,1\n")
    assert_refused(wfl("fit", *TINY, *flags.split()), cause)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("chanel:\n  noise: real\n", "Did you mean 'channel.noise'?"),
        ("power:\n  init_args:\n    budgte: 1\n", "Did you mean 'budget'?"),
        ("power:\n  budgte: 1\n", "Did you mean 'budget'?"),
        ("channel:\n  fading:\n    class_path:\n", "must name a class"),
        ("model:\n  network:\n", "model.network"),
        ("rounds: 1\nrounds: 2\n", "line 2"),
        ("data:\n\tdevices: 1\n", "line 2"),
        ("", "is empty"),
        ("- rounds\n", "'key: value'"),
        ("rounds: ${nowhere}\n", "nowhere"),
        ("format_version: 99\n", "Upgrade"),
        ("a: &a [*a]\n", "contains itself"),
        pytest.param(BOMB, "200,000 values", id="aliases"),
        pytest.param("a: " + "[" * 500 + "]" * 500, "32 levels", id="nesting"),
        pytest.param("#" * 2**23, "limit of 4 MB", id="size"),
    ],
)
def test_a_wrong_config(wfl, text, cause):
    Path("wrong.yaml").write_text(text)
    assert_refused(wfl("fit", *TINY, "--config", "wrong.yaml"), cause)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fitt", "Did you mean 'fit'?"),
        ("reproduce cifar", "Did you mean 'cifar10'?"),
        ("reproduce mnist --schemes idael", "Did you mean 'ideal'?"),
        ("reproduce mnist --data.rot x", "Did you mean 'data.root'?"),
        ("sweep sweeps/bayes.yaml", "wandb agent"),
        ("sweep nowhere.yaml", "Cannot read nowhere.yaml"),
        ("report nowhere", "does not exist"),
    ],
)
def test_a_wrong_command(wfl, words, cause):
    assert_refused(wfl(*words.split()), cause)
