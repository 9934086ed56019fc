"""The numbers in every plot, for the page and the report alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsp.compiled.kernel import Doubles
from dsp.waveform.address import Address
from sdr.views.drawing.panels import NO_DATA, SCALE_START, SILENT, TAG_LAYERS, ZERO_RATE
from sdr.views.history import History
from sdr.views.snapshot import SPECTRUM_BINS
from sdr.views.timeline import Timeline

_FLOOR_DB = -200.0  # stands for a power of 0
_DEEPEST_DB = 100.0  # below the strongest part of a spectrum
_LIVE_SPECTRUM_BINS = 3
_SENDING_SHARE = 0.1  # of ones; fewer are taken for false alarms
_SURE_DEVIATIONS = 4.0  # of the noise's mean power
_MAP_DB = 0.0, 20.0
_PARTED_ROWS = 16  # up to so many codes have room for a gap between them
_NO_FRAME = "No frame"

Range = tuple[float, float]


@dataclass
class Plot:
    """The data of one `Panel`.

    Attributes:
        layers: by name, {x, y} or {cells [row, column], box (left, bottom, width, height)}. One left out is empty.
        labels: for the legend, by layer, where they depend on the data.
        scale: what the ends of an image's colours stand for.
        remark: why there is nothing to see.
    """

    x_range: Range
    y_range: Range
    layers: dict[str, dict[str, Any]] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    scale: tuple[str, str] | None = None
    remark: str = ""


def plots(history: History, addresses: Sequence[Address]) -> dict[str, Plot]:
    """Every panel's data, by its name. `addresses` are the tags whose statistic is drawn."""
    spectrum, waterfall = _spectra(history)
    constellation, channel = _close_up(history, spectrum)
    return {
        "spectrum": spectrum,
        "constellation": constellation,
        "channel": channel,
        "waterfall": waterfall,
        "statistic": _statistic(history, addresses),
        "codes": _code_map(history),
        "levels": _levels(history),
        "errors": _errors(history),
    }


def map_rows(addresses: Sequence[Address]) -> list[str]:
    """The names of the code map's rows, from the bottom."""
    return [address.name for address in sorted(addresses)]


def spread_of_tags(history: History) -> list[Address]:
    """As many tags as one plot has room for: all, or else an even choice from the strongest to the weakest."""
    if len(history.addresses) <= len(TAG_LAYERS):
        return history.addresses
    ranked = np.argsort(-history.tags.values[:, 0].sum(0), kind="stable")
    places = np.linspace(0, len(ranked) - 1, len(TAG_LAYERS)).round().astype(int)
    return sorted(history.addresses[column] for column in ranked[places])


def _spectra(history: History) -> tuple[Plot, Plot]:
    waveform, timeline = history.waveform, history.spectra
    rate_khz, per_subcarrier = waveform.sample_rate_hz / 1e3, SPECTRUM_BINS / waveform.fft_samples
    band = -rate_khz / 2, rate_khz / 2
    spectrum, waterfall = Plot(band, (-100, 0)), Plot(band, _time_range(history))
    if not timeline.counts.any():
        spectrum.remark = waterfall.remark = "Too few samples"
        return spectrum, waterfall

    used = np.flatnonzero(timeline.counts)[-_LIVE_SPECTRUM_BINS if history.live else 0 :]
    mean_db = _decibels(per_subcarrier * timeline.values[used].sum(0) / timeline.counts[used].sum())
    spectrum.layers["input"] = _xy(np.fft.fftshift(np.fft.fftfreq(SPECTRUM_BINS)) * rate_khz, mean_db)
    spectrum.y_range = _spectrum_range(mean_db)

    rows_db = _decibels(per_subcarrier * timeline.means())
    filled = rows_db[timeline.counts > 0]
    low, high = _range([np.percentile(filled, 2), filled.max()], 5, 20)
    low = max(low, high - _DEEPEST_DB)
    first_s, last_s = history.seconds(np.array(timeline.span))
    box = band[0] - rate_khz / SPECTRUM_BINS / 2, first_s, rate_khz, last_s - first_s
    waterfall.layers["cells"] = {"cells": _cells(rows_db, low, high), "box": box}
    waterfall.scale = f"{low:g}", f"{high:g} dBFS"
    return spectrum, waterfall


