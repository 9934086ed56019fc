"""What the receiver reports."""

from dataclasses import dataclass

from dsp.compiled.kernel import Bytes, Flags, Floats, Indices, Samples
from dsp.receiver.tags.results import TagDecisions
from dsp.waveform.packets import Packet


@dataclass(slots=True)
class ReceivedFrame:
    """One verified frame. The `block` axis lists only the decided blocks; `tag` follows the listened codes."""

    number: int  # from the header; it starts again at 0 when the transmitter does
    start: float  # the first sample of the frame's gap, in the receiver's input
    filler: bool  # it holds no payload, so all its bits are known
    snr_db: float  # of the direct link, per data subcarrier, with the radios' faults counted as noise
    cfo_hz: float
    clock_ppm: float  # the SFO: positive when the receiver's clock is the faster

    air_bytes: Bytes  # hard decisions on the data symbols, still coded and scrambled
    packets: list[Packet]  # the payload's packets whose CRC holds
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

    sure_slots: int | None = None  # the first of `slots`, which surely lie before any break in the stream; None: all
    fade_db: float = 0.0  # the direct link against its mean, where it moves: `snr_db` less this is the mean SNR
    leak_dbc: float | None = None  # the transmitter's carrier against its whole signal, if it stands out
    doppler_spread_hz: float | None = None  # rms, of the direct link, if it can be told from the noise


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
