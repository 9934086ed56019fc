"""Takes all the tags' echoes out of the nulls, and keeps each wanted sideband to put back after despreading."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Flags, Floats, Samples, kernel
from dsp.compiled.simd import WIDTH
from dsp.compiled.trig import power
from dsp.receiver.tags.cancel.fit import Fit, FrameInput, Learnt, fit_round, learn_channels, start_fit
from dsp.receiver.tags.cancel.harmonics import HarmonicCanceller
from dsp.receiver.tags.cancel.need import CancellingNeed, noise_tolerances
from dsp.receiver.tags.cancel.offsets import carrier_weights
from dsp.receiver.tags.channels import LARGEST_WEIGHT, smoother_for
from dsp.receiver.tags.despread import Cells
from dsp.receiver.tags.floor import Floor
from dsp.receiver.tags.reference import NullGrid
from dsp.receiver.tags.registry import Roster, Rows
from dsp.receiver.tags.shifts import landing
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform

_MOST_ROUNDS = 6  # each shrinks the error by the share of the dimensions that the tags take
_SETTLED = 0.3  # of the noise: after a round that changes less, the next would gain about 0.2 dB in a crowd of 60
_MOST_FITS = 3  # of a frame in which a strong tag's channel was learnt anew
_WORTH_REFITTING = 1.0  # of the harmless noise: what learning must have moved
_DEEPEST = 1e-4  # of the harmless noise, for a thorough frame of an input that has no noise at all
_LARGEST_CORRECTION = 10.0  # past that the tags outnumber the dimensions, and nothing is heard


class Echoes(NamedTuple):
    """The wanted sidebands of one shift, as they were taken out of the frames that were cancelled."""

    amplitudes: Samples  # [frame, block, code]
    channels: Samples  # [frame, code, null]
    residuals: Floats  # [frame, block, code], the power of other tags' harmonics that may remain along the channel
    dof_correction: (
        Doubles  # [frame], the factor by which fitting the other shifts has lowered the floor under the noise
    )


class _Fitted(NamedTuple):
    """The same for one frame, with a first axis for the shift, and the channels by carrier."""

    amplitudes: Samples
    channels: Samples
    residuals: Floats


@dataclass(slots=True)
class Separation:
    residual: NullGrid  # without the tags, in the frames that were cancelled
    cancelled: Flags  # [frame]
    echoes: dict[int, Echoes]  # by shift
    cells: Cells  # of shift 1 before cancelling, like `floor`
    floor: Floor
    thorough: tuple[Samples, dict[int, Echoes]] | None  # that frame's residual nulls, and its echoes


class TagCanceller:
    """Unless it `cancels_harmonics` it only measures them, which gives the tags' timing."""

    def __init__(self, waveform: Waveform, cancels_harmonics: bool) -> None:
        self._waveform, self._cancels_harmonics = waveform, cancels_harmonics
        self._active = np.pad(waveform.active, (0, -len(waveform.active) % WIDTH)).astype(np.float32)
        self._kept = slice(None) if self._active.all() else np.flatnonzero(self._active)
        flat = np.zeros((waveform.code_length, len(self._active)), np.complex64)
        flat[:, : len(waveform.active)] = 1
        self._rows = Rows(flat), *(Rows(np.zeros(waveform.code_length, np.float32)) for _ in range(2))  # of `Learnt`
        self._need, self._harmonics = CancellingNeed(waveform), HarmonicCanceller(waveform)
        self._roster: Roster | None = None
        self._owners: dict[Address, int] = {}  # the key of the last tag on each
        self._frames_since_fit = 0
        # An error in a cell is so much larger in the nulls. For codes that are not orthogonal, the fit must therefore
        # settle further, and each channel rest on more evidence.
        self._noise_gain = float(waveform.codes.noise_gain.mean())

    def cancel(
        self, grid: NullGrid, cells: Cells, floor: Floor, noise: Floats, roster: Roster, thorough: int | None = None
    ) -> Separation:
        """`cells` and `floor` are those of shift 1, and `noise`, [frame], that on a subcarrier with no tag sending.

        The frame `thorough` is cancelled down to that for the search, whether or not a tag in the roster needs it.
        """
        if roster is not self._roster:
            self._listen(roster)
        cancelled = self._need.frames(floor, noise, roster, self._cancels_harmonics)
        residual = grid._replace(nulls=grid.nulls.copy()) if cancelled.any() else grid
        fitted, last, deep = [], -1 - self._frames_since_fit, None
        wanted = cancelled | floor.updates | (np.arange(len(cancelled)) == thorough)
        for frame in np.flatnonzero(wanted & bool(roster)).tolist():
            given = self._frame_input(grid, frame, cells.noise_gain[frame] / floor.profile[frame], noise[frame])
            if frame == thorough:
                given = given._replace(harmless_noise=float(max(noise[frame], _DEEPEST * given.harmless_noise)))
            fit = self._fit_frame(given, bool(cancelled[frame]) or frame == thorough, elapsed_frames=frame - last)
            if cancelled[frame] or frame == thorough:
                rest, echoes = (
                    fit.rest[1:-1, self._kept],
                    _Fitted(fit.amplitudes, fit.channels, self._harmonics.residuals(fit)),
                )
            if frame == thorough:
                deep = np.ascontiguousarray(rest), self._echoes([echoes])
            if cancelled[frame]:
                residual.nulls[frame] = rest
                fitted.append(echoes)
            last = frame
        self._frames_since_fit = len(cancelled) - 1 - last
        return Separation(residual, cancelled, self._echoes(fitted) if fitted else {}, cells, floor, deep)

    def timing_errors_us(self, roster: Roster) -> Doubles:
        """[tag], positive when its switch is late; NaN if that is not known."""
        errors = np.full(len(roster), np.nan)
        for shift, by_code in self._harmonics.timing_errors_us().items():
            if own := roster.by_shift.get(shift):
                errors[own.columns] = by_code[own.codes]
        return errors

    def _listen(self, roster: Roster) -> None:
        waveform, self._roster, self._shifts = self._waveform, roster, tuple(roster.by_shift)
        heard = [carrier_weights(self._active, shift) for shift in self._shifts]
        smoothers = (smoother_for(waveform, waveform.carriers, each) for each in heard)
        self._smoothers = [each._replace(dimensions=each.dimensions * self._noise_gain) for each in smoothers]
        self._learnt = Learnt(*(rows.of(self._shifts) for rows in self._rows))
        self._tolerances = noise_tolerances(waveform, roster)
        on_off = np.ones((len(self._shifts), waveform.code_length), bool)  # the safe guess for a tag that is not known
        for index, own in enumerate(roster.by_shift.values()):
            on_off[index, own.phase_keyed.codes] = False
        self._harmonics.listen(self._shifts, on_off, self._active)
        for key, address in zip(roster.keys, roster.addresses, strict=True):
            if self._owners.setdefault(address, key) != key:  # what was learnt there is another tag's
                self._owners[address], index = key, self._shifts.index(address.shift)
                self._learnt.evidence[index, address.code] = self._learnt.power[index, address.code] = 0
                self._harmonics.forget(index, address.code)

    def _frame_input(self, grid: NullGrid, frame: int, weights: Floats, noise: float) -> FrameInput:
        nulls, trusted, listened = grid.nulls[frame], grid.trusted[frame], self._tolerances > 0
        if not trusted.all():
            nulls = nulls * trusted.repeat(self._waveform.code_length)[:, None]
        weights = np.minimum(weights.mean(axis=0), LARGEST_WEIGHT)
        harmless_noise = float(max(noise, (self._learnt.power * self._tolerances)[listened].min()))
        return FrameInput(self._widen(nulls), self._widen(grid.incident[frame]), self._widen(weights), harmless_noise)

    def _fit_frame(self, given: FrameInput, cancel: bool, elapsed_frames: int) -> Fit:
        """Fit and learn. The harmonics are learnt last and once: a fit on wrong channels would mislead them."""
        channels, evidence, _ = self._learnt
        for _ in range(_MOST_FITS):
            fit = start_fit(self._waveform, np.array(self._shifts), self._learnt, given)
            change, _ = fit_round(fit)
            self._harmonics.begin(fit, timing_only=not (cancel and self._cancels_harmonics))
            if cancel:
                self._settle(fit, change)
            moved = 0.0
            for index, smoother in enumerate(self._smoothers):
                moved += learn_channels(fit, index, smoother, channels[index], evidence[index])
            if moved < _WORTH_REFITTING or not cancel:
                break
            self._harmonics.unsettle()
        if self._harmonics.learn(fit, elapsed_frames) > _WORTH_REFITTING and cancel:
            self._settle(fit, 0.0)
        return fit

    def _settle(self, fit: Fit, change: float) -> None:
        """Cancel the harmonics and fit again, by turns, after a round that made this `change`."""
        noise = np.inf
        for rounds in range(_MOST_ROUNDS):
            cancelled = self._cancels_harmonics and self._harmonics.cancel(fit)
            if (change * self._noise_gain < _SETTLED or noise < fit.harmless_noise) and (rounds or not cancelled):
                return
            change, noise = fit_round(fit)

    def _widen(self, values: np.ndarray) -> np.ndarray:
        """From the active carriers to whole vectors of all of them."""
        if isinstance(self._kept, slice):
            return values
        wide = np.zeros((*values.shape[:-1], len(self._active)), values.dtype)
        wide[..., self._kept] = values
        return wide

    def _echoes(self, fitted: list[_Fitted]) -> dict[int, Echoes]:
        amplitudes, channels, residuals = (np.stack(each, axis=1) for each in zip(*fitted, strict=True))
        # Each amplitude that is fitted takes one of the dimensions of the frame's trusted blocks.
        taken, blocks = np.count_nonzero(amplitudes, axis=(2, 3)), amplitudes.any(axis=(0, 3)).sum(axis=1)
        dimensions = np.maximum(blocks, 1) * self._waveform.code_length * self._waveform.active_carriers
        dof_correction = 1 / np.maximum(1 - (taken.sum(axis=0) - taken) / dimensions, 1 / _LARGEST_CORRECTION)
        echoes = {}
        for index, shift in enumerate(self._shifts):
            sources, heard = landing(self._waveform, shift)
            on_nulls = channels[index].take(np.flatnonzero(self._active)[sources], axis=2) * heard
            echoes[shift] = Echoes(amplitudes[index], on_nulls, residuals[index], dof_correction[index])
        return echoes


@kernel
def restore(echoes: Echoes, values: Samples, floor: Floor) -> None:
    """Add the echoes to the residual's cells, and bring its floor into line with them."""
    frames, blocks, codes, nulls = values.shape
    guard(echoes.amplitudes.shape == floor.level.shape == (frames, blocks, codes) and echoes.channels.shape[2] == nulls)
    weights = np.empty(nulls, np.float32)
    for frame in range(frames):
        for block in range(blocks):
            weight_sum = np.float32(0)
            for k in range(nulls):
                weights[k] = np.float32(1) / floor.profile[frame, block, k]
                weight_sum += weights[k]
            for code in range(codes):
                amplitude, energy = echoes.amplitudes[frame, block, code], np.float32(0)
                for k in range(nulls):
                    values[frame, block, code, k] += amplitude * echoes.channels[frame, code, k]
                    energy += power(values[frame, block, code, k]) * weights[k]
                # What lies along the channel adds up over the nulls, as a floor of this size would.
                level = floor.level[frame, block, code] * echoes.dof_correction[frame]
                level += echoes.residuals[frame, block, code] * weight_sum
                floor.level[frame, block, code], floor.snr[frame, block, code] = level, energy / (nulls * level)
