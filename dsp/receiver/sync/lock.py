"""The step from one preamble to the next, compiled, so that a loop over frames need not leave its kernel."""

import math
from typing import Any, NamedTuple

import numpy as np

from dsp.compiled.kernel import Floats, Indices, Record, Samples, kernel
from dsp.receiver.sync import preamble
from dsp.receiver.sync.kalman import Track
from dsp.receiver.sync.leak import Leak, leak_dbc, take_out_leak
from dsp.receiver.sync.motion import doppler_spread
from dsp.receiver.sync.placement import Geometry, Placement
from dsp.waveform.frame import FRAME_NUMBERS, confirm_header, decode_header, spread_header
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS

MOST_NOISE = 8.0  # a header that passes its CRC under this much noise did so by chance
_RECENTRE_FRAMES = 128

STATUS = np.dtype(
    [
        ("number", "i8"),  # these four are the last header that was read
        ("filler", "?"),
        ("settings", "i8"),
        ("version", "i8"),
        ("noise", "f8"),  # on a subcarrier, where the channel's mean power is 1
        ("frames_to_recentre", "i8"),
        ("recentre", "?"),  # it is due now
    ]
)


class Link(NamedTuple):
    """All that is known of the direct link. Kernels update it in place."""

    placement: Placement
    phase: Track  # of the angle common to all subcarriers, standing in mid-preamble
    tilt: Track  # of the angle that each subcarrier adds to its lower neighbour's, which is the timing
    leak: Leak
    motion: Record
    status: Record
    channels: Samples  # [row, carrier]: the channel as followed, its change in a symbol, and the last preamble's own
    known: Samples  # [symbol, carrier], the training and the last header


class Layout(NamedTuple):
    """What the kernels need of the waveform."""

    geometry: Geometry
    oversampling: int
    training_symbols: int
    active: int
    smoother: Floats  # [carrier, carrier], keeps what paths within the CP can make
    bit_at: Indices  # the header's, as is `signs`
    signs: Floats


class Lock(NamedTuple):
    """What a frame's preamble showed, and then the next one. The offsets and the gain are those of a placement."""

    number: int
    filler: bool
    start: float
    cfo: float
    sfo: float
    gain: float
    noise: float
    gap_noise: float  # at most this much of `noise` is there without the signal
    moving: bool
    level: float  # the channel's power against its mean; 1 unless it moves
    in_place: bool  # the next preamble lies where it should
    follows_on: bool  # and has the next number
    best_sfo: float  # after the next preamble if that is in place, since one alone can be some ppm out
    sfo_deviation: float  # of `best_sfo`
    leak_dbc: float  # NaN if unknown, as is the next
    doppler_spread: float  # in turns for each sample


LOCK = np.dtype(list(Lock.__annotations__.items()))


@kernel
def describe(link: Link, layout: Layout, lock: Record) -> None:
    """Fill in a `LOCK` as far as the frame's own preamble goes."""
    placement, status, size = link.placement, link.status, layout.geometry[0]
    lock.number, lock.filler, lock.noise, lock.moving = status.number, status.filler, status.noise, link.motion.moving
    lock.start, lock.cfo, lock.sfo, lock.gain = placement.start, placement.cfo, placement.sfo, placement.gain
    lock.gap_noise = link.leak.gap_variance * placement.gain**2 * 2 * (size - 2 * layout.oversampling) * size
    lock.level = preamble.mean_power(link.channels[0], layout.active) if lock.moving else 1.0
    _note_clock(link, layout, lock)


@kernel
def _note_clock(link: Link, layout: Layout, lock: Record) -> None:
    size, cp, _ = layout.geometry
    lock.best_sfo = link.placement.sfo
    lock.sfo_deviation = math.sqrt(link.tilt.rate_variance) * size / (2 * math.pi * (size + cp))


@kernel
def read_header(link: Link, layout: Layout, heard: Samples, expecting: bool) -> bool:
    """Read the header in `heard` into the link's status, and take the leak out. `expecting`: it should be the next."""
    status, symbols, tables = link.status, link.known[layout.training_symbols :], (layout.bit_at, layout.signs)
    evidence = preamble.header_evidence(heard, link.known, layout.training_symbols, layout.smoother, link.leak)
    header = (status.number + 1) % FRAME_NUMBERS, status.filler, status.settings, status.version
    if expecting:
        spread_header(header, tables, symbols)
    if not (expecting and confirm_header(evidence, tables, symbols)):
        intact, decoded = decode_header(evidence, tables)
        if intact:
            header = decoded
            spread_header(header, tables, symbols)
        elif not (expecting and _fits(evidence, symbols)):
            return False
    status.number, status.filler, status.settings, status.version = header
    take_out_leak(link.leak, link.placement, heard, link.known, layout.geometry)
    return True


@kernel
def _fits(evidence: Floats, symbols: Samples) -> bool:
    """One header in thousands fails at 0 dB. If it fits the expected one as well as a true one would, it is."""
    agreement = 0.0
    for symbol in range(len(evidence)):
        for k in range(evidence.shape[1]):
            agreement += evidence[symbol, k] * symbols[symbol, k].real - 0.7 * abs(evidence[symbol, k])
    return agreement > 0


@kernel
def take_in(link: Link, layout: Layout, heard: Samples, use_rates: bool) -> bool:
    """Update the link by a preamble whose header was read. Return whether it was in its place."""
    placement, phase, tilt, _, motion, status, channels, known = link
    status.noise, in_place = preamble.take_in(
        heard, known, layout.active, channels, placement, phase, tilt, motion, layout.geometry, use_rates
    )
    return in_place


@kernel
def follow_on(link: Link, layout: Layout, heard: Samples, lock: Record) -> None:
    """Take in the preamble after the frame of `lock`, and fill in the rest of that."""
    status, (size, cp, known_symbols) = link.status, layout.geometry
    settings, version = status.settings, status.version
    yes: Any = np.bool_(True)  # a literal would be compiled apart
    # Half a symbol out of place, a preamble still reads, since each half of a symbol is the same. Only its noise gives
    # it away. The search settles the matter by the prefix.
    lock.in_place = (
        read_header(link, layout, heard, yes)
        and (status.settings == settings and status.version == version)
        and take_in(link, layout, heard, yes)
        and status.noise < min(2 * lock.noise + 0.3, MOST_NOISE)
    )
    lock.follows_on = lock.in_place and status.number == (lock.number + 1) % FRAME_NUMBERS
    if lock.in_place:
        _note_clock(link, layout, lock)
    lock.leak_dbc = leak_dbc(link.leak, layout.active)
    lock.doppler_spread = doppler_spread(link.motion, GAP_SYMBOLS + known_symbols + DATA_SYMBOLS) / (size + cp)
    status.frames_to_recentre -= 1
    status.recentre = lock.in_place and status.frames_to_recentre <= 0 and not link.motion.moving
    if status.recentre:
        status.frames_to_recentre = _RECENTRE_FRAMES
    if status.noise > 3 * lock.noise:
        status.frames_to_recentre = 1  # a slip inside this preamble may have left the channel off centre
