"""Each tag's phase in the middle of each frame's data.

A blind loop decides a phase-keyed tag's symbols only up to a half or a quarter turn. A sync word or the test pattern
tells which. That holds for as long as the phase goes on from frame to frame as its rate predicts.
"""

import math

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Floats, Indices, Record, Samples, inlined, kernel, subroutine
from dsp.compiled.trig import phasor, power
from dsp.receiver.sensing.echoes import IMAG, REAL
from dsp.receiver.tags.bit_history import count_ones, prbs9_breaks
from dsp.waveform.tag.codec import ABSORB, REFLECT, Codec
from dsp.waveform.tag.phase_keyed import SYNC_SYMBOLS, PhaseCodec

LEAST_SNR = 25.0  # of a sum of blocks, whose phase then has a standard deviation of 8 degrees
UNDO_QUARTERS = (1 + 0j, -1j, -1 + 0j, 1j)

_SIGNIFICANT = 4.0  # standard deviations of the noise's energy
_FEWEST_ONES = 1 / 8  # of a frame's blocks; fewer may be false alarms
_COHERENT = 0.75  # of the blocks' sizes, which their sum must reach: a slip or a fade within the frame leaves less
_RATE_GAIN = 0.5
_LIKELY_RATE_RAD = 0.1  # in a block: 13 Hz by default, which is a walk
# Wrong bits that are allowed, of 64 in a sync word and of 110 checks of the test pattern. BPSK has each bit twice.
# Random symbols pass either test less than once in 10^7 blocks.
_SYNC_ERRORS_BPSK, _SYNC_ERRORS_QPSK, _PATTERN_ERRORS = 2, 8, 12
_SYNC_MASK = np.uint64((1 << SYNC_SYMBOLS) - 1)

FORMAT = np.dtype([("phases", "i8"), ("sync", "u8")])  # in which it reflects; its sync word, the last bit lowest
TRACK = np.dtype(
    [
        ("first_bits", "u8"),  # of the last 64 symbols as they were decided, in Gray code, like the next
        ("last_bits", "u8"),
        ("turn", "i8"),  # quarter turns, by which the symbols that were sent lead those that are decided
        ("phase", "f8"),  # in turns, with the decided symbols taken out
        ("variance", "f8"),  # of that, in square radians
        ("rate", "f8"),  # turns in a block
        ("frame", "i8"),  # the number of the last that was measured
        ("frames", "i8"),  # measured in a row
        ("turn_known", "?"),
    ],
    align=True,
)


def format_of(codec: Codec) -> tuple[int, int]:
    """As a `FORMAT`."""
    sync = int.from_bytes(np.packbits(codec.sync_bits).tobytes()) if isinstance(codec, PhaseCodec) else 0
    return codec.modulation.phases, sync


@kernel
def follow_phases(
    tracks: Record,
    formats: Record,
    echoes: Floats,
    symbols: Bytes,
    blocks: Indices,
    first_number: int,
    frame_blocks: int,
    frame_length: float,
) -> Samples:
    """[block, tag]: the phase in each block's frame as a unit phasor, or 0. `frame_length` is in blocks."""
    guard(echoes.shape[:2] == symbols.shape == (len(blocks), len(tracks)) and len(formats) == len(tracks))
    phasors, first = np.zeros(symbols.shape, np.complex64), 0
    values, places = np.empty(frame_blocks, np.complex64), np.empty(frame_blocks, np.float32)
    while first < len(blocks):
        frame, stop = blocks[first] // frame_blocks, first
        while stop < min(len(blocks), first + frame_blocks) and blocks[stop] // frame_blocks == frame:
            stop += 1
        for tag in range(len(tracks)):
            track, form, count = tracks[tag], formats[tag], 0
            for row in range(first, stop):
                if symbols[row, tag] != ABSORB:
                    value = complex(echoes[row, tag, REAL], echoes[row, tag, IMAG])
                    values[count] = value * UNDO_QUARTERS[symbols[row, tag] - REFLECT & 3]
                    places[count] = blocks[row] - frame * frame_blocks - (frame_blocks - 1) / 2
                    count += 1
            if track.frame != first_number + frame - 1:
                track.frames, track.turn_known = 0, False
            enough = count >= _FEWEST_ONES * frame_blocks
            measured = enough and _measure(track, values[:count], places[:count], form.phases, frame_length)
            track.frame = first_number + frame if measured else -2
            if form.phases > 1:
                for row in range(first, stop):
                    _find_turn(track, form, symbols[row, tag], row + 1 == stop)
            if measured and 2 * LEAST_SNR * track.variance <= 1 and (track.turn_known or form.phases == 1):
                result = phasor(np.float32(track.phase - track.turn / 4))
                for row in range(first, stop):
                    phasors[row, tag] = result
        first = stop
    return phasors


