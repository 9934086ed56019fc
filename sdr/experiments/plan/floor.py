"""The noise under the tags, by its causes. Powers are per null, against the direct link's per data subcarrier."""

from typing import NamedTuple

import numpy as np

from bd_firmware_model.hardware.switch import Switch
from dsp.channel.impairments import Impairments, amplitude, complex_noise
from dsp.channel.paths import Propagation, draw_paths
from dsp.channel.taps import response
from dsp.compiled.kernel import Doubles
from dsp.receiver.direct.canceller import LOUDEST_TAGS, START_GAIN
from dsp.theory.direct_link import noise_left, tilted_share
from dsp.transmitter import TX_RMS
from dsp.waveform.modulation import constellation
from dsp.waveform.numerology import Waveform
from sdr.experiments.plan.delivery import MOVING_HZ

# Fitted to runs of the emulated link: scripts/measure_plan.py compares the two.
_RECEIVER_DB = -89.0  # what is left with no fault at all
_DOPPLER_SHARE = 0.15  # of the leakage between subcarriers; the rest falls on code 0
_HARMONICS_IN_BAND = 0.72  # the share of their power that lands on the nulls
_HARMONICS_LEFT = 0.0055  # of that, by the canceller
_MIRROR_LEFT = 0.016  # the same for a two-state switch's other sideband
_PHASE_NOISE_LEFT = (0.01, 0.05)  # the share that cancelling misses: (in a still room, in one that moves)
_TAGS_FOLDED = (0.025, 0.25)  # the share of the tags' power that it spreads over all codes, likewise
_UNLIKE_FOLDED = 1.1  # the same, of their power that has not the direct channel's shape
_LOUDEST_SHARE = 0.7  # of the receiver's limit, since harmonics add to the tags' power, and their packets vary it
_WRONG_DECISIONS_FACTOR = 1.7  # on their loss in dB, since they spoil the estimates too

_DECISION_TRIALS = 4096


class Neighbours(NamedTuple):
    """The other tags."""

    power: float  # of their wanted sidebands together
    near_far: Doubles | float  # what their harmonics put on each null; it may differ by case


ALONE = Neighbours(0.0, 0.0)


class Floor:
    """What the radios and the room put on the nulls, for some draws of the links (the cases).

    Args:
        cancels: the receiver may take back the direct link's image and phase noise.

    Attributes:
        before: each cause's power, if it does not.
    """

    def __init__(
        self, waveform: Waveform, impairments: Impairments, propagation: Propagation, cancels: bool, cases: int
    ) -> None:
        self._carriers, self._circular = waveform.active_carriers, _circular(waveform, impairments, propagation)
        self._likenesses, tilted = _draw_links(waveform, propagation, cases)
        self._phase, self._size = _spectra(waveform, impairments)
        self._tilted = self._phase * tilted / 2  # only the transmitter's half passes through the paths
        offsets = np.subtract.outer(waveform.carriers + 1, waveform.carriers[waveform.active]) % waveform.fft_samples
        # [offset]: from how many carriers the oscillators' noise reaches a null.
        self._reached = np.bincount(offsets.ravel(), minlength=waveform.fft_samples) / len(offsets)
        self.before = self._circular | {
            "phase noise": float(self._phase @ self._reached),
            "amplitude noise": float(self._size @ self._reached),
            "I/Q image": amplitude(impairments.image_dbc) ** 2 / 2,  # the carrier offset puts half on the nulls
        }
        moves = propagation.doppler_hz >= MOVING_HZ
        self._missed = _PHASE_NOISE_LEFT[moves] * self.before["phase noise"]
        self._folded = _TAGS_FOLDED[moves] + _UNLIKE_FOLDED * (1 - np.roll(self._likenesses, 1))  # not its own links
        # The receiver leaves the image, or the phase noise, where there is little to win.
        floor, reached = sum(self.before.values()) - self.before["I/Q image"], self._with_false_echo(1, 1.0)
        self._image = 0.0 if cancels and 1 + self.before["I/Q image"] / floor > START_GAIN else self.before["I/Q image"]
        gain = np.median(self._plain(reached, ALONE) / self._cancelled(reached, ALONE))
        self._loudest = _LOUDEST_SHARE * LOUDEST_TAGS[moves] * floor if cancels and gain > START_GAIN else 0.0

    def causes(self, others: Neighbours, shift: int | None = None) -> dict[str, float]:
        """What is left of `before`: on any null, or as a tag at `shift` meets it."""
        reached = self._reached if shift is None else self._with_false_echo(shift, float(self._likenesses.mean()))
        left = self._circular | {"near-far": float(np.median(others.near_far))}
        folds = others.power < self._loudest
        left["I/Q image"] = 0.0 if folds else self._image
        if not self.before["phase noise"]:
            return left
        # The oscillators are blamed for all that they add, which includes the noise that cancelling folds in.
        added = max(float(np.median(self._left(reached, others))) - sum(left.values()), 0.0)
        size = min(float(self._size @ reached) * (4 if folds else 1), added)
        return left | {"phase noise": added - size, "amplitude noise": size}

    def under_tag(self, others: Neighbours, shift: int, matched: bool) -> Doubles:
        """[case]: the white noise that would do a tag the same harm as all that it meets."""
        like, unlike = (self._left(self._with_false_echo(shift, share), others) for share in (1, 0))
        # That detector takes a false echo off by the other sideband, unless cancelling has used that up.
        if matched and others.power >= self._loudest:
            like = np.minimum(like, self._plain(self._reached, others))
        return 1 / (self._likenesses / like + (1 - self._likenesses) / unlike)

    def _with_false_echo(self, shift: int, likeness: float) -> Doubles:
        """Noise at a tag's shift is the same on all nulls, so it adds up as an echo on the direct channel would."""
        reached = self._reached.copy()
        reached[shift] += likeness * self._carriers
        return reached

    def _left(self, reached: Doubles, others: Neighbours) -> Doubles:
        return (self._cancelled if others.power < self._loudest else self._plain)(reached, others)

    def _plain(self, reached: Doubles, others: Neighbours) -> Doubles:
        noise = sum(self._circular.values()) + self._image + (self._phase + self._size) @ reached
        return np.full(len(self._likenesses), noise) + others.near_far

    def _cancelled(self, reached: Doubles, others: Neighbours) -> Doubles:
        tilted = self._tilted @ reached
        phase, size = self._phase @ reached - tilted - self._missed, self._size @ reached + tilted
        circular = sum(self._circular.values()) + self._missed
        return noise_left(circular, phase, size, self._folded * others.power) + others.near_far


