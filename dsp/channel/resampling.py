"""A sample clock that is a few ppm off, and may change while the stream runs.

soxr converts between rates elsewhere. It has no exact, steerable position, which emulating and cancelling a
crystal's error both need, and it costs several times more than this filter for a ratio so close to 1.
"""

from functools import cache

import numpy as np

from dsp.compiled.eight import WIDTH, fill, load, store
from dsp.compiled.kernel import Floats, Samples, kernel

_TAPS, _PHASES = 12, 2048  # the phases divide one sample
_KAISER_BETA = 7.5
_RUN = WIDTH  # outputs that share one set of taps: at 50 ppm the error is about -80 dB


@cache
def _interpolators() -> Floats:
    """[phase, tap]: a Kaiser-windowed sinc, good to -60 dB or better up to a quarter of the sample rate."""
    offset = np.arange(_TAPS) - (_TAPS // 2 - 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    window = np.i0(_KAISER_BETA * np.sqrt(np.clip(1 - (2 * offset / _TAPS) ** 2, 0, 1))) / np.i0(_KAISER_BETA)
    return (np.sinc(offset) * window).astype(np.float32)


class ClockResampler:
    """Reads the input at `position`, which advances by `step` input samples for each output sample.

    Output sample 0 is input time `position` (0 by default), so there is no delay; the last few outputs wait for
    more input. Set `step` between calls to steer it. It is meant for steps within 1000 ppm of 1.
    """

    def __init__(self, step: float = 1.0, position: float = 0.0) -> None:
        if position < 0:
            raise ValueError(f"position must be 0 or more, not {position}")
        self.step = step
        self._table = _interpolators()
        self._kept = np.zeros(_TAPS, np.complex64)
        self._kept_from = -_TAPS
        self._offset = position + _TAPS

    @property
    def position(self) -> float:
        """The input time of the next output sample."""
        return self._kept_from + self._offset

    def process(self, chunk: Samples) -> Samples:
        held = np.concatenate([self._kept, chunk], dtype=np.complex64)
        runs = max(0, int((len(held) - self._offset - _TAPS) / (self.step * _RUN)))
        out = np.empty(runs * _RUN, np.complex64)
        _interpolate(held.view(np.float32), self._offset, self.step, self._table, out.view(np.float32))
        offset = self._offset + len(out) * self.step
        used = min(max(0, int(offset) - _TAPS), len(held))
        self._kept, self._kept_from, self._offset = held[used:], self._kept_from + used, offset - used
        return out

    def flush(self) -> Samples:
        """The outputs that were waiting, as if silence followed."""
        owed = max(0, int(np.ceil((len(self._kept) - self._offset) / self.step)))
        return self.process(np.zeros(2 * (_TAPS + _RUN), np.complex64))[:owed]


@kernel
def _interpolate(held: Floats, offset: float, step: float, table: Floats, out: Floats) -> None:
    for run in range(len(out) // (2 * _RUN)):
        # Exact in the middle of the run.
        time = offset + (run * _RUN + (_RUN - 1) / 2) * step - (_RUN - 1) / 2
        whole = int(time)
        phase = np.uint64((time - whole) * _PHASES + 0.5)
        first, low, high = 2 * (whole - _TAPS // 2 + 1), fill(0.0), fill(0.0)
        for tap in range(_TAPS):
            low += load(held, first + 2 * tap) * table[phase, tap]
            high += load(held, first + 2 * tap + WIDTH) * table[phase, tap]
        store(out, 2 * _RUN * run, low)
        store(out, 2 * _RUN * run + WIDTH, high)
