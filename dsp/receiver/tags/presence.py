"""Which tags are there. A packet proves it. Energy shows it only if no other tag explains that energy.

A strong tag also puts energy on its mirror address, its harmonics and the codes beside it. A faint share is allowed for
as noise, unless the address alone sends the test pattern. A strong share shows itself by copying its source.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Bytes, Doubles, Flags, Floats, Indices, Record, inlined, kernel, subroutine
from dsp.receiver.tags.bit_history import count_ones, prbs9_breaks
from dsp.receiver.tags.decisions import TagDecisions
from dsp.receiver.tags.registry import Roster
from dsp.waveform.numerology import Waveform

SILENT, LIKELY, SURE = 0, 1, 2  # whether a tag was sending in a block; a likely one counts once a sure one follows

_PATIENCE = 2.2  # times its pause between packets, a tag stays present: one report may be lost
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
_SENDS_ON_BLOCKS = 8  # sure ones after a tag's first packet, which show that its pause is over
# Random bits break the test pattern's rule in half of the blocks. This share is six deviations under that.
_PATTERN_MISFIT, _PATTERN_GAIN = 0.3, 1 / 128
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
        ("pattern_bits", "u8"),  # which follow the test pattern's rule if the tag sends that
        ("misfit", "f8"),  # the share of the recent blocks that did not
        ("bits_per_symbol", "i8"),
        ("blocks", "i8"),  # decided while it was listened to
        ("blocks_to_pause", "i8"),  # sure ones that are still wanted, while its pause is only assumed
        ("block_power", "f8"),  # in the present block, or 0 if it does not show there
        ("shift", "i8"),
        ("next_on_code", "i8"),  # the columns of each code form a ring
        ("keyed", "?"),
        ("present", "?"),
    ],
    align=True,
)
# A tag's column, the packet's end, its length and the pause that is expected after it, in samples, and whether that
# pause is only assumed.
Packet = tuple[int, float, float, float, bool]
_COLUMN, _SAMPLE, _LENGTH, _PAUSE, _ASSUMED = range(5)
_NO_PACKETS = np.empty((0, 5))
Change = tuple[int, float, bool]  # a tag's column, the sample, and whether it has arrived there or left


def blank_presence() -> np.ndarray:
    state = np.zeros((), PRESENCE)
    for name in ("sure_at", "energy_at", "packet_at", "packet_until", "trusted_until"):
        state[name] = -np.inf
    state["first_heard_at"], state["misfit"] = np.inf, 0.5
    return state


def hold_samples(waveform: Waveform) -> float:
    return max(_HOLD_S, _HOLD_BLOCKS / waveform.block_rate_hz) * waveform.sample_rate_hz


class PresenceTest:
    def __init__(self, waveform: Waveform) -> None:
        self._spans = hold_samples(waveform), _TRUSTED_S * waveform.sample_rate_hz

    def listen(self, states: Record, roster: Roster) -> None:
        """`states` are [tag] of `PRESENCE`."""
        last_on_code, ring = dict[int, int](), list(range(len(roster)))
        for column, code in enumerate(roster.codes.tolist()):
            last = last_on_code.get(code, column)
            ring[column], ring[last], last_on_code[code] = ring[last], column, column
        states["shift"], states["keyed"], states["next_on_code"] = roster.shifts, roster.keyed, ring
        states["bits_per_symbol"] = roster.bits_per_symbol

    def advance(
        self, states: Record, tags: TagDecisions, starts: Indices, packets: Sequence[Packet], pfa: float
    ) -> tuple[Bytes, list[Change]]:
        """Return [block, tag] of SILENT, LIKELY or SURE, and the changes of presence. `packets` are in order."""
        sending, rows = np.empty(tags.bits.shape, np.uint8), np.array(packets, float) if packets else _NO_PACKETS
        blocks = starts, tags.statistic, tags.bits, tags.symbols, tags.measurements
        return sending, _follow(states, *blocks, rows, *_on_off_ratios(pfa), *self._spans, sending)


@lru_cache(maxsize=16)
def _on_off_ratios(pfa: float) -> tuple[float, float]:
    """A one's and a zero's log-likelihood ratio, between a tag that sends ones in a share of the blocks and none."""
    chance = min(_PFA_MARGIN * max(pfa, _LEAST_PFA), 0.9)
    share = max(_FEWEST_ONES, min(3 * chance, (1 + chance) / 2))
    return min(math.log(share / chance), _SURE / 4), math.log((1 - share) / (1 - chance))


@kernel
def _follow(
    states: Record,
    starts: Indices,
    statistic: Floats,
    bits: Flags,
    symbols: Bytes,
    measurements: Record,
    packets: Doubles,
    for_one: float,
    for_zero: float,
    hold: float,
    trust: float,
    sending: Bytes,
) -> list[Change]:
    guard(bits.shape == measurements.shape == (len(starts), len(states)))
    changes, packet = [(0, 0.0, False)][:0], 0
    for row in range(len(starts) + 1):
        now = np.float64(starts[row]) if row < len(starts) else np.inf
        while packet < len(packets) and packets[packet, _SAMPLE] < now:
            tag, sample = int(packets[packet, _COLUMN]), packets[packet, _SAMPLE]
            if _has_left(states[tag], sample, hold):
                changes.append((tag, _last_heard(states[tag]), False))
            _take_packet(states[tag], packets[packet], hold, trust)
            if _arrives(states[tag], sample):
                changes.append((tag, sample, True))
            packet += 1
        if row == len(starts):
            break
        total, most, strongest = 0.0, 0.0, -1
        for tag in range(len(states)):
            power = _remember(states[tag], bits[row, tag], symbols[row, tag], measurements[row, tag])
            total += power
            if power > most:
                most, strongest = power, tag
        proven = _proven_by_pattern(states)
        for tag in range(len(states)):
            state, measured = states[tag], measurements[row, tag]
            if _has_left(state, now, hold):
                changes.append((tag, _last_heard(state), False))
            leak, copies = 0.0, False
            if (state.keyed or bits[row, tag]) and now > state.trusted_until:
                leak, copies = _explained(states, tag, measured.power, total, strongest)
                leak = 0.0 if tag == proven else min(leak, _faint(state.keyed) * measured.noise)
            if not state.keyed:
                sure = bits[row, tag] and not copies and (leak <= 0 or measured.power > leak)
                evidence = for_one if sure else for_zero
            else:
                own = 0.0 if copies and bits[row, tag] else statistic[row, tag] / (1 + max(leak, 0.0) / measured.noise)
                evidence, sure = _KEYED_SCALE * (min(own, _KEYED_CLIP) - _KEYED_MIDDLE), own > _KEYED_SURE
            state.evidence = min(max(0.0, state.evidence + evidence), _SURE)
            sure = sure and state.evidence == _SURE
            sending[row, tag] = SURE if sure else LIKELY if state.evidence > _SURE / 2 else SILENT
            if sure and _take_energy(state, now, hold) and _arrives(state, state.energy_at):
                changes.append((tag, state.energy_at, True))
    return changes


@inlined
def _take_packet(state: Record, packet: Doubles, hold: float, trust: float) -> None:
    sample, length = packet[_SAMPLE], packet[_LENGTH]
    unheard = sample - state.energy_at > length  # so only its next packet can keep it present
    state.packet_at, state.packet_until = sample, sample + hold + _PATIENCE * packet[_PAUSE] + 2 * length * unheard
    state.blocks_to_pause = _SENDS_ON_BLOCKS if packet[_ASSUMED] and not unheard else 0
    if unheard or state.power < 2 * _faint(state.keyed) * state.noise:
        state.trusted_until = sample + max(trust, 2 * length)


@inlined
def _take_energy(state: Record, now: float, hold: float) -> bool:
    """Note a sure block. Return whether it confirms the one before."""
    if state.blocks_to_pause == 1:
        state.packet_until = min(state.packet_until, now + hold + _PATIENCE * (now - state.packet_at))
    confirms, state.blocks_to_pause = now - state.sure_at < hold, max(0, state.blocks_to_pause - 1)
    if confirms:
        state.energy_at = state.sure_at
    state.sure_at = now
    return confirms


@inlined
def _arrives(state: Record, sample: float) -> bool:
    arrives, state.present, state.first_heard_at = not state.present, True, min(state.first_heard_at, sample)
    return arrives


@inlined
def _has_left(state: Record, now: float, hold: float) -> bool:
    leaves = state.present and now > max(state.energy_at + hold, state.packet_until)
    if leaves:
        state.present = False
    return leaves


@inlined
def _last_heard(state: Record) -> float:
    return max(state.energy_at, state.packet_at)


@inlined
def _remember(state: Record, shows: bool, symbol: int, measured: Record) -> float:
    """Note a block in a tag's history. Return its power there, if it shows."""
    state.shown = state.shown << np.uint64(1) | np.uint64(shows)
    state.turned = state.turned << np.uint64(1) | np.uint64(symbol != state.symbol)
    # The steps between a phase-keyed tag's symbols follow the rule too, whatever turn they are counted from.
    steps = np.int64(symbol) - state.symbol
    _check_pattern(state, shows if not state.keyed else steps != 0 if state.bits_per_symbol == 1 else steps & 1 != 0)
    state.symbol, state.blocks, state.block_power = symbol, state.blocks + 1, measured.power if shows else 0.0
    if shows:
        gain = max(_POWER_GAIN, 1 / count_ones(state.shown))
        state.power += gain * (measured.power - state.power)
        state.noise += gain * (measured.noise - state.noise)
    return state.block_power