@subroutine
def _measure(track: Record, values: Samples, places: Floats, phases: int, frame_length: float) -> bool:
    """Move the track on by a frame's values, if they show a phase. `places` are in blocks from its middle."""
    energy, sizes, total = 0.0, 0.0, 0j
    for index in range(len(values)):
        energy, sizes = energy + power(values[index]) - 1, sizes + math.sqrt(power(values[index]))
    if energy < max(LEAST_SNR, _SIGNIFICANT * math.sqrt(len(values))):
        return False
    track.variance = 1 / (2 * energy)
    if not track.frames:  # later the rate is taken from frame to frame, which is finer and free of the tag's clock
        _start_rate(track, values, places, energy)
    for index in range(len(values)):
        total += values[index] * phasor(np.float32(-track.rate) * places[index])
    if not power(total) > (_COHERENT * sizes) ** 2:
        return False
    phase = turns_of(total)
    if track.frames:
        miss = wrapped(phase - track.phase - track.rate * frame_length)
        if abs(miss) > 0.5 / max(phases, 2):  # the loop may have slipped
            track.frames, track.turn_known = -1, False
        track.rate += miss / frame_length * (1 if track.frames == 1 else _RATE_GAIN)
    track.phase, track.frames = phase, track.frames + 1
    return True


@subroutine
def _start_rate(track: Record, values: Samples, places: Floats, energy: float) -> None:
    """From neighbouring blocks, refined by least squares, and shrunk towards 0 as far as noise may explain it."""
    neighbours, middle, total, moment, spread = 0j, 0.0, 0j, 0j, 1e-9
    for index in range(len(values)):
        middle += places[index] / len(values)
        if index and places[index] == places[index - 1] + 1:
            neighbours += values[index] * values[index - 1].conjugate()
    coarse = turns_of(neighbours)
    for index in range(len(values)):
        distance = places[index] - middle
        value = values[index] * phasor(np.float32(-coarse * distance))
        total, moment, spread = total + value, moment + value * distance, spread + distance**2
    slope = (moment * total.conjugate()).imag * len(values) / (spread * power(total) + 1e-9)
    information = 2 * energy / len(values) * spread
    variance = 1 / (information + _LIKELY_RATE_RAD**-2)
    track.rate = (coarse + slope / (2 * math.pi)) * information * variance
    track.variance += middle**2 * variance  # an on/off tag's ones may lie far from the frame's middle


@inlined
def _find_turn(track: Record, form: Record, symbol: int, ends_frame: bool) -> None:
    one, allowed = np.uint64(1), _SYNC_ERRORS_BPSK if form.phases == 2 else _SYNC_ERRORS_QPSK
    quarters = np.uint64(symbol - REFLECT & 3)
    firsts = track.first_bits = track.first_bits << one | quarters >> one
    lasts = track.last_bits = track.last_bits << one | (quarters ^ quarters >> one) & one
    for turn in range(4):
        errors = count_ones((firsts ^ form.sync) & _SYNC_MASK) + count_ones((lasts ^ form.sync) & _SYNC_MASK)
        if errors <= allowed or (ends_frame and _is_pattern(firsts, lasts)):
            track.turn, track.turn_known = turn, True
        firsts, lasts = lasts, ~firsts  # a quarter turn, in Gray code


@subroutine
def _is_pattern(firsts: np.uint64, lasts: np.uint64) -> bool:
    """Every second bit of `prbs9` is the same sequence again, so both of a symbol's bits follow its rule."""
    errors = count_ones(prbs9_breaks(firsts)) + count_ones(prbs9_breaks(lasts))
    return errors <= _PATTERN_ERRORS and min(count_ones(firsts), count_ones(lasts)) >= 16  # zeros follow it too


@subroutine
def turns_of(value: complex) -> float:
    return math.atan2(value.imag, value.real) / (2 * math.pi)


@subroutine
def wrapped(turns: float) -> float:
    return turns - math.floor(turns + 0.5)
