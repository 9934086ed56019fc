"""Which tags are there. A packet proves it. Energy shows it only if no other tag explains that energy.

A strong tag also puts energy on its mirror address, its harmonics and the codes beside it. A faint share is allowed for
as noise. A strong share shows itself by copying its source, block for block.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Flags, Floats, Indices, Record, kernel, subroutine
from dsp.receiver.tags.decisions import TagDecisions
from dsp.receiver.tags.registry import Roster
from dsp.waveform.numerology import Waveform

SILENT, LIKELY, SURE = 0, 1, 2  # whether a tag was sending in a block; a likely one counts once a sure one follows

_HOLD_S, _HOLD_BLOCKS = 0.5, 48  # energy keeps a tag present for the longer of these
_SURE = 18.0  # a log-likelihood ratio that false alarms reach about once in 10^9 blocks
_LEAST_PFA, _PFA_MARGIN = 1e-3, 1.5  # the false-alarm rate that an on/off tag's test allows for
_FEWEST_ONES = 0.03  # the share of ones that it is tuned to
# A phase-keyed tag's test clips the matched filter's power, which is 1 for noise, and looks for a mean above the second
# figure. The third scales that to a log-likelihood ratio, for noise that is a tenth stronger than its estimate.
_KEYED_CLIP, _KEYED_MIDDLE, _KEYED_SCALE = 4.0, 1.3, 0.45
_KEYED_SURE = 3.0  # noise seldom passes this, so the blocks just after a burst are not taken for a part of it
# Empirical: what a tag may leave, after cancelling, on another shift of its code and on any address.
_SAME_CODE_LEAK, _ANY_LEAK = 0.03, 0.005
_FAINT_KEYED, _FAINT_ON_OFF = 6.0, 16.0  # power over noise, under which single blocks are too unsure to show a copy
_TRUSTED_S = 3.0  # for which a faint tag's packet vouches for its energy
_POWER_GAIN = 1 / 16
_STRONGER = 4.0  # a tag is at least so much stronger than its harmonics
# Of the last 64 blocks, in which a tag must differ from one that it may copy: it shows while that does not, keeps its
# symbol while that turns, or is dark while that reflects.
_FEWEST_ALONE, _FEWEST_UNTURNED, _FEWEST_DARK = 3, 4, 12
_NEWEST = np.uint64((1 << 24) - 1)

PRESENCE = np.dtype(
    [
        ("evidence", "f8"),  # of Page's cumulative-sum test that the tag is sending
        ("sure_at", "f8"),  # the sample at which that last passed, which may be a false alarm just after a tag stops
        ("energy_at", "f8"),  # the one before that
        ("packet_at", "f8"),
        ("packet_until", "f8"),  # the last packet keeps it present so long
        ("trusted_until", "f8"),
        ("first_heard_at", "f8"),
        ("power", "f8"),  # recent means over the blocks in which it showed
        ("noise", "f8"),
        ("shown", "u8"),  # a bit for each of the last 64 blocks
        ("turned", "u8"),  # and whether its symbol changed there
        ("symbol", "i8"),
        ("present", "?"),
    ],
    align=True,
)
PACKET = np.dtype([("column", "i8"), ("sample", "f8"), ("length", "f8"), ("patience", "f8")])  # times in samples


class _Test(NamedTuple):
    for_one: float  # an on/off tag's log-likelihood ratios
    for_zero: float
    hold: float  # in samples, like the next
    trust: float


class _Tags(NamedTuple):
    """Each is [tag]."""

    keyed: Flags
    shifts: Indices
    next_on_code: Indices  # the columns of each code form a ring


class _Blocks(NamedTuple):
    starts: Indices
    statistic: Floats
    bits: Flags
    symbols: Bytes
    measurements: Record


def blank_presence() -> np.ndarray:
    state = np.zeros((), PRESENCE)
    for name in ("sure_at", "energy_at", "packet_at", "packet_until", "trusted_until"):
        state[name] = -np.inf
    state["first_heard_at"] = np.inf
    return state


def hold_samples(waveform: Waveform) -> float:
    return max(_HOLD_S, _HOLD_BLOCKS / waveform.block_rate_hz) * waveform.sample_rate_hz


class PresenceTest:
    def __init__(self, waveform: Waveform) -> None:
        self._hold, self._trust = hold_samples(waveform), _TRUSTED_S * waveform.sample_rate_hz
        self._roster = Roster({})
        self._tags = _tags_of(self._roster)

    def advance(
        self, states: Record, tags: TagDecisions, starts: Indices, packets: Sequence[tuple], pfa: float
    ) -> tuple[Bytes, list[tuple[int, float, bool]]]:
        """Return [block, tag] of SILENT, LIKELY or SURE, and (column, sample, arrived) for each change of presence.

        Args:
            states: [tag] of `PRESENCE`, to update.
            packets: each a `PACKET`, in order of time.
        """
        if tags.roster is not self._roster:
            self._roster, self._tags = tags.roster, _tags_of(tags.roster)
        # Each block adds its log-likelihood ratio, between a tag that sends ones in a `share` of the blocks and none.
        chance = min(_PFA_MARGIN * max(pfa, _LEAST_PFA), 0.9)
        share = max(_FEWEST_ONES, min(3 * chance, (1 + chance) / 2))
        for_one, for_zero = min(math.log(share / chance), _SURE / 4), math.log((1 - share) / (1 - chance))
        blocks = _Blocks(starts, tags.statistic, tags.bits, tags.symbols, tags.measurements)
        test, sending = _Test(for_one, for_zero, self._hold, self._trust), np.empty(tags.bits.shape, np.uint8)
        return sending, _follow(states, self._tags, blocks, np.array(packets, PACKET), test, sending)


def _tags_of(roster: Roster) -> _Tags:
    ring = np.empty(len(roster), np.int64)
    order = np.argsort(roster.codes, kind="stable")
    for columns in np.split(order, np.flatnonzero(np.diff(roster.codes[order])) + 1):
        ring[columns] = np.roll(columns, 1)
    return _Tags(roster.keyed, roster.shifts, ring)


@kernel
def _follow(
    states: Record, tags: _Tags, blocks: _Blocks, packets: Record, test: _Test, sending: Bytes
) -> list[tuple[int, float, bool]]:
    guard(blocks.bits.shape == blocks.measurements.shape == (len(blocks.starts), len(states)))
    changes, packet = [(0, 0.0, False)][:0], 0
    for row in range(len(blocks.starts) + 1):
        now = blocks.starts[row] if row < len(blocks.starts) else np.inf
        while packet < len(packets) and packets[packet].sample < now:
            _take_packet(states, tags, packets[packet], test, changes)
            packet += 1
        if row == len(blocks.starts):
            break
        total, strongest = _remember(states, tags, blocks, row)
        for tag in range(len(states)):
            state = states[tag]
            _expire(state, tag, now, test, changes)
            evidence, sure = _weigh(states, tags, blocks, row, tag, total, strongest, test)
            state.evidence = min(max(0.0, state.evidence + evidence), _SURE)
            sure = sure and state.evidence == _SURE
            sending[row, tag] = SURE if sure else LIKELY if state.evidence > _SURE / 2 else SILENT
            if sure:
                if now - state.sure_at < test.hold:
                    state.energy_at = state.sure_at
                    _arrive(state, tag, state.energy_at, changes)
                state.sure_at = now
    return changes


@subroutine
def _take_packet(states: Record, tags: _Tags, packet: Record, test: _Test, changes: list) -> None:
    state = states[packet.column]
    _expire(state, packet.column, packet.sample, test, changes)
    unheard = packet.sample - state.energy_at > packet.length  # so only its next packet can keep it present
    state.packet_at = packet.sample
    state.packet_until = packet.sample + test.hold + packet.patience + 2 * packet.length * unheard
    if unheard or state.power < 2 * _faint(tags.keyed[packet.column]) * state.noise:
        state.trusted_until = packet.sample + max(test.trust, 2 * packet.length)
    _arrive(state, packet.column, packet.sample, changes)


@subroutine
def _arrive(state: Record, tag: int, sample: float, changes: list) -> None:
    if not state.present:
        state.present, state.first_heard_at = True, min(state.first_heard_at, sample)
        changes.append((tag, sample, True))


@subroutine
def _expire(state: Record, tag: int, now: float, test: _Test, changes: list) -> None:
    if state.present and now > max(state.energy_at + test.hold, state.packet_until):
        state.present = False
        changes.append((tag, max(state.energy_at, state.packet_at), False))


@subroutine
def _remember(states: Record, tags: _Tags, blocks: _Blocks, row: int) -> tuple[float, int]:
    """Note a block in each tag's history. Return the power of those that show in it, and the strongest's column."""
    total, most, strongest, one = 0.0, 0.0, -1, np.uint64(1)
    for tag in range(len(states)):
        state, measured, shows = states[tag], blocks.measurements[row, tag], blocks.bits[row, tag]
        state.shown = state.shown << one | np.uint64(shows)
        state.turned = state.turned << one | np.uint64(blocks.symbols[row, tag] != state.symbol)
        state.symbol = blocks.symbols[row, tag]
        if shows:
            gain = max(_POWER_GAIN, 1 / count_ones(state.shown))
            state.power += gain * (measured.power - state.power)
            state.noise += gain * (_noise(blocks, row, tag, tags.keyed[tag]) - state.noise)
            total += measured.power
            if measured.power > most:
                most, strongest = measured.power, tag
    return total, strongest


@subroutine
def _noise(blocks: _Blocks, row: int, tag: int, keyed: bool) -> float:
    """What the tag's power is tested against. A phase-keyed tag's own `noise` also holds its loop's error."""
    measured, excess = blocks.measurements[row, tag], blocks.statistic[row, tag] - 1
    return measured.power / excess if keyed and abs(excess) > 1e-3 else measured.noise