def _circular(waveform: Waveform, impairments: Impairments, propagation: Propagation) -> dict[str, float]:
    """The causes that favour no direction against the direct signal, and that nothing cancels."""
    occupied = waveform.active_carriers / waveform.fft_samples
    step = 2.0 ** (1 - impairments.adc_bits) if impairments.adc_bits else 0.0
    k_factor = amplitude(propagation.k_factor_db) ** 2
    turn_rad = np.pi * propagation.doppler_hz / waveform.subcarrier_spacing_hz
    return {
        "thermal noise": 0.0 if impairments.snr_db is None else amplitude(-impairments.snr_db) ** 2,
        "quantisation": step**2 / 6 * occupied / (TX_RMS * amplitude(impairments.gain_db)) ** 2,
        "Doppler": _DOPPLER_SHARE * turn_rad**2 / 8 / (1 + k_factor),
        "the receiver's own floor": amplitude(_RECEIVER_DB) ** 2,
    }


def _draw_links(waveform: Waveform, propagation: Propagation, cases: int) -> tuple[Doubles, Doubles]:
    """([case] the share of an echo's power that has the direct channel's shape, [case, offset] `tilted_share`)."""
    size, rng = waveform.fft_samples, np.random.default_rng(0)
    offsets = np.arange(size)
    likenesses, tilted = np.empty(cases), np.empty((cases, size))
    for case in range(cases):
        links = [draw_paths(waveform, link, rng) for link in (propagation, *propagation.tag_links)]
        direct, there, back = (response(waveform, paths.delays, paths.rays.sum(1)) for paths in links)
        echo = there * back
        likenesses[case] = abs(np.vdot(direct, echo) / np.linalg.norm(direct) / np.linalg.norm(echo)) ** 2
        everywhere = np.exp(-2j * np.pi * np.outer(offsets, links[0].delays) / size) @ links[0].rays.sum(1)
        tilted[case] = tilted_share(everywhere, waveform.carriers[waveform.active], offsets)
    return likenesses, tilted


def harmonics(switch: Switch, cancelled: bool) -> float:
    """What a tag's other harmonics add, against its wanted sideband. The data spread them over every code."""
    wanted = abs(switch.harmonic(1)) ** 2
    mirror = abs(switch.harmonic(-1)) ** 2 / wanted
    higher = max(float(np.var(switch.cycle)) / wanted - 1 - mirror, 0)
    return _HARMONICS_IN_BAND * (_MIRROR_LEFT * mirror + _HARMONICS_LEFT * higher if cancelled else mirror + higher)


def decision_loss_db(waveform: Waveform, snr_db: float) -> float:
    """What a tag's SNR loses because its nulls are divided by decided data: some are small, and some are wrong."""
    points = constellation(waveform.bits_per_carrier)
    sent = np.resize(points, _DECISION_TRIALS)
    heard = sent + complex_noise(np.random.default_rng(0), _DECISION_TRIALS, amplitude(-snr_db))
    decided = points[np.abs(heard[:, None] - points).argmin(1)]
    small, wrong = np.mean(np.abs(decided) ** -2.0), np.abs(np.mean(sent / decided)) ** -2
    return float(10 * np.log10(small * max(wrong, 1) ** _WRONG_DECISIONS_FACTOR))


def _spectra(waveform: Waveform, impairments: Impairments) -> tuple[Doubles, Doubles]:
    """[offset] each: the share of a subcarrier that both radios' phase and amplitude noise move by so many bins."""
    size, synthesiser = waveform.fft_samples, impairments.synthesiser
    lags, pole = np.arange(size), synthesiser.loop_pole(waveform.sample_rate_hz)
    # The triangle is the FFT window's autocorrelation.
    loop = np.maximum(2 * np.fft.fft((1 - lags / size) * pole**lags).real - 1, 0) / size
    loop *= np.radians(impairments.phase_noise_deg) ** 2
    zeros, poles, gain = synthesiser.flicker(waveform.sample_rate_hz)
    turns = np.exp(2j * np.pi * lags / size)[:, None]
    flicker = np.abs(gain * np.prod((turns - zeros) / (turns - poles), axis=1)) ** 2
    return loop * flicker, loop * synthesiser.amplitude_share
