"""Brings a recording to the receiver's rate and centre."""

import weakref

import numpy as np
import soxr

from dsp.compiled.kernel import Samples
from sdr.base.errors import InputError

MAX_RATE_RISE, MAX_RATE_FALL = 64, 10_000
# soxr passes 91% of the narrower band. Below this ratio of input to output rate, that would cut into our signal.
_TIGHT_RATIO = 0.8
# No radio gives more, and a filter's sums of much more would overflow.
_MAX_VALUE = 1e20


class RateConverter:
    """y[n] = x(t) exp(-2 pi j offset t) at t = n / output rate: a shift, then resampling without delay.

    With equal rates and no offset, chunks pass through untouched. Otherwise a NaN or overflowing sample counts as 0.
    """

    def __init__(self, input_rate_hz: float, output_rate_hz: float, offset_hz: float = 0.0) -> None:
        if not 0 < output_rate_hz / MAX_RATE_RISE <= input_rate_hz <= output_rate_hz * MAX_RATE_FALL:
            raise InputError(
                f"{input_rate_hz:.10g} samples/s is too far from the link's {output_rate_hz:.10g}. "
                "Check --rate: it is in samples per second, as in 2.4e6."
            )
        if not abs(offset_hz) <= input_rate_hz / 2:
            raise InputError(
                f"An offset of {offset_hz:.10g} Hz lies outside the recording. "
                f"Give --offset from its centre, within {input_rate_hz / 2:.10g} Hz either way."
            )
        from dsp.channel.mixer import Mixer  # here, so that naming or opening a recording does not load Numba

        self._mixer = Mixer(input_rate_hz, -offset_hz) if offset_hz else None
        self._doubler = _Doubler() if input_rate_hz < _TIGHT_RATIO * output_rate_hz else None
        rate_hz = 2 * input_rate_hz if self._doubler else input_rate_hz
        self._resampler = soxr.ResampleStream(rate_hz, output_rate_hz, 2) if rate_hz != output_rate_hz else None
        # soxr reports a leak if its object outlives the interpreter, as one that a traceback holds would.
        weakref.finalize(self, vars(self).clear)

    def process(self, chunk: Samples) -> Samples:
        """The output that this chunk completes; some is held back until more input or `flush`."""
        if not (self._mixer or self._doubler or self._resampler):
            return chunk
        chunk = np.ascontiguousarray(chunk, np.complex64)
        values = chunk.view(np.float32)
        if len(values) and not -_MAX_VALUE < values.min() <= values.max() < _MAX_VALUE:
            sound = (np.abs(chunk.real) < _MAX_VALUE) & (np.abs(chunk.imag) < _MAX_VALUE)
            chunk = np.where(sound, chunk, np.complex64(0))
        if self._mixer:
            chunk = self._mixer.process(chunk)
        if self._doubler:
            chunk = self._doubler.process(chunk)
        return self._resample(chunk, last=False)

    def flush(self) -> Samples:
        """End the stream, and return the output that was held back."""
        rest = self._resample(self._doubler.flush() if self._doubler else np.empty(0, np.complex64), last=True)
        self._doubler = self._resampler = None
        return rest

    def _resample(self, chunk: Samples, last: bool) -> Samples:
        if self._resampler is None:
            return chunk
        pairs = self._resampler.resample_chunk(chunk.view(np.float32).reshape(-1, 2), last=last)
        return np.ascontiguousarray(pairs).reshape(-1).view(np.complex64)


class _Doubler:
    """Doubles the rate with a half-band filter that passes 98% of the band, which soxr cannot be set to do."""

    _REACH = 128

    def __init__(self) -> None:
        distances = np.arange(2 * self._REACH) - self._REACH + 0.5
        self._taps = (np.sinc(distances) * np.kaiser(len(distances), 7.5)).astype(np.complex64)
        self._held: Samples = np.zeros(self._REACH - 1, np.complex64)

    def process(self, chunk: Samples) -> Samples:
        samples = np.concatenate([self._held, chunk])
        ready = max(len(samples) - len(self._taps) + 1, 0)
        self._held = samples[ready:].copy()
        doubled = np.empty(2 * ready, np.complex64)
        if ready:
            doubled[0::2] = samples[self._REACH - 1 :][:ready]
            doubled[1::2] = np.convolve(samples, self._taps, "valid")
        return doubled

    def flush(self) -> Samples:
        return self.process(np.zeros(self._REACH, np.complex64))