@inlined
def _check_pattern(state: Record, bit: bool) -> None:
    bits = state.pattern_bits = state.pattern_bits << np.uint64(1) | np.uint64(bit)
    broken = np.float64(prbs9_breaks(bits) & np.uint64(1)) if count_ones(bits) >= 20 else 0.5  # zeros follow it too
    state.misfit += _PATTERN_GAIN * (broken - state.misfit)


@inlined
def _proven_by_pattern(states: Record) -> int:
    """The column of the tag that sends the test pattern far more strongly than any other, or -1. It is no leak."""
    most, second, strongest = 0.0, 0.0, -1
    for tag in range(len(states)):
        if states[tag].misfit < (_PATTERN_MISFIT + 0.5) / 2:
            power = states[tag].power
            most, second, strongest = (
                max(most, power),
                max(second, min(most, power)),
                tag if power > most else strongest,
            )
    return strongest if most > _STRONGER * second and states[strongest].misfit < _PATTERN_MISFIT else -1


@inlined
def _explained(states: Record, tag: int, power: float, total: float, strongest: int) -> tuple[float, bool]:
    """The power that the other tags may leave on a tag's address in this block, and whether it copies one of them."""
    state = states[tag]
    leak, other = _ANY_LEAK * (total - state.block_power), state.next_on_code
    copies = strongest >= 0 and state.power < _SAME_CODE_LEAK * states[strongest].power
    copies = copies and _copies(state, states[strongest])
    while other != tag:
        source = states[other]
        leak += _SAME_CODE_LEAK * source.block_power
        copies |= _STRONGER * power < min(source.block_power, state.power)  # it has just stopped, and this is left
        mirrored = source.shift == -state.shift
        if _outranks(source, state) if mirrored else source.power > _STRONGER * state.power:
            copies = copies or _copies(state, source)
            leak += source.power * (mirrored and source.present)
        other = source.next_on_code
    return leak, copies


