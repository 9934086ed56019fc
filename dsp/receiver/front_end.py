"""The stages that feed back into each other from frame to frame: demodulate, equalise, read the next preamble.

`_read_one` runs them a stage a line. For the usual case, a still channel and a fast FFT size, `_read_still` is the same
loop in one kernel, which goes on through as many frames as there are.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Bytes, Flags, Record, kernel
from dsp.receiver.primary import equaliser
from dsp.receiver.primary.equaliser import Equalised, Equaliser
from dsp.receiver.primary.fading import FadingEqualiser
from dsp.receiver.primary.incident import add_echoed_leak, no_echo
from dsp.receiver.primary.judge import judge_blocks, new_judge
from dsp.receiver.sync import demodulator
from dsp.receiver.sync.leak import read_gap
from dsp.receiver.sync.lock import LOCK, Layout, Link, Lock, describe, follow_on
from dsp.receiver.sync.placement import step_to_next_frame
from dsp.receiver.sync.sample_buffer import SampleBuffer, as_complex
from dsp.receiver.sync.tracker import Tracker
from dsp.waveform.modulation import pack_labels
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform

_MOST_POINTS = 1 << 18  # in a run, so that the later stages find it in the processor's cache
_KEPT_BYTES = 16 << 20


class Run(NamedTuple):
    """Some frames in a row. The first axis of every array is the frame."""

    locks: list[Lock]
    equalised: Equalised
    air_bytes: Bytes  # hard decisions, still coded and scrambled
    trusted: Flags  # [frame, block]


class FrontEnd:
    def __init__(self, waveform: Waveform, buffer: SampleBuffer, tracker: Tracker) -> None:
        # Once glibc has freed a block this large, it stops giving a run's arrays back to the system. Fetching their
        # pages again would take a fifth of the time.
        np.empty(_KEPT_BYTES, np.uint8)
        self._waveform, self._buffer, self._tracker = waveform, buffer, tracker
        self._still, self._fading = Equaliser(waveform), FadingEqualiser(waveform)
        self._judge, self._echo = new_judge(), no_echo()
        self.compiled = tracker.demodulator.plan is not None and not waveform.empty_dc
        self._most_frames = max(1, _MOST_POINTS // (DATA_SYMBOLS * waveform.active_carriers))
        # From a frame's start to the end of all that reading it and the next preamble may touch.
        self.reach = (waveform.frame_symbols + waveform.preamble_symbols) * waveform.symbol_samples
        self.reach += tracker.margin_samples

    def read(self, last_start: float, most_frames: int) -> Run:
        """The next frame, which the buffer must hold, and perhaps more that start no later than `last_start`."""
        if self.compiled and not self._tracker.link.motion["moving"]:
            return self._read_many(min(last_start, self._buffer.end - self.reach), most_frames)
        return self._read_one()

    def _read_one(self) -> Run:
        waveform, tracker, link = self._waveform, self._tracker, self._tracker.link
        locks, trusted = np.empty(1, LOCK), np.empty((1, waveform.blocks_per_frame), bool)
        describe(link, tracker.layout, lock := locks[0])
        data, nulls = tracker.demodulate_data()
        equalised = (self._fading if lock["moving"] else self._still).equalise(data, nulls, link)
        tracker.next_frame(lock)
        if lock["moving"] and lock["follows_on"]:
            equalised = self._fading.mend(equalised, link)
        air_bytes = np.empty((1, waveform.frame_bits // 8), np.uint8)
        pack_labels(equalised.labels.ravel(), waveform.bits_per_carrier, air_bytes[0])
        next_noise = link.status["noise"] if lock["in_place"] else math.inf
        judge_blocks(
            self._judge, equalised.symbol_error, equalised.segment_noise, lock["noise"], next_noise, trusted[0]
        )
        if not waveform.empty_dc:
            add_echoed_leak(equalised.decided, equalised.nulls, waveform.fft_size // 4, link.leak, self._echo)
        tracker.recentre_if_due()
        return Run([Lock(*lock.item())], equalised[None], air_bytes, trusted)

    def _read_many(self, last_start: float, most_frames: int) -> Run:
        waveform, tracker = self._waveform, self._tracker
        assert tracker.demodulator.plan is not None
        link, count = tracker.link, 0
        room = int(last_start - link.placement["start"]) // (waveform.frame_samples - tracker.margin_samples) + 1
        frames = min(max(room, 1), self._most_frames, most_frames)
        locks, equalised = np.empty(frames, LOCK), self._still.blank(frames)
        air_bytes = np.empty((frames, waveform.frame_bits // 8), np.uint8)
        trusted = np.empty((frames, waveform.blocks_per_frame), bool)
        while True:  # the kernel stops where the samples lie in another piece, and to have the timing re-centred
            origin = int(link.placement["start"])
            samples = self._buffer.stored(origin, origin + self.reach)
            count = _read_still(
                samples,
                (count, origin, int(min(last_start, origin + len(samples) - self.reach)), self.reach),
                link,
                tracker.layout,
                tracker.demodulator.plan,
                self._still.plan,
                (self._judge, self._echo),
                (locks, equalised.points, equalised.nulls, equalised.decided, equalised.labels, equalised.channel),
                (equalised.symbol_error, equalised.segment_noise, air_bytes, trusted),
            )
            tracker.recentre_if_due()
            at_end = count == frames or int(link.placement["start"]) > last_start
            if at_end or link.motion["moving"] or not locks[count - 1]["follows_on"]:
                break
        if count < frames:
            locks, equalised, air_bytes, trusted = locks[:count], equalised[:count], air_bytes[:count], trusted[:count]
        return Run([tuple.__new__(Lock, lock) for lock in locks.tolist()], equalised, air_bytes, trusted)


@kernel
def _read_still(
    samples: np.ndarray,
    extent: tuple[int, int, int, int],
    link: Link,
    layout: Layout,
    transform: demodulator.Plan,
    slicing: equaliser.Plan,
    judges: tuple[Record, Record],
    symbols: tuple[np.ndarray, ...],
    results: tuple[np.ndarray, ...],
) -> int:
    """Fill `symbols` and `results` further, until a frame needs Python or the samples end. Return their count."""
    (done, origin, last_start, reach), (judge, echo), placement = extent, judges, link.placement
    (locks, points, nulls, decided, labels, channels), (errors, noises, air_bytes, trusted) = symbols, results
    (size, cp, known_symbols), heard, unused = layout.geometry, np.empty_like(link.known), np.empty_like(link.known)
    data = np.empty_like(points[0])
    for frame in range(done, len(locks)):
        lock, start = locks[frame], int(placement.start)
        describe(link, layout, lock)
        # Indices are kept small and the same however the stream was cut, so that rounding is too.
        held, first = samples[start - origin : start - origin + reach], GAP_SYMBOLS + known_symbols
        demodulator.demodulate(held, placement, (start, first), transform, lock.noise, data, nulls[frame])
        equaliser.equalise(
            data,
            nulls[frame],
            link,
            slicing,
            points[frame],
            decided[frame],
            labels[frame],
            (errors[frame], noises[frame]),
        )
        for k in range(channels.shape[1]):
            channels[frame, k] = link.channels[0, k]

        following = int(step_to_next_frame(placement, link.phase, link.tilt, layout.geometry))
        held, gap_samples = held[following - start :], GAP_SYMBOLS * (size + cp)
        read_gap(link.leak, placement, as_complex(held, gap_samples), layout.geometry, layout.oversampling)
        demodulator.demodulate(held, placement, (following, first - known_symbols), transform, 0.0, heard, unused)
        follow_on(link, layout, heard, lock)

        pack_labels(labels[frame].reshape(-1), slicing.slicer[0], air_bytes[frame])
        next_noise = link.status.noise if lock.in_place else np.inf
        judge_blocks(judge, errors[frame], noises[frame], lock.noise, next_noise, trusted[frame])
        add_echoed_leak(decided[frame], nulls[frame], slicing.dc, link.leak, echo)
        if not lock.follows_on or link.status.recentre or link.motion.moving or int(placement.start) > last_start:
            return frame + 1
    return len(locks)
