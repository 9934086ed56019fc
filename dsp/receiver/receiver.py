"""The blind receiver. It knows the waveform and the addresses to listen to, and nothing else. See docs/receiver.md."""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from dsp.compiled.kernel import Indices, Samples, kernel
from dsp.receiver.continuity import Arrival, Continuity, Held
from dsp.receiver.diagnosis import Symptoms
from dsp.receiver.poor_link import Evidence
from dsp.receiver.primary.equaliser import Equalised, Equaliser
from dsp.receiver.primary.fading import FadingEqualiser
from dsp.receiver.primary.incident import add_echoed_leak, no_echo
from dsp.receiver.primary.judge import BlockJudge
from dsp.receiver.primary.packets import FramePackets, PacketReader
from dsp.receiver.results import Counters, Diagnosis, ReceivedFrame
from dsp.receiver.sync import acquisition
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.sync.tracker import Lock, Tracker
from dsp.receiver.tags.decoder import TagDecoder
from dsp.receiver.tags.detectors import Detector
from dsp.receiver.tags.results import TagDecisions, TagStatus
from dsp.waveform.address import Address
from dsp.waveform.frame import FRAME_VERSION, Header, pack_settings
from dsp.waveform.numerology import GAP_SYMBOLS, Waveform


class State(Enum):
    SEARCHING = auto()  # window by window, until a header is read
    LOCKED = auto()  # frame by frame, until a preamble is not in its place


