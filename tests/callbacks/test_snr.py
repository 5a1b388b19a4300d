from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.helpers import TINY, Keep, assert_identical, fit, fixed, play, read_metrics, read_weights, wireless
from wfl_lightning import InputError, radio_trials, report_figures
from wfl_lightning import callbacks as cb
from wfl_lightning.wireless import PathLoss, Rician, Trace

BUDGETS = np.array([0.1, 0.2, 0.4, 0.8])
D = 40_000


def db(ratio):
    return 10 * np.log10(ratio)


def faint(round_number, devices, rng):
    return np.linspace(2e-4, 1e-4, devices) * (rng.standard_normal(devices) + 1j * rng.standard_normal(devices))


def trace():
    """Its second antenna is far stronger than the first, which alone is used."""
    h = np.random.default_rng(0).standard_normal((2, 100, 4, 2)) * [0.01, 3]
    np.savez("h.npz", downlink=h[0] + 0j, uplink=5j * h[1])
    return Trace("h.npz")


class EvenBeams(cb.Beams):
    def transmit(self, record):
        return np.full(3, 3**-0.5)

    receive = transmit


CHANNELS = {
    "cell": lambda: {"path_loss": PathLoss(min_distance=50, shadowing_db=3), "fading": Rician(5)},
    "own fading": lambda: {"fading": faint},
    "trace": lambda: {"fading": trace()},
    "reciprocal trace": lambda: {"fading": trace(), "reciprocal": True},
    "antennas": lambda: {"antennas": 3},
    "wrong estimates": lambda: {"uplink_csi_error": "-5 dB", "downlink_csi_error": 0.3},
}


@pytest.mark.parametrize("name", CHANNELS)
def test_the_rounds_have_the_snr_on_average(name):
    options = CHANNELS[name]()
    power = cb.FullPower("sum" if name == "cell" else "individual", list(BUDGETS))
    stages = wireless(power, snr_db=-3, downlink_snr_db="12 dB", downlink_power="1 W", **options)
    stages.append(EvenBeams())
    radio_trials([*stages, keep := Keep()], devices=4, draws=100)
    rounds = keep.records
    for link, powers, wanted in (("downlink", 1, 12), ("uplink", BUDGETS, -3)):
        links = [getattr(record.links, link) for record in rounds]
        snrs = [np.mean(powers * abs(each.coefficients.T) ** 2) / each.noise_variance for each in links]
        assert len({each.noise_variance for each in links}) == 1
        assert db(np.mean(snrs)) == pytest.approx(wanted, abs=1e-9 if "trace" in name else 0.6)
        assert [record.metrics[f"snr/{link}_db"] for record in rounds] == pytest.approx(db(snrs))


def test_the_noise_by_hand_whoever_takes_part():
    path_loss = PathLoss([[10, 0], [0, 100]], exponent=2, loss_at_1m_db=0)
    stages = wireless(cb.FullPower(budget=[1, 300]), snr_db=20, path_loss=path_loss)
    for cohort in (None, np.array([1])):
        record = play(stages, devices=2 if cohort is None else 1, sizes=[5, 5], cohort=cohort)
        assert record.uplink.noise_variance == pytest.approx((1 * 1e-2 + 300 * 1e-4) / 2 / 100)
        assert record.downlink.noise_variance == pytest.approx(10 * (1e-2 + 1e-4) / 2 / 100)


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("noise", ["full", "real"])
def test_the_logged_snr_is_that_of_the_signals(antennas, noise):
    level = {"downlink_noise_std": 2, "uplink_snr_db": 4, "noise": noise}
    record = play(wireless(cb.ChannelInversion(), antennas=antennas, **level), parameters=D)
    w, sent = record.global_model.numpy(), record.local_models.numpy()
    by_device = np.mean(w**2) / np.var(record.received.numpy() - w, axis=1)
    assert record.metrics["snr/downlink_received_db"] == pytest.approx(db(by_device.mean()), abs=0.1)
    error = np.var(record.aggregate.numpy() - record.weights @ sent)
    arrived = np.mean((record.weights[:, None] * sent) ** 2)
    assert record.metrics["snr/uplink_received_db"] == pytest.approx(db(arrived / error), abs=0.1)
    assert record.uplink.noise_variance == pytest.approx(5 / 10**0.4)


