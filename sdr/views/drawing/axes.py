"""One plot's data, and the sums that place it on its axes."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsp.compiled.kernel import Doubles, Floats, Indices
from sdr.views.drawing.panels import NO_DATA, SCALE_START
from sdr.views.history import History
from sdr.views.timeline import Timeline

NO_FRAME = "No frame"
_FLOOR_DB = -200.0  # stands for a power of 0

Range = tuple[float, float]


@dataclass
class Traces:
    """Tags' values against time. The page draws any few of them, also once its server has gone.

    Each point is a dot. The tags take turns to mark one with their shape, so that none hides another.
    """

    names: list[str]
    x: Doubles  # [point]
    y: Floats  # [tag, point], NaN where there is none
    turns: Indices  # [point], which of the drawn tags marks it; -1 for none
    ranges: list[Range | None]  # [tag], the y axis that it needs


@dataclass
class Plot:
    """The data of one `Panel`.

    Attributes:
        layers: by name, {x, y} or {cells [row, column], box (left, bottom, width, height)}. One left out is empty.
        labels: for the legend, by layer, where they depend on the data.
        scale: what the ends of an image's colours stand for.
        remark: why there is nothing to see.
        rows: the tags at y = 0, 1, 2 and so on.
        tall: it takes the room of two.
    """

    x_range: Range
    y_range: Range
    layers: dict[str, dict[str, Any]] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    scale: tuple[str, str] | None = None
    remark: str = ""
    rows: list[str] | None = None
    tall: bool = False
    traces: Traces | None = None


def time_range(history: History) -> Range:
    end_s = float(history.seconds(max(history.end, history.waveform.symbol_samples)))
    if history.window_s is None:
        return history.first_s, end_s
    first_s = max(history.first_s, end_s - history.window_s)
    return first_s, first_s + history.window_s


def times_s(history: History, timeline: Timeline) -> Doubles:
    return history.seconds(np.minimum(timeline.centres, history.end))


def range_around(values: ArrayLike, step: float, least: float) -> Range:
    """Whole steps around the values, with a little room, so that an axis seldom moves."""
    high = step * math.ceil(np.max(values) / step + 0.1)
    return min(step * math.floor(np.min(values) / step - 0.1), high - least), high


def xy(x: ArrayLike, y: ArrayLike) -> dict[str, Any]:
    known = np.isfinite(x) & np.isfinite(y)
    return {"x": np.asarray(x, float)[known], "y": np.asarray(y, float)[known]}


def cells(values: Doubles, low: float, high: float) -> np.ndarray:
    steps = SCALE_START + (255 - SCALE_START) * ((values - low) / (high - low)).clip(0, 1)
    return np.nan_to_num(steps, nan=NO_DATA).round().astype(np.uint8)


def decibels(powers: ArrayLike) -> Doubles:
    return 10 * np.log10(np.clip(powers, 10 ** (_FLOOR_DB / 10), 1e40))