class Receiver:
    """Takes chunks of any size, and gives the same frames however the stream is cut.

    A frame comes out once the next frame's preamble has shown that no sample went missing in between.

    Args:
        full_scale: the size of I or Q at which the input clips, if known. Only the diagnosis uses it.
        modulations: one for each address, or none if all the tags are on/off.
    """

    def __init__(
        self,
        waveform: Waveform,
        addresses: Sequence[Address],
        detector: Detector,
        *,
        full_scale: float | None = None,
        cancel_harmonics: bool = True,
        modulations: Sequence[str] = (),
    ) -> None:
        self.waveform = waveform
        self.counters = Counters()
        self.state = State.SEARCHING
        self._buffer = SampleBuffer(waveform.frame_samples)
        self._tracker = Tracker(waveform, self._buffer)
        self._still, self._fading = Equaliser(waveform), FadingEqualiser(waveform)
        self._packets = PacketReader(waveform)
        self._leak_echo = no_echo()
        self._judge = BlockJudge(waveform)
        self._continuity = Continuity(waveform, self.counters)
        self._tags = TagDecoder(waveform, addresses, detector, cancel_harmonics, modulations)
        self._symptoms = Symptoms(waveform, full_scale)
        self._search_from = -waveform.symbol_samples

    @property
    def locked(self) -> bool:
        return self.state is State.LOCKED

    @property
    def _ended(self) -> bool:
        return self._continuity.stream_end < math.inf

    def process(self, chunk: Samples, known_finite: bool = False) -> list[ReceivedFrame]:
        """Return the frames that this chunk completes. Samples that came from integers are `known_finite`."""
        if self._ended:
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
        if self._ended:
            return []
        self._continuity.stream_end = self._buffer.end
        if not self.locked:
            self._symptoms.note_search(self._buffer.view(max(self._buffer.first, 0), self._buffer.end), last=True)
        self._buffer.append(np.zeros(3 * self.waveform.frame_samples, np.complex64))
        return self._run()

    def tag_status(self) -> list[TagStatus]:
        return self._tags.status()

    def busy_codes(self) -> list[int]:
        """The codes that have surely held a tag at shift 1, listened to or not."""
        return self._tags.census.busy_codes()

    @property
    def other_header(self) -> Header | None:
        """The last header, if it had other settings or another version than this receiver's."""
        return self._symptoms.other_header

    def diagnosis(self) -> Diagnosis | None:
        """What is wrong, if the link is down or poor. It can take tens of milliseconds while the link is down."""
        return self._symptoms.diagnose(self.locked, self._ended)

    def _run(self) -> list[ReceivedFrame]:
        """Step through the states for as long as the samples last."""
        waveform, buffer, margin = self.waveform, self._buffer, self._tracker.margin_samples
        preamble = waveform.preamble_symbols * waveform.symbol_samples
        frames: list[ReceivedFrame] = []
        while True:
            locked = self.state is State.LOCKED
            position = int(self._tracker.placement["start"]) if locked else self._search_from
            buffer.release(position - 2 * margin - GAP_SYMBOLS * waveform.symbol_samples)
            needed = position + waveform.frame_samples + (preamble + margin if locked else 0)
            if needed > buffer.end or position + preamble > self._continuity.stream_end + margin:
                return frames
            if not locked:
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
            self.state = State.LOCKED
            self.counters.locks += 1
        elif header:
            self._symptoms.note_other_header(header)
        elif start >= 0 and not self._ended:  # padding is no symptom
            self._symptoms.note_search(window)

    def _read_frame(self) -> ReceivedFrame | None:
        """The block diagram, a stage a line. None for a frame that has come out before."""
        tracker, lock = self._tracker, self._tracker.lock()
        equalised = self._equalise(lock, *tracker.demodulate_data())
        arrival = self._read_next_preamble(lock)
        if lock.moving and arrival.follows_on:
            equalised = self._fading.mend(equalised, tracker)
        primary = self._packets.read(lock.header.number, equalised)
        trusted = self._judge.clean_blocks(equalised, lock.noise, tracker.noise if self.locked else math.inf)
        held = self._continuity.admit(arrival, trusted, primary.good_slots)
        if held is None:
            return None
        if not self.waveform.empty_dc:
            add_echoed_leak(
                equalised.decided, equalised.nulls, self.waveform.fft_size // 4, tracker.leak, self._leak_echo
            )
        tags = self._tags.decide(lock.header.number, equalised, lock.noise, trusted)
        return self._report(lock, equalised, primary, held, tags)

    def _equalise(self, lock: Lock, data: Samples, nulls: Samples) -> Equalised:
        link = self._tracker
        if lock.moving:
            return self._fading.equalise(data, nulls, link)
        return self._still.equalise(data, nulls, link.channel, link.noise, link.phase, link.tilt, link.leak)

    def _read_next_preamble(self, lock: Lock) -> Arrival:
        waveform = self.waveform
        in_place, follows_on = self._tracker.next_frame()
        if not in_place:
            self.state = State.SEARCHING
            self._search_from = int(lock.start) + (GAP_SYMBOLS + waveform.training_symbols) * waveform.symbol_samples
        sfo_deviation = self._tracker.sfo_deviation()
        return Arrival(lock.header.number, lock.start, lock.sfo, sfo_deviation, lock.preamble, follows_on)

    def _report(
        self, lock: Lock, equalised: Equalised, primary: FramePackets, held: Held, tags: TagDecisions
    ) -> ReceivedFrame:
        waveform = self.waveform
        frame = ReceivedFrame(
            number=lock.header.number,
            start=lock.start,
            filler=lock.header.filler,
            snr_db=10 * math.log10(lock.level / lock.noise),
            cfo_hz=lock.cfo * waveform.sample_rate_hz,
            clock_ppm=lock.sfo * 1e6,
            air_bytes=primary.air_bytes,
            packets=primary.packets,
            good_slots=len(primary.good_slots),
            slots=max(len(primary.good_slots), held.slots),
            sure_slots=held.sure_slots,
            channel=equalised.channel * (1 / (lock.gain * waveform.fft_samples)),
            points=equalised.points,
            blocks=tags.blocks,
            block_starts=_block_starts(lock.start, lock.sfo, waveform.block_offsets, tags.blocks),
            tags=tags,
            despread=tags.raw,
            floor=tags.observation.floor,
            statistic=tags.statistic,
            threshold=tags.threshold,
            bits=tags.bits,
            fade_db=10 * math.log10(lock.level),
            leak_dbc=self._tracker.leak_dbc(),
            doppler_spread_hz=self._tracker.doppler_spread_hz(),
        )
        self._continuity.count_decided(len(tags.blocks))
        counts = frame.good_slots, len(tags.blocks), self.counters.lost_samples + self.counters.inserted_samples
        errors = equalised.channels, equalised.symbol_error, equalised.segment_noise
        self._symptoms.note_frame(Evidence(lock, held, *counts, *errors), equalised)
        return frame


@kernel
def _block_starts(start: float, sfo: float, offsets: Indices, blocks: Indices) -> Indices:
    starts = np.empty_like(blocks)
    for row in range(len(blocks)):
        starts[row] = start + offsets[blocks[row]] * (1 + sfo) + 0.5
    return starts
