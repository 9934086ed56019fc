"""The blind receiver. It knows the waveform and the codes to listen to, and nothing else. See docs/receiver.md."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsp.compiled.kernel import Flags, Indices, Samples, kernel
from dsp.receiver.diagnosis import Symptoms
from dsp.receiver.results import Counters, Diagnosis, ReceivedFrame, TagStatus
from dsp.receiver.sync import acquisition
from dsp.receiver.sync.placement import CFO, CLOCK, GAIN, START
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.sync.tracker import Tracker
from dsp.receiver.tags.decoder import BlockJudge, TagDecoder
from dsp.receiver.tags.detectors import Detector
from dsp.receiver.tags.monitor import TagMonitor
from dsp.waveform.address import Address
from dsp.waveform.frame import FRAME_VERSION, Header, pack_settings
from dsp.waveform.modulation import soft_bits, to_bytes
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform
from dsp.waveform.packets import PacketFormat

_REMEMBERED_FRAMES = 16  # a repeated buffer reaches back no further


@dataclass(slots=True)
class _Seen:
    """What is kept of a frame, to know it again if a buffer repeats."""

    fingerprint: bytes  # a few of its samples
    decided: Flags  # [block]
    whole: bool


class Receiver:
    """Takes chunks of any size, and gives the same frames however the stream is cut.

    It is either searching or locked. While locked, a frame comes out once the next frame's preamble has shown that no
    sample went missing in between.

    Args:
        full_scale: the size of I or Q at which the input clips, if known. Only the diagnosis uses it.
    """

    def __init__(
        self,
        waveform: Waveform,
        addresses: Sequence[Address],
        detector: Detector,
        *,
        full_scale: float | None = None,
        cancel_harmonics: bool = True,
    ) -> None:
        codes = [address.code for address in addresses]
        if not all(0 <= code < waveform.code_length for code in codes):
            raise ValueError(f"codes must be from 0 to {waveform.code_length - 1}, not {list(codes)}")
        self.waveform = waveform
        self.counters = Counters()
        self.locked = False
        listened = np.array(codes, np.int64)
        self._buffer = SampleBuffer(waveform.frame_samples)
        self._tracker = Tracker(waveform, self._buffer)
        self._packets = PacketFormat(waveform)
        self._judge = BlockJudge(waveform)
        self._tags = TagDecoder(waveform, listened, detector, cancel_harmonics)
        self._monitor = TagMonitor(waveform, listened)
        self._detector = detector
        self._symptoms = Symptoms(waveform, full_scale)
        self._search_from = -waveform.symbol_samples
        self._stream_end = math.inf
        self._seen: dict[int, _Seen] = {}
        self._latest: tuple[int, float] | None = None  # the last frame's number and start
        self._unbroken = False  # the next frame is known to follow on from that one

    def process(self, chunk: Samples, known_finite: bool = False) -> list[ReceivedFrame]:
        """Return the frames that this chunk completes. Samples that came from integers are `known_finite`."""
        if self._stream_end < math.inf:
            raise ValueError("this receiver has been flushed: make a new one for a new stream")
        # Numba compiles a kernel afresh for a read-only array.
        chunk = np.require(chunk, np.complex64, ["C", "W", "A", "E"])
        self.counters.samples += len(chunk)
        self.counters.invalid_samples += self._buffer.append(chunk, known_finite)
        frames = self._run()
        self._buffer.own()
        return frames

    def flush(self) -> list[ReceivedFrame]:
        """End the stream, and return the frames that were still waiting."""
        if self._stream_end < math.inf:
            return []
        self._stream_end = self._buffer.end
        if not self.locked:
            self._symptoms.note_search(self._buffer.view(max(self._buffer.first, 0), self._buffer.end), last=True)
        self._buffer.append(np.zeros(3 * self.waveform.frame_samples, np.complex64))
        return self._run()

    def tag_status(self) -> list[TagStatus]:
        return self._monitor.status(getattr(self._detector, "pfa", 1e-2))

    def diagnosis(self) -> Diagnosis | None:
        """What is wrong, if the link is down or poor. It can take tens of milliseconds while the link is down."""
        return self._symptoms.diagnose(self.locked, self._stream_end < math.inf)

    def _run(self) -> list[ReceivedFrame]:
        waveform, tracker, buffer = self.waveform, self._tracker, self._buffer
        preamble = waveform.preamble_symbols * waveform.symbol_samples
        frames: list[ReceivedFrame] = []
        while True:
            position = int(tracker.placement.item(START)) if self.locked else self._search_from
            buffer.release(position - 2 * tracker.margin_samples - GAP_SYMBOLS * waveform.symbol_samples)
            needed = position + waveform.frame_samples + (preamble + tracker.margin_samples if self.locked else 0)
            if needed > buffer.end or position + preamble > self._stream_end + tracker.margin_samples:
                return frames
            if not self.locked:
                self._search()
            elif frame := self._read_frame():
                frames.append(frame)

    def _search(self) -> None:
        waveform, start = self.waveform, self._search_from
        window = self._buffer.view(start, start + waveform.frame_samples)
        self._search_from += acquisition.hop_symbols(waveform) * waveform.symbol_samples
        candidate = acquisition.search(waveform, window)
        header = self._tracker.acquire(replace(candidate, start=start + candidate.start)) if candidate else None
        if header and (header.version, header.settings) == (FRAME_VERSION, pack_settings(waveform)):
            self.locked = True
            self.counters.locks += 1
        elif header:
            self._symptoms.note_other_header(header)
        elif start >= 0 and self._stream_end == math.inf:  # padding is no symptom
            self._symptoms.note_search(window)

    def _read_frame(self) -> ReceivedFrame | None:
        waveform, tracker = self.waveform, self._tracker
        header, placement, noise = tracker.header, tracker.placement.tolist(), tracker.noise
        start, clock = placement[START], placement[CLOCK]
        mark = int(start) + GAP_SYMBOLS * waveform.symbol_samples
        samples = self._buffer.view(mark, mark + waveform.preamble_symbols * waveform.symbol_samples).copy()
        equalised = tracker.read_data()
        self.locked, follows_on = tracker.next_frame()
        if not self.locked:
            self._search_from = mark + waveform.training_symbols * waveform.symbol_samples

        points, channel = equalised.points, equalised.channel
        air_bytes = to_bytes(equalised.labels.ravel(), waveform.bits_per_carrier)
        evidence = soft_bits(points, np.abs(channel) ** 2, waveform.bits_per_carrier) if self._packets.coded else None
        packets, good_slots = self._packets.parse(header.number, air_bytes, evidence)

        trusted = self._judge.clean_blocks(equalised, noise, tracker.noise if self.locked else math.inf)
        blocks_held, slots_held = waveform.blocks_per_frame, self._packets.per_frame
        if not follows_on:
            blocks_held, slots_held = self._cut_short(trusted, good_slots, start, clock)

        earlier = self._account(header, start, clock, samples)
        self._unbroken = follows_on
        if earlier:
            if earlier.whole:
                return None
            trusted &= ~earlier.decided
        tags = self._tags.decide(equalised, noise, trusted)
        self._remember(header, samples, trusted if earlier is None else trusted | earlier.decided, follows_on)
        block_starts = _block_starts(start, clock, waveform.block_offsets, tags.blocks)
        frame = ReceivedFrame(
            number=header.number,
            start=start,
            filler=header.filler,
            snr_db=-10 * math.log10(noise),
            cfo_hz=placement[CFO] * waveform.sample_rate_hz,
            clock_ppm=clock * 1e6,
            air_bytes=air_bytes,
            packets=packets,
            good_slots=len(good_slots),
            slots=max(len(good_slots), slots_held),
            channel=channel * (1 / (placement[GAIN] * waveform.fft_samples)),
            points=points,
            blocks=tags.blocks,
            block_starts=block_starts,
            despread=tags.raw,
            floor=tags.despread.floor,
            statistic=tags.statistic,
            threshold=tags.threshold,
            bits=tags.statistic > tags.threshold,
        )
        self._monitor.update(frame, equalised.nulls, equalised.decided)
        self._symptoms.note_frame(frame, samples, blocks_held)
        if earlier is None:
            self.counters.frames += 1
            self.counters.withheld_blocks += blocks_held
        self.counters.blocks += len(tags.blocks)
        self.counters.withheld_blocks -= len(tags.blocks)
        return frame

    def _cut_short(self, trusted: Flags, good_slots: list[int], start: float, clock: float) -> tuple[int, int]:
        """Withhold what is in doubt in a frame that no preamble follows. Return the blocks and slots in the input."""
        waveform, packets = self.waveform, self._packets
        span = waveform.symbol_samples * (1 + clock)
        held = (self._stream_end - start + waveform.cp_samples / 2) / span - waveform.preamble_symbols
        symbols = int(min(max(held, 0), DATA_SYMBOLS))
        blocks, slot_symbols = symbols // waveform.code_length, packets.slot_bytes * DATA_SYMBOLS / packets.frame_bytes
        stream_just_ended = held < waveform.frame_symbols and trusted[:blocks].all()
        if not stream_just_ended:
            # A slip by whole symbols leaves no trace but shifts the codes. Only a good packet proves what precedes it.
            proven_symbols = (good_slots[-1] + 1) * slot_symbols if good_slots else 0
            trusted[int(proven_symbols / waveform.code_length + 1e-6) :] = False
        trusted[blocks:] = False
        return blocks, min(int(symbols / slot_symbols + 1e-6), packets.per_frame)

    def _account(self, header: Header, start: float, clock: float, samples: Samples) -> _Seen | None:
        """Count what went missing before this frame. Return what is known of it, if these very samples came before."""
        counters, latest, self._latest = self.counters, self._latest, (header.number, start)
        earlier = self._seen.get(header.number)
        if earlier and (header.number == 0 or earlier.fingerprint not in samples.tobytes()):
            earlier = None
        if latest is None or self._unbroken:
            return earlier
        frames = header.number - latest[0]
        if frames <= 0 and earlier is None:
            counters.restarts += 1
            self._seen.clear()
            return None
        counters.lost_frames += max(0, header.number - max(self._seen, default=header.number) - 1)
        missing = frames * self.waveform.frame_samples * (1 + clock) - (start - latest[1])
        # Less than this may be a change of the paths, or the doubt in the clock.
        doubt = self._tracker.clock_deviation() * abs(frames) * self.waveform.frame_samples
        if abs(missing) > self.waveform.cp_samples / 4 + 3 * doubt:
            counters.lost_samples += max(0, round(missing))
            counters.inserted_samples += max(0, round(-missing))
        return earlier

    def _remember(self, header: Header, samples: Samples, decided: Flags, whole: bool) -> None:
        middle = self.waveform.symbol_samples
        self._seen[header.number] = _Seen(samples[middle : middle + 8].tobytes(), decided, whole)
        if len(self._seen) > _REMEMBERED_FRAMES:
            del self._seen[next(iter(self._seen))]


@kernel
def _block_starts(start: float, clock: float, offsets: Indices, blocks: Indices) -> Indices:
    starts = np.empty_like(blocks)
    for row in range(len(blocks)):
        starts[row] = start + offsets[blocks[row]] * (1 + clock) + 0.5
    return starts
