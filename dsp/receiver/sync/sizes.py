"""The waveform's numbers, in a form that a kernel can take."""

from typing import NamedTuple

from dsp.waveform.modulation import axis_levels, half_spacing
from dsp.waveform.numerology import GAP_SYMBOLS, Waveform

_LONGEST_SEGMENT = 16  # symbols: 1.2 ms by default, over which a walking person turns a path by 4 degrees


class Sizes(NamedTuple):
    sample_rate_hz: float
    subcarrier_spacing_hz: float
    oversampling: int
    fft_samples: int
    cp_samples: int
    symbol_samples: int
    training_symbols: int
    known_symbols: int  # the training and the header
    segment_symbols: int  # the equalisers report the channel and the noise once for so many
    downlink_symbols: int  # between the data and the next gap
    frame_symbols: int
    carriers: int  # with an empty one at DC; that is number `carriers // 2`
    active_carriers: int
    bits_per_carrier: int
    axis_levels: int  # of the constellation
    half_spacing: float  # of its points


def sizes_of(waveform: Waveform) -> Sizes:
    return Sizes(
        waveform.sample_rate_hz,
        float(waveform.subcarrier_spacing_hz),
        waveform.oversampling,
        waveform.fft_samples,
        waveform.cp_samples,
        waveform.symbol_samples,
        waveform.training_symbols,
        waveform.preamble_symbols - GAP_SYMBOLS,
        min(waveform.code_length, _LONGEST_SEGMENT),
        waveform.downlink_symbols,
        waveform.frame_symbols,
        len(waveform.carriers),
        waveform.active_carriers,
        waveform.bits_per_carrier,
        axis_levels(waveform.bits_per_carrier),
        half_spacing(waveform.bits_per_carrier),
    )
