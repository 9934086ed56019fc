"""The receiver's own reading of the downlink. It shows the reader what went out, and a replay who held an address."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dsp.compiled.kernel import Indices, Record
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.waveform.access import chips, downlink
from dsp.waveform.numerology import Waveform


def read_downlink(waveform: Waveform, buffer: SampleBuffer, frame: Record) -> downlink.Downlink | None:
    """By the size of the tone in each chip, against half of what it has in the chips that must be on."""
    starts, count = _windows(waveform)
    starts = np.rint(frame["start"] + starts * (1 + frame["best_sfo"])).astype(np.int64)
    first = int(starts.flat[0])
    windows = sliding_window_view(buffer.view(first, int(starts.flat[-1]) + count), count)[starts.ravel() - first]
    tone = chips.tone_subcarrier(waveform, int(frame["number"])) / waveform.fft_samples
    mixer = np.exp(-2j * np.pi * (tone + frame["cfo_hz"] / waveform.sample_rate_hz) * np.arange(count))
    halves = np.abs(windows @ mixer.astype(np.complex64) - np.complex64(frame["dc"] * mixer.sum())).reshape(
        starts.shape
    )
    sizes = halves[:, 0] + halves[:, 1]
    # Of a symbol's last two chips, one is on and the other off.
    bits = sizes[:, :-1] > sizes[:, -2:].mean()
    bits[:, -1] = sizes[:, -2] > sizes[:, -1]
    return downlink.decode(np.packbits(bits).tobytes())


@cache
def _windows(waveform: Waveform) -> tuple[Indices, int]:
    """The middle three quarters of each chip: (their starts in the frame, [symbol, half, chip]; their length)."""
    chip_samples = waveform.fft_samples / chips.CHIPS_PER_BODY
    count = max(round(0.75 * chip_samples), 1)
    firsts = chips.bit_centres(waveform)[:: downlink.BITS_PER_SYMBOL]
    centres = firsts[:, None] + chip_samples * np.arange(chips.CHIPS_PER_BODY)
    return np.rint(centres.reshape(len(firsts), 2, -1) - count / 2).astype(np.int64), count
