"""What falls on the tags: the decided data and, on subcarrier 0, the transmitter's carrier leak.

A real tag echoes the leak with the data, so the null above must be divided by their sum. A tag that is emulated before
the radio does not. The null's own power tells which it is, since only with the echo does it follow that sum's.
"""

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Record, Samples, kernel, record
from dsp.compiled.trig import power, scaled
from dsp.receiver.sync.leak import Leak, leak_point

_ECHO = np.dtype([("share", "f8"), ("frames", "f8"), ("heard", "?")])  # of the null's power that follows the sum
_MEMORY_FRAMES = 16
_HEARD_SHARE, _GONE_SHARE = 0.35, 0.1
_LEAST_POWER = 0.25  # the leak can cancel a point, and dividing by what is left would only raise the noise


def no_echo() -> Record:
    return record(_ECHO)


@kernel
def add_echoed_leak(decided: Samples, nulls: Samples, centre: int, leak: Leak, echo: Record) -> None:
    """Add the leak to `decided`, [symbol, carrier], on the carrier `centre`, if the tags are heard to echo it."""
    point, symbols = np.complex64(leak_point(leak)), len(decided)
    if point == 0:
        return
    guard(nulls.shape == decided.shape and 0 <= centre < decided.shape[1])
    heard, beats, beat_squares, together = 1e-30, 0.0, 1e-30, 0.0
    for symbol in range(symbols):
        null, beat = power(nulls[symbol, centre]), 2 * (decided[symbol, centre] * point.conjugate()).real
        heard, beats, beat_squares, together = (
            heard + null,
            beats + beat,
            beat_squares + beat**2,
            together + null * beat,
        )
    share = (together - heard * beats / symbols) / beat_squares * (1 + power(point)) * symbols / heard
    echo.frames = min(echo.frames + 1, _MEMORY_FRAMES)
    echo.share += (min(max(share, -2.0), 2.0) - echo.share) / echo.frames
    echo.heard = echo.share > (_GONE_SHARE if echo.heard else _HEARD_SHARE)
    for symbol in range(symbols if echo.heard else 0):
        sent = decided[symbol, centre] + point + np.complex64(1e-6)
        least = min(_LEAST_POWER, power(decided[symbol, centre]))
        decided[symbol, centre] = scaled(sent, np.float32(np.sqrt(max(1.0, least / power(sent)))))
