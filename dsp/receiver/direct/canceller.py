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

_START_GAIN, _STOP_GAIN = 10 ** (1.5 / 10), 10 ** (1.0 / 10)  # what it must win, to be worth its time
_RETRY_FRAMES = 8  # between two checks of whether the tags that kept it from folding have gone
# The nulls' power against the floor. Tags that are stronger leave too little of the phase noise in sight.
_START_POWER, _STOP_POWER = 15.0, 30.0


class DirectLinkCanceller:
    """Unless it `cancels` it only measures now and then, as it does where there is little to win."""

    def __init__(self, waveform: Waveform, buffer: SampleBuffer, cancels: bool) -> None:
        self._codes, self._cancels = waveform.code_length, cancels
        self._splitter, self._offsets = Splitter(waveform, buffer), Offsets(waveform)
        self._noise = DirectNoise(waveform, self._splitter, self._offsets)
        self._folder = Folder(waveform, self._noise, self._offsets)
        self._data_symbols = np.arange(DATA_SYMBOLS, dtype=float) + waveform.preamble_symbols
        self._schedule, self._unfolded = Schedule(self._noise), self._left(None)
        self._worth_folding = self._worth_image = False
        self._fold: Fold | None = None  # the last frame's
        self._loudest, self._frames_to_retry = 0.0, 0  # it starts to fold only where the nulls hold less power

    def cancel(self, frames: Record, equalised: Equalised, trusted: Flags) -> Leftover:
        """Clean `equalised.nulls` in place. The buffer must still hold the frames."""
        left, columns = [], (trusted.any(axis=1).tolist(), frames["noise"].tolist(), frames["level"].tolist())
        for index, (heard, loop_noise, level) in enumerate(zip(*columns, strict=True)):
            if heard and self._schedule.due(loop_noise, level, self._running):
                self._learn(frames[index])
            self._frames_to_retry -= 1
            if heard and (self._worth_image or (self._worth_folding and self._frames_to_retry <= 0)):
                self._clean(frames[index], equalised.nulls[index], trusted[index])
            elif heard:
                self._fold = None
            left.append(self._left(self._fold) if heard and self._fold else self._unfolded)
        return leftover_of(left)

    def budget(self) -> FloorBudget | None:
        """As of the last frame; None before the first."""
        noise, fold = self._noise, self._fold
        if not noise.count:
            return None
        if fold is None:
            left = floor_budget(noise, noise.floor + noise.image_floor * (not self._running), 1.0, not self._running)
            return left._replace(floor_db=left.floor_db + self._schedule.change_db)
        landed = self._offsets.landed
        tags = (fold.weights**2 * (fold.tags + fold.spread) + self._forgone(fold)).mean(axis=0) @ landed
        doubling = 1 + float((fold.weights**2).mean(axis=0) @ landed / landed.sum())
        return floor_budget(noise, min(noise.folded_floor + float(tags), noise.floor), doubling, has_image=False)

    @property
    def _running(self) -> bool:
        return self._worth_image or self._fold is not None

    def _learn(self, frame: Record) -> None:
        noise = self._noise
        noise.learn(frame)
        # A few preambles may overrate the gain by chance, and must not keep the stage running.
        least = _STOP_GAIN if self._running and noise.settled else _START_GAIN
        self._worth_folding = self._cancels and self._gain(noise.weights) > least
        self._worth_image = self._cancels and self._gain(0 * noise.weights) > least
        self._loudest = noise.floor * (_START_POWER if noise.settled else _STOP_POWER)
        self._unfolded, self._frames_to_retry = self._left(None), 0
        if not self._worth_folding:
            self._fold = None

    def _gain(self, weights: Floats) -> float:
        """Of folding with these weights, [offset], and of cancelling the image, for the detector that gains most."""
        noise, floor = self._noise, self._noise.floor + 1e-20
        matched, energy = weights[0] * noise.weights[-1], (weights * noise.shared) @ self._offsets.landed / floor
        return (1 + noise.image_floor / floor) / max(1 - float(max(matched, energy)), 1e-3)

    def _clean(self, frame: Record, nulls: Samples, trusted: Flags) -> None:
        noise, splitter, folded_before = self._noise, self._splitter, self._fold is not None
        folds, self._fold = self._worth_folding and self._frames_to_retry <= 0, None
        if folds:
            heard = mean_power(nulls if trusted.all() else nulls.reshape(len(trusted), -1)[trusted]) - noise.image_floor
            folds = heard < (_STOP_POWER * noise.floor if folded_before else self._loudest)
            self._frames_to_retry = _RETRY_FRAMES
        if not (folds or self._worth_image):
            return
        data = splitter.split(frame, self._data_symbols, noise.image)
        spectrum = scipy.fft.fft(data.residual)
        plain = splitter.nulls(spectrum) + splitter.nulls(scipy.fft.fft(data.image, overwrite_x=True)) * noise.image
        if folds:
            data = data._replace(residual=noise.filtered(spectrum))
            correction, self._fold = self._folder.correction(data, trusted, afresh=not folded_before)
            spectrum += scipy.fft.fft(correction, overwrite_x=True)
            if self._gain(self._fold.weights.mean(axis=0)) > _STOP_GAIN:
                self._frames_to_retry = 0
            else:  # the tags have taken the gain, so wait until they are weaker
                self._loudest = heard / 2
        nulls[:] = splitter.aligned(splitter.nulls(spectrum), plain, data.early, nulls)

    def _forgone(self, fold: Fold) -> Floats:
        """[code, offset], the phase noise that is left because a tag holds the opposite offset."""
        return (self._noise.weights - fold.weights) ** 2 * self._noise.power[::-1]

    def _left(self, fold: Fold | None) -> Leftover:
        noise, shape = self._noise, (1, self._codes, len(self._offsets.numbers))
        shared = np.broadcast_to(noise.shared / np.float32(self._codes), shape)
        if fold is None:
            return Leftover(PhaseNoise(np.abs(shared), shared, np.zeros(shape, bool)))
        # An on/off tag has twice its mean power while it reflects.
        power = noise.excess + self._forgone(fold) + (fold.weights**2 + fold.stray**2) * 2 * fold.tags
        used = fold.weights[None] != 0
        return Leftover(PhaseNoise((power[None] / self._codes).astype(np.float32), shared, used | used[..., ::-1]))
