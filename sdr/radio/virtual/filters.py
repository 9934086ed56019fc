"""The digital filters of a virtual Pluto: the chip's programmable one, its DC tracking, and the FPGA's."""

import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dsp.channel.impairments import amplitude
from dsp.compiled.kernel import Floats, Samples, kernel
from sdr.radio.pluto.hardware import FPGA_DIVISOR

_SIDE = re.compile(r"^(RX|TX) \d GAIN (-?\d+) (?:DEC|INT) ([124])\s*$", re.MULTILINE)
_TAP = re.compile(r"^(-?\d+)(?:, *(-?\d+))?\s*$", re.MULTILINE)
_MOST_TAPS = 128
_TILE = 2048
_DC_CORNER_HZ = 750.0  # it changes whatever lies within 7.5 kHz by a tenth or more
_FPGA_SPAN = 16  # in samples of the lower rate


@dataclass(frozen=True, eq=False)
class Fir:
    """One direction of the chip's filter, which runs at `factor` times the sample rate."""

    length: int
    factor: int
    taps: Floats  # what it amounts to at the sample rate


def parse_filters(text: str) -> tuple[Fir, Fir]:
    """(RX, TX) from a `filter_fir_config`, whose lines of taps give TX first. Raises ValueError."""
    sides = {side: (amplitude(int(gain_db)), int(factor)) for side, gain_db, factor in _SIDE.findall(text)}
    taps = np.array([(int(tx), int(rx or tx)) for tx, rx in _TAP.findall(text)], np.float32) / 2**15
    if len(sides) < 2 or not 0 < len(taps) <= _MOST_TAPS or len(taps) % 16:
        raise ValueError("not a filter")
    (rx_gain, decimation), (tx_gain, interpolation) = sides["RX"], sides["TX"]
    # Interpolation fills in zeros, and the chip does not make up for the signal that this loses.
    return (
        Fir(len(taps), decimation, np.multiply(taps[::decimation, 1], rx_gain * decimation, dtype=np.float32)),
        Fir(len(taps), interpolation, np.multiply(taps[::interpolation, 0], tx_gain, dtype=np.float32)),
    )


class FirStage:
    """Runs a stream through whichever filter is switched on."""

    def __init__(self) -> None:
        self._kept = np.zeros(_MOST_TAPS, np.complex64)

    def process(self, chunk: Samples, fir: Fir | None) -> Samples:
        if fir is None:
            return chunk
        held, out = np.concatenate([self._kept, chunk]), np.zeros_like(chunk)
        _convolve(held.view(np.float32), fir.taps, out.view(np.float32))
        self._kept = held[-_MOST_TAPS:]
        return out


class DcTracker:
    """A one-pole high-pass while it is on. While it is off, it goes on subtracting its last estimate."""

    def __init__(self) -> None:
        self._estimate = 0j

    def process(self, samples: Samples, rate_hz: float, on: bool) -> None:
        if on:
            self._estimate = _track(samples, 2 * math.pi * _DC_CORNER_HZ / rate_hz, self._estimate)
        else:
            samples -= np.complex64(self._estimate)


def _fpga_taps() -> Samples:
    count = _FPGA_SPAN * FPGA_DIVISOR
    taps = np.sinc((np.arange(count) - (count - 1) / 2) / FPGA_DIVISOR) * np.kaiser(count, 7)
    return (taps / taps.sum()).astype(np.complex64)


class Decimator:
    """The FPGA's, from the chip's rate to an eighth of it."""

    def __init__(self) -> None:
        self._taps = _fpga_taps()
        self._kept = np.zeros(len(self._taps), np.complex64)

    def process(self, chunk: Samples) -> Samples:
        held = np.concatenate([self._kept, chunk])
        out = sliding_window_view(held, len(self._taps))[FPGA_DIVISOR::FPGA_DIVISOR] @ self._taps
        self._kept = held[FPGA_DIVISOR * len(out) :]
        return out


class Interpolator:
    """The FPGA's, from an eighth of the chip's rate to all of it."""

    def __init__(self) -> None:
        self._phases = np.complex64(FPGA_DIVISOR) * _fpga_taps().reshape(_FPGA_SPAN, FPGA_DIVISOR)[::-1]
        self._kept: Samples = np.zeros(_FPGA_SPAN, np.complex64)
        self._ready: Samples = np.zeros(0, np.complex64)

    def needs(self, count: int) -> int:
        return max(0, math.ceil((count - len(self._ready)) / FPGA_DIVISOR))

    def process(self, chunk: Samples, count: int) -> Samples:
        """The next `count` samples, from the `needs(count)` in `chunk`."""
        held = np.concatenate([self._kept, chunk])
        ready = np.concatenate([self._ready, (sliding_window_view(held, _FPGA_SPAN)[1:] @ self._phases).ravel()])
        self._kept, self._ready = held[-_FPGA_SPAN:], ready[count:]
        return ready[:count]


@kernel
def _convolve(held: Floats, taps: Floats, out: Floats) -> None:
    for start in range(0, len(out), _TILE):
        target = out[start : start + _TILE]
        for tap in range(len(taps)):
            weight, source = taps[tap], held[start + 2 * (_MOST_TAPS - tap) :]
            for n in range(len(target)):
                target[n] += weight * source[n]


@kernel
def _track(samples: Samples, share: float, estimate: complex) -> complex:
    for n in range(len(samples)):
        left = samples[n] - estimate
        samples[n], estimate = left, estimate + share * left
    return estimate
