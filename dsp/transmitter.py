"""The transmitter: payload in, CP-OFDM samples out."""

import math
from collections.abc import Callable

import numpy as np

from dsp.compiled.fft import ROW, SIDE_BY_SIDE, BandTransform, band_transform, fft
from dsp.compiled.kernel import Bytes, Indices, Samples, expect_shape, kernel
from dsp.compiled.simd import WIDTH, aligned, fetch, keep, load_eights, pairs, store_eights
from dsp.waveform import frame
from dsp.waveform.access import chips, downlink
from dsp.waveform.access.reply import slot_frames
from dsp.waveform.modulation import constellation, to_points
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform
from dsp.waveform.packets import PacketFormat

TX_RMS = 0.125  # 18 dB under full scale, which leaves room for OFDM's peaks and the tags' echoes

FrameSource = Callable[[int], Bytes | None]  # a frame's number -> its air bytes (see PacketFormat), or None for filler
DownlinkSource = Callable[[int], downlink.Downlink]  # a frame's number -> what it says to the tags


def carrier_amplitude(waveform: Waveform) -> float:
    """The amplitude, in the transmitted samples, of one subcarrier that holds a unit-size point."""
    return TX_RMS / math.sqrt(waveform.active_carriers)


def modulate(waveform: Waveform, points: Samples) -> Samples:
    """x[n] = a sum_k X[k] exp(j 2 pi k n / N) over the even k, after a cyclic prefix.

    Args:
        points: X, [symbol, carrier], for each of `waveform.carriers`.

    Returns:
        [symbol, sample].
    """
    half = waveform.fft_samples // 2
    if half < ROW * ROW or half & (half - 1) or waveform.fft_size % (4 * ROW):
        return modulate_any_size(waveform, points)
    expect_shape((len(points), waveform.fft_size // 2), points=points)
    points = np.require(points, np.complex64, ["C", "W"])
    return _modulate(points, carrier_amplitude(waveform), waveform.cp_samples, band_transform(half, 0, half))


def modulate_any_size(waveform: Waveform, points: Samples) -> Samples:
    """In plain NumPy. With the odd subcarriers empty, a symbol is one half-length transform played twice."""
    half, cp, below = waveform.fft_samples // 2, waveform.cp_samples, waveform.fft_size // 4
    bins = np.zeros((len(points), half), np.complex64)
    bins[:, -below:], bins[:, : points.shape[1] - below] = points[:, :below], points[:, below:]
    bins.view(np.float32)[:] *= np.float32(carrier_amplitude(waveform))
    period = np.fft.ifft(bins, norm="forward")
    return np.concatenate([period[:, -cp:], period, period], axis=1)


@kernel
def _modulate(points: Samples, amplitude: float, cp: int, plan: BandTransform) -> Samples:
    """The inverse transform is the forward one with I and Q swapped on both sides."""
    (symbols, carriers), rows = points.shape, plan.length // ROW
    half, span = rows * ROW, cp + 2 * rows * ROW
    samples = np.empty((symbols, span), np.complex64)
    bins, period = aligned(2 * WIDTH * rows), aligned(2 * WIDTH * rows)
    for symbol in range(0, symbols, SIDE_BY_SIDE):
        apart = min(symbols - 1 - symbol, 1)
        for row in range(rows):
            keep(bins, row, pairs(0.0, 0.0))
        for group in range(carriers // ROW):
            point = load_eights(points, symbol * carriers + group * ROW, apart * carriers) * amplitude
            keep(bins, (group - carriers // (2 * ROW)) & (rows - 1), pairs(point.imag, point.real))
        fft(plan, bins, period)
        for row in range(rows):
            value, at = fetch(period, row), symbol * span + cp + row * ROW
            store_eights(samples, at, apart * span, pairs(value.imag, value.real))
            store_eights(samples, at + half, apart * span, pairs(value.imag, value.real))
    for symbol in range(symbols):
        for n in range(cp):
            samples[symbol, n] = samples[symbol, half + n]
    return samples


def block_starts(waveform: Waveform, start: int, stop: int) -> Indices:
    """The first sample of each transmitted block that ends after sample `start` and no later than `stop`."""
    frames = np.arange(start // waveform.frame_samples, stop // waveform.frame_samples + 1)
    starts = (frames[:, None] * waveform.frame_samples + waveform.block_offsets).ravel()
    ends = starts + waveform.block_samples
    return starts[(ends > start) & (ends <= stop)]


class FixedPayload:
    """A `FrameSource` that sends these bytes once, from frame 0 on."""

    def __init__(self, waveform: Waveform, data: bytes | memoryview) -> None:
        self.waveform, self._data, self._packets = waveform, data, PacketFormat(waveform)
        self.frames = self._packets.frames_for(len(data))

    def __call__(self, number: int) -> Bytes | None:
        return self._packets.air_bytes(number % frame.FRAME_NUMBERS, self._data) if number < self.frames else None


class Transmitter:
    """An endless stream of frames. Frame 0 starts at sample 0.

    Args:
        source: is asked once for each frame, when its first sample is read. Bytes stand for a `FixedPayload`.
        downlink_source: likewise, if the waveform has a downlink. Without one, each frame has the opening page alone.
    """

    def __init__(
        self,
        waveform: Waveform,
        source: FrameSource | bytes | memoryview = b"",
        downlink_source: DownlinkSource | None = None,
    ) -> None:
        self.waveform, self._downlink_source = waveform, downlink_source or self._opening_page
        self.packets = PacketFormat(waveform)
        self._source = source if callable(source) else FixedPayload(waveform, source)
        self._headers = frame.HeaderCodec(waveform)
        self._settings = frame.pack_settings(waveform), frame.frame_version(waveform)
        self._gap_and_training = np.pad(frame.training(waveform), ((GAP_SYMBOLS, 0), (0, 0)))
        self._next_frame = 0
        self._unread = np.empty(0, np.complex64)

    def frame_points(self, first: int, count: int = 1) -> Samples:
        """[symbol, carrier]: so many whole frames, from this one's gap on."""
        waveform, bits = self.waveform, self.waveform.bits_per_carrier
        points = np.empty((count, waveform.frame_symbols, len(waveform.carriers)), np.complex64)
        header_from, data_from = len(self._gap_and_training), waveform.preamble_symbols
        air_bytes = []
        for number, own in enumerate(points, first):
            on_air, payload = number % frame.FRAME_NUMBERS, self._source(number)
            air_bytes.append(self.packets.air_bytes(on_air) if payload is None else payload)
            own[header_from:data_from] = self._headers.symbols(frame.Header(on_air, payload is None, *self._settings))
            if waveform.downlink:
                said = downlink.encode(self._downlink_source(number))
                own[data_from + DATA_SYMBOLS :] = chips.to_points(waveform, said, on_air)
        data = to_points(np.concatenate(air_bytes), bits, constellation(bits)).reshape(count, DATA_SYMBOLS, -1)
        if waveform.empty_dc:
            data = np.insert(data, waveform.fft_size // 4, 0, axis=2)
        points[:, :header_from], points[:, data_from : data_from + DATA_SYMBOLS] = self._gap_and_training, data
        return points.reshape(-1, points.shape[2])

    def read(self, count: int) -> Samples:
        """The next `count` samples."""
        samples = self._unread
        if (frames := -((len(samples) - count) // self.waveform.frame_samples)) > 0:
            new = modulate(self.waveform, self.frame_points(self._next_frame, frames)).ravel()
            samples = np.concatenate([samples, new]) if len(samples) else new
            self._next_frame += frames
        self._unread = samples[count:]
        return samples[:count]

    def _opening_page(self, number: int) -> downlink.Downlink:
        return downlink.Downlink(downlink.opening_page(self.waveform), number % slot_frames(self.waveform))
