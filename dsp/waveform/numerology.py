"""The numerology: everything that sets the signal on the air."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsp.compiled.kernel import Flags, Indices
from dsp.waveform.codes import Codes, CodeSet, chips_of, codes_for

BITS_PER_CARRIER = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6}
SHIFTS = ("restart", "free")
FECS = ("none", "convolutional")
CODE_LENGTHS = (4, 8, 16, 32, 64, 128, 256)

GAP_SYMBOLS = 2
DATA_SYMBOLS = 256
DOWNLINK_SYMBOLS = 144


@dataclass(frozen=True)
class Waveform:
    """CP-OFDM with data on the even subcarriers and nulls on the odd ones.

    A frame is a silent gap, training (whose first symbol is the tags' mark), a header and 256 data symbols.
    With `downlink`, the symbols that the tags can read follow those.
    Lengths named `*_samples` count samples at `sample_rate_hz`; `fft_size` and `cp_length` are before oversampling.

    >>> Waveform().sample_rate_hz, Waveform().symbol_samples, Waveform().frame_symbols
    (1920000.0, 144, 269)
    """

    fft_size: int = 64
    cp_length: int = 8
    subcarrier_spacing_hz: float = 15e3
    oversampling: int = 2
    modulation: str = "qpsk"
    code_length: int = 16
    shift: str = "restart"
    fec: str = "none"
    empty_dc: bool = False
    code_set: CodeSet = "walsh"
    listed_codes: tuple[int, ...] = ()  # those that a receiver must part, if it cannot afford to part the whole set
    downlink: bool = False

    def __post_init__(self) -> None:
        for name, holds, wanted in (
            ("fft_size", 16 <= self.fft_size <= 1024 and self.fft_size % 2 == 0, "even, from 16 to 1024"),
            ("cp_length", 1 <= self.cp_length <= self.fft_size // 4, "from 1 to a quarter of fft_size"),
            ("subcarrier_spacing_hz", 0 < self.subcarrier_spacing_hz < np.inf, "above 0"),
            ("oversampling", 1 <= self.oversampling <= 16, "from 1 to 16"),
            ("modulation", self.modulation in BITS_PER_CARRIER, "one of " + ", ".join(BITS_PER_CARRIER)),
            ("code_length", self.code_length in CODE_LENGTHS, "a power of two from 4 to 256"),
            ("shift", self.shift in SHIFTS, " or ".join(SHIFTS)),
            ("fec", self.fec in FECS, " or ".join(FECS)),
            ("fft_size", self.fft_size >= 32 or not self.downlink, "at least 32 on a link with a downlink"),
        ):
            if not holds:
                raise ValueError(f"{name} must be {wanted}, not {getattr(self, name)!r}")

    @cached_property
    def sample_rate_hz(self) -> float:
        return float(self.subcarrier_spacing_hz * self.fft_samples)

    @cached_property
    def bandwidth_hz(self) -> float:
        return float(self.subcarrier_spacing_hz * self.fft_size)

    @cached_property
    def fft_samples(self) -> int:
        return self.fft_size * self.oversampling

    @cached_property
    def cp_samples(self) -> int:
        return self.cp_length * self.oversampling

    @cached_property
    def symbol_samples(self) -> int:
        return self.fft_samples + self.cp_samples

    @cached_property
    def carriers(self) -> Indices:
        """The even subcarriers, lowest first, counted from the centre. Each one's null is the subcarrier above it."""
        return 2 * (np.arange(self.fft_size // 2) - self.fft_size // 4)

    @cached_property
    def active(self) -> Flags:
        """Which of `carriers` hold data: all, or all but DC."""
        return (self.carriers != 0) | (not self.empty_dc)

    @cached_property
    def active_carriers(self) -> int:
        return int(self.active.sum())

    @cached_property
    def bits_per_carrier(self) -> int:
        return BITS_PER_CARRIER[self.modulation]

    @cached_property
    def training_symbols(self) -> int:
        """Below FFT size 64 the training and the header grow, so that they hold the same energy."""
        return max(3, 192 // self.fft_size)

    @cached_property
    def header_symbols(self) -> int:
        return max(8, 512 // self.fft_size)

    @cached_property
    def preamble_symbols(self) -> int:
        return GAP_SYMBOLS + self.training_symbols + self.header_symbols

    @cached_property
    def downlink_symbols(self) -> int:
        return DOWNLINK_SYMBOLS if self.downlink else 0

    @cached_property
    def frame_symbols(self) -> int:
        return self.preamble_symbols + DATA_SYMBOLS + self.downlink_symbols

    @cached_property
    def frame_samples(self) -> int:
        return self.frame_symbols * self.symbol_samples

    @cached_property
    def frame_bits(self) -> int:
        return DATA_SYMBOLS * self.active_carriers * self.bits_per_carrier

    @cached_property
    def blocks_per_frame(self) -> int:
        return DATA_SYMBOLS // self.code_length

    @cached_property
    def block_rate_hz(self) -> float:
        """The mean, with the preambles in."""
        return self.blocks_per_frame * self.sample_rate_hz / self.frame_samples

    @cached_property
    def chips(self) -> Indices:
        """[code, chip], +1 or -1: what the tags send."""
        return chips_of(self.code_set, self.code_length)

    @cached_property
    def codes(self) -> Codes:
        """How the receiver parts them."""
        return codes_for(self.code_set, self.code_length, self.listed_codes)

    @cached_property
    def block_samples(self) -> int:
        return self.code_length * self.symbol_samples

    @cached_property
    def block_offsets(self) -> Indices:
        """Each block's first CP sample, counted from the start of its frame's gap."""
        return self.preamble_symbols * self.symbol_samples + self.block_samples * np.arange(self.blocks_per_frame)

    @cached_property
    def shift_step_rad(self) -> float:
        """The phase that a tag's shift gains from one symbol to the next: the CP's worth if it runs freely."""
        return 2 * np.pi * self.cp_length / self.fft_size if self.shift == "free" else 0.0
