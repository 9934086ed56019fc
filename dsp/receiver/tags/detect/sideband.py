"""The stages that each shift in use has of its own, between cancelling the tags and detecting them.

They despread what the canceller has left, measure its floor, and cancel the tags' drift.
"""

from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Doubles, Flags, Floats, Samples
from dsp.receiver.direct.leftover import Leftover, PhaseNoise
from dsp.receiver.tags.cancel.canceller import Separation
from dsp.receiver.tags.cancel.echoes import Echoes, restore
from dsp.receiver.tags.despread import despread
from dsp.receiver.tags.detect.projection import Projection, project
from dsp.receiver.tags.drift import DriftCanceller
from dsp.receiver.tags.floor import Floor, FloorEstimator
from dsp.receiver.tags.registry import Roster
from dsp.receiver.tags.shifts import landing, under_nulls
from dsp.receiver.tags.tails import HeavyTails
from dsp.receiver.tags.unparted import UnpartedRows
from dsp.waveform.numerology import Waveform

_MISFIT_SNR = 1.5  # of a cell without its tag; noise on 32 nulls passes it once in 160 blocks
_CONCENTRATION = 0.15  # empirical: the share of a misfit's energy that a matched detector may add up in phase
_NO_TAGS = Roster({})
_NO_MIRROR = Projection(np.empty((0, 0, 0), np.complex64), np.empty((0, 0), np.float32))


class Sideband(NamedTuple):
    """All the codes of one shift, with the other tags cancelled, and the noise in them."""

    values: Samples  # [frame, block, code, null]
    floor: Floor
    dof: Doubles  # [frame, block], the chi-square degrees of freedom behind the floor
    heard: Floats  # [null], 1 where an echo lands, and else 0
    direct: Samples  # [frame, block, null], the direct link's channel as this shift moves it
    phase_noise: PhaseNoise
    mirror: Projection  # the opposite shift's cells, in all frames if they were asked for, and else in none


class Sidebands:
    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._stages = waveform, dict[int, _ShiftStages]()

    def measure(
        self, separation: Separation, leftover: Leftover, moving: Flags, roster: Roster, with_mirror: bool
    ) -> dict[int, Sideband]:
        """By shift: those of the roster, and always the paper's. `moving`, [frame], says that the direct link moves."""
        rosters = {1: _NO_TAGS} | roster.by_shift
        self._stages = {shift: self._stages.get(shift) or _ShiftStages(self._waveform, shift) for shift in rosters}
        sidebands, misfits = {}, dict[int, Floats]()
        for shift in sorted(rosters, key=abs):  # a tag comes before its harmonics
            own = rosters[shift]
            mirrored = with_mirror and bool(own.on_off)
            sidebands[shift] = self._stages[shift].run(separation, leftover, moving, own, mirrored, misfits)
        return sidebands


class _ShiftStages:
    def __init__(self, waveform: Waveform, shift: int) -> None:
        self._waveform, self._shift = waveform, shift
        self._floor = FloorEstimator(waveform, shift, residual=True)  # cancelling changes the noise profile
        self._tails, self._drift = HeavyTails(waveform, self._floor), DriftCanceller(waveform)
        self._unparted = UnpartedRows(waveform)

    def run(
        self,
        separation: Separation,
        leftover: Leftover,
        moving: Flags,
        roster: Roster,
        with_mirror: bool,
        misfits: dict[int, Floats],
    ) -> Sideband:
        """`misfits` has, by shift, the power that fitting left of each cell's tag. This shift's is added to it."""
        values, floor = self._despread_again(separation, roster, misfits)
        dof = self._tails.chi_square_dof(floor) * self._waveform.codes.independence
        self._unparted.cancel(values, floor)

        steady_symbols = np.ones(self._waveform.code_length, bool)
        steady_symbols[roster.phase_keyed.codes] = False
        steady_symbols[roster.on_off.codes] = True  # an address on trial is listened to both ways
        self._drift.cancel(values, floor, moving, steady_symbols)

        direct, phase_noise = self._direct(separation, self._shift), leftover.at(self._shift)
        mirror = self._mirror(separation, floor) if with_mirror else _NO_MIRROR
        return Sideband(values, floor, dof, landing(self._waveform, self._shift).heard, direct, phase_noise, mirror)

    def _despread_again(
        self, separation: Separation, roster: Roster, misfits: dict[int, Floats]
    ) -> tuple[Samples, Floor]:
        """The floor is measured on the residual, where every code is quiet, before this shift's tags are put back."""
        values, floor, frames = separation.cells.values, separation.floor, separation.cancelled
        if not frames.any():
            return values, floor
        residual = separation.residual.of(frames)
        cells = despread(self._waveform, residual, self._shift, residual=True)
        new_floor = self._floor.measure(cells, residual.trusted)
        if self._shift in separation.echoes:
            if len(separation.echoes) > 1:
                misfits[self._shift] = np.maximum(new_floor.snr - np.float32(_MISFIT_SNR), 0) * new_floor.level
            restore(self._with_misfits(separation.echoes[self._shift], roster, misfits), cells.values, new_floor)
        if frames.all():
            return cells.values, new_floor
        values[frames] = cells.values
        for name in floor._fields:
            getattr(floor, name)[frames] = getattr(new_floor, name)
        return values, floor

    def _with_misfits(self, echoes: Echoes, roster: Roster, misfits: dict[int, Floats]) -> Echoes:
        """A moving tag's channel outruns its estimate. Harmonic n of that misfit stays, and could pass for a one."""
        codes = roster.on_off.codes
        for source, misfit in misfits.items():
            if len(codes) and abs(source) < abs(self._shift) and self._shift % source == 0:
                echoes = echoes._replace(residuals=echoes.residuals.copy())
                echoes.residuals[..., codes] += _CONCENTRATION * (source / self._shift) ** 2 * misfit[..., codes]
        return echoes

    def _direct(self, separation: Separation, shift: int) -> Samples:
        moved = under_nulls(self._waveform, shift, separation.residual.direct)
        return moved if shift == 1 else moved * landing(self._waveform, shift).heard

    def _mirror(self, separation: Separation, floor: Floor) -> Projection:
        """The opposite shift, with its tags in: fitting them has taken some of the phase noise too."""
        values = despread(self._waveform, separation.residual, -self._shift).values
        if (echoes := separation.echoes.get(-self._shift)) is not None:  # then every frame was cancelled
            values += echoes.amplitudes[..., None] * echoes.channels[:, None]
        return project(values, floor.profile, self._direct(separation, -self._shift))
