"""Takes all the tags' echoes out of the nulls, and keeps each wanted sideband to put back after despreading."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Doubles, Flags, Floats, Samples, kernel
from dsp.compiled.planes import from_planes
from dsp.receiver.tags.cancel.echoes import Echoes, EchoLog
from dsp.receiver.tags.cancel.fit import Fit, FrameInput, Learnt, fit_round, learn_channels, rest_power, start_fit
from dsp.receiver.tags.cancel.harmonics import HarmonicCanceller
from dsp.receiver.tags.cancel.need import CancellingNeed, noise_tolerances
from dsp.receiver.tags.cancel.offsets import carrier_weights
from dsp.receiver.tags.channels import LARGEST_WEIGHT, Smoother, smoother_for
from dsp.receiver.tags.despread import Cells
from dsp.receiver.tags.floor import Floor
from dsp.receiver.tags.reference import NullGrid
from dsp.receiver.tags.registry import Roster, Rows
from dsp.receiver.tags.shifts import landing, padded_active, widen
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform

_MOST_ROUNDS = 6  # each shrinks the error by the share of the dimensions that the tags take
_SETTLED = 0.3  # of the noise: after a round that changes less, the next would gain about 0.2 dB in a crowd of 60
_MOST_FITS = 3  # of a frame in which a strong tag's channel was learnt anew
_WORTH_REFITTING = 1.0  # of the harmless noise: what learning must have moved
_DEEPEST = 1e-4  # of the harmless noise, for a thorough frame of an input that has no noise at all
# While nothing needs cancelling, a fit only keeps the channels and the tags' timing fresh: a second apart by default.
_FIRST_FITS, _LEARNING_FRAMES = 12, 48


class Cleaned(NamedTuple):
    """Some blocks of one frame, for the search."""

    nulls: Samples  # [symbol, null], with the tags cancelled down to the noise
    echoes: dict[int, Echoes]


Preview = Callable[[Samples, Samples], Cleaned]  # takes the nulls and the data, [symbol, carrier]


@dataclass(slots=True)
class Separation:
    residual: NullGrid  # without the tags, in the frames that were cancelled
    cancelled: Flags  # [frame]
    echoes: dict[int, Echoes]  # by shift
    cells: Cells  # of shift 1 before cancelling, like `floor`
    floor: Floor
    thorough: Cleaned | None  # that frame
    freeze: Callable[[], Preview] | None  # keeps what is known now, to clean later blocks without learning


class TagCanceller:
    """Unless it `cancels_harmonics` it only measures them, which gives the tags' timing."""

    def __init__(self, waveform: Waveform, cancels_harmonics: bool) -> None:
        self._waveform, self._cancels_harmonics = waveform, cancels_harmonics
        self._active = padded_active(waveform)
        self._kept = None if self._active.all() else np.flatnonzero(self._active)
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
        count, last, cleaned, freeze = int(np.count_nonzero(cancelled)), -1 - self._frames_since_fit, None, None
        residual, taken, wanted = grid, EchoLog(self._sources, count, *floor.level.shape[1:]), cancelled.copy()
        if count:  # the frames that are cancelled need no copy
            residual = grid._replace(nulls=grid.nulls.copy() if count < len(cancelled) else np.empty_like(grid.nulls))
        if thorough is not None:
            wanted[thorough] = True
        for frame in (wanted | floor.updates).nonzero()[0].tolist():
            cancel = wanted.item(frame)
            learn = floor.updates[frame] and (self._fits < _FIRST_FITS or frame - last >= _LEARNING_FRAMES)
            if not (roster and (cancel or learn)):
                continue
            given = self._frame_input(grid, frame, cells.noise_gain[frame], floor.profile[frame], noise[frame])
            if frame == thorough:
                deepest = float(max(noise[frame], _DEEPEST * given.harmless_noise))
                given = given._replace(harmless_noise=deepest, for_search=True)
            fit, last = self._fit_frame(given, cancel, elapsed_frames=frame - last), frame
            if cancelled[frame]:
                residual.nulls[frame] = self._rest(fit)
                taken.add(fit, self._harmonics.residuals(fit))
            if frame == thorough:
                cleaned, freeze = self._cleaned(fit), partial(self._frozen, given)
        self._frames_since_fit = len(cancelled) - 1 - last
        return Separation(residual, cancelled, taken.by_shift(self._shifts), cells, floor, cleaned, freeze)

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
        smoothers = [smoother_for(waveform, waveform.carriers, each) for each in heard]
        matrices, dimensions = np.array([each.matrix for each in smoothers]), [each.dimensions for each in smoothers]
        self._smoothers = Smoother(matrices, np.array(heard), np.array(dimensions) * self._noise_gain)
        self._learnt = Learnt(*(rows.of(self._shifts) for rows in self._rows))
        tolerances, self._timing, carriers = noise_tolerances(waveform, roster), None, np.flatnonzero(self._active)
        self._listened, self._tolerances = np.flatnonzero(tolerances), tolerances[tolerances > 0]
        landings = (landing(waveform, shift) for shift in self._shifts)
        sources = [np.where(heard, carriers[sources], -1) for sources, heard in landings]
        self._sources = np.array(sources, np.int64).reshape(-1, len(carriers))
        on_off = np.ones((len(self._shifts), waveform.code_length), bool)  # the safe guess for a tag that is not known
        for index, own in enumerate(roster.by_shift.values()):
            on_off[index, own.phase_keyed.codes] = False
        self._all_keyed = not roster.on_off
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
        nulls, data, weights = (widen(each, self._active) for each in (nulls, grid.incident[frame], weights))
        return FrameInput(nulls, data, weights, harmless_noise)

    def _fit_frame(self, given: FrameInput, cancel: bool, elapsed_frames: int) -> Fit:
        """Fit and learn. The harmonics are learnt last and once: a fit on wrong channels would mislead them."""
        self._timing, self._fits = None, self._fits + 1
        for _ in range(_MOST_FITS):
            fit = self._fit(given, cancel)
            if learn_channels(fit, self._smoothers, self._learnt) < _WORTH_REFITTING or not cancel:
                break
            self._harmonics.unsettle()
        if (
            self._harmonics.learn(fit, min(elapsed_frames, _LEARNING_FRAMES // 3), self._all_keyed) > _WORTH_REFITTING
            and cancel
        ):
            self._settle(fit, 0.0)
        return fit

    def _rest(self, fit: Fit) -> Samples:
        """[symbol, null]"""
        return from_planes(fit.rest, 1) if self._kept is None else from_planes(fit.rest, 1).take(self._kept, axis=1)

    def _cleaned(self, fit: Fit) -> Cleaned:
        taken = EchoLog(self._sources, 1, *fit.amplitudes.shape[1:])
        taken.add(fit, np.zeros(fit.amplitudes.shape, np.float32))
        return Cleaned(self._rest(fit), taken.by_shift(self._shifts))

    def _frozen(self, given: FrameInput) -> Preview:
        twin = copy(self)
        twin._learnt, twin._harmonics = Learnt._make(map(np.copy, self._learnt)), self._harmonics.copy()

        def preview(nulls: Samples, data: Samples) -> Cleaned:
            blocks = given._replace(nulls=widen(nulls, self._active), data=widen(data, self._active))
            return twin._cleaned(twin._fit(blocks, cancel=True))

        return preview

    def _fit(self, given: FrameInput, cancel: bool) -> Fit:
        fit = start_fit(self._waveform, np.array(self._shifts), self._learnt, given)
        change = fit_round(fit)
        self._harmonics.begin(fit, timing_only=not (cancel and self._cancels_harmonics))
        if cancel:
            self._settle(fit, change)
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


@kernel
def _weigh_nulls(noise_gain: Floats, profile: Floats) -> Floats:
    """Both are [block, null]."""
    weights = np.zeros(profile.shape[1], np.float32)
    for k in range(len(weights)):
        for block in range(len(profile)):
            weights[k] += noise_gain[block, k] / profile[block, k]
        weights[k] = min(weights[k] / len(profile), LARGEST_WEIGHT)
    return weights
