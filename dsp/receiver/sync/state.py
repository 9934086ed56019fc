"""The sync state: where a frame lies in the input, and the offsets between the two radios."""

import math
from typing import TypeAlias

import numpy as np

from dsp.compiled.kernel import Record, kernel, record, subroutine
from dsp.receiver.sync.kalman import Track, advance
from dsp.receiver.sync.sizes import Sizes
from dsp.waveform.numerology import GAP_SYMBOLS

SyncState: TypeAlias = Record
_SYNC_STATE = np.dtype(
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

LIKELY_SFO = math.sqrt(2) * 25e-6  # between two crystals that are each good to 25 ppm
MAX_SFO = 1200e-6  # the most that is followed: a sample rate that was given 0.1% wrong, and two crystals


def sync_state(
    start: float, cfo: float, sfo: float = 0, phase: float = 0, gain: float = 1, dc: complex = 0
) -> SyncState:
    return record(_SYNC_STATE, start=start, cfo=cfo, sfo=sfo, phase=phase, gain=gain, dc=dc, dc_variance=math.inf)


@kernel
def absorb_tracks(sync: SyncState, phase: Track, phase_slope: Track, sizes: Sizes) -> None:
    """Move the tracks' estimates, which refer to the middle of the preamble, into the sync state, and zero them."""
    span, middle = sizes.symbol_samples, GAP_SYMBOLS + sizes.known_symbols / 2
    samples_per_slope = -sizes.fft_samples / (2 * math.pi)
    delay = min(max((phase_slope.value - phase_slope.rate * middle) * samples_per_slope, -span / 4), span / 4)
    sync.phase += (phase.value - phase.rate * middle) / (2 * math.pi) + sync.cfo * delay
    sync.start += delay
    sync.cfo += phase.rate / (2 * math.pi * span)
    sync.sfo = min(max(sync.sfo + phase_slope.rate * samples_per_slope / span, -MAX_SFO), MAX_SFO)
    phase.value = phase.rate = phase_slope.value = phase_slope.rate = 0.0


@subroutine
def step_to_next_frame(sync: SyncState, phase: Track, phase_slope: Track, sizes: Sizes) -> None:
    """The tracks stand at the end of this frame's data."""
    period = sizes.frame_symbols * sizes.symbol_samples * (1 + sync.sfo)
    sync.start += period
    sync.phase = (sync.phase + sync.cfo * period) % 1
    to_mid_preamble = sizes.downlink_symbols + GAP_SYMBOLS + (sizes.known_symbols - 1) / 2
    advance(phase, to_mid_preamble)
    advance(phase_slope, to_mid_preamble)
    absorb_tracks(sync, phase, phase_slope, sizes)