@subroutine
def _weigh(
    states: Record, tags: _Tags, blocks: _Blocks, row: int, tag: int, total: float, strongest: int, test: _Test
) -> tuple[float, bool]:
    """A block's log-likelihood ratio that the tag itself is sending, and whether the block alone suggests it."""
    state, keyed, shows = states[tag], tags.keyed[tag], blocks.bits[row, tag]
    if not (keyed or shows):
        return test.for_zero, False
    power, noise, leak = blocks.measurements[row, tag].power, _noise(blocks, row, tag, keyed), 0.0
    if blocks.starts[row] > state.trusted_until:
        leak, other, copies = _ANY_LEAK * (total - power * shows), tags.next_on_code[tag], False
        if strongest >= 0 and state.power < _SAME_CODE_LEAK * states[strongest].power:
            copies = _copies(state, states[strongest], keyed, tags.keyed[strongest])
        while other != tag:
            source = states[other]
            beside = blocks.measurements[row, other].power * blocks.bits[row, other]
            leak += _SAME_CODE_LEAK * beside
            copies = copies or _STRONGER * power < min(beside, state.power)  # it has just stopped, and this is left
            mirrored = tags.shifts[other] == -tags.shifts[tag]
            if _outranks(source, state, tags.shifts[other] > 0) if mirrored else source.power > _STRONGER * state.power:
                copies = copies or _copies(state, source, keyed, tags.keyed[other])
                leak += source.power * (mirrored and source.present)
            other = tags.next_on_code[other]
        if copies and shows:
            return -_KEYED_SCALE * _KEYED_MIDDLE if keyed else test.for_zero, False
        leak = min(leak, _faint(keyed) * noise)
    if not keyed:
        return (test.for_one, True) if leak <= 0 or power > leak else (test.for_zero, False)
    statistic = blocks.statistic[row, tag] / (1 + leak / noise) if leak > 0 else blocks.statistic[row, tag]
    return _KEYED_SCALE * (min(statistic, _KEYED_CLIP) - _KEYED_MIDDLE), statistic > _KEYED_SURE


