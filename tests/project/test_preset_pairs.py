"""Every two presets, in either order, play a round or are refused by name.

The real parser is slow. So it builds each distinct section of the settings once, and the pairs share those objects.
"""

import copy
import itertools
import re
from collections import defaultdict
from types import SimpleNamespace

import pytest

from tests.helpers import blobs, play
from wfl_lightning import FederatedData
from wfl_lightning.callbacks import RoundCallback
from wfl_lightning.cli.parser import FitCLI
from wfl_lightning.config.arguments import Arguments, load_config, preset_names
from wfl_lightning.config.stage_classes import choose_classes
from wfl_lightning.rounds.record import GradientMoments, Plan
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.support.errors import InputError

PRESETS = {name: load_config(name) for name in preset_names()}
A_CLASS_OR_SETTING = re.compile(r"\b[A-Z]\w*[a-z][A-Z]\w+|\bCollusion|\b(channel|power|aggregation|privacy|data)\.\w+")
DEVICES = 4


def sections_of(names):
    """For each section, a key that is the same where its settings end up the same, and the layers that set them."""
    configs = [PRESETS[name] for name in names]
    classes, chosen = choose_classes(Arguments(copy.deepcopy(configs), []))
    settings, found = sorted(chosen.settings().items()), {}
    for section in (*classes, "power", "model", "data"):
        key = section, classes.get(section), repr([item for item in settings if item[0].split(".")[0] == section])
        found[key] = [{section: config[section]} for config in configs if section in config]
    return found


def refusal_in(error):
    """jsonargparse wraps what a constructor raises. Anything but an InputError is a crash."""
    if not isinstance(error, InputError) and error.__cause__ is None:
        raise error
    return error if isinstance(error, InputError) else refusal_in(error.__cause__)


def build(sections):
    """Return each section's object by its key, or the refusal. The sections are of different kinds."""
    try:
        cli = FitCLI(Arguments(copy.deepcopy([layer for _, layers in sections for layer in layers]), []))
        cli.build([], [], [], ".")
    except ValueError as error:
        if len(sections) > 1:
            return {key: made for section in sections for key, made in build([section]).items()}
        return {sections[0][0]: refusal_in(error)}
    objects = {getattr(callback, "stage", None): callback for callback in cli.trainer.callbacks}
    objects |= {"model": cli.model, "data": cli.datamodule}
    return {key: objects[key[0]] for key, _ in sections}


def build_all(pairs):
    by_kind = defaultdict(dict)
    for sections in pairs:
        for key, layers in sections.items():
            by_kind[key[0]].setdefault(key, layers)
    rows = itertools.zip_longest(*(kind.items() for kind in by_kind.values()))
    return {key: made for row in rows for key, made in build(list(filter(None, row))).items()}


def play_a_round(objects):
    if errors := [made for made in objects.values() if isinstance(made, InputError)]:
        raise errors[0]
    callbacks = copy.deepcopy([made for made in objects.values() if isinstance(made, RoundCallback)])
    trainer = SimpleNamespace(callbacks=callbacks, datamodule=FederatedData(blobs(12), devices=DEVICES))
    for callback in Stages(callbacks):
        callback.setup(trainer, objects["model"], "fit")
        callback.check_plan(Plan(2, DEVICES, DEVICES))
    assert play(callbacks, DEVICES, parameters=64, probe=lambda: GradientMoments(1, 1, 1)).aggregate.isfinite().all()


def refusals_among_all_pairs():
    pairs, refused, played = {}, {}, set()
    for names in itertools.product(PRESETS, repeat=2):
        try:
            pairs[names] = sections_of(names)
        except InputError as error:
            refused[names] = str(error)
    built = build_all(pairs.values())
    for names, sections in pairs.items():
        objects = {key[0]: built[key] for key in sections}
        # Only privacy looks at the network, and no stage at the data.
        unseen = ("data",) if "privacy" in objects else ("data", "model")
        seen = frozenset(key for key in sections if key[0] not in unseen or isinstance(built[key], InputError))
        try:
            if seen not in played:
                play_a_round(objects)
                played.add(seen)
        except InputError as error:
            refused[names] = str(error)
        except Exception as error:
            raise AssertionError(f"{names} crashed.") from error
    return refused


@pytest.mark.filterwarnings("ignore:.*(selected no device|No packet arrived)", "ignore::DeprecationWarning")
def test_every_pair_runs_or_is_refused_by_name():
    refused = refusals_among_all_pairs()
    assert not {names: message for names, message in refused.items() if not A_CLASS_OR_SETTING.search(message)}

    def refusals(firsts, seconds):
        both = [[name for name in PRESETS if re.fullmatch(pattern, name)] for pattern in (firsts, seconds)]
        assert all(both)
        return {order in refused for pair in itertools.product(*both) for order in (pair, pair[::-1])}

    assert refusals("(?!channel/sionna).*", "send_updates|mnist|cifar10|data/.*") == {False}
    assert refusals("attack/.*", "defence/.*|uplink/.*|scheme/.*") == {False}
    assert refusals("privacy|defence/groups", "scheme/(?!ideal).*|channel/(cell|rician|correlated)") == {False}
    assert refusals("privacy", "scheme/ideal|channel/imperfect_csi|uplink/.*|attack/.*|defence/.*") == {True}
    assert refusals("defence/groups", "uplink/.*") == {True}
    assert refusals("defence/(median|trimmed_mean)", "uplink/(ofdm|one_bit|sparse)") == {True}


def test_an_attack_and_its_defence_mean_the_same_in_any_order():
    both = ["attack/sign_flip", "defence/groups"]
    orders = [*itertools.permutations(both), *itertools.permutations([*both, "send_updates"])]
    assert len({frozenset(sections_of(order)) for order in orders}) == 1
