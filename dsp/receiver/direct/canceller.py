"""The stage that cancels the direct link's I/Q image and phase noise on the nulls, before despreading."""

import numpy as np
import scipy.fft

from dsp.compiled.kernel import Flags, Floats, Record, Samples
from dsp.receiver.direct.budget import FloorBudget, floor_budget
from dsp.receiver.direct.fold import Fold, Folder
from dsp.receiver.direct.halves import Splitter, mean_power
from dsp.receiver.direct.leftover import Leftover, PhaseNoise, leftover_of
from dsp.receiver.direct.noise import DirectNoise
from dsp.receiver.direct.offsets import Offsets
from dsp.receiver.direct.schedule import Schedule
from dsp.receiver.primary.equalised import Equalised
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.waveform.numerology import DATA_SYMBOLS, Waveform

START_GAIN, _STOP_GAIN = 10 ** (1.5 / 10), 10 ** (1.0 / 10)  # what it must win, to be worth its time
# The most power on the nulls at which it folds, against the floor, by whether the link moves. It starts at half of it.
# Stronger tags leave too little of the phase noise in sight, and moving ones would turn it on and off with their fades.
LOUDEST_TAGS = {False: 120.0, True: 30.0}
_GLANCE_STRIDE = 15  # symbols, of the nulls whose power is measured; it takes in every place in a block


