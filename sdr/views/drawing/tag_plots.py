"""The numbers in the plots that show tags."""

import math
from collections.abc import Sequence

import numpy as np

from dsp.compiled.kernel import Doubles
from sdr.views.drawing.axes import NO_FRAME, Plot, Traces, cells, decibels, range_around, time_range, times_s, xy
from sdr.views.drawing.panels import NO_DATA, SILENT, TAG_MARKS
from sdr.views.history import History

_SENDING_SHARE = 0.1  # of ones; fewer are taken for false alarms
_SURE_DEVIATIONS = 4.0  # of the noise's mean power
_POOLED_BLOCKS = 256  # show an SNR of -6 dB, which is less than any packet needs
_PARTED_ROWS = 16  # up to so many tags have room for a gap between them
_MARKS_ACROSS = 48  # of all the drawn tags together
_ID_STEPS = 400


def tag_plots(history: History, names: Sequence[str]) -> dict[str, Plot]:
    """`names` are the tags that get traces. One that was never listened to on an address gets none."""
    ids = {"ids": _ids_read(history)} if history.waveform.downlink else {}
    if ids and not history.column_of:
        return ids
    ones_db, zeros_db = _means_db(history)
    names = [name for name in names if name in history.column_of]
    columns = [history.column_of[name] for name in names]
    remark = "" if history.tags.counts.any() else NO_FRAME
    remark = remark or ("" if history.column_of else "No tag was found")

    statistic = Plot(time_range(history), (-5, 5), remark=remark)
    statistic.traces = _traces(history, names, np.stack([ones_db[:, columns], zeros_db[:, columns]]), 5, [-4, 4])
    statistic.layers["threshold"] = xy(statistic.x_range, [0, 0])

    phase, phases_deg = Plot(time_range(history), (-180, 180), remark=remark), _phases_deg(history, columns)
    phase.traces = _traces(history, names, phases_deg[None], 15, [])
    return ids | {"codes": _code_map(history, ones_db, remark), "statistic": statistic, "phase": phase}


def _ids_read(history: History) -> Plot:
    """From the start, on the live page too."""
    tags = history.summary["tags"] if history.summary else []
    read_s = np.sort([at_s for tag in tags if tag.get("id") and (at_s := tag["first_heard_s"]) is not None])
    plot = Plot((history.first_s, time_range(history)[1]), (0, 1.1 * max(len(read_s), 4)))
    # `first_heard_s` counts lost samples, so it may lie past the last one received.
    steps_s = np.linspace(history.first_s, read_s.max(initial=float(history.seconds(history.end))), _ID_STEPS)
    plot.layers["read"] = xy(steps_s, read_s.searchsorted(steps_s, "right"))
    plot.labels["read"] = f"{len(read_s):,}" + (f", the last at {read_s[-1]:.2f} s" if len(read_s) else "")
    return plot


def _traces(history: History, names: list[str], values: Doubles, step: float, always: list[float]) -> Traces:
    """`values` is [series, bin, tag]. Each tag's axis holds its values and `always`, in whole steps."""
    timeline, (first_s, last_s) = history.tags, time_range(history)
    stride = max(1, round((last_s - first_s) * history.waveform.sample_rate_hz / timeline.bin_samples / _MARKS_ACROSS))
    marks, between = np.divmod((timeline.centres // timeline.bin_samples).astype(np.int64), stride)
    turns = np.where(between, -1, marks % len(TAG_MARKS))
    y = values.reshape(len(values) * len(turns), len(names)).T.astype(np.float32, order="C")
    known = (row[np.isfinite(row)] for row in y)
    ranges = [range_around(np.r_[row, always], step, 2 * step) if len(row) else None for row in known]
    return Traces(names, np.tile(times_s(history, timeline), len(values)), y, np.tile(turns, len(values)), ranges)


def _code_map(history: History, ones_db: Doubles, remark: str) -> Plot:
    timeline, names = history.tags, history.sorted_names
    ones, zeros = timeline.values[:, 1], timeline.values[:, 3]
    sending = (ones >= _SENDING_SHARE * (ones + zeros)) & np.isfinite(ones_db)
    low, high = range_around(np.percentile(ones_db[sending], [0.1, 99.9]), 5, 10) if sending.any() else (0, 20)
    heard = np.where(timeline.counts[:, None] > 0, np.where(sending, cells(ones_db, low, high), SILENT), NO_DATA)
    rows = max(1, len(names))
    image = np.full((rows, len(heard)), NO_DATA, np.uint8)
    image[: len(names)] = heard.T[[history.column_of[name] for name in names]]
    if rows <= _PARTED_ROWS:
        image = np.pad(image[:, None].repeat(10, 1), ((0, 0), (1, 1), (0, 0)), constant_values=NO_DATA)
        image = image.reshape(-1, len(heard))
    first_s, last_s = history.seconds(np.array(timeline.span))
    return Plot(
        time_range(history),
        (-0.5, rows - 0.5),
        {"cells": {"cells": image, "box": (first_s, -0.5, last_s - first_s, rows)}},
        labels={"cells": "silent"},
        scale=(f"{low:g}", f"{high:g} dB"),
        remark=remark,
        rows=names,
        tall=rows > _PARTED_ROWS,
    )


def _means_db(history: History) -> tuple[Doubles, Doubles]:
    """The mean of statistic / threshold for the ones and for the zeros, each [bin, tag]; NaN where there was none.

    A phase-keyed tag has its SNR in the place of the ones, where that stands out of the noise.
    """
    ones_sum, ones, zeros_sum, zeros = history.tags.values.transpose(1, 0, 2)[:4]
    snrs = _sure_snrs(ones_sum, ones)
    # One bin may be too short to show a faint tag. Bins that do show it stay out, or a burst would seem longer.
    faint = np.isnan(snrs) & (ones > 0) & history.keyed
    if faint.any():
        reach = math.ceil(_POOLED_BLOCKS / ones.max() / 2)
        snrs[faint] = _sure_snrs(_pooled(ones_sum * faint, reach), _pooled(ones * faint, reach))[faint]
    return decibels(np.where(history.keyed, snrs, _mean(ones_sum, ones))), decibels(_mean(zeros_sum, zeros))


def _sure_snrs(power_sums: Doubles, blocks: Doubles) -> Doubles:
    snrs = _mean(power_sums, blocks) - 1
    return np.where(snrs * np.sqrt(blocks) >= _SURE_DEVIATIONS, snrs, np.nan)


def _pooled(values: Doubles, reach: int) -> Doubles:
    """[bin, tag], the sum over `reach` bins to either side."""
    sums = np.pad(values, ((reach + 1, reach), (0, 0))).cumsum(0)
    return sums[2 * reach + 1 :] - sums[: len(values)]


def _phases_deg(history: History, columns: list[int]) -> Doubles:
    """[bin, tag], unwrapped, less the whole turns that would put the tags far apart."""
    sums, counts = history.tags.values[:, 4:, columns].transpose(1, 0, 2)
    return _mean(sums, counts) - 360 * np.round(_mean(sums.sum(0), counts.sum(0)) / 360)


def _mean(sums: Doubles, counts: Doubles) -> Doubles:
    return sums / np.where(counts, counts, np.nan)
