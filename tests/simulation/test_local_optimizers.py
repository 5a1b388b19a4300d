"""Any torch optimiser on the devices, against a plain loop."""

from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning_utilities import apply_to_collection
from torch import nn, optim
from torch.optim import lr_scheduler
from torch.utils.data import TensorDataset

from tests.helpers import assert_identical, fit
from tests.plain_loop import ENGINES, assert_near, federated, plain_fedavg, two_layers
from wfl_lightning import FederatedData, InputError, LocalSGD, WflWarning

on_every_engine = pytest.mark.parametrize("engine", ENGINES.values(), ids=ENGINES)
ADAM = partial(optim.Adam, lr=0.02)


def whole_batches(steps=3, **settings):
    return LocalSGD(epochs=steps, batch_size=100, **settings)


def ours(local, rounds=3, network=None, **options):
    trained, kept = fit(network or two_layers(), rounds=rounds, data=federated(), local=local, **options)
    return trained.state_dict(), kept


def head_apart(parameters):
    *body, weight, bias = parameters
    return optim.AdamW([{"params": body}, {"params": [weight, bias], "lr": 0.05, "weight_decay": 0}], lr=0.01)


def clip(network, received):
    nn.utils.clip_grad_norm_(network.parameters(), 0.2)


def pull_and_clip(network, received):
    for name, value in network.named_parameters():
        value.grad += 0.5 * (value.detach() - received[name])
    clip(network, received)


HEAD = [{"params": "2.*", "lr": 0.05, "weight_decay": 0}]
CASES = {
    "Adam afresh": ({"optimizer": ADAM}, ADAM, {}),
    "Adam kept": ({"optimizer": ADAM, "keep_optimizer_state": True}, ADAM, {"keep": True}),
    "a class, and our rate": (
        {"optimizer": optim.RMSprop, "learning_rate": 0.003},
        partial(optim.RMSprop, lr=0.003),
        {},
    ),
    "momentum kept": (
        {"learning_rate": 0.1, "momentum": 0.9, "keep_optimizer_state": True},
        partial(optim.SGD, lr=0.1, momentum=0.9),
        {"keep": True},
    ),
    "groups by name": ({"optimizer": partial(optim.AdamW, lr=0.01), "groups": HEAD}, head_apart, {}),
    "clipped": ({"learning_rate": 0.5, "max_grad_norm": 0.2}, partial(optim.SGD, lr=0.5), {"after_backward": clip}),
    "FedProx, clipped": (
        {"optimizer": ADAM, "proximal": 0.5, "max_grad_norm": 0.2},
        ADAM,
        {"after_backward": pull_and_clip},
    ),
}


@on_every_engine
@pytest.mark.parametrize(("settings", "make", "options"), CASES.values(), ids=CASES)
def test_an_optimiser_does_what_it_does_in_a_plain_loop(engine, settings, make, options):
    assert_near(ours(whole_batches(**settings), **engine)[0], plain_fedavg(two_layers(), make, 3, 3, **options)[0])


@on_every_engine
def test_groups_may_name_the_networks_own_parameters(engine):
    network = two_layers()
    local = whole_batches(optimizer=lambda _: head_apart(network.parameters()))
    assert_near(ours(local, network=network, **engine)[0], plain_fedavg(two_layers(), head_apart, 3, 3)[0])


@pytest.mark.parametrize("engine", ["torch", "native"])
def test_an_optimiser_may_evaluate_the_loss_itself(engine):
    make = partial(optim.LBFGS, lr=0.1, max_iter=2)
    assert_near(ours(whole_batches(1, optimizer=make), 2, engine=engine)[0], plain_fedavg(two_layers(), make, 2, 1)[0])


class Anchored(optim.Optimizer):
    """Like pFedMe, it copies the weights when it is built, and assigns to their `data`."""

    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.2})
        self.anchors = [value.detach().clone() for value in self.param_groups[0]["params"]]
        self.is_spent = False

    def zero_grad(self, set_to_none=False):
        self.is_spent = False
        super().zero_grad(set_to_none)

    def step(self, closure=None):
        closure()
        for value, anchor in zip(self.param_groups[0]["params"], self.anchors, strict=True):
            value.data = value.data - 0.2 * (value.grad + value.data - anchor)


class SingleUse(Anchored):
    def step(self):
        assert not self.is_spent, "zero_grad was not called"
        self.is_spent = True
        super().step(lambda: None)


