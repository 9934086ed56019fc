"""The numbers in every plot, for the page and the report alike."""

from collections.abc import Sequence

import numpy as np

from dsp.compiled.kernel import Doubles
from sdr.views.drawing.axes import NO_FRAME, Plot, Range, cells, decibels, range_around, time_range, times_s, xy
from sdr.views.drawing.panels import ZERO_RATE
from sdr.views.drawing.tag_plots import tag_plots
from sdr.views.history import History
from sdr.views.snapshot import SPECTRUM_BINS

_DEEPEST_DB = 100.0  # below the strongest part of a spectrum
_LIVE_SPECTRUM_BINS = 3
_TOO_FEW = "Too few samples"


def plots(history: History, names: Sequence[str]) -> dict[str, Plot]:
    """The data of each panel that applies, by its name. `names` are the tags that get traces."""
    of_time = {"waterfall": _waterfall(history), "levels": _levels(history), "errors": _errors(history)}
    return signal_plots(history) | of_time | tag_plots(history, names)


def signal_plots(history: History) -> dict[str, Plot]:
    """Those with no axis of time."""
    spectrum = _spectrum(history)
    constellation, channel = _close_up(history, spectrum)
    return {"spectrum": spectrum, "constellation": constellation, "channel": channel}


def _spectrum(history: History) -> Plot:
    timeline, rate_khz = history.spectra, history.waveform.sample_rate_hz / 1e3
    plot = Plot((-rate_khz / 2, rate_khz / 2), (-100, 0), remark=_TOO_FEW)
    if len(used := np.flatnonzero(timeline.counts)[-_LIVE_SPECTRUM_BINS if history.live else 0 :]):
        mean_db = _carrier_db(history, timeline.values[used].sum(0) / timeline.counts[used].sum())
        plot.layers["input"] = xy(np.fft.fftshift(np.fft.fftfreq(SPECTRUM_BINS)) * rate_khz, mean_db)
        plot.y_range, plot.remark = _spectrum_range(mean_db), ""
    return plot


def _waterfall(history: History) -> Plot:
    timeline, rate_khz = history.spectra, history.waveform.sample_rate_hz / 1e3
    band = -rate_khz / 2, rate_khz / 2
    if not timeline.counts.any():
        return Plot(band, time_range(history), remark=_TOO_FEW)
    rows_db = _carrier_db(history, timeline.means())
    filled = rows_db[timeline.counts > 0]
    low, high = range_around([np.percentile(filled, 2), filled.max()], 5, 20)
    low = max(low, high - _DEEPEST_DB)
    first_s, last_s = history.seconds(np.array(timeline.span))
    box = band[0] - rate_khz / SPECTRUM_BINS / 2, first_s, rate_khz, last_s - first_s
    layers = {"cells": {"cells": cells(rows_db, low, high), "box": box}}
    return Plot(band, time_range(history), layers, scale=(f"{low:g}", f"{high:g} dBFS"))


def _carrier_db(history: History, bin_powers: Doubles) -> Doubles:
    return decibels(bin_powers * (SPECTRUM_BINS / history.waveform.fft_samples))


def _close_up(history: History, spectrum: Plot) -> tuple[Plot, Plot]:
    """The constellation and the channel. It also adds the subcarriers to `spectrum`."""
    waveform = history.waveform
    edge_khz = 0.55 * waveform.bandwidth_hz / 1e3
    constellation, channel = Plot((-1.4, 1.4), (-1.4, 1.4)), Plot((-edge_khz, edge_khz), (-10, 10))
    if (close_up := history.close_up()) is None:
        constellation.remark = channel.remark = NO_FRAME
        return constellation, channel
    cfo_hz, subcarriers, gains, points = close_up
    spacing_khz = waveform.subcarrier_spacing_hz / 1e3
    carriers_khz = waveform.carriers[waveform.active] * spacing_khz
    data_db, nulls_db = decibels(subcarriers.reshape(-1, 2)[waveform.active]).T
    spectrum.layers["data"] = xy(carriers_khz + cfo_hz / 1e3, data_db)
    spectrum.layers["nulls"] = xy(carriers_khz + cfo_hz / 1e3 + spacing_khz, nulls_db)
    spectrum.y_range = _spectrum_range(_all_y(spectrum))
    constellation.layers["points"] = xy(points.real, points.imag)
    gains_db = decibels(gains) - decibels(gains.mean())
    channel.layers["gain"] = xy(carriers_khz, gains_db)
    channel.y_range = range_around([*gains_db, -4, 4], 5, 10)
    return constellation, channel


def _levels(history: History) -> Plot:
    plot, rows_s = Plot(time_range(history), (0, 1)), times_s(history, history.spectra)
    peaks = np.where(history.peaks.counts, history.peaks.values, np.nan)
    plot.layers = {
        "snr": xy(times_s(history, history.snrs_db), history.snrs_db.means()),
        "mean": xy(rows_s, decibels(history.spectra.means().sum(1))),
        "peak": xy(rows_s, decibels(peaks**2)),
    }
    for name in ("mean", "peak"):
        if len(level_db := plot.layers[name]["y"]) == 1:  # one point would make no line
            plot.layers[name] = xy(history.seconds(np.array([0, history.end])), level_db.repeat(2))
    plot.y_range = range_around([*_all_y(plot), 0], 10, 20)
    losses_s = times_s(history, history.losses)[history.losses.counts > 0]
    changes_s = history.seconds(np.array(history.log.change_samples, float))
    for name, label, marks_s in (("losses", "loss", losses_s), ("changes", "change", changes_s)):
        if len(marks_s := marks_s[marks_s >= plot.x_range[0]]):
            plot.layers[name], plot.labels[name] = {"x": marks_s}, label
    return plot


def _errors(history: History) -> Plot:
    plot, timeline = Plot(time_range(history), (ZERO_RATE - 0.7, 0.4)), history.errors
    first_s, last_s = plot.x_range
    starts = timeline.centres - timeline.bin_samples / 2
    centres_s = history.seconds((starts + np.minimum(starts + timeline.bin_samples, history.end)) / 2)
    for index, name in enumerate(("ber", "pmd", "pfa", "keyed")):
        errors, trials = timeline.values[:, index].T
        rates = errors / np.where((trials > 0) & (centres_s >= first_s), trials, np.nan)
        exponents = np.where(rates <= 0, ZERO_RATE, np.log10(rates.clip(10 ** (ZERO_RATE + 0.5))))
        # Side by side, so that equal rates do not hide each other.
        aside_s = (index - 1.5) * min(
            timeline.bin_samples / history.waveform.sample_rate_hz / 5, (last_s - first_s) / 40
        )
        plot.layers[name] = xy(centres_s + aside_s, exponents)
    if len(plot.layers["keyed"]["x"]):
        plot.labels["keyed"] = "tag BER"
    if not len(_all_y(plot)):
        plot.remark = "The bits sent are not known" if history.snrs_db.counts.any() else NO_FRAME
    return plot


def _spectrum_range(levels_db: Doubles) -> Range:
    low, high = range_around(levels_db, 10, 30)
    return max(low, high - _DEEPEST_DB), high


def _all_y(plot: Plot) -> Doubles:
    return np.concatenate([[], *(layer["y"] for layer in plot.layers.values())])
