"""Takes all the tags' echoes out of the nulls, and keeps each wanted sideband to put back after despreading."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsp.compiled.guard import guard
from dsp.compiled.kernel import Doubles, Flags, Floats, Indices, Samples, kernel
from dsp.compiled.simd import WIDTH
from dsp.compiled.trig import power
from dsp.receiver.tags.cancel.fit import Fit, FrameInput, Learnt, fit_round, learn_channels, rest_power, start_fit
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
# While nothing needs cancelling, a fit only keeps the channels and the tags' timing fresh: a second apart by default.
_FIRST_FITS, _LEARNING_FRAMES = 12, 48
_LARGEST_CORRECTION = 10.0  # past that the tags outnumber the dimensions, and nothing is heard


class Echoes(NamedTuple):
    """The wanted sidebands of one shift, as they were taken out of the frames that were cancelled."""

    amplitudes: Samples  # [frame, block, code]
    channels: Samples  # [frame, code, null]
    residuals: Floats  # [frame, block, code], the power of other tags' harmonics that may remain along the channel
    dof_correction: Doubles  # [frame], by which fitting the other shifts has lowered the floor under the noise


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
        self._frames_since_fit = self._fits = 0
        self._noise_left = np.inf  # on a null, by the last fit
        self._timing: tuple[Roster, Doubles] | None = None  # since the last fit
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
        count, last, deep = int(np.count_nonzero(cancelled)), -1 - self._frames_since_fit, None
        residual = grid._replace(nulls=grid.nulls.copy()) if count else grid
        taken, row = self._blank_echoes(count), 0
        for frame in np.flatnonzero(cancelled | floor.updates).tolist() if thorough is None else range(len(cancelled)):
            cancel = cancelled.item(frame) or frame == thorough
            learn = floor.updates[frame] and (self._fits < _FIRST_FITS or frame - last >= _LEARNING_FRAMES)
            if not (roster and (cancel or learn)):
                continue
            given = self._frame_input(grid, frame, cells.noise_gain[frame], floor.profile[frame], noise[frame])
            if frame == thorough:
                given = given._replace(harmless_noise=float(max(noise[frame], _DEEPEST * given.harmless_noise)))
            fit, last = self._fit_frame(given, cancel, elapsed_frames=frame - last), frame
            if cancelled[frame]:
                residual.nulls[frame] = fit.rest[1:-1, self._kept]
                self._note_echoes(fit, taken, row)
                row += 1
            if frame == thorough:
                self._note_echoes(fit, own := self._blank_echoes(1), 0)
                deep = np.ascontiguousarray(fit.rest[1:-1, self._kept]), self._by_shift(own)
        self._frames_since_fit = len(cancelled) - 1 - last
        return Separation(residual, cancelled, self._by_shift(taken) if row else {}, cells, floor, deep)

    def timing_errors_us(self, roster: Roster) -> Doubles:
        """[tag], positive when its switch is late; NaN if that is not known."""
        if self._timing and self._timing[0] is roster:
            return self._timing[1]
        errors = np.full(len(roster), np.nan)
        for shift, by_code in self._harmonics.timing_errors_us().items():
            if own := roster.by_shift.get(shift):
                errors[own.columns] = by_code[own.codes]
        self._timing = roster, errors
        return errors

    def _listen(self, roster: Roster) -> None:
        waveform, self._roster, self._shifts = self._waveform, roster, tuple(roster.by_shift)
        heard = [carrier_weights(self._active, shift) for shift in self._shifts]
        smoothers = (smoother_for(waveform, waveform.carriers, each) for each in heard)
        self._smoothers = [each._replace(dimensions=each.dimensions * self._noise_gain) for each in smoothers]
        self._learnt = Learnt(*(rows.of(self._shifts) for rows in self._rows))
        tolerances, self._timing, carriers = noise_tolerances(waveform, roster), None, np.flatnonzero(self._active)
        self._listened, self._tolerances = np.flatnonzero(tolerances), tolerances[tolerances > 0]
        landings = (landing(waveform, shift) for shift in self._shifts)
        self._sources = np.array([np.where(heard, carriers[sources], -1) for sources, heard in landings])
        on_off = np.ones((len(self._shifts), waveform.code_length), bool)  # the safe guess for a tag that is not known
        for index, own in enumerate(roster.by_shift.values()):
            on_off[index, own.phase_keyed.codes] = False
        self._harmonics.listen(self._shifts, on_off, self._active)
        for key, address in zip(roster.keys, roster.addresses, strict=True):
            if self._owners.setdefault(address, key) != key:  # what was learnt there is another tag's
                self._owners[address], index = key, self._shifts.index(address.shift)
                self._learnt.evidence[index, address.code] = self._learnt.power[index, address.code] = 0
                self._harmonics.forget(index, address.code)

    def _frame_input(self, grid: NullGrid, frame: int, noise_gain: Floats, profile: Floats, noise: float) -> FrameInput:
        nulls, trusted, weights = grid.nulls[frame], grid.trusted[frame], _weigh_nulls(noise_gain, profile)
        if np.count_nonzero(trusted) < len(trusted):
            nulls = nulls * trusted.repeat(self._waveform.code_length)[:, None]
        harmless_noise = float(max(noise, (self._learnt.power.take(self._listened) * self._tolerances).min()))
        return FrameInput(self._widen(nulls), self._widen(grid.incident[frame]), self._widen(weights), harmless_noise)

    def _fit_frame(self, given: FrameInput, cancel: bool, elapsed_frames: int) -> Fit:
        """Fit and learn. The harmonics are learnt last and once: a fit on wrong channels would mislead them."""
        (channels, evidence, _), self._timing, self._fits = self._learnt, None, self._fits + 1
        for _ in range(_MOST_FITS):
            fit = start_fit(self._waveform, np.array(self._shifts), self._learnt, given)
            change = fit_round(fit)
            self._harmonics.begin(fit, timing_only=not (cancel and self._cancels_harmonics))
            if cancel:
                self._settle(fit, change)
            moved = 0.0
            for index, smoother in enumerate(self._smoothers):
                moved += learn_channels(fit, index, smoother, channels[index], evidence[index])
            if moved < _WORTH_REFITTING or not cancel:
                break
            self._harmonics.unsettle()
        if self._harmonics.learn(fit, min(elapsed_frames, _LEARNING_FRAMES // 3)) > _WORTH_REFITTING and cancel:
            self._settle(fit, 0.0)
        return fit

    def _settle(self, fit: Fit, change: float) -> None:
        """Cancel the harmonics and fit again, by turns, after a round that made this `change`."""
        for rounds in range(_MOST_ROUNDS):
            cancelled = self._cancels_harmonics and self._harmonics.cancel(fit, self._noise_left)
            left = rest_power(fit)
            if (change * self._noise_gain < _SETTLED or left < fit.harmless_noise) and (rounds or not cancelled):
                break
            change = fit_round(fit)
        self._noise_left = left

    def _widen(self, values: np.ndarray) -> np.ndarray:
        """From the active carriers to whole vectors of all of them."""
        if isinstance(self._kept, slice):
            return values
        wide = np.zeros((*values.shape[:-1], len(self._active)), values.dtype)
        wide[..., self._kept] = values
        return wide

    def _blank_echoes(self, frames: int) -> Echoes:
        """With a first axis for the shift."""
        waveform, shape = self._waveform, (len(self._shifts), frames)
        cells = *shape, waveform.blocks_per_frame, waveform.code_length
        channels = np.empty((*shape, waveform.code_length, waveform.active_carriers), np.complex64)
        return Echoes(np.empty(cells, np.complex64), channels, np.empty(cells, np.float32), np.empty(shape))

    def _note_echoes(self, fit: Fit, echoes: Echoes, frame: int) -> None:
        echoes.amplitudes[:, frame], echoes.residuals[:, frame] = fit.amplitudes, self._harmonics.residuals(fit)
        _note_channels(fit.amplitudes, fit.channels, self._sources, echoes.channels, echoes.dof_correction, frame)

    def _by_shift(self, echoes: Echoes) -> dict[int, Echoes]:
        return dict(zip(self._shifts, map(Echoes, *echoes), strict=True))


@kernel
def _note_channels(
    amplitudes: Samples, channels: Samples, sources: Indices, on_nulls: Samples, dof_correction: Doubles, frame: int
) -> None:
    """Fill in one frame of the last two. `sources`, [shift, null], is the carrier whose echo a null holds, or -1."""
    (shifts, blocks, length), nulls = amplitudes.shape, sources.shape[1]
    fitted, trusted_blocks, in_all = np.zeros(shifts), 0, 0
    for block in range(blocks):
        before = in_all
        for shift in range(shifts):
            for code in range(length):
                used = amplitudes[shift, block, code] != 0
                fitted[shift], in_all = fitted[shift] + used, in_all + used
        trusted_blocks += in_all > before
    for shift in range(shifts):
        # Each amplitude that is fitted takes one of the dimensions of the frame's trusted blocks.
        left = 1 - (in_all - fitted[shift]) / (max(trusted_blocks, 1) * length * nulls)
        dof_correction[shift, frame] = 1 / max(left, 1 / _LARGEST_CORRECTION)
        for code in range(length):
            for k, source in enumerate(sources[shift]):
                on_nulls[shift, frame, code, k] = channels[shift, code, source] if source >= 0 else 0


@kernel
def _weigh_nulls(noise_gain: Floats, profile: Floats) -> Floats:
    """Both are [block, null]."""
    weights = np.zeros(profile.shape[1], np.float32)
    for k in range(len(weights)):
        for block in range(len(profile)):
            weights[k] += noise_gain[block, k] / profile[block, k]
        weights[k] = min(weights[k] / len(profile), LARGEST_WEIGHT)
    return weights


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
