"""Path loss, thermal noise, and what they leave of the direct link and of a tag's echo. Places are in metres."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dsp.compiled.kernel import Doubles

LIGHT_M_S = 299_792_458.0
THERMAL_DBM_HZ = -173.975  # at 290 K
PATH_LOSSES = ("free-space", "indoor", "indoor-nlos")

INDOOR_RANGE_M = (1.0, 150.0)  # where 3GPP's model holds
NEAREST_WAVELENGTHS = 0.5  # where a dipole's far field starts

Place = tuple[float, float, float]


def wavelength_m(carrier_hz: float) -> float:
    return LIGHT_M_S / carrier_hz


def path_gain_db(distance_m: ArrayLike, carrier_hz: float, path_loss: str = "free-space") -> Doubles:
    """Between antennas of 0 dBi. In free space, 20 log10(wavelength / (4 pi d)).

    The indoor models are the office of 3GPP TR 38.901, table 7.4.1-1, with a line of sight and without. Outside
    their range of distances they go on as free space does.

    >>> [round(float(path_gain_db(10, 2.45e9, model)), 1) for model in PATH_LOSSES]
    [-60.2, -57.5, -65.3]
    """
    distance_m = np.asarray(distance_m, np.float64)
    if path_loss == "free-space":
        return 20 * np.log10(wavelength_m(carrier_hz) / (4 * np.pi * distance_m))
    within_m, gigahertz = np.clip(distance_m, *INDOOR_RANGE_M), math.log10(carrier_hz / 1e9)
    loss_db = 32.4 + 17.3 * np.log10(within_m) + 20 * gigahertz
    if path_loss == "indoor-nlos":
        loss_db = np.maximum(loss_db, 17.3 + 38.3 * np.log10(within_m) + 24.9 * gigahertz)
    return -loss_db - 20 * np.log10(distance_m / within_m)


@dataclass(frozen=True)
class RadioSite:
    """Two radios in a room. Their antennas favour no direction. A `places` is [..., xyz]."""

    tx_position: Place
    rx_position: Place
    carrier_hz: float
    eirp_dbm: float
    tag_antenna_dbi: float
    rx_antenna_dbi: float = 0.0
    noise_figure_db: float = 0.0
    path_loss: str = "free-space"

    @property
    def received_dbm(self) -> float:
        """The direct signal, at the receiver's socket."""
        return self.eirp_dbm + float(self._gain_db(self.tx_position, self.rx_position)) + self.rx_antenna_dbi

    def snr_db(self, occupied_hz: float) -> float:
        """Of the direct link, against the thermal noise in the data subcarriers' bandwidth."""
        return self.received_dbm - THERMAL_DBM_HZ - 10 * math.log10(occupied_hz) - self.noise_figure_db

    def incident_dbm(self, places: ArrayLike) -> Doubles:
        """What a tag's antenna delivers."""
        return self.eirp_dbm + self._gain_db(self.tx_position, places) + self.tag_antenna_dbi

    def reach_m(self, incident_dbm: float) -> float | None:
        """How far from the transmitter a tag's antenna still delivers this. None if only in the near field."""
        loss_db, log_distances = self._losses
        if (allowed_db := self.eirp_dbm + self.tag_antenna_dbi - incident_dbm) < loss_db[0]:
            return None
        return math.exp(np.interp(allowed_db, loss_db, log_distances))

    @cached_property
    def _losses(self) -> tuple[Doubles, Doubles]:
        distances_m = np.geomspace(NEAREST_WAVELENGTHS * wavelength_m(self.carrier_hz), 1e9, 4096)
        return -path_gain_db(distances_m, self.carrier_hz, self.path_loss), np.log(distances_m)

    def echo_db(self, places: ArrayLike) -> Doubles:
        """A full reflection against the direct link."""
        there_and_back_db = self._gain_db(self.tx_position, places) + self._gain_db(self.rx_position, places)
        return there_and_back_db + 2 * self.tag_antenna_dbi - self._gain_db(self.tx_position, self.rx_position)

    def _gain_db(self, radio: Place, places: ArrayLike) -> Doubles:
        return path_gain_db(distance_m(radio, places), self.carrier_hz, self.path_loss)


def distance_m(radio: Place, places: ArrayLike) -> Doubles:
    return np.sqrt(np.square(np.subtract(places, radio)).sum(-1))


@dataclass(frozen=True)
class PathMotion:
    """The echo's whole path grows by a sway and a steady speed. That turns its phase, and leaves its level alone."""

    wavelength_m: float
    sway_m: float = 0.0  # the amplitude of a sine
    period_s: float = 4.0
    speed_m_s: float = 0.0

    @property
    def bandwidth_hz(self) -> float:
        """Carson's rule, on one side: the largest Doppler shift, plus the sway's own frequency."""
        fastest_m_s = abs(self.speed_m_s) + 2 * math.pi * self.sway_m / self.period_s
        return fastest_m_s / self.wavelength_m + bool(self.sway_m) / self.period_s

    def wavelengths(self, times_s: Doubles) -> Doubles:
        """By how many it has grown."""
        return (
            self.sway_m * np.sin(2 * np.pi * times_s / self.period_s) + self.speed_m_s * times_s
        ) / self.wavelength_m


@dataclass(frozen=True)
class Track:
    """A tag that goes from `start` to `end` and back, again and again, at an even speed."""

    site: RadioSite
    start: Place
    end: Place
    speed_m_s: float

    def along_m(self, times_s: Doubles) -> Doubles:
        """How far it is from the start."""
        length_m = math.dist(self.start, self.end)
        return length_m - np.abs(self.speed_m_s * times_s % (2 * length_m) - length_m)

    def places(self, along_m: Doubles) -> Doubles:
        """[time, xyz]."""
        heading = np.subtract(self.end, self.start) / math.dist(self.start, self.end)
        return self.start + along_m[:, None] * heading

    def nearest_m(self, radio: Place) -> float:
        """How close it comes to a radio."""
        length_m = math.dist(self.start, self.end)
        along_m = np.subtract(radio, self.start) @ np.subtract(self.end, self.start) / length_m
        return float(distance_m(radio, self.places(np.clip([along_m], 0, length_m)))[0])