@subroutine
def _faint(keyed: bool) -> float:
    return _FAINT_KEYED if keyed else _FAINT_ON_OFF


@subroutine
def _outranks(source: Record, mirror: Record) -> bool:
    """Whether `source` is the likelier of two mirror addresses to hold the tag. A two-state switch fills both alike."""
    if max(source.power, mirror.power) > 2 * min(source.power, mirror.power):
        return source.power > mirror.power
    return source.shift > 0 if source.packet_at == mirror.packet_at else source.packet_at > mirror.packet_at


@subroutine
def _copies(state: Record, source: Record) -> bool:
    """Whether a tag's last blocks could all follow from those of `source`."""
    alone = state.shown & ~source.shown
    # A keyed copy turns whenever its source does, and also by chance if it lies between two symbols.
    unlike = (source.turned & ~state.turned & state.shown if state.keyed else ~state.shown) & source.shown
    # The newest blocks alone tell sooner that a tag has left, and that what remains is a copy.
    if not (alone | unlike if source.keyed else alone) & _NEWEST:
        return True
    if count_ones(alone) >= max(_FEWEST_ALONE, count_ones(state.shown) // 6):
        return False
    return not source.keyed or count_ones(unlike) < (_FEWEST_UNTURNED if state.keyed else _FEWEST_DARK)
