"""Cancels the harmonics of strong tags' switches.

A switch's harmonics are odd, so they land on the nulls, but under other data than the wanted sideband. Despreading
turns them into noise on every code, about 6 dB under the tag, which hides tags 15 to 20 dB weaker. With A the
tag's wanted sideband, the harmonics on null k are sum_j beta[j] A[k - j]. One regression a frame finds beta, whatever
the switch and however late it is.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Flags, Floats, Indices, Samples, kernel
from dsp.compiled.trig import power
from dsp.receiver.sync.delays import path_basis
from dsp.receiver.tags.despread import Sidebands
from dsp.receiver.tags.floor import Floor
from dsp.waveform.codes import hadamard
from dsp.waveform.numerology import DATA_SYMBOLS, Waveform

_SURE_SNR = 4.0  # a cell this far over its floor gives a usable estimate of the tag's channel
# Where on/off switches fill the codes, their own harmonics are the floor, and no cell stands that far above it. So on a
# code that surely holds a tag, far less will do. Elsewhere it must not: a fit to noise would lower the floor around it.
_LIKELY_DEVIATIONS, _BUSY_DEVIATIONS = 2.3, 5.0
_SAFE_DEVIATIONS = 40.0  # a tag this many of the noise's deviations up gains nothing from a lower floor
_SAFE_FRAMES = 8
_HARMONICS_SHARE = 0.23  # of a four-state switch, against its wanted sideband
_OWN_FITS = 4  # the strongest tags get a regression each; the rest share one


@cache
def shift_turns(waveform: Waveform) -> tuple[Samples, Samples]:
    """Factors for (the data, the nulls), [symbol, active carrier], after which a free shift looks like a restarted one.

    A free shift is a restarted one that comes a CP earlier in each symbol, and a delay is a phase on each subcarrier.
    """
    angle = -waveform.shift_step_rad * np.arange(DATA_SYMBOLS)[:, None]
    carriers = waveform.carriers[waveform.active]
    return np.exp(1j * angle * carriers).astype(np.complex64), np.exp(1j * angle * (carriers + 1)).astype(np.complex64)


class Watch(NamedTuple):
    cancels: bool  # at all
    safe_snr: float
    frames_since_safe: Indices  # [tag]


class HarmonicCanceller:
    def __init__(self, waveform: Waveform, codes: Indices, cancels: bool = True) -> None:
        self._waveform = waveform
        self._codes = codes
        self._places = np.flatnonzero(waveform.active)
        self._smoother = (path_basis(waveform) @ path_basis(waveform).T).astype(np.complex64)
        safe_snr = 1 + _SAFE_DEVIATIONS / waveform.active_carriers**0.5
        self.watch = Watch(cancels, safe_snr, np.full(len(codes), _SAFE_FRAMES))

    def cancel(
        self, nulls: Samples, decided: Samples, sidebands: Sidebands, floor: Floor, noise: float
    ) -> Samples | None:
        """Return `nulls`, [symbol, active carrier], without the harmonics; None if that helps no listened tag.

        Args:
            noise: its power on a subcarrier with no tag sending.
        """
        waveform, cells = self._waveform, (floor.snr, floor.level, floor.profile, floor.usable)
        worth_it = worth_cancelling(self.watch, *cells, self._codes, noise)
        keep_watch(self.watch, floor.snr, floor.level, floor.usable, self._codes)
        if not worth_it:
            return None
        strengths = _strengths(*cells)
        strong, peaks = strengths > 0, strengths.max(axis=0)
        ranked = np.argsort(-peaks, kind="stable")[: np.count_nonzero(peaks)]
        own = min(_OWN_FITS, int(np.sum(peaks > peaks.sum() / 50)))  # in an even crowd none stands out
        groups = [group for group in (*ranked[:own, None], ranked[own:]) if len(group)]

        if waveform.shift == "free":
            data_turns, null_turns = shift_turns(waveform)
            nulls, decided = nulls * null_turns, decided * data_turns
        wanted = [self._wanted_sideband(sidebands.upper, strong, group) * decided for group in groups]
        total = sum(wanted[1:], wanted[0])
        rest = nulls - total
        for sideband in wanted:
            rest -= sideband @ _mixing(sideband.conj().T @ rest, _column_powers(sideband), self._places)
        rest += total
        return rest * null_turns.conj() if waveform.shift == "free" else rest

    def _wanted_sideband(self, upper: Samples, strong: Flags, codes: Indices) -> Samples:
        """These tags' channels times their chips, summed: [symbol, null]."""
        cells = upper[:, codes] * strong[:, codes, None]
        channels = (cells.reshape(-1, cells.shape[2]) @ self._smoother).reshape(cells.shape)
        chips = hadamard(self._waveform.code_length)[codes].T @ channels.view(np.float32)
        return chips.view(np.complex64).reshape(DATA_SYMBOLS, -1)