@pytest.mark.parametrize("uplink", [cb.OFDMAggregation, cb.OneBitAggregation, cb.SparseAggregation])
def test_subcarriers_meet_the_same_noise_and_log_what_arrives(uplink):
    channel = cb.OFDMChannel(subcarriers=250, snr_db=7, uplink_csi_error=0.2)
    record = play([channel, cb.ChannelInversion(), aggregation := uplink()], parameters=2000)
    link, carriers = record.links.subcarriers.link, aggregation.carriers(record)
    assert record.uplink.noise_variance == pytest.approx(5 / 10**0.7)
    assert record.metrics["snr/uplink_db"] == pytest.approx(7, abs=0.4)
    radiated = record.amplitudes[:, None] * record.signals.encoded.numpy() / link.estimates[:, carriers]
    arrived = np.sum(abs(link.coefficients[:, carriers] * radiated) ** 2, axis=1) / record.symbols
    assert record.metrics["snr/uplink_received_db"] == pytest.approx(db(arrived.mean() / link.noise_variance))


def test_a_packet_fills_both_halves_of_a_symbol():
    channel = cb.WirelessChannel(fading=fixed([3, 3], [3, 3]), snr_db=db(30))
    record = play([channel, cb.ShannonRates(deadline=None), cb.DigitalAggregation()], devices=2)
    assert record.reception.airtime.channel_uses == pytest.approx(2 * record.signals.bits / np.log2(1 + 30 / 2))
    assert record.metrics["snr/uplink_received_db"] == pytest.approx(db(30))


def test_privacy_lowers_the_power_and_leaves_the_noise():
    by_snr, by_level = (
        fit(callbacks=[*wireless(**noise), cb.ChannelPrivacy(epsilon=1)])[1]
        for noise in ({"uplink_snr_db": db(20)}, {"uplink_noise_std": 0.5})
    )
    for name in ("privacy/epsilon", "snr/uplink_db", "snr/uplink_received_db"):
        assert by_snr.metric(name) == pytest.approx(by_level.metric(name), rel=1e-4)
    assert (by_snr.metric("snr/uplink_received_db") < by_snr.metric("snr/uplink_db") - 20).all()


def test_links_without_noise_or_without_a_sender_have_no_snr():
    assert not [name for name in play(wireless(cb.IdealFedAvg(), snr_db=0)).metrics if name.startswith("snr/")]
    with pytest.warns(UserWarning, match="no device"):
        assert np.isnan(play(wireless(cb.TruncatedInversion(min_gain="60 dB"))).metrics["snr/uplink_received_db"])


def test_a_density_takes_the_bandwidth_of_the_cost_meter():
    stages = wireless(uplink_noise_std="−174 dBm/Hz")
    assert db(play([*stages, cb.CostMeter("10 MHz")]).uplink.noise_variance) + 30 == pytest.approx(-104)
    with pytest.raises(InputError, match=r"uplink_noise_std is a density, so it needs cost\.bandwidth"):
        fit(callbacks=stages)


def test_a_callback_may_change_the_snr_but_not_add_a_level():
    stages = wireless(snr_db=0)
    stages[0].snr_db = 10
    assert play(stages).uplink.noise_variance == pytest.approx(0.5)
    with pytest.raises(InputError, match="both set"):
        stages[0].uplink_noise_std = 1


def test_settings_that_cannot_hold_together():
    with pytest.raises(InputError, match=r"channel\.snr_db and channel\.uplink_noise_std both"):
        cb.WirelessChannel(uplink_noise_std=0.1, snr_db=10)
    with pytest.raises(InputError, match="leave no link"):
        cb.WirelessChannel(snr_db=1, downlink_snr_db=2, uplink_snr_db=3)
    with pytest.raises(InputError, match="no gain at all"):
        play(wireless(fading=fixed([1] * 4, [0] * 4), snr_db=0))
    with pytest.warns(UserWarning, match=r"channel\.noise changes nothing with channel\.snr_db"):
        assert play(wireless(snr_db=10, noise="real")).uplink.noise_variance == pytest.approx(0.5)

    class NoBudgets(cb.RoundCallback):
        stage = "power"

    with pytest.raises(InputError, match=r"channel\.snr_db .* power\.budget, which NoBudgets"):
        fit(callbacks=wireless(NoBudgets(), snr_db=0))