def _close_up(history: History, spectrum: Plot) -> tuple[Plot, Plot]:
    """The constellation and the channel. It also adds the subcarriers to `spectrum`."""
    waveform = history.waveform
    edge_khz = 0.55 * waveform.bandwidth_hz / 1e3
    constellation, channel = Plot((-1.4, 1.4), (-1.4, 1.4)), Plot((-edge_khz, edge_khz), (-10, 10))
    if (close_up := history.close_up()) is None:
        constellation.remark = channel.remark = _NO_FRAME
        return constellation, channel
    cfo_hz, subcarriers, gains, points = close_up
    spacing_khz = waveform.subcarrier_spacing_hz / 1e3
    carriers_khz = waveform.carriers[waveform.active] * spacing_khz
    data_db, nulls_db = _decibels(subcarriers.reshape(-1, 2)[waveform.active]).T
    spectrum.layers["data"] = _xy(carriers_khz + cfo_hz / 1e3, data_db)
    spectrum.layers["nulls"] = _xy(carriers_khz + cfo_hz / 1e3 + spacing_khz, nulls_db)
    spectrum.y_range = _spectrum_range(_all_y(spectrum))
    constellation.layers["points"] = _xy(points.real, points.imag)
    gains_db = _decibels(gains) - _decibels(gains.mean())
    channel.layers["gain"] = _xy(carriers_khz, gains_db)
    channel.y_range = _range([*gains_db, -4, 4], 5, 10)
    return constellation, channel


def _statistic(history: History, addresses: Sequence[Address]) -> Plot:
    plot, times_s = Plot(_time_range(history), (-5, 20), remark=_tags_remark(history)), _times_s(history, history.tags)
    ones_db, zeros_db = _tag_means_db(history)
    for layer, address in zip(TAG_LAYERS, addresses, strict=False):
        column = history.addresses.index(address)
        plot.layers[layer.name] = _xy(np.tile(times_s, 2), np.r_[ones_db[:, column], zeros_db[:, column]])
        plot.labels[layer.name] = address.name + (" SNR" if history.keyed[column] else "")
    plot.y_range = _range([*_all_y(plot), -4, 4], 5, 10)
    plot.layers["threshold"] = _xy(plot.x_range, [0, 0])
    return plot


def _code_map(history: History) -> Plot:
    """Row n is the nth address in rising order."""
    timeline, rows = history.tags, max(1, len(history.addresses))
    columns = sorted(range(len(history.addresses)), key=history.addresses.__getitem__)
    ones, blocks = timeline.values[:, 1], timeline.counts[:, None]
    ones_db = _tag_means_db(history)[0]
    listened = np.where((ones >= _SENDING_SHARE * blocks) & np.isfinite(ones_db), _cells(ones_db, *_MAP_DB), SILENT)
    cells = np.full((rows, len(blocks)), NO_DATA, np.uint8)
    cells[: len(columns)] = np.where(blocks > 0, listened, NO_DATA).T[columns]
    if rows <= _PARTED_ROWS:
        cells = np.pad(cells[:, None].repeat(10, 1), ((0, 0), (1, 1), (0, 0)), constant_values=NO_DATA)
        cells = cells.reshape(-1, len(blocks))
    first_s, last_s = history.seconds(np.array(timeline.span))
    return Plot(
        _time_range(history),
        (-0.5, rows - 0.5),
        {"cells": {"cells": cells, "box": (first_s, -0.5, last_s - first_s, rows)}},
        labels={"cells": "silent"},
        scale=(f"{_MAP_DB[0]:g}", f"{_MAP_DB[1]:g} dB"),
        remark=_tags_remark(history),
    )


def _levels(history: History) -> Plot:
    plot, rows_s = Plot(_time_range(history), (0, 1)), _times_s(history, history.spectra)
    peaks = np.where(history.peaks.counts, history.peaks.values, np.nan)
    plot.layers = {
        "snr": _xy(_times_s(history, history.snrs_db), history.snrs_db.means()),
        "mean": _xy(rows_s, _decibels(history.spectra.means().sum(1))),
        "peak": _xy(rows_s, _decibels(peaks**2)),
    }
    for name in ("mean", "peak"):
        if len(level_db := plot.layers[name]["y"]) == 1:  # one point would make no line
            plot.layers[name] = _xy(history.seconds(np.array([0, history.end])), level_db.repeat(2))
    plot.y_range = _range([*_all_y(plot), 0], 10, 20)
    for name, label, timeline in (("losses", "loss", history.losses), ("changes", "change", history.changes)):
        if len(marks_s := _times_s(history, timeline)[timeline.counts > 0]):
            plot.layers[name], plot.labels[name] = {"x": marks_s}, label
    return plot


