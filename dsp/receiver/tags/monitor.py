"""Each listened tag's level, timing error and frequency error, for someone who is bringing one up."""

import math

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Record, Samples, kernel
from dsp.compiled.trig import power, scaled
from dsp.receiver.tags.harmonics import shift_turns
from dsp.receiver.tags.results import TagDecisions, TagStatus
from dsp.waveform.address import Address
from dsp.waveform.codes import hadamard
from dsp.waveform.numerology import DATA_SYMBOLS, Waveform

_MEMORY_FRAMES = 50
_TIMING_FRAMES, _TIMING_BLOCKS = 8, 12  # so many ones are timed in one frame of so many; the tags take turns
_SURE_DEVIATIONS = 9.0  # of the noise's energy; a tag that far up is rarely missed
_SIGNIFICANT = 16.0  # four standard deviations, squared
_SUMS = np.dtype(
    [
        ("blocks", "f8"),
        ("ones", "f8"),
        ("power", "f8"),  # over the floor, in the ones
        ("all_power", "f8"),  # the same in all blocks
        ("floor", "f8"),  # in the ones
        ("turning", "c16"),
        ("turning_variance", "f8"),
        ("lateness", "c16"),
        ("lateness_variance", "f8"),
    ]
)


class TagMonitor:
    def __init__(self, waveform: Waveform, codes: Indices) -> None:
        self._waveform, self._addresses = waveform, [Address(code) for code in codes.tolist()]
        self._sums = np.zeros(len(codes), _SUMS)
        self._as_floats = self._sums.view(np.float64)
        self._chips = hadamard(waveform.code_length)[codes]
        places = np.flatnonzero(waveform.active)
        self._two_apart = (places[2:] - places[:-2] == 2).astype(np.float32)
        self._next_tag = 0

    def update(self, frame_number: int, tags: TagDecisions, nulls: Samples, decided: Samples) -> None:
        """`nulls` and `decided` are [symbol, active carrier], with the harmonics still in."""
        if not tags.bits.size:
            return
        _add_frame(self._sums, self._as_floats, tags.raw, tags.observation.floor, tags.bits, tags.blocks)
        if frame_number % _TIMING_FRAMES:
            return
        if self._waveform.shift == "free":
            data_turns, null_turns = shift_turns(self._waveform)
            nulls, decided = nulls * null_turns, decided * data_turns
        ones = tags.raw, tags.bits, tags.blocks, self._chips
        self._next_tag = _add_lateness(self._sums, nulls, decided, *ones, self._two_apart, self._next_tag)

    def update_whole_frames(
        self, numbers: Indices, raw: Samples, floor: Floats, bits: Flags, nulls: Samples, decided: Samples
    ) -> None:
        """As `update`, for whole frames with a restarted shift. The last two have an axis for the frame."""
        sums, tables = (self._sums, self._as_floats), (self._chips, self._two_apart)
        self._next_tag = _add_frames(*sums, numbers, raw, floor, bits, nulls, decided, *tables, self._next_tag)

    def status(self, pfa: float) -> list[TagStatus]:
        waveform, figures = self._waveform, _figures(self._sums, pfa, self._waveform.active_carriers).tolist()
        us_per_turn, hz_per_turn = (
            1e6 / (4 * waveform.subcarrier_spacing_hz),
            waveform.sample_rate_hz / waveform.block_samples,
        )
        return [
            TagStatus(
                address,
                bool(present),
                10 * math.log10(level) if level > 0 else None,
                None if math.isnan(lateness) else lateness * us_per_turn,
                None if math.isnan(turning) else turning * hz_per_turn,
            )
            for address, (present, level, lateness, turning) in zip(self._addresses, figures, strict=True)
        ]


@kernel
def _figures(all_sums: Record, pfa: float, nulls: int) -> Doubles:
    """[tag, (it is present, its level, its lateness and its turning)]. The last two are in turns, or NaN."""
    figures = np.empty((len(all_sums), 4))
    for tag in range(len(all_sums)):
        sums, row = all_sums[tag], figures[tag]
        chance = 1.5 * pfa * sums.blocks
        row[0], row[1], row[2], row[3] = 0, 0, np.nan, np.nan
        if sums.ones < chance + 4 * np.sqrt(chance) + 3 or sums.power <= 0:
            continue
        # Of a weak tag, only the ones that noise lifted are heard. All blocks, half of them ones, say more.
        weak = sums.power < _SURE_DEVIATIONS * sums.floor / np.sqrt(nulls)
        row[0], row[1] = 1, 2 * sums.all_power / sums.blocks if weak else sums.power / sums.ones
        row[2], row[3] = _turns(sums.lateness, sums.lateness_variance), _turns(sums.turning, sums.turning_variance)
    return figures