@subroutine
def _faint(keyed: bool) -> float:
    return _FAINT_KEYED if keyed else _FAINT_ON_OFF


@subroutine
def _outranks(source: Record, mirror: Record, upper: bool) -> bool:
    """Whether `source` is the likelier of two mirror addresses to hold the tag. A two-state switch fills both alike."""
    if max(source.power, mirror.power) > 2 * min(source.power, mirror.power):
        return source.power > mirror.power
    return upper if source.packet_at == mirror.packet_at else source.packet_at > mirror.packet_at


@subroutine
def _copies(state: Record, source: Record, keyed: bool, source_keyed: bool) -> bool:
    """Whether a tag's last blocks could all follow from those of `source`."""
    alone = state.shown & ~source.shown
    # A keyed copy turns whenever its source does, and also by chance if it lies between two symbols.
    unlike = (source.turned & ~state.turned & state.shown if keyed else ~state.shown) & source.shown
    # The newest blocks alone tell sooner that a tag has left, and that what remains is a copy.
    if not (alone | unlike if source_keyed else alone) & _NEWEST:
        return True
    if count_ones(alone) >= max(_FEWEST_ALONE, count_ones(state.shown) // 6):
        return False
    return not source_keyed or count_ones(unlike) < (_FEWEST_UNTURNED if keyed else _FEWEST_DARK)


@subroutine
def count_ones(bits: np.uint64) -> int:
    count = 0
    while bits:  # the compiler makes one instruction of this
        bits, count = bits & (bits - np.uint64(1)), count + 1
    return count
