"""A placement: where a frame lies in the input and how to undo the radios' offsets, in an array that kernels update."""

import math

import numpy as np

from dsp.compiled.kernel import Doubles, Samples, kernel
from dsp.receiver.sync.kalman import RATE, VALUE, advance
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform

START = 0  # the first sample of the frame's gap
CFO = 1  # turns for each input sample
CLOCK = 2  # input samples for each transmitted one, less 1
PHASE = 3  # the carrier's at START, in turns
GAIN = 4  # brings the direct link's subcarriers to a mean power of 1
DC_I, DC_Q, DC_VARIANCE = 5, 6, 7

MAX_CLOCK_ERROR = 500e-6

Geometry = tuple[int, int, int]  # samples in a transform and in a prefix; symbols of training and header


def geometry_of(waveform: Waveform) -> Geometry:
    return waveform.fft_samples, waveform.cp_samples, waveform.preamble_symbols - GAP_SYMBOLS


def place(start: float, cfo: float, clock: float = 0, phase: float = 0, gain: float = 1, dc: complex = 0) -> Doubles:
    return np.array([start, cfo, clock, phase, gain, dc.real, dc.imag, math.inf], np.float64)


@kernel
def fold(placement: Doubles, phase: Doubles, tilt: Doubles, geometry: Geometry) -> None:
    """Move what the tracks of phase and tilt hold, which refers to the middle of the preamble, into the placement."""
    size, cp, known_symbols = geometry
    span, middle, samples_per_tilt = size + cp, GAP_SYMBOLS + known_symbols / 2, -size / (2 * math.pi)
    delay = min(max((tilt[VALUE] - tilt[RATE] * middle) * samples_per_tilt, -span / 4), span / 4)
    placement[PHASE] += (phase[VALUE] - phase[RATE] * middle) / (2 * math.pi) + placement[CFO] * delay
    placement[START] += delay
    placement[CFO] += phase[RATE] / (2 * math.pi * span)
    clock = placement[CLOCK] + tilt[RATE] * samples_per_tilt / span
    placement[CLOCK] = min(max(clock, -MAX_CLOCK_ERROR), MAX_CLOCK_ERROR)
    phase[VALUE] = phase[RATE] = tilt[VALUE] = tilt[RATE] = 0.0


@kernel
def step_to_next_frame(placement: Doubles, phase: Doubles, tilt: Doubles, geometry: Geometry) -> float:
    """Move on from the end of a frame's data, where the tracks stand. Return the new start."""
    size, cp, known_symbols = geometry
    period = (GAP_SYMBOLS + known_symbols + DATA_SYMBOLS) * (size + cp) * (1 + placement[CLOCK])
    placement[START] += period
    placement[PHASE] = (placement[PHASE] + placement[CFO] * period) % 1
    advance(phase, GAP_SYMBOLS + (known_symbols - 1) / 2)
    advance(tilt, GAP_SYMBOLS + (known_symbols - 1) / 2)
    fold(placement, phase, tilt, geometry)
    return placement[START]


@kernel
def follow_dc(placement: Doubles, samples: Samples, geometry: Geometry, oversampling: int) -> None:
    """The gap is silent, so its mean is the receiver's DC to within the noise, however strong the signal.

    `samples` begin with the gap.
    """
    size, cp, _ = geometry
    edge = cp + 2 * oversampling
    gap = samples[edge : GAP_SYMBOLS * (size + cp) - edge]
    real, imag, energy = 0.0, 0.0, 0.0
    for n in range(len(gap)):
        real, imag = real + gap[n].real, imag + gap[n].imag
    real, imag = real / len(gap), imag / len(gap)
    for n in range(len(gap)):
        energy += (gap[n].real - real) ** 2 + (gap[n].imag - imag) ** 2
    variance = energy / len(gap) ** 2 * oversampling  # the noise may fill no more than the signal's band
    step_i, step_q, doubt = real - placement[DC_I], imag - placement[DC_Q], placement[DC_VARIANCE]
    changed = doubt == np.inf or step_i**2 + step_q**2 >= 12 * (variance + doubt)
    share = 1.0 if changed else doubt / (variance + doubt)
    placement[DC_I] += share * step_i
    placement[DC_Q] += share * step_q
    placement[DC_VARIANCE] = 1.02 * share * variance  # it forgets within about a second