@on_every_engine
@pytest.mark.parametrize("make", [Anchored, SingleUse])
def test_an_optimiser_of_ones_own_gets_torchs_contract(engine, make):
    assert_near(ours(whole_batches(optimizer=make), **engine)[0], plain_fedavg(two_layers(), Anchored, 3, 3)[0])


class Sharp(optim.SGD):
    """Like SAM, it expects a gradient, and then takes another from a little further uphill."""

    @torch.no_grad()
    def step(self, closure=None):
        here = {value: value.data for value in self.param_groups[0]["params"]}
        for value in here:
            value.data = value.data + 0.5 * value.grad
        with torch.enable_grad():
            closure()
        for value, data in here.items():
            value.data = data
        super().step()


class SharpByItself(Sharp):
    def step(self, closure):
        closure()
        super().step(closure)


@pytest.mark.parametrize("engine", ["torch", "native"])
def test_a_closure_that_is_optional_is_given_too(engine):
    state, _ = ours(whole_batches(optimizer=Sharp, learning_rate=0.1), engine=engine)
    assert_near(state, plain_fedavg(two_layers(), partial(SharpByItself, lr=0.1), 3, 3)[0])


def test_an_optimiser_that_only_passes_its_closure_on_costs_no_second_pass():
    def trained(kind):
        network = two_layers().insert(1, nn.BatchNorm1d(8))
        return ours(whole_batches(optimizer=kind, learning_rate=0.1), 1, network, engine="torch")[0]

    assert_identical(trained(type("Own", (optim.SGD,), {})), trained(optim.SGD))


def test_a_second_evaluation_is_refused_with_batched_devices():
    with pytest.raises(InputError, match=r"cannot go with model\.batched"):
        ours(whole_batches(optimizer=Sharp), batched=2)


@pytest.mark.parametrize("engine", ["torch", "native"])
@pytest.mark.parametrize("has_a_generator", [False, True])
def test_an_optimisers_noise_follows_the_seed(engine, has_a_generator):
    def trained(earlier_draws):
        network, generator = two_layers(), torch.Generator() if has_a_generator else None

        class Langevin(optim.SGD):
            def step(self):
                for value in self.param_groups[0]["params"]:
                    value.grad += torch.randn(value.shape, generator=generator)
                super().step()

        torch.rand(earlier_draws, generator=generator)
        return ours(whole_batches(optimizer=Langevin, learning_rate=0.1), 1, network, engine=engine)[0]

    assert_identical(trained(1), trained(2))


def test_a_fused_optimiser_takes_kept_state_in_any_memory_layout():
    def trained(fused):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Conv2d(2, 3, (1, 3)), nn.Flatten())
        local = whole_batches(optimizer=partial(optim.Adam, lr=0.02, fused=fused), keep_optimizer_state=True)

        def lose_the_layout(_, module):
            for kept in module._run.memory.devices._tensors.values():
                kept["optimizer"] = apply_to_collection(kept["optimizer"], torch.Tensor, torch.Tensor.contiguous)

        between_rounds = LambdaCallback(on_train_epoch_end=lose_the_layout)
        return fit(network, [between_rounds], data=federated((2, 1, 3)), local=local, engine="torch")[0].state_dict()

    assert_near(trained(fused=True), trained(fused=False))


def log_likelihood(outputs, targets):
    return -torch.distributions.Bernoulli(outputs).log_prob(targets).mean()


@pytest.mark.parametrize(
    ("loss", "engine"),
    [*((nn.BCELoss(), engine) for engine in ENGINES.values()), (log_likelihood, {"engine": "torch"})],
)
def test_a_loss_that_refuses_nan_silences_only_the_device_that_diverges(loss, engine):
    torch.manual_seed(0)
    devices = [TensorDataset(torch.randn(8, 6), torch.ones(8, 3)) for _ in range(2)]
    devices[1].tensors[0][7] = torch.inf
    options = {"loss": loss, "local": whole_batches(learning_rate=0.1), **engine}
    with pytest.warns(WflWarning, match="not finite"):
        _, rounds = fit(two_layers().append(nn.Sigmoid()), rounds=1, data=FederatedData(devices), **options)
    assert rounds.records[0].weights.tolist() == [1, 0]


