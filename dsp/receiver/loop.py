"""The receiver's one loop with feedback: demodulate, equalise, read the next preamble.

```text
        ,----------- timing, carrier, channel -----------.
samples -> demodulate -> equalise -> read the next preamble
```
"""

import math

import numpy as np

from dsp.compiled.kernel import Record, Samples, allocating, kernel
from dsp.compiled.pool import ArrayPool, aligned_zeros
from dsp.receiver.primary.equalised import Equalised
from dsp.receiver.primary.fading import Fading, equalise_fading, new_fading, smooth_backward
from dsp.receiver.primary.still import equalise_still
from dsp.receiver.sync.demodulator import demodulate
from dsp.receiver.sync.link import FRAME_INFO, DirectLink, note_own_preamble
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.sync.stretch import Stretch, after, stretch_of
from dsp.receiver.sync.tracker import PreambleReader, Tracker, read_next_preamble
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform


class FrameLoop:
    """Runs the loop on the samples that a buffer holds, from where a tracker has its lock.

    Attributes:
        reach_samples: from a frame's start to the end of all that reading it and the next preamble may touch.
    """

    def __init__(self, waveform: Waveform, buffer: SampleBuffer, tracker: Tracker) -> None:
        self._waveform, self._buffer, self._tracker, self._fading = waveform, buffer, tracker, new_fading(waveform)
        self._pool = ArrayPool()
        self._data = aligned_zeros((DATA_SYMBOLS, tracker.reader.demodulator.padded_carriers), np.complex64)
        symbols = waveform.frame_symbols + waveform.preamble_symbols
        self.reach_samples = symbols * waveform.symbol_samples + tracker.margin_samples

    def read(self, last_start: float, most_frames: int) -> tuple[Record, Equalised]:
        """A batch: the next frame, which the buffer must hold, and those that follow on and start by `last_start`.

        Returns each frame's `FRAME_INFO`, and its symbols on the active carriers.
        """
        tracker, reach, sync = self._tracker, self.reach_samples, self._tracker.link.sync
        last_start = min(last_start, self._buffer.end - reach)
        shortest = self._waveform.frame_samples - tracker.margin_samples
        frames = np.zeros(min(max(int(last_start - sync["start"]), 0) // shortest + 1, most_frames), FRAME_INFO)
        out, count = self.blank(len(frames)), 0
        while not count or (count < len(frames) and frames[count - 1]["follows_on"] and sync["start"] < last_start + 1):
            # The kernel returns early where the buffer's samples lie in two pieces, and to have the window re-centred.
            origin = math.floor(sync["start"])
            samples = self._buffer.stored(origin, origin + reach)
            last = int(min(last_start, origin + len(samples) - reach))
            state = tracker.link, tracker.reader, self._fading
            count = _run(stretch_of(samples), origin, last, *state, self._data, count, frames, out)
            tracker.recentre_if_due()
        return frames[:count], self.active_part(out, count)

    def blank(self, frames: int) -> Equalised:
        """Room for some frames, with the carriers padded to whole vectors."""
        carriers = self._tracker.reader.demodulator.padded_carriers
        grid, segments = (frames, DATA_SYMBOLS, carriers), DATA_SYMBOLS // self._tracker.reader.sizes.segment_symbols
        points, decided, nulls = self._pool.empty((3, *grid), np.dtype(np.complex64))
        return Equalised(
            points,
            decided,
            np.empty(grid, np.uint8),
            nulls,
            channels=np.empty((frames, segments, carriers), np.complex64),
            symbol_error=np.empty((frames, DATA_SYMBOLS), np.float32),
            segment_noise=np.empty((frames, segments), np.float32),
        )

    def active_part(self, batch: Equalised, frames: int) -> Equalised:
        arrays: list[np.ndarray] = [array[:frames] for array in batch]
        if batch.points.shape[2] > self._waveform.active_carriers:
            active = np.flatnonzero(self._waveform.active)
            arrays = [array.take(active, axis=2) if array.ndim == 3 else array for array in arrays]
        return Equalised(*arrays)


@kernel
def _run(
    samples: Stretch,
    origin: int,
    last_start: int,
    link: DirectLink,
    reader: PreambleReader,
    fading: Fading,
    data: Samples,
    done: int,
    frames: Record,
    batch: Equalised,
) -> int:
    """Fill `frames` and `batch` from frame `done` on, and return how many they hold. `samples` begin at `origin`.

    `data` is room for a frame's symbols.
    """
    sizes = reader.sizes
    first_data_symbol = GAP_SYMBOLS + sizes.known_symbols
    for frame in range(done, len(frames)):
        info, out = frames[frame], _one_of(batch, frame)
        own_samples = after(samples, math.floor(link.sync.start) - origin)
        note_own_preamble(link, sizes, info)
        demodulate(own_samples, link.sync, sizes, reader.demodulator, first_data_symbol, info.noise, data, out.nulls)
        if info.moving:
            followed = equalise_fading(data, link, sizes, fading, out)
        else:
            equalise_still(data, link, sizes, out)
        read_next_preamble(own_samples, link, reader, info)
        if info.moving and info.follows_on and not sizes.downlink_symbols:  # or the next preamble is too far off
            smooth_backward(data, link, sizes, fading.basis, followed, link.sync.gain / info.gain, out)
        if not info.follows_on or link.status.frames_to_recentre <= 0 or link.sync.start >= last_start + 1:
            return frame + 1
    return len(frames)


@allocating
def _one_of(batch: Equalised, frame: int) -> Equalised:
    return Equalised(
        batch.points[frame],
        batch.decided[frame],
        batch.ranks[frame],
        batch.nulls[frame],
        batch.channels[frame],
        batch.symbol_error[frame],
        batch.segment_noise[frame],
    )
