"""What the receiver reports."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from dsp.compiled.kernel import Bytes, Flags, Floats, Indices, Samples
from dsp.receiver.sync.lock import Lock
from dsp.receiver.tags.results import TagDecisions
from dsp.waveform.packets import Slots


class Held(NamedTuple):
    """How much of a frame the input held."""

    blocks: int
    slots: int
    sure_slots: int  # the first of those, which surely lie before any break


@dataclass(slots=True)
class ReceivedFrame:
    """One verified frame. The `block` axis lists only the decided blocks; `tag` follows the listened codes."""

    number: int  # from the header; it starts again at 0 when the transmitter does
    start: float  # the first sample of the frame's gap, in the receiver's input
    filler: bool  # it holds no payload, so all its bits are known

    snr_db: float  # of the direct link, per data subcarrier, with the radios' faults counted as noise
    cfo_hz: float
    clock_ppm: float  # the SFO: positive when the receiver's clock is the faster
    leak_dbc: float | None  # the transmitter's carrier against its whole signal, if it stands out
    doppler_spread_hz: float | None  # rms, of the direct link, if it can be told from the noise
    fade_db: float  # the direct link against its mean, where it moves

    air_bytes: Bytes  # hard decisions on the data symbols, still coded and scrambled
    packets: Slots
    good_slots: int  # packets whose CRC holds, filler too
    slots: int  # packets that the input held in this frame
    channel: Samples  # [active carrier], the direct link, in the input's units
    points: Samples  # [symbol, active carrier], the equalised data

    blocks: Indices  # [block], each one's place in the frame, from 0
    block_starts: Indices  # [block], its first CP sample, in the receiver's input
    tags: TagDecisions  # with `observation`, which is just what the detector was given
    despread: Samples  # [block, tag, null], before phase noise was whitened; the direct link's mean power is 1
    floor: Floats  # [block, tag, null], the noise power in `despread`
    statistic: Floats  # [block, tag]
    threshold: Floats  # [block, tag]
    bits: Flags  # [block, tag], statistic > threshold


@dataclass(slots=True)
class ReceivedRun:
    """One verified frame, or several in a row that are whole and have every block decided.

    The fields are those of `ReceivedFrame`, with a first axis for the frame. Blocks count on from frame to frame.
    """

    sample_rate_hz: float
    locks: list[Lock]
    held: Held  # of each frame
    air_bytes: Bytes
    packets: Slots
    good_slots: list[int]
    channels: Samples
    points: Samples
    block_starts: Indices
    tags: TagDecisions

    def __len__(self) -> int:
        return len(self.locks)

    def part(self, first: int, stop: int) -> "ReceivedRun":
        if (first, stop) == (0, len(self)):
            return self
        frames, size = slice(first, stop), self.held.blocks
        return ReceivedRun(
            self.sample_rate_hz,
            self.locks[frames],
            self.held,
            self.air_bytes[frames],
            self.packets.of(frames),
            self.good_slots[frames],
            self.channels[frames],
            self.points[frames],
            self.block_starts[first * size : stop * size],
            self.tags.whole_frames(first * size, stop * size),
        )

    def frames(self) -> list[ReceivedFrame]:
        frames, size = [], self.held.blocks
        for place, lock in enumerate(self.locks):
            tags, starts, good = self.tags, self.block_starts, self.good_slots[place]
            if len(self) > 1:
                first, stop = place * size, (place + 1) * size
                tags, starts = tags.whole_frames(first, stop), starts[first:stop]
            frames.append(
                ReceivedFrame(
                    lock.number,
                    lock.start,
                    lock.filler,
                    *link_figures(lock, self.sample_rate_hz, lock.level),
                    10 * math.log10(lock.level),
                    self.air_bytes[place],
                    self.packets.of(slice(place, place + 1)),
                    good,
                    max(good, self.held.slots),
                    self.channels[place],
                    self.points[place],
                    tags.blocks,
                    starts,
                    tags,
                    tags.raw,
                    tags.observation.floor,
                    tags.statistic,
                    tags.threshold,
                    tags.bits,
                )
            )
        return frames


def link_figures(
    lock: Lock, rate_hz: float, level: float = 1.0
) -> tuple[float, float, float, float | None, float | None]:
    """The five of `ReceivedFrame` from `snr_db` on. A link that fades has its mean SNR at the `level` 1."""
    return (
        10 * math.log10(level / lock.noise),
        lock.cfo * rate_hz,
        lock.sfo * 1e6,
        None if math.isnan(lock.leak_dbc) else lock.leak_dbc,
        None if math.isnan(lock.doppler_spread) else lock.doppler_spread * rate_hz,
    )


@dataclass(slots=True)
class Counters:
    samples: int = 0
    frames: int = 0
    blocks: int = 0  # decided
    withheld_blocks: int = 0  # in a verified frame, but not to be trusted
    lost_frames: int = 0  # numbers that were skipped
    lost_samples: int = 0  # missing from the input, by the frames' numbers and places
    inserted_samples: int = 0  # the opposite: a repeated buffer, or the transmitter's underflow
    invalid_samples: int = 0  # NaN or infinite
    locks: int = 0
    restarts: int = 0  # of the frame numbers


@dataclass(frozen=True, slots=True)
class Diagnosis:
    cause: str  # a short fixed name, such as "no_signal" or "clipping"
    message: str  # what is wrong and what to do, in the user's terms
