"""The reference signal, which is what fell on the tags: the decided data and, on subcarrier 0, the carrier leak.

A real tag echoes the leak with the data, so the null above must be divided by their sum. A tag that is emulated before
the radio does not. The null's own power tells which it is, since only with the echo does it follow that sum's.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Flags, Record, Samples, kernel, record, select
from dsp.compiled.trig import power, scaled
from dsp.receiver.primary.equalised import Equalised
from dsp.waveform.numerology import DATA_SYMBOLS, Waveform

_ECHO = np.dtype([("share", "f8"), ("frames", "f8"), ("heard", "?")])  # of the null's power that follows the sum
_MEMORY_FRAMES = 16  # a third of a second by default
_HEARD_SHARE, _GONE_SHARE = 0.35, 0.1  # empirical; the share is 1 for strong tags that echo the leak, and else 0
_LEAST_POWER = 0.25  # the leak can cancel a point, and dividing by what is left must not raise the noise by over 6 dB


class NullGrid(NamedTuple):
    """What the tag chain works on. The last axis of the first three is the active carrier, or the null above it."""

    nulls: Samples  # [frame, symbol, null]
    incident: Samples  # [frame, symbol, carrier]
    direct: Samples  # [frame, block, carrier], the direct link's channel
    trusted: Flags  # [frame, block]

    def of(self, frames: Flags) -> "NullGrid":
        return self if frames.all() else select(self, frames)


class ReferenceSignal:
    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._echo = waveform, record(_ECHO)

    def null_grid(self, frames: Record, equalised: Equalised, trusted: Flags) -> NullGrid:
        waveform, nulls, incident, direct = self._waveform, equalised.nulls, equalised.decided, equalised.channels
        if frames["leak"].any() and not waveform.empty_dc:
            incident = _with_echoed_leak(incident, nulls, frames, self._echo)
        nulls, incident = as_restarted(waveform, nulls, incident)
        if direct.shape[1] > waveform.blocks_per_frame:
            direct = direct.reshape(len(frames), waveform.blocks_per_frame, -1, direct.shape[2]).mean(axis=2)
        return NullGrid(nulls, incident, direct, trusted)


def as_restarted(waveform: Waveform, nulls: Samples, data: Samples) -> tuple[Samples, Samples]:
    """Both, [..., symbol, carrier], as they would be if the tags' shifts started again in each symbol."""
    if waveform.shift != "free":
        return nulls, data
    data_turns, null_turns = _free_shift_turns(waveform)
    return nulls * null_turns, data * data_turns


@cache
def _free_shift_turns(waveform: Waveform) -> tuple[Samples, Samples]:
    """Factors for (the data, the nulls), [symbol, carrier], after which a free shift looks like a restarted one.

    A free shift is a restarted one that comes a CP earlier in each symbol, and a delay is a phase on each subcarrier.
    """
    angle = -waveform.shift_step_rad * np.arange(DATA_SYMBOLS)[:, None]
    carriers = waveform.carriers[waveform.active]
    return np.exp(1j * angle * carriers).astype(np.complex64), np.exp(1j * angle * (carriers + 1)).astype(np.complex64)


@kernel
def _with_echoed_leak(data: Samples, nulls: Samples, frames: Record, echo: Record) -> Samples:
    """A copy of `data`, if need be, with the leak added to subcarrier 0 while the tags are heard to echo it."""
    guard(nulls.shape == data.shape and len(frames) == len(data))
    symbols, dc, incident, copied = data.shape[1], data.shape[2] // 2, data, False
    for frame in range(len(frames)):
        leak = np.complex64(frames[frame].leak)
        if leak == 0:
            continue
        # Regress the null's power on the beat between the data and the leak.
        heard, beats, beat_squares, products = 1e-30, 0.0, 1e-30, 0.0
        for symbol in range(symbols):
            null, beat = power(nulls[frame, symbol, dc]), 2 * (data[frame, symbol, dc] * leak.conjugate()).real
            heard, beats = heard + null, beats + beat
            beat_squares, products = beat_squares + beat**2, products + null * beat
        share = (products - heard * beats / symbols) / beat_squares * (1 + power(leak)) * symbols / heard
        echo.frames = min(echo.frames + 1, _MEMORY_FRAMES)
        echo.share += (min(max(share, -2.0), 2.0) - echo.share) / echo.frames
        echo.heard = echo.share > (_GONE_SHARE if echo.heard else _HEARD_SHARE)
        if echo.heard and not copied:
            incident, copied = data.copy(), True
        for symbol in range(symbols if echo.heard else 0):
            sent = data[frame, symbol, dc] + leak + np.complex64(1e-6)
            least = min(_LEAST_POWER, power(data[frame, symbol, dc]))
            incident[frame, symbol, dc] = scaled(sent, np.float32(np.sqrt(max(1.0, least / power(sent)))))
    return incident