def test_an_snr_replaces_the_level_of_an_earlier_config_only(wfl):
    def levels(*words):
        channel = yaml.safe_load(wfl("fit", *words, "--print_config").out)["channel"]
        channel = channel.get("init_args", channel)
        return channel["downlink_noise_std"], channel["uplink_noise_std"]

    assert levels() == (0.1, 0.1)
    assert levels("--config=channel/cell", "--config=uplink/ofdm", "--channel.uplink_snr_db=0") == ("-100 dBm", None)
    Path("snr.yaml").write_text("channel: {snr_db: 5 dB}")
    assert levels("--config=channel/cell", "--config=snr.yaml") == (None, None)
    assert levels("--config=channel/cell", "--config=snr.yaml", "--channel.snr_db=null") == ("-100 dBm", "-100 dBm")
    for words in (
        ["--config=snr.yaml", "--config=channel/cell"],
        ["--channel.snr_db=5", "--channel.downlink_noise_std=0.1"],
    ):
        result = wfl("fit", *TINY, *words)
        assert result.status == 2
        assert "channel.snr_db and channel.downlink_noise_std both" in result.err


def test_a_run_in_a_cell_resumes_exactly_and_its_config_repeats_it(wfl):
    words = [*TINY, "--config=channel/cell", "--config=low_snr", "--channel.snr_db", "-5", "--model.engine=torch"]
    words += ["--channel.fading=tests.callbacks.test_snr.faint"]
    assert wfl("fit", *words, "--run_dir=a", "--rounds=2").status == 0
    assert "channel.snr_db was -5.0, now 5.0" in wfl("fit", "--run_dir=a", "--resume", "--channel.snr_db=5").err
    assert wfl("fit", *words, "--run_dir=a", "--resume", "--channel.snr_db=−5 dB").status == 0
    assert wfl("fit", "--config=a/config.yaml", "--run_dir=b").status == 0
    assert_identical(read_weights("a"), read_weights("b"))
    assert read_metrics("a").equals(read_metrics("b"))
    assert Path("a/link_budget.csv").read_text() == Path("b/link_budget.csv").read_text()
    devices = pd.read_csv("a/link_budget.csv")
    assert db(np.mean(10 ** (devices.uplink_snr_db / 10))) == pytest.approx(-5)
    assert list(np.hypot(devices.x_m, devices.y_m)) == pytest.approx(list(devices.distance_m))
    [dots] = report_figures("a")["cell"].axes[0].collections
    np.testing.assert_allclose(dots.get_offsets(), devices[["x_m", "y_m"]])
    np.testing.assert_allclose(dots.get_array(), devices.uplink_snr_db)


def test_each_devices_place_and_mean_snr_are_those_that_its_rounds_had():
    calls = []

    def counted(round_number, devices, rng):
        calls.append(round_number)
        return np.full((2, devices), round_number)

    def stages():
        path_loss = PathLoss(max_distance="0.5 km", exponent=2, loss_at_1m_db="30 dB")
        return wireless(
            cb.FullPower(budget=list(BUDGETS)), fading=counted, path_loss=path_loss, uplink_noise_std="1 pW"
        )

    first, resumed = stages(), stages()
    rounds = [play(first, number=number, seed=3) for number in (1, 2)]
    resumed[0].load_state_dict(first[0].state_dict())
    rounds.append(play(resumed, number=3, seed=3))
    table = resumed[0].describe_devices()
    assert calls == [1, 2, 3]  # a survey would have disturbed a source with a memory
    gains = np.mean([abs(record.uplink.coefficients) ** 2 for record in rounds], axis=0)
    assert table["uplink_snr_db"] == pytest.approx(db(BUDGETS * gains / 1e-12))
    assert table["path_gain_db"] == pytest.approx(-30 - 20 * np.log10(np.hypot(table["x_m"], table["y_m"])))