@kernel
def worth_cancelling(
    watch: Watch, snr: Floats, level: Floats, profile: Floats, usable: Flags, codes: Indices, noise: float
) -> bool:
    """Not if every listened code has lately shown a tag far above its frame's floor, or if the harmonics are weak."""
    if not watch.cancels:
        return False
    ahead = Watch(watch.cancels, watch.safe_snr, watch.frames_since_safe.copy())
    keep_watch(ahead, snr, level, usable, codes)
    at_risk = False
    for frames in ahead.frames_since_safe:
        at_risk |= frames >= _SAFE_FRAMES
    if not at_risk:
        return False
    strongest = 0.0
    for block in _strengths(snr, level, profile, usable):
        strongest = max(strongest, block.sum())
    return _HARMONICS_SHARE * strongest >= noise / 5


@kernel
def keep_watch(watch: Watch, snr: Floats, level: Floats, usable: Flags, codes: Indices) -> None:
    """Count a frame."""
    guard(level.shape == snr.shape and len(usable) == len(snr) and len(watch.frames_since_safe) == len(codes))
    highest = 0.0
    for block in range(len(snr)):
        highest = max(highest, level[block, 0] * usable[block])
    for tag, code in enumerate(codes):
        watch.frames_since_safe[tag] += 1
        for block in range(len(snr)):
            if snr[block, code] * level[block, code] > watch.safe_snr * highest:
                watch.frames_since_safe[tag] = 0


@kernel
def _strengths(snr: Floats, level: Floats, profile: Floats, usable: Flags) -> Floats:
    """[block, code], the power of each cell that is taken for a tag, and 0 for the others."""
    (blocks, codes), nulls = snr.shape, profile.shape[1]
    guard(level.shape == snr.shape and len(profile) == len(usable) == blocks)
    excess, count = np.zeros(codes, np.float32), 0
    for block in range(blocks):
        count += usable[block]
        for code in range(codes if usable[block] else 0):
            excess[code] += snr[block, code] - 1
    strengths, likely_snr = np.zeros_like(snr), 1 + _LIKELY_DEVIATIONS / np.sqrt(nulls)
    for block in range(blocks):
        mean_profile = profile[block].mean()
        for code in range(codes if usable[block] else 0):
            busy = excess[code] > _BUSY_DEVIATIONS * np.sqrt(count / nulls)
            if snr[block, code] > (likely_snr if busy else _SURE_SNR):
                strengths[block, code] = (snr[block, code] - 1) * level[block, code] * mean_profile
    return strengths


@kernel
def _column_powers(values: Samples) -> Floats:
    powers = np.zeros(values.shape[1], np.float32)
    for row in range(len(values)):
        for column in range(len(powers)):
            powers[column] += power(values[row, column])
    return powers


@kernel
def _mixing(overlap: Samples, powers: Floats, places: Indices) -> Samples:
    """[from null, to null]: beta for their distance, from `overlap`'s diagonals; 0 for the wanted sideband."""
    count, reach = len(places), places[-1]
    sums, norms = np.zeros(2 * reach + 1, np.complex64), np.full(2 * reach + 1, 1e-20, np.float32)
    for source in range(count):
        for target in range(count):
            sums[reach + places[target] - places[source]] += overlap[source, target]
            norms[reach + places[target] - places[source]] += powers[source]
    for distance in range(len(sums)):
        sums[distance] = 0 if distance == reach else sums[distance] * (np.float32(1) / norms[distance])
    mixing = np.empty_like(overlap)
    for source in range(count):
        for target in range(count):
            mixing[source, target] = sums[reach + places[target] - places[source]]
    return mixing