def _errors(history: History) -> Plot:
    plot, timeline = Plot(_time_range(history), (ZERO_RATE - 0.7, 0.4)), history.errors
    first_s, last_s = plot.x_range
    starts = timeline.centres - timeline.bin_samples / 2
    times_s = history.seconds((starts + np.minimum(starts + timeline.bin_samples, history.end)) / 2)
    for index, name in enumerate(("ber", "pmd", "pfa", "keyed")):
        errors, trials = timeline.values[:, index].T
        rates = errors / np.where((trials > 0) & (times_s >= first_s), trials, np.nan)
        exponents = np.where(rates <= 0, ZERO_RATE, np.log10(rates.clip(10 ** (ZERO_RATE + 0.5))))
        # Side by side, so that equal rates do not hide each other.
        aside_s = (index - 1.5) * min(
            timeline.bin_samples / history.waveform.sample_rate_hz / 5, (last_s - first_s) / 40
        )
        plot.layers[name] = _xy(times_s + aside_s, exponents)
    if len(plot.layers["keyed"]["x"]):
        plot.labels["keyed"] = "tag BER"
    if not len(_all_y(plot)):
        plot.remark = "The bits sent are not known" if history.snrs_db.counts.any() else _NO_FRAME
    return plot


def _tag_means_db(history: History) -> tuple[Doubles, Doubles]:
    """The mean of statistic / threshold for the ones and for the zeros, each [bin, tag]; NaN where there was none.

    A phase-keyed tag has its SNR in the place of the ones, where that stands out of the noise.
    """
    ones_sum, ones, zeros_sum = history.tags.values.transpose(1, 0, 2)
    zeros = history.tags.counts[:, None] - ones
    ones, zeros = np.where(ones, ones, np.nan), np.where(zeros, zeros, np.nan)
    snrs = ones_sum / ones - 1
    snrs[snrs < _SURE_DEVIATIONS / np.sqrt(ones)] = np.nan
    return _decibels(np.where(history.keyed, snrs, ones_sum / ones)), _decibels(zeros_sum / zeros)


def _tags_remark(history: History) -> str:
    return "No code is listened to" if not history.addresses else "" if history.tags.counts.any() else _NO_FRAME


def _time_range(history: History) -> Range:
    end_s = float(history.seconds(max(history.end, history.waveform.symbol_samples)))
    if history.window_s is None:
        return history.first_s, end_s
    first_s = max(history.first_s, end_s - history.window_s)
    return first_s, first_s + history.window_s


def _times_s(history: History, timeline: Timeline) -> Doubles:
    return history.seconds(np.minimum(timeline.centres, history.end))


def _spectrum_range(levels_db: Doubles) -> Range:
    low, high = _range(levels_db, 10, 30)
    return max(low, high - _DEEPEST_DB), high


def _range(values: ArrayLike, step: float, least: float) -> Range:
    """Whole steps around the values, with a little room, so that an axis seldom moves."""
    high = step * math.ceil(np.max(values) / step + 0.1)
    return min(step * math.floor(np.min(values) / step - 0.1), high - least), high


def _all_y(plot: Plot) -> Doubles:
    return np.concatenate([[], *(layer["y"] for layer in plot.layers.values())])


def _xy(x: ArrayLike, y: ArrayLike) -> dict[str, Any]:
    known = np.isfinite(x) & np.isfinite(y)
    return {"x": np.asarray(x, float)[known], "y": np.asarray(y, float)[known]}


def _cells(values: Doubles, low: float, high: float) -> np.ndarray:
    steps = SCALE_START + (255 - SCALE_START) * ((values - low) / (high - low)).clip(0, 1)
    return np.nan_to_num(steps, nan=NO_DATA).round().astype(np.uint8)


def _decibels(powers: ArrayLike) -> Doubles:
    return 10 * np.log10(np.clip(powers, 10 ** (_FLOOR_DB / 10), 1e40))