ONE_OPTIMISER = optim.SGD([nn.Parameter(torch.zeros(1))], 0.1)
MISFITS = [
    ({"optimizer": ADAM, "momentum": 0.9}, {}, r"local\.momentum .* model\.local\.optimizer"),
    ({"optimizer": partial(optim.Adam, lr=1e-3), "learning_rate": 0.1}, {}, r"learning_rate is 0.1, but .* lr 0.001"),
    ({"scheduler": lr_scheduler.ConstantLR, "decay": 0.9}, {}, r"scheduler replaces model\.local\.decay"),
    ({"scheduler": partial(lr_scheduler.OneCycleLR, max_lr=1, total_steps=2)}, {}, "ends before round 4"),
    ({"scheduler": lr_scheduler.StepLR}, {}, "scheduler: .*step_size"),
    ({"optimizer": ONE_OPTIMISER}, {}, "a class or a function"),
    ({"optimizer": lambda _: ONE_OPTIMISER}, {}, "a new optimiser at each call"),
    ({"optimizer": lambda _: optim.SGD([torch.zeros(1)])}, {}, "not parameters of model.network"),
    ({"optimizer": optim.SparseAdam}, {}, "cannot step the network .*dense gradients"),
    ({"optimizer": optim.LBFGS}, {"batched": 2}, "LBFGS.*model.batched"),
    ({"groups": [{"params": "head.*"}]}, {}, "'head.*' matches no parameter"),
    ({"groups": [{"params": "2.*", "weight_decy": 0}]}, {}, "Did you mean 'weight_decay'"),
    ({"keep_optimizer_state": True}, {}, "nothing to keep"),
    ({"steps": 10**9}, {}, "1,000,000,000 local steps"),
    ({"epochs": 10**9}, {}, "1,000,000,000 local steps"),
]


@pytest.mark.parametrize(("settings", "options", "cause"), MISFITS, ids=[cause for *_, cause in MISFITS])
def test_settings_that_do_not_fit_are_refused_before_the_first_round(settings, options, cause):
    never = LambdaCallback(on_train_start=lambda *_: pytest.fail("the fit started"))
    with pytest.raises(InputError, match=cause):
        ours(LocalSGD(**settings), 9, callbacks=[never], **options)


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = (nn.Parameter(torch.zeros(1)) for _ in range(2))

    def forward(self, inputs):
        return torch.stack([self.first if row > 0 else self.second for row in inputs])


def test_fedprox_pulls_at_a_layer_that_a_step_leaves_unused_except_in_a_stored_run():
    def ends(**options):
        local = LocalSGD(epochs=1, batch_size=1, learning_rate=0.1, proximal=3.0)
        data = FederatedData((torch.tensor([[1.0], [-1.0]]), torch.full((2, 1), 2.0)), devices=1)
        network, _ = fit(Experts(), rounds=1, data=data, loss=nn.MSELoss(), local=local, **options)
        return sorted(value.item() for value in network.parameters())

    # Each expert moves by 0.1 × 2 × 2 in its own step. The earlier one is then pulled back by 0.1 × 3 of that.
    assert ends() == pytest.approx([0.28, 0.4])
    with pytest.warns(WflWarning, match="version 2 of the rules"):
        assert ends(rules=2) == pytest.approx([0.4, 0.4])


@pytest.mark.parametrize(
    "settings", [{"proximal": 0.5}, {"weight_decay": 0.1, "momentum": 0.5}, {"max_grad_norm": 0.1}]
)
def test_sparse_gradients_train_as_dense_ones_do(settings):
    def trained(sparse):
        torch.manual_seed(0)
        tokens = torch.randint(20, (40, 3))
        data = FederatedData(TensorDataset(tokens, tokens[:, 0] % 3), devices=2)
        return fit(nn.EmbeddingBag(20, 3, sparse=sparse), data=data, local=LocalSGD(3, 4, 0.5, **settings))[0].weight

    torch.testing.assert_close(trained(sparse=True), trained(sparse=False))


class HalfHead(nn.Module):
    def __init__(self, dtype):
        super().__init__()
        self.body, self.head = two_layers()[:2], two_layers()[2].to(dtype)

    def forward(self, inputs):
        return self.head(self.body(inputs).to(self.head.weight.dtype)).float()


@pytest.mark.parametrize("engine", [{}, {"batched": 2}])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.bfloat16, 0.01), (torch.float64, 1e-5)])
def test_parameters_of_two_precisions_train_together(engine, dtype, tolerance):
    state, _ = ours(whole_batches(learning_rate=0.1), network=HalfHead(dtype), **engine)
    plain, _ = plain_fedavg(HalfHead(torch.float32), partial(optim.SGD, lr=0.1), 3, 3)
    assert state["head.weight"].dtype == dtype
    torch.testing.assert_close(dict(state), dict(plain), rtol=0, atol=tolerance, check_dtype=False)
