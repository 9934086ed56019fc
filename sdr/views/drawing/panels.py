"""The plots that the page and the report share: their titles, axes, layers and colours. Both draw from this table."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

# Okabe and Ito's colours. Where two share a plot, their shapes differ too.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
BLACK, GREY, PALE, WHITE = "#1b1f24", "#7d8590", "#dfe3e8", "#ffffff"

# An image's cell is an index into its palette: one of these two, or a step of the scale.
NO_DATA, SILENT, SCALE_START = 0, 1, 2
VIRIDIS = ("#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725")
ZERO_RATE = -7  # error rates are drawn by their exponent, and no error at all is drawn here

DOT_SIZE = 2.8  # of a trace's point, in pixels

Shape = Literal["circle", "triangle", "square", "diamond", "inverted_triangle", "plus"]
SYMBOLS = {
    "line": "━",
    "dashes": "╍",
    "marks": "┃",
    "circle": "●",
    "triangle": "▲",
    "square": "■",
    "diamond": "◆",
    "inverted_triangle": "▼",
    "plus": "✚",
}


@dataclass(frozen=True)
class Layer:
    """`line`, `dashes` and shapes take x and y; `marks` takes x and spans the plot; `image` takes cells and a box.

    `traces` draws the plot's `Traces`.
    """

    name: str
    kind: Literal["line", "dashes", "marks", "image", "traces"] | Shape
    colour: str = BLACK
    label: str = ""  # none: it stays out of the legend, unless its data brings one
    size: float = 5.0  # of a shape, in pixels
    scale: tuple[str, ...] = ()  # an image's colours, from low to high


@dataclass(frozen=True)
class Panel:
    name: str
    title: str
    help: str  # what it shows, and what is good
    x_label: str
    y_label: str
    layers: tuple[Layer, ...]
    y_ticks: dict[int, str] | None = None


class Mark(NamedTuple):
    """What tells one drawn tag from the others."""

    shape: Shape
    colour: str
    size: float


TAG_MARKS = (
    Mark("circle", BLUE, 7),
    Mark("triangle", ORANGE, 8),
    Mark("square", GREEN, 6),
    Mark("diamond", VERMILION, 9),
    Mark("inverted_triangle", PURPLE, 8),
    Mark("plus", SKY, 8),
)
_FREQUENCY, _TIME = "Frequency from the centre (kHz)", "Time (s)"

PANELS = (
    Panel(
        "ids",
        "IDs read",
        "Tags that have joined by random access. Good: a steep rise, and then level at their number.",
        _TIME,
        "Tags",
        (Layer("read", "line", BLUE),),
    ),
    Panel(
        "codes",
        "Codes",
        "Each tag's 1s over the threshold, or its SNR. Good: unbroken rows. A white column is an outage.",
        _TIME,
        "Tag",
        (Layer("cells", "image", scale=VIRIDIS[::-1]),),
    ),
    Panel(
        "statistic",
        "Tags' 1s and 0s",
        "1s and 0s against the threshold, or a phase-keyed tag's SNR. Good: 1s well above the dashes.",
        _TIME,
        "Margin (dB)",
        (Layer("threshold", "dashes", BLACK), Layer("tags", "traces")),
    ),
    Panel(
        "phase",
        "Tags' phase",
        "It falls by 360° as a tag's path grows by a wavelength. Good: level while nothing moves.",
        _TIME,
        "Phase (°)",
        (Layer("tags", "traces"),),
    ),
    Panel(
        "spectrum",
        "Spectrum",
        "Tags echo into the nulls between the data. Good: the data lie well above the nulls.",
        _FREQUENCY,
        "dBFS / carrier",
        (
            Layer("input", "line", GREY, "input"),
            Layer("data", "circle", BLUE, "data", 4),
            Layer("nulls", "triangle", ORANGE, "nulls"),
        ),
    ),
    Panel(
        "constellation",
        "Constellation",
        "The direct link's data symbols, equalised. Good: small clouds that do not touch.",
        "I",
        "Q",
        (Layer("points", "square", BLUE, size=2),),
    ),
    Panel(
        "channel",
        "Channel of the direct link",
        "What the paths do to each data subcarrier. Good: flat. A deep dip loses data there.",
        _FREQUENCY,
        "Gain (dB)",
        (Layer("gain", "line", BLUE),),
    ),
    Panel(
        "waterfall",
        "Waterfall",
        "The spectrum over time. Good: one steady band. Streaks and spots are other signals.",
        _FREQUENCY,
        _TIME,
        (Layer("cells", "image", scale=VIRIDIS),),
    ),
    Panel(
        "levels",
        "Levels",
        "The link's SNR, and the input's level in dBFS. Good: a steady SNR, and peaks under 0.",
        _TIME,
        "dB, dBFS",
        (
            Layer("snr", "circle", BLUE, "SNR", 3),
            Layer("mean", "line", BLACK, "mean"),
            Layer("peak", "dashes", GREY, "peak"),
            Layer("losses", "marks", VERMILION),
            Layer("changes", "marks", SKY),
        ),
    ),
    Panel(
        "errors",
        "Error rates",
        "Errors in each second. Good: none, except false alarms at about their target.",
        _TIME,
        "Errors per bit",
        (
            Layer("ber", "circle", BLUE, "BER", 6),
            Layer("pmd", "triangle", ORANGE, "misses", 7),
            Layer("pfa", "square", GREEN, "alarms"),
            Layer("keyed", "diamond", VERMILION, size=7),
        ),
        y_ticks={ZERO_RATE: "none", -6: "1e-6", -4: "1e-4", -2: "0.01", 0: "1"},
    ),
)


def palette(layer: Layer) -> list[str]:
    """The 256 colours of an image's cells."""
    anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in layer.scale])
    places = np.linspace(0, len(anchors) - 1, 256 - SCALE_START)
    steps = np.stack([np.interp(places, np.arange(len(anchors)), part) for part in anchors.T], axis=1)
    return [WHITE, PALE, *("#" + step.tobytes().hex() for step in steps.round().astype(np.uint8))]
