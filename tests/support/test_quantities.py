import re
from pathlib import Path

import pytest

from tests.helpers import PROJECT
from wfl_lightning import InputError, callbacks, wireless
from wfl_lightning.config.classes import parameter_types
from wfl_lightning.experiments.plan import enrol, plan_runs
from wfl_lightning.experiments.sweep_file import read_sweep
from wfl_lightning.support import quantities as q
from wfl_lightning.support.setting_units import KINDS, comparable, plain_value, spell_alike
from wfl_lightning.support.stage_settings import STAGE_SETTINGS


@pytest.mark.parametrize(
    ("kind", "amount", "spellings"),
    [
        (q.POWER, 0.1, ["20 dBm", "20dbm", "+20. DBM", "−10 dBW", "100 mW", "100\u202fmW", ".1 W", "1e5 µW", " 0.1 "]),
        (q.DENSITY, 1e-20, ["-170 dBm/Hz", "–170dBm / Hz", "10⁻²⁰ W/Hz"]),
        (q.FREQUENCY, 3.5e9, ["3.5 GHz", "3500mhz", "3.5×10⁶ kHz", "3.5e9"]),
        (q.DISTANCE, 500, ["500 m", "0.5km", "500\u00a0m"]),
        (q.DURATION, 1e-7, ["100 ns", "0.1 μs", "0.1us"]),
        (q.RATIO, 0.01, ["-20 dB", "0.01"]),
        (q.DECIBELS, -3, ["−3 dB", "−3", "-3db"]),
    ],
)
def test_spellings_give_exactly_the_plain_number(kind, amount, spellings):
    assert {q.read_quantity("x", text, kind, -10) for text in spellings} == {amount}


@pytest.mark.parametrize(
    "text",
    [
        "",
        "dBm",
        "10 dB",
        "1 MHz",
        "1 MW",
        "0,5 W",
        "1 000 mW",
        "-1 W",
        "nan",
        "1e999 W",
        "4000 dBm",
        "1 W W",
        "1..2×10³",
    ],
)
def test_what_is_no_power_is_refused_by_name(text):
    with pytest.raises(InputError, match=r"^power\.budget"):
        callbacks.FullPower(budget=text)


def settings_that_take_text():
    """Each argument of a radio's class that is a number or text, with the class and its setting."""
    owners = {found: found.stage for found in vars(callbacks).values() if getattr(found, "stage", None)}
    owners |= {wireless.Rician: "channel.fading", wireless.SionnaTDL: "channel.fading"}
    owners |= {wireless.PathLoss: "channel.path_loss", wireless.Surface: "channel.surface"}
    for found, owner in owners.items():
        for name, hint in parameter_types(found).items():
            if "float | str" in str(hint) and name != "cycles_per_step":
                yield found, name, f"{owner}.{name}"


def test_every_setting_with_a_unit_reads_it_as_sweeps_and_reports_do():
    settings = list(settings_that_take_text())
    assert {key for *_, key in settings} == KINDS.keys()
    for found, name, key in settings:
        if getattr(found, "__abstractmethods__", None) or name in ("positions", "position", "server"):
            continue
        wrong = "3 Hz" if KINDS[key] is q.DISTANCE else "3 m"
        with pytest.raises(InputError, match=re.escape(f"{key} is '{wrong}'")):
            found(**{name: wrong})
        text = f"20 {next(iter(KINDS[key].units), '')}"
        if hasattr(found, "stage") and not re.search("noise_std|csi|snr", name) and name != "capacitance":
            needed = {"cpu_frequency": {"cycles_per_step": 1}, "min_power": {"budget": 20}}.get(name, {})
            assert getattr(found(**{name: text}, **needed), name) == pytest.approx(plain_value(key, text))


def test_every_argument_of_a_stage_is_a_declared_setting():
    stages = [kind for kind in vars(callbacks).values() if getattr(kind, "stage", None)]
    for kind in stages:
        assert {setting.key for setting in kind._settings.values()} == {
            f"{kind.stage}.{name}" for name in parameter_types(kind)
        }
    bound = {setting.key for kind in stages for setting in kind._settings.values()}
    assert bound == {key for key in STAGE_SETTINGS if key.count(".") == 1}


def test_every_switch_of_a_stage_refuses_text():
    kinds = [kind for name in callbacks.__all__ if getattr(kind := getattr(callbacks, name), "stage", None)]
    switches = {
        f"{kind.stage}.{name}" for kind in kinds for name, hint in parameter_types(kind).items() if hint is bool
    }
    assert "channel.reciprocal" in switches
    for key in switches:
        with pytest.raises(InputError, match=f"{key} is the text 'no'"):
            STAGE_SETTINGS[key].read(key, "no")


def test_every_quantity_in_the_manual_parses():
    kinds = [kind for kind in vars(q).values() if isinstance(kind, q.Kind)]
    printed = r"(?<![\w.,])[-−]?\d[\d.,]* ?(?:dBm/Hz|dBm|dBW|dB|[kMG]?Hz|m?W|k?m|ns)\b"
    text = "".join(page.read_text(encoding="utf-8") for page in (PROJECT / "docs").glob("*.md"))
    found = set(re.findall(printed, text))
    assert "1 MHz" in found
    assert [each for each in found if not any(q.unit_of(each, kind) for kind in kinds)] == []
    assert callbacks.CostMeter("1 MHz", 1, "1 GHz", "10⁻²⁸").capacitance == 1e-28


def test_equal_quantities_are_one_setting_and_others_are_not():
    levels = [0.001, "1e-3", "1 µW", "-30 dBm", "0.001 W", "-30 dBm/Hz", "1 uW/Hz", None]
    runs = [{"channel.uplink_noise_std": level} for level in levels]
    assert comparable(runs[0]) == comparable(runs[3]) != comparable(runs[4])
    spell_alike(runs)
    spelt = [run["channel.uplink_noise_std"] for run in runs]
    assert spelt == [0.001] * 4 + [pytest.approx(0.001**0.5), "-30 dBm/Hz", "-30 dBm/Hz", None]


def test_a_sweep_plays_a_quantity_once_and_finds_it_under_another_spelling():
    def folders(budgets, *flags):
        Path("s.yaml").write_text(f"method: grid\nparameters: {{power.budget: {{values: {budgets}}}}}")
        runs = plan_runs(read_sweep(Path("s.yaml")), list(flags), Path("out"))
        for run in runs:
            run.folder.path.mkdir(parents=True, exist_ok=True)
        Path("out/logs").mkdir(exist_ok=True)
        enrol(runs)
        return [run.folder.path for run in runs]

    first = folders("[20 dBm, 100 mW, 0.1, 1 W]", "--channel.snr_db=-5")
    assert len(first) == 2
    assert folders("[0.1 W, 30 dBm]", "--channel.snr_db=−5 dB") == first
    assert folders("[0.1 W, 20 dBm, 1 W]", "--channel.snr_db=-5") == first
    assert not set(folders("[20 dBm, 1 W]", "--channel.snr_db=5")) & set(first)
