"""A placement: where a frame lies in the input, and how to undo the radios' offsets."""

import math
from typing import TypeAlias

import numpy as np

from dsp.compiled.kernel import Record, kernel, record
from dsp.receiver.sync.kalman import Track, advance
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform

Placement: TypeAlias = Record
_PLACEMENT = np.dtype(
    [
        ("start", "f8"),  # the first sample of the frame's gap
        ("cfo", "f8"),  # the carrier frequency offset, in turns for each input sample
        ("sfo", "f8"),  # the sampling frequency offset: input samples for each transmitted one, less 1
        ("phase", "f8"),  # the carrier's at `start`, in turns
        ("gain", "f8"),  # brings the direct link's subcarriers to a mean power of 1
        ("dc", "c16"),
        ("dc_variance", "f8"),
    ]
)

LIKELY_SFO, MAX_SFO = 35e-6, 1200e-6  # between two crystals, and the most that is followed

Geometry = tuple[int, int, int]  # samples in a transform and in a prefix; symbols of training and header


def geometry_of(waveform: Waveform) -> Geometry:
    return waveform.fft_samples, waveform.cp_samples, waveform.preamble_symbols - GAP_SYMBOLS


def place(start: float, cfo: float, sfo: float = 0, phase: float = 0, gain: float = 1, dc: complex = 0) -> Placement:
    return record(_PLACEMENT, start=start, cfo=cfo, sfo=sfo, phase=phase, gain=gain, dc=dc, dc_variance=math.inf)


@kernel
def fold(placement: Placement, phase: Track, tilt: Track, geometry: Geometry) -> None:
    """Move what the tracks of phase and tilt hold, which refers to the middle of the preamble, into the placement."""
    size, cp, known_symbols = geometry
    span, middle, samples_per_tilt = size + cp, GAP_SYMBOLS + known_symbols / 2, -size / (2 * math.pi)
    delay = min(max((tilt.value - tilt.rate * middle) * samples_per_tilt, -span / 4), span / 4)
    placement.phase += (phase.value - phase.rate * middle) / (2 * math.pi) + placement.cfo * delay
    placement.start += delay
    placement.cfo += phase.rate / (2 * math.pi * span)
    sfo = placement.sfo + tilt.rate * samples_per_tilt / span
    placement.sfo = min(max(sfo, -MAX_SFO), MAX_SFO)
    phase.value = phase.rate = tilt.value = tilt.rate = 0.0


@kernel
def step_to_next_frame(placement: Placement, phase: Track, tilt: Track, geometry: Geometry) -> float:
    """Move on from the end of a frame's data, where the tracks stand. Return the new start."""
    size, cp, known_symbols = geometry
    period = (GAP_SYMBOLS + known_symbols + DATA_SYMBOLS) * (size + cp) * (1 + placement.sfo)
    placement.start += period
    placement.phase = (placement.phase + placement.cfo * period) % 1
    advance(phase, GAP_SYMBOLS + (known_symbols - 1) / 2)
    advance(tilt, GAP_SYMBOLS + (known_symbols - 1) / 2)
    fold(placement, phase, tilt, geometry)
    return placement.start
