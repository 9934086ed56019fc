"""A floor map of where a tag would work."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from bd_firmware_model.emulator.link_budget import NEAREST_WAVELENGTHS, RadioSite, distance_m, wavelength_m
from dsp.compiled.kernel import Doubles, Flags
from sdr.config.sections.site import xyz
from sdr.experiments.plan.prediction import GOOD_SHARE, Planner
from sdr.experiments.plotting import COLOURS, panels

_CELLS = 240  # along each side
_MOST_NAMED = 20
_SHADES = ("#f4f4f4", "#d3e4f3", "#9cc6e4", "#4f9bcb", "#1764ab")
_HALO = [withStroke(linewidth=2.5, foreground="white")]


def draw_map(planner: Planner, site: RadioSite, index: int) -> Figure:
    """For a tag like the one at `index`, and at its height, with the others where they are."""
    tag = planner.tags[index]
    height_m = xyz(tag.position)[2] if tag.position else site.tx_position[2]
    x, y, places = _grid(*_extent(planner, site, index, height_m), site, height_m)
    outlook = planner.outlook(index, places)
    figure, (panel,) = panels(1, 1, 8.4, 1.6 + 6.4 * min(1.0, float(np.ptp(y) / np.ptp(x))))
    panel.grid(visible=False)
    shares = 100 * outlook.delivery_ratio.reshape(_CELLS, _CELLS)
    filled = panel.contourf(x, y, shares, [0, 10, 50, 100 * GOOD_SHARE, 99, 100.001], colors=_SHADES)
    figure.colorbar(filled, label="Messages delivered (%)", format="%.0f", shrink=0.8)
    margins_db = outlook.wake_margin_db.reshape(_CELLS, _CELLS)
    if np.nanmin(margins_db) < 0 < np.nanmax(margins_db):
        panel.contour(x, y, margins_db, [0], colors=[COLOURS[1]], linestyles="--")
        panel.plot([], [], "--", color=COLOURS[1], label="Beyond this, it does not wake")
    _mark_places(panel, planner, site)
    kind = tag.modulation + ("" if tag.fec == "none" else ", coded")
    title = f"Where a tag like {tag.address.name} ({kind}) would work"
    panel.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title=title)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    setting = f"{site.eirp_dbm:g} dBm EIRP at {site.carrier_hz / 1e6:g} MHz, {site.path_loss} path loss"
    figure.supxlabel(f"Predicted, not measured: {setting}.", fontsize=8, color="0.35")
    return figure


def _extent(planner: Planner, site: RadioSite, index: int, height_m: float) -> tuple[Doubles, Doubles]:
    """The corners of a box round the radios, the tags and all that works."""
    ends = [place for tag in planner.tags for place in (tag.position, tag.moves_to) if place]
    known = np.array([site.tx_position, site.rx_position, *map(xyz, ends)])[:, :2]
    # Rings round each radio, since what works may be centimetres or kilometres across.
    radii_m = wavelength_m(site.carrier_hz) * np.geomspace(1, 1e6, 200)
    rings = np.multiply.outer(radii_m, [[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]).reshape(-1, 3)
    probes = np.concatenate([rings + np.array([*radio[:2], height_m]) for radio in known[:2]])
    probes = probes[_in_far_field(site, probes)]
    shown = np.concatenate([known, probes[planner.outlook(index, probes).delivery_ratio > 0.1, :2]])
    lowest, highest = shown.min(0), shown.max(0)
    size_m = max(float((highest - lowest).max()), 1.0)
    border_m = np.maximum(0.12 * size_m, (0.5 * size_m - (highest - lowest)) / 2)
    return lowest - border_m, highest + border_m


def _grid(lowest: Doubles, highest: Doubles, site: RadioSite, height_m: float) -> tuple[Doubles, Doubles, Doubles]:
    """(x, y, [place, xyz]). A place in a radio's near field is NaN."""
    x, y = np.linspace(lowest, highest, _CELLS).T
    places = np.stack(np.broadcast_arrays(x, y[:, None], height_m), axis=-1).reshape(-1, 3)
    places[~_in_far_field(site, places)] = np.nan
    return x, y, places


def _in_far_field(site: RadioSite, places: Doubles) -> Flags:
    nearest_m = np.minimum(distance_m(site.tx_position, places), distance_m(site.rx_position, places))
    return nearest_m >= NEAREST_WAVELENGTHS * wavelength_m(site.carrier_hz)


def _mark_places(panel: Axes, planner: Planner, site: RadioSite) -> None:
    style: dict[str, Any] = {"linestyle": "", "markeredgecolor": "white"}
    panel.plot(*site.tx_position[:2], marker="^", markersize=11, label="Transmitter", color="black", **style)
    panel.plot(*site.rx_position[:2], marker="s", markersize=9, label="Receiver", color="black", **style)
    placed = [(tag, tag.position[:2]) for tag in planner.tags if tag.position]
    if placed:
        panel.plot(*np.transpose([place for _, place in placed]), marker="o", label="Tags", color=COLOURS[4], **style)
    for tag, (x, y) in placed:
        if tag.moves_to:
            panel.plot([x, tag.moves_to[0]], [y, tag.moves_to[1]], ":", color=COLOURS[4])
        if len(placed) <= _MOST_NAMED:
            panel.annotate(tag.address.name, (x, y), (5, 5), textcoords="offset points", path_effects=_HALO)