@kernel
def _turns(total: complex, variance: float) -> float:
    """The angle of a sum, unless it is lost in its own noise."""
    stands_out = total.real**2 + total.imag**2 > _SIGNIFICANT * variance
    return math.atan2(total.imag, total.real) / (2 * np.pi) if stands_out else np.nan


@kernel
def _add_frames(
    sums: Record,
    as_floats: Doubles,
    numbers: Indices,
    despread: Samples,
    floor: Floats,
    bits: Flags,
    nulls: Samples,
    decided: Samples,
    chips: Floats,
    two_apart: Floats,
    tag: int,
) -> int:
    guard(len(numbers) <= min(len(nulls), len(decided)))
    blocks = np.arange(DATA_SYMBOLS // chips.shape[1])
    for frame, number in enumerate(numbers):
        rows = slice(frame * len(blocks), (frame + 1) * len(blocks))
        _add_frame(sums, as_floats, despread[rows], floor[rows], bits[rows], blocks)
        if number % _TIMING_FRAMES == 0:
            tag = _add_lateness(
                sums, nulls[frame], decided[frame], despread[rows], bits[rows], blocks, chips, two_apart, tag
            )
    return tag


@kernel
def _add_frame(
    sums: Record, as_floats: Doubles, despread: Samples, floor: Floats, bits: Flags, blocks: Indices
) -> None:
    nulls = despread.shape[2]
    guard(floor.shape == despread.shape and despread.shape[:2] == bits.shape == (len(blocks), len(sums)))
    for n in range(len(as_floats)):
        as_floats[n] *= 1 - 1 / _MEMORY_FRAMES
    for tag in range(len(sums)):
        sums[tag].blocks += len(blocks)
        for row in range(len(blocks)):
            heard, noise = np.float32(0), np.float32(0)
            for k in range(nulls):
                heard, noise = heard + power(despread[row, tag, k]), noise + floor[row, tag, k]
            sums[tag].all_power += (heard - noise) / nulls
            if not bits[row, tag]:
                continue
            sums[tag].ones += 1
            sums[tag].power += (heard - noise) / nulls
            sums[tag].floor += noise / nulls
            if row and bits[row - 1, tag] and blocks[row] == blocks[row - 1] + 1:
                real, imag, variance = np.float32(0), np.float32(0), np.float32(0)
                for k in range(nulls):
                    term = despread[row, tag, k] * despread[row - 1, tag, k].conjugate()
                    real, imag = real + term.real, imag + term.imag
                    variance += 2 * power(despread[row, tag, k]) * floor[row, tag, k]
                sums[tag].turning += complex(real, imag)
                sums[tag].turning_variance += variance


@kernel
def _add_lateness(
    sums: Record,
    nulls: Samples,
    decided: Samples,
    despread: Samples,
    bits: Flags,
    blocks: Indices,
    chips: Floats,
    two_apart: Floats,
    tag: int,
) -> int:
    """Correlate with harmonic -3, which is -1/3 exp(j 2 pi 4 f t) of the wanted one for a switch that is t late.

    The wanted sideband's own phase cannot tell lateness from the length of the path. Returns the next tag to time.
    """
    guard(nulls.shape == decided.shape == (DATA_SYMBOLS, despread.shape[2]) and len(two_apart) == nulls.shape[1] - 2)
    length, timed = chips.shape[1], 0
    for _ in range(len(sums)):
        for row in range(len(blocks)):
            if not bits[row, tag] or timed >= _TIMING_BLOCKS:
                continue
            timed += 1
            channel = despread[row, tag, 2:]
            for chip in range(length):
                symbol = blocks[row] * length + chip
                sent = decided[symbol, 2:]
                real, imag, variance = np.float32(0), np.float32(0), np.float32(0)
                for k in range(len(two_apart)):
                    term = scaled(nulls[symbol, k] * (channel[k] * sent[k]).conjugate(), two_apart[k])
                    real, imag, variance = real + term.real, imag + term.imag, variance + power(term)
                sums[tag].lateness -= complex(real, imag) * chips[tag, chip]
                sums[tag].lateness_variance += variance
        tag = (tag + 1) % len(sums)
        if timed >= _TIMING_BLOCKS:
            break
    return tag