class DirectLinkCanceller:
    """Unless it `cancels` it only measures now and then, as it does where there is little to win."""

    def __init__(self, waveform: Waveform, buffer: SampleBuffer, cancels: bool) -> None:
        self._codes, self._cancels = waveform.code_length, cancels
        self._splitter, self._offsets = Splitter(waveform, buffer), Offsets(waveform)
        self._noise = DirectNoise(waveform, self._splitter, self._offsets)
        self._folder = Folder(waveform, self._noise, self._offsets)
        self._data_symbols = np.arange(DATA_SYMBOLS, dtype=float) + waveform.preamble_symbols
        self._worth_folding = self._worth_image = False
        self._schedule, self._unfolded = Schedule(self._noise), self._left(None)
        self._fold: Fold | None = None  # the last frame's
        self._failed_power = np.inf  # on the nulls, where folding has won too little
        self._frames_to_skip = 0

    def cancel(self, frames: Record, equalised: Equalised, trusted: Flags) -> Leftover:
        """Clean `equalised.nulls` in place. The buffer must still hold the frames."""
        left = [self._unfolded] * self._frames_to_skip
        while (index := len(left)) < len(frames):
            if trusted[index].any():
                left.append(self._visit(frames[index], equalised.nulls[index], trusted[index]))
                left += [self._unfolded] * (self._schedule.step(self._running) - 1)
            else:
                left.append(self._unfolded)
        self._frames_to_skip = len(left) - len(frames)
        return leftover_of(left[: len(frames)])

    def budget(self) -> FloorBudget | None:
        """As of the last frame; None before the first."""
        noise, fold = self._noise, self._fold
        if not noise.count:
            return None
        if fold is None:
            left = floor_budget(noise, self._floor(None), 1.0, has_image=not self._worth_image)
            return left._replace(floor_db=left.floor_db + self._schedule.change_db)
        doubling = 1 + float((fold.weights**2).mean(axis=0) @ self._offsets.landed / self._offsets.landed.sum())
        return floor_budget(noise, self._floor(fold), doubling, has_image=False)

    @property
    def _running(self) -> bool:
        return self._worth_image or self._fold is not None

    def _visit(self, frame: Record, nulls: Samples, trusted: Flags) -> Leftover:
        if self._schedule.due(float(frame["noise"]), float(frame["level"]), self._running):
            self._learn(frame)
        heard = self._foldable_power(frame, nulls, trusted) if self._worth_folding else None
        folds = heard is not None
        self._fold = fold = self._clean(frame, nulls, trusted, folds) if folds or self._worth_image else None
        if fold and heard is not None and self._gain(fold.weights.mean(axis=0)) < _STOP_GAIN:
            self._fold, self._failed_power = None, heard  # the tags have taken the gain, so wait until they are weaker
        return self._left(fold) if fold else self._unfolded

    def _learn(self, frame: Record) -> None:
        noise = self._noise
        noise.learn(frame)
        # A few preambles may overrate the gain by chance, and must not keep the stage running.
        least = _STOP_GAIN if self._running and noise.settled else START_GAIN
        self._worth_folding = self._cancels and self._gain(noise.weights) > least
        self._worth_image = self._cancels and self._gain(0 * noise.weights) > least
        self._unfolded, self._failed_power = self._left(None), np.inf

    def _gain(self, weights: Floats) -> float:
        """Of folding with these weights, [offset], and of cancelling the image, for the detector that gains most."""
        noise, floor = self._noise, self._noise.floor + 1e-20
        matched, energy = weights[0] * noise.weights[-1], (weights * noise.shared) @ self._offsets.landed / floor
        return (1 + noise.image_floor / floor) / max(1 - float(max(matched, energy)), 1e-3)

    def _foldable_power(self, frame: Record, nulls: Samples, trusted: Flags) -> float | None:
        """The nulls' power without the image, unless it is too much to fold."""
        noise, most = self._noise, LOUDEST_TAGS[bool(frame["moving"])] * self._noise.floor
        some = nulls[::_GLANCE_STRIDE] if trusted.all() else nulls.reshape(len(trusted), -1)[trusted]
        heard = mean_power(some) - noise.image_floor
        if self._fold is None and noise.settled:
            most = min(most, self._failed_power) / 2
        return heard if heard < most else None

    def _clean(self, frame: Record, nulls: Samples, trusted: Flags, folds: bool) -> Fold | None:
        noise, splitter, fold = self._noise, self._splitter, None
        data = splitter.split(frame, self._data_symbols, noise.image)
        spectrum = scipy.fft.fft(data.residual)
        plain = splitter.nulls(spectrum) + splitter.nulls(scipy.fft.fft(data.image, overwrite_x=True)) * noise.image
        if folds:
            data = data._replace(residual=noise.filtered(spectrum))
            correction, fold = self._folder.correction(data, trusted, afresh=self._fold is None)
            spectrum += scipy.fft.fft(correction, overwrite_x=True)
        nulls[:] = splitter.aligned(splitter.nulls(spectrum), plain, data.early, nulls)
        return fold

    def _floor(self, fold: Fold | None) -> float:
        noise = self._noise
        if fold is None:
            return noise.floor + noise.image_floor * (not self._worth_image)
        tags = (fold.weights**2 * (fold.tags + fold.spread) + self._forgone(fold)).mean(axis=0) @ self._offsets.landed
        return min(noise.folded_floor + float(tags), noise.floor)

    def _forgone(self, fold: Fold) -> Floats:
        """[code, offset], the phase noise that is left because a tag holds the opposite offset."""
        return (self._noise.weights - fold.weights) ** 2 * self._noise.power[::-1]

    def _left(self, fold: Fold | None) -> Leftover:
        noise, shape = self._noise, (1, self._codes, len(self._offsets.numbers))
        shared = np.broadcast_to(noise.shared / np.float32(self._codes), shape)
        share = np.array([(self._floor(fold) + 1e-20) / (noise.floor + noise.image_floor + 1e-20)])
        if fold is None:
            return Leftover(PhaseNoise(np.abs(shared), shared, np.zeros(shape, bool)), share)
        # An on/off tag has twice its mean power while it reflects.
        power = noise.excess + self._forgone(fold) + (fold.weights**2 + fold.stray**2) * 2 * fold.tags
        used = fold.weights[None] != 0
        return Leftover(
            PhaseNoise((power[None] / self._codes).astype(np.float32), shared, used | used[..., ::-1]), share
        )
