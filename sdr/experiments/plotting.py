"""The look that the figures and the sweeps' plots share."""

import io
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from sdr.base.files import write_whole

Column = Sequence[float | None]  # None leaves a gap

# Okabe and Ito's colours, which stay distinct with any colour vision. Markers tell the lines apart in grey too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
COLUMN_IN = 3.5  # the width of a column in IEEE's journals
PRINT_DPI = 170

_PRINT_STYLE = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # both come with Matplotlib; the first matches Times
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "legend.fontsize": 8,
    "legend.title_fontsize": 8,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.25,
    "lines.linewidth": 1,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.7,
}


def panels(rows: int, columns: int, width_in: float, height_in: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure((width_in, height_in), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for panel in axes:
        panel.grid(color="0.9")
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def error_bars(panel: Axes, x: Column, value: Column, low: Column, high: Column, **style: Any) -> None:
    """Points with their intervals. On a log axis, a rate of 0 shows as an arrow down from its upper limit."""
    places, values, lows, highs = (np.array(column, np.float64) for column in (x, value, low, high))
    unseen = (values == 0) & (panel.get_yscale() == "log")
    values[unseen] = np.nan
    reach = np.nan_to_num([values - lows, highs - values]).clip(0)
    panel.errorbar(places, values, reach, elinewidth=0.7, **style)
    panel.plot(places[unseen], highs[unseen], linestyle="", marker=r"$\downarrow$", markersize=7, color=style["color"])


def save(figure: Figure, path: Path, *, force: bool = False, dpi: int = 110) -> str | None:
    """As PNG or PDF, by the suffix. The same figure gives the same bytes. It warns as `write_whole` does."""
    if path.suffix == ".pdf":
        return save_pages([figure], path, force=force)
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=dpi)
    return write_whole(path, data.getvalue(), force=force)


def save_pages(figures: Iterable[Figure], path: Path, *, force: bool = False) -> str | None:
    """A PDF with TrueType fonts embedded. Matplotlib's own choice, Type 3, is refused by publishers."""
    data = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}), PdfPages(data, metadata={"CreationDate": None}) as pages:
        for figure in figures:
            pages.savefig(figure)
    return write_whole(path, data.getvalue(), force=force)


@contextmanager
def print_style() -> Iterator[None]:
    """Make and save a figure inside this, for sizes and fonts that suit a journal's column."""
    with warnings.catch_warnings(), matplotlib.style.context(["default", _PRINT_STYLE]):
        warnings.simplefilter("ignore")  # of a character that the font lacks, or a log axis with nothing on it
        yield


def log_axis(panel: Axes, axis: Literal["x", "y"]) -> None:
    """An exponent is set at 70% of its label's size, so these labels are larger, to keep it at 7 pt."""
    panel.set(**{f"{axis}scale": "log"})
    panel.tick_params(axis, labelsize=10.01)
    getattr(panel, f"{axis}axis").set_minor_formatter(NullFormatter())


def label_two_decades(panel: Axes, ceiling: float = 1) -> None:
    """Widen a logarithmic y axis, once all is drawn, if it would have fewer than two labels; up to `ceiling`."""
    low, high = np.log10(panel.get_ylim())
    if np.floor(high) - np.ceil(low) < 1:
        panel.set_ylim(10 ** np.floor(low), 10 ** max(high, min(np.ceil(high), np.log10(ceiling))))


def add_footer(figure: Figure, text: str) -> None:
    """For a picture that is passed on alone. In a paper, the caption says this."""
    wrapped = textwrap.fill(text, int(21 * figure.get_figwidth()))
    figure.supxlabel(wrapped, fontsize=7, color="0.35", parse_math=False)
