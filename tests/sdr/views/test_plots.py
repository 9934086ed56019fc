"""The numbers behind the plots, against scenes whose truth is known."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp.channel.impairments import complex_noise
from sdr.config import build, load_config
from sdr.link.array_json import encode
from sdr.offline.simulate import simulate
from sdr.pipeline.session import Session
from sdr.views.drawing import header
from sdr.views.drawing.panels import PANELS, SILENT, ZERO_RATE
from sdr.views.drawing.plots import plots
from sdr.views.history import History
from sdr.views.probe import Probe
from sdr.views.snapshot import LogEntry
from sdr.views.timeline import Timeline
from tests.sdr.views.support import observe

FLAT = {"path_gains_db": [0]}


def drawn(history):
    result = plots(history, history.sorted_names)
    for panel in (panel for panel in PANELS if panel.name in result):
        plot = result[panel.name]
        assert set(plot.layers) <= {layer.name for layer in panel.layers}
        assert plot.x_range[0] < plot.x_range[1] and plot.y_range[0] < plot.y_range[1]
        assert all(np.isfinite(values).all() for layer in plot.layers.values() for values in layer.values())
        encode(plot.layers)
    return result


def plots_of(samples, chunk=50_000, **options):
    config = load_config(None)
    history = History(build.waveform(config), **options)
    session = Session(config, [Probe(take=history.add, summarises=True)])
    for start in range(0, len(samples), chunk):
        session.process(samples[start : start + chunk])
    session.flush()
    session.close(session.summary())
    return drawn(history)


@pytest.mark.parametrize(
    "waveform", [{}, {"fft_size": 18, "oversampling": 4}, {"fft_size": 256, "empty_dc": True, "code_length": 256}]
)
def test_the_nulls_lie_one_snr_under_the_data_despite_a_crystal_error(waveform):
    config, history, summary = observe({"waveform": waveform, "tags": [], "channel": FLAT | {"snr_db": 35}}, 0.3)
    layers = drawn(history)["spectrum"].layers
    data, nulls = layers["data"], layers["nulls"]
    assert len(data["x"]) == build.waveform(config).active_carriers
    assert np.mean(data["y"] - nulls["y"]) == pytest.approx(35, abs=1)
    assert nulls["x"] - data["x"] == pytest.approx(15)
    assert data["x"][0] == pytest.approx(-30 * (config.waveform.fft_size // 4) + summary["cfo_hz"] / 1e3, abs=0.1)
    assert 10 * np.log10(np.sum(10 ** (data["y"] / 10))) == pytest.approx(-18, abs=0.5)


def test_the_channel_and_the_constellation_are_the_scene_s():
    channel = {"path_gains_db": [0, -6], "path_delays_us": [0, 2.1], "snr_db": 45}
    result = drawn(observe({"waveform": {"modulation": "16qam"}, "tags": [], "channel": channel}, 0.2)[1])
    assert np.ptp(result["channel"].layers["gain"]["y"]) == pytest.approx(20 * np.log10(1.5 / 0.5), abs=0.5)
    points = result["constellation"].layers["points"]
    assert set(np.round(np.sqrt(10) * np.r_[points["x"], points["y"]])) == {-3, -1, 1, 3}


def test_without_a_frame_a_tone_shows_at_its_frequency_level_and_time():
    samples = complex_noise(np.random.default_rng(1), 768_000, 1e-4)
    samples[384_000:] += 0.1 * np.exp(2j * np.pi * 300e3 / 1.92e6 * np.arange(384_000))
    result = plots_of(samples, first_s=7.0)
    spectrum, levels = result["spectrum"].layers["input"], result["levels"].layers["mean"]
    assert spectrum["x"][spectrum["y"].argmax()] == pytest.approx(300)
    assert levels["y"] == pytest.approx(np.where(levels["x"] < 7.2, -80, -20), abs=0.7)
    cells = result["waterfall"].layers["cells"]["cells"]
    assert (cells[50:].argmax(1) == 128 + 40).all() and cells[:50].max() < cells[50:, 168].min()
    assert result["constellation"].remark == result["codes"].remark == "No frame"
    recut = plots_of(samples, chunk=7_001, first_s=7.0)
    assert np.array_equal(recut["waterfall"].layers["cells"]["cells"], cells)


def test_a_recording_of_a_millisecond_still_shows_its_spectrum_and_level():
    result = plots_of(complex_noise(np.random.default_rng(1), 1920, 0.1))
    assert result["levels"].layers["mean"]["y"] == pytest.approx([-20, -20], abs=0.5)
    assert np.median(result["spectrum"].layers["input"]["y"]) == pytest.approx(-20 - 10 * np.log10(128), abs=1)


@pytest.mark.filterwarnings("error::RuntimeWarning:sdr.views")
@pytest.mark.parametrize(("value", "count"), [(0, 0), (1, 5), (1, 256), (0, 40_000), (np.nan, 40_000), (9e14, 40_000)])
@pytest.mark.parametrize("window_s", [None, 10.0])
def test_odd_input_still_gives_plots(value, count, window_s):
    result = plots_of(np.full(count, value, np.complex64), window_s=window_s)
    assert ("input" in result["spectrum"].layers) == (count >= 256)


def test_tags_show_on_their_own_codes_by_their_strength():
    tags = [{"code": 200, "level_db": -35}, {"code": 3, "level_db": -45}, {"code": 255, "level_db": -200}]
    settings = {"waveform": {"code_length": 256}, "tags": tags, "channel": FLAT}
    result = drawn(observe(settings, 0.8, window_s=10.0)[1])
    weak, strong, silent = result["codes"].layers["cells"]["cells"][6::12, 1:-1]  # the middle of each row
    assert result["codes"].y_range == (-0.5, 2.5)
    assert (silent == SILENT).all() and np.median(strong) > np.median(weak) > SILENT
    statistic = result["statistic"]
    assert statistic.traces.names == ["3", "200", "255"]
    weak, strong, silent = statistic.traces.y
    assert np.median(strong[strong > 0]) - np.median(weak[weak > 0]) == pytest.approx(9.5, abs=1.5)
    assert np.nanmax(silent) < 0


def test_a_phase_keyed_tag_shows_by_its_snr_even_if_no_single_block_would():
    levels_db = {1: -56, -1: -40, 3: -200}
    tags = [{"code": 5, "subcarrier_shift": s, "modulation": "bpsk", "level_db": db} for s, db in levels_db.items()]
    _, history, _ = observe({"tags": tags, "channel": FLAT}, 1.0, window_s=10.0)
    result = drawn(history)
    assert result["codes"].rows == ["5@-1", "5", "5@3"]
    strong, far, absent = result["codes"].layers["cells"]["cells"][6::12, 4:-1]
    assert (strong > far).all() and (far > SILENT).all() and (absent == SILENT).all()
    traces, gain_db = result["statistic"].traces, 30 + 10 * np.log10(16 * 32)
    assert np.nanmedian(traces.y[:2], axis=1) == pytest.approx([-40 + gain_db, -56 + gain_db], abs=1.5)


def test_a_moving_tag_s_phase_is_unwrapped_and_falls_with_its_path():
    site = {"tx_position": [0, 0], "rx_position": [0, 1], "eirp_dbm": 20, "path_loss": "free-space"}
    tags = [{"code": 3, "position": [1, 0.5], "moves_to": [3, 0.5], "speed_m_s": 0.3, "timing": "ideal"}]
    config, history, _ = observe({"site": site, "tags": tags, "channel": FLAT}, 1.0)
    traces = drawn(history)["phase"].traces
    path_m = 2 * np.hypot(1 + 0.3 * traces.x, 0.5)
    errors_deg = traces.y[0] + 360 * path_m * config.carrier / 299_792_458
    assert np.isfinite(errors_deg).mean() > 0.8 and np.nanstd(errors_deg) < 10 and np.nanstd(traces.y) > 100


def test_losses_and_error_rates_show_when_they_happened():
    tags, channel = [{"code": 1, "level_db": -50}], {"drop_period_s": 0.4, "snr_db": 30}
    _, history, summary = observe({"tags": tags, "channel": channel}, 0.95)
    result = drawn(history)
    assert result["levels"].layers["losses"]["x"] == pytest.approx([0.4, 0.8], abs=0.03)
    assert 10 ** result["errors"].layers["pmd"]["y"] == pytest.approx([summary["tags"][0]["pmd"]])
    clean = drawn(observe({}, 0.2)[1])
    assert list(clean["errors"].layers["ber"]["y"]) == [ZERO_RATE] and "losses" not in clean["levels"].layers


@pytest.mark.parametrize("window_s", [None, 10.0])
def test_the_history_does_not_grow(window_s):
    config, snapshots = load_config(None), []
    simulate(config, 0.4, listeners=[Probe(take=snapshots.append, summarises=True)])
    history, sizes = History(build.waveform(config), window_s=window_s), []
    model = replace(snapshots[1], events=[LogEntry(0, 0.0, "message", "1", "news")] * 5)
    for step in range(1, 401):
        late = step * 50_000_000
        moved = {name: value + late for name, value in vars(model).items() if name.endswith("_at") or name == "end"}
        moved["events"] = model.events + [
            LogEntry(late, step + n / 5, kind, "1", f"{n}") for n in range(4) for kind in ("left", "change")
        ]
        history.add(pickle.loads(pickle.dumps(replace(model, **moved))))
        if step in (100, 400):
            sizes.append(len(pickle.dumps(history)))
    assert sizes[1] < 1.05 * sizes[0] < 1e6
    assert drawn(history)["levels"].x_range[1] == pytest.approx(400 * 50 / 1.92, abs=1)


@given(st.lists(st.lists(st.integers(0, 5000), max_size=5), max_size=12), st.booleans())
def test_a_timeline_equals_a_histogram_of_all_that_it_was_given(batches, rolls):
    timeline = Timeline(8, 10, (), rolls=rolls)
    for batch in batches:
        timeline.add(np.array(batch, float), np.array(batch) + 1.0)
    samples, (first, last) = np.concatenate([[], *batches]), timeline.span
    edges = np.arange(first, last + 1, timeline.bin_samples)
    assert len(timeline.counts) <= 8 and samples.max(initial=0) < last and (rolls or first == 0)
    assert np.array_equal(timeline.counts, np.histogram(samples, edges)[0])
    assert np.array_equal(timeline.values, np.histogram(samples, edges, weights=samples + 1)[0])


@pytest.mark.parametrize("aligned", [False, True])
def test_a_tag_radio_that_is_not_aligned_stands_out(aligned):
    notices = header.notices({"notices": ["Radio B"], "reports": {"bd": {"alignment": {"aligned": aligned}}}})
    assert notices == ("<p>Radio B</p>" if aligned else '<p class="problem">Radio B</p>')
