"""The sections that describe the signal, the emulated channel and the detector."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dsp.waveform.codes import CodeSet, chips_of
from dsp.waveform.numerology import BITS_PER_CARRIER, CODE_LENGTHS, FECS, SHIFTS
from sdr.config.sections.code_files import parse_codes
from sdr.config.sections.detectors import check_kind, check_options
from sdr.config.sections.paths import Level, PathsSection
from sdr.config.syntax.fields import (
    OR_OFF,
    Decibels,
    Degrees,
    Flag,
    Fraction,
    Hertz,
    HertzPerSecond,
    Integer,
    KeyProblem,
    Number,
    Ppm,
    Seconds,
    Section,
    Text,
    one_of,
)

MAX_PPM = 1000
_LEAST_DOWNLINK_FFT = 32

_LevelOrOff = Annotated[Level | None, OR_OFF]


class WaveformSection(Section):
    fft_size: Integer = Field(
        default=64, ge=16, le=1024, description="Subcarriers, an even number. The odd ones stay empty."
    )
    cp_length: Integer | None = Field(
        default=None,
        ge=1,
        description="Cyclic prefix, before oversampling: fft_size / 8 unless given, at most fft_size / 4.",
    )
    subcarrier_spacing: Hertz = Field(
        default=15e3, ge=100, le=10e6, description="In Hz. A tag shifts its echo by subcarrier_shift times this."
    )
    oversampling: Integer = Field(
        default=2, ge=1, le=16, description="The sample rate is fft_size x subcarrier_spacing x oversampling."
    )
    modulation: Annotated[str, one_of(*BITS_PER_CARRIER)] = Field(
        default="qpsk", description="Of the primary data: bpsk, qpsk, 16qam or 64qam."
    )
    code_length: Integer = Field(
        default=16,
        description="OFDM symbols in one tag symbol: a power of two from 4 to 256. A tag symbol is one bit, or two "
        "with qpsk, before any fec.",
    )
    codes: Annotated[CodeSet, BeforeValidator(parse_codes)] = Field(
        default="walsh",
        description="The tags' codes: walsh, gold, random, or a .npy or .csv file with a row of +1 and -1 for each.",
    )
    shift: Annotated[str, one_of(*SHIFTS)] = Field(
        default="restart", description="The phase of every tag's shift at each symbol: restart or free."
    )
    fec: Annotated[str, one_of(*FECS)] = Field(
        default="none", description="Error correction for the payload: none or convolutional."
    )
    empty_dc: Flag = Field(default=False, description="Leave the subcarrier at 0 Hz empty; it is poor on a Pluto.")
    downlink: Flag = Field(
        default=False, description="Send the downlink, and read IDs, even if no tag of this config has an id."
    )

    def check_downlink(self, key: str) -> None:
        """`key` is the one that turns it on."""
        if self.codes != "walsh":
            raise KeyProblem(key, "needs waveform.codes: walsh, the only codes that random access draws from")
        if self.fft_size < _LEAST_DOWNLINK_FFT:
            raise KeyProblem(
                key, f"needs a waveform.fft_size of {_LEAST_DOWNLINK_FFT} or more, for the downlink's chips"
            )

    @property
    def cp(self) -> int:
        """The cyclic prefix in force."""
        return self.fft_size // 8 if self.cp_length is None else self.cp_length

    @property
    def sample_rate_hz(self) -> float:
        return self.fft_size * self.oversampling * self.subcarrier_spacing

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.fft_size % 2:
            raise KeyProblem("fft_size", f"must be even, such as {self.fft_size + 1}, not {self.fft_size}")
        if self.cp > self.fft_size // 4:
            raise KeyProblem("cp_length", f"must be at most fft_size / 4 = {self.fft_size // 4}, not {self.cp}")
        if self.code_length not in CODE_LENGTHS:
            raise KeyProblem("code_length", f"must be a power of two from 4 to 256, not {self.code_length}")
        try:
            chips_of(self.codes, self.code_length)
        except ValueError as error:
            raise KeyProblem("codes", str(error)) from None
        return self


class ChannelSection(PathsSection):
    snr_db: Annotated[Annotated[Decibels, Field(ge=-100, le=300)] | None, OR_OFF] = Field(
        default=30.0, description="Of the direct link, per data subcarrier. null adds no noise. A site sets it instead."
    )
    ppm: Ppm = Field(
        default=38.0,
        ge=-MAX_PPM,
        le=MAX_PPM,
        description="The receiver's crystal against the transmitter's. It moves the carrier and the sample clock.",
    )
    clock_ppm: Ppm | None = Field(
        default=None, ge=-MAX_PPM, le=MAX_PPM, description="The sample clock's error, where it differs from ppm."
    )
    drift_hz_s: HertzPerSecond = Field(
        default=0.0, ge=-1e5, le=1e5, description="Drift of the carrier offset, in Hz/s."
    )
    to_tag: PathsSection | None = Field(
        default=None, description="The link from the transmitter to each tag. null: drawn like the direct link."
    )
    from_tag: PathsSection | None = Field(
        default=None,
        description="From each tag to the receiver. null: the direct link's profile, or one path with its fading.",
    )
    phase_noise_deg: Degrees = Field(
        default=0.0, ge=0, le=90, description="Rms phase noise of both radios together. Flicker comes on top."
    )
    phase_noise_bandwidth_hz: Hertz = Field(default=200e3, gt=0, description="The phase noise is flat up to here.")
    amplitude_noise_db: Annotated[Annotated[Decibels, Field(ge=-100, le=0)] | None, OR_OFF] = Field(
        default=-20.0, description="The oscillators' amplitude noise, against their phase noise. The size is assumed."
    )
    leak_dbc: _LevelOrOff = Field(
        default=None,
        description="The transmitter's carrier, against its whole signal. Tags hear and echo it. A Pluto has -14.",
    )
    amplifier_backoff_db: Annotated[Annotated[Decibels, Field(ge=-20, le=60)] | None, OR_OFF] = Field(
        default=None, description="The transmit amplifier saturates this far above the mean power. null: it is linear."
    )
    amplifier_smoothness: Number = Field(
        default=2.0, ge=0.5, le=100, description="Rapp's p: the higher, the more the amplifier is a plain limiter."
    )
    image_dbc: _LevelOrOff = Field(default=None, description="The receiver's I/Q image, against the direct signal.")
    dc_dbc: _LevelOrOff = Field(default=None, description="The receiver's DC offset, against the direct signal.")
    gain_db: Level = Field(default=0.0, description="Receiver gain. At 0 the direct signal is 18 dB under full scale.")
    adc_bits: Annotated[Annotated[Integer, Field(ge=2, le=24)] | None, OR_OFF] = Field(
        default=None, description="Round and clip as a converter of this many bits does. A Pluto has 12."
    )
    tone_dbc: _LevelOrOff = Field(default=None, description="An interfering tone, against the direct signal.")
    tone_hz: Hertz = Field(default=100e3, description="The tone's offset from the carrier.")
    burst_dbc: _LevelOrOff = Field(
        default=None, description="Bursts of wideband interference, against the direct signal."
    )
    burst_length_s: Seconds = Field(default=1e-3, gt=0, le=3600, description="The length of each burst.")
    burst_period_s: Seconds = Field(default=0.5, gt=0, le=3600, description="The time from one burst to the next.")
    drop_period_s: Annotated[Annotated[Seconds, Field(gt=0, le=3600)] | None, OR_OFF] = Field(
        default=None, description="The receiver loses a buffer this often."
    )
    drop_samples: Integer = Field(default=4096, ge=1, le=10**9, description="The size of each lost buffer.")

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.burst_dbc is not None and self.burst_length_s > self.burst_period_s:
            raise KeyProblem("burst_length_s", f"must be at most burst_period_s, {self.burst_period_s:g}")
        return self

    def check_against(self, waveform: WaveformSection) -> None:
        rate_hz = waveform.sample_rate_hz
        symbol_us = 1e6 / waveform.subcarrier_spacing
        for key, paths in (("channel", self), ("channel.to_tag", self.to_tag), ("channel.from_tag", self.from_tag)):
            if paths:
                paths.check_delays(symbol_us, key)
        if self.tone_dbc is not None and abs(self.tone_hz) > rate_hz / 2:
            raise KeyProblem("channel.tone_hz", f"must be within half the sample rate, {rate_hz / 2:g} Hz")
        if self.drop_period_s is not None and self.drop_samples >= round(self.drop_period_s * rate_hz):
            raise KeyProblem("channel.drop_samples", "would drop every sample; lower it, or raise drop_period_s")


class AccessSection(Section):
    addresses: Integer | None = Field(
        default=None, ge=1, le=10_000, description="The most that a slot offers. 1 is slotted ALOHA. null: all."
    )


class DetectorSection(Section):
    kind: Annotated[Text, AfterValidator(check_kind)] = Field(
        default="energy",
        description="energy (the paper's), matched (learns each tag's channel), or your own as module:Name.",
    )
    pfa: Fraction = Field(default=1e-3, ge=1e-12, lt=1, description="The wanted false-alarm rate, per on/off bit.")
    find_tags: Flag = Field(default=True, description="Search every address for tags that are not listed.")
    cancel_direct_link: Flag = Field(
        default=True,
        description="Remove the direct link's phase noise and I/Q image, which would hide weak tags.",
    )
    cancel_harmonics: Flag = Field(
        default=True, description="Remove strong tags' switch harmonics, which would hide weak tags."
    )
    options: Annotated[dict[str, Any], BeforeValidator(check_options)] = Field(
        default={}, description="Keyword arguments for your own detector. The built-in ones take none, and ignore them."
    )

    def __hash__(self) -> int:  # a dict has none
        return hash((self.kind, self.pfa, self.find_tags, self.cancel_direct_link, self.cancel_harmonics))
