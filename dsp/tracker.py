"""Follows the direct link from frame to frame: timing, carrier, DC and the channel.

Each preamble is fitted to the channel already known, rather than starting afresh. So the despread values keep one
reference of phase and delay for as long as the lock holds, and a detector can learn a tag's channel.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dsp import frame
from dsp.acquisition import Candidate
from dsp.delays import delay_centre, path_basis
from dsp.demodulator import Alignment, demodulate
from dsp.equaliser import (
    COVARIANCE,
    RATE,
    RATE_VAR,
    VALUE,
    VALUE_VAR,
    Equalised,
    advance,
    equalise,
    observe,
)
from dsp.kernel import Doubles, Floats, Samples, kernel
from dsp.sample_buffer import SampleBuffer
from dsp.trig import phasor, power
from dsp.waveform import DATA_SYMBOLS, GAP_SYMBOLS, Waveform

MAX_CLOCK_ERROR = 500e-6
_LEAST_NOISE = 1e-8  # single precision, and the emulator's filters, end here
_MOST_NOISE = 8.0  # a header that passes its CRC under this much noise did so by chance
_OUTLIER = 25.0  # five standard deviations, squared
_RECENTRE_FRAMES = 32


@dataclass(slots=True)
class _Preamble:
    header: frame.Header
    data: Samples  # [symbol, carrier], training and header as received
    known: Samples  # the same as sent


class Tracker:
    """`alignment` and `header` describe the frame whose preamble was read last."""

    def __init__(self, waveform: Waveform, buffer: SampleBuffer) -> None:
        self.waveform = waveform
        self.alignment = Alignment(0.0, 0.0)
        self.header = frame.Header(0, True, 0)
        self.channel = np.zeros(len(waveform.carriers), np.complex64)
        self.noise = 1.0  # on a subcarrier, where the channel's mean power is 1
        # What a frame may need beyond its nominal ends: its paths' spread, the clock's error and a later re-centring.
        self.margin_samples = 2 * waveform.symbol_samples + math.ceil(1.1 * MAX_CLOCK_ERROR * waveform.frame_samples)
        self._buffer = buffer
        self._known_symbols = waveform.preamble_symbols - GAP_SYMBOLS
        self._known = np.zeros((self._known_symbols, len(waveform.carriers)), np.complex64)
        self._known[: waveform.training_symbols] = frame.training(waveform)
        basis = np.zeros((len(waveform.carriers), path_basis(waveform).shape[1]))
        basis[waveform.active] = path_basis(waveform)
        self._smoother = (basis @ basis.T).astype(np.float32)
        self._tilt_per_sample = -2 * math.pi / waveform.fft_samples  # of delay
        self._phase, self._tilt = np.zeros(7), np.zeros(7)
        self._dc_variance = math.inf
        self._frames = 0

    def acquire(self, candidate: Candidate) -> frame.Header | None:
        """Lock on to a candidate whose start is an index of the stream. Return its header if that can be read."""
        waveform = self.waveform
        mark = int(candidate.start) + GAP_SYMBOLS * waveform.symbol_samples
        level = float(np.std(self._buffer.view(mark, mark + self._known_symbols * waveform.symbol_samples)))
        if not level:
            return None
        gain = math.sqrt(waveform.active_carriers) / (level * waveform.fft_samples)
        # In strong noise the search's offset is a hundredth of a subcarrier out, enough to spoil the header's end.
        for nudge_turns in (0.0, 0.3, -0.3):
            nudge = nudge_turns / (self._known_symbols * waveform.symbol_samples)
            self.alignment, self._dc_variance = Alignment(candidate.start, candidate.cfo + nudge, gain=gain), math.inf
            if preamble := self._read_preamble():
                break
        else:
            return None
        previous = self.channel
        for _ in range(2):  # the second time round, the offsets found in the first no longer leak between subcarriers
            self._start_tracks(preamble)
            self._dc_variance = math.inf
            if not (preamble := self._read_preamble()):
                return None
        self._keep_reference(previous, preamble)
        self._take_in(preamble, rates_known=True)
        return self.header if self.noise < _MOST_NOISE else None

    def read_data(self) -> Equalised:
        """Decide this frame's data symbols. `next_frame` follows."""
        waveform = self.waveform
        data, nulls = self._demodulate(waveform.preamble_symbols, DATA_SYMBOLS)
        for track in (self._phase, self._tilt):
            advance(track, (self._known_symbols + 1) / 2)
        return equalise(waveform, data, nulls, self.channel, self.noise, self._phase, self._tilt)

    def next_frame(self) -> tuple[bool, bool]:
        """Read the next preamble. Return (whether there is one, whether it follows on in its place)."""
        waveform, alignment = self.waveform, self.alignment
        period = waveform.frame_samples * (1 + alignment.clock)
        alignment.start += period
        alignment.phase = (alignment.phase + alignment.cfo * period) % 1
        for track in (self._phase, self._tilt):
            advance(track, GAP_SYMBOLS + (self._known_symbols - 1) / 2)
        self._fold_tracks()
        expected = replace(self.header, number=(self.header.number + 1) % frame.FRAME_NUMBERS)
        preamble = self._read_preamble(expected)
        if preamble is None or (preamble.header.settings, preamble.header.version) != (
            expected.settings,
            expected.version,
        ):
            return False, False
        in_place = self._take_in(preamble)
        if not in_place or self.noise > _MOST_NOISE:
            return False, False
        self._frames += 1
        if self._frames % _RECENTRE_FRAMES == 0:
            self._recentre(waveform.cp_samples / 8)
        return True, self.header.number == expected.number

    def clock_deviation(self) -> float:
        """The standard deviation of `alignment.clock`."""
        return math.sqrt(self._tilt[RATE_VAR]) / abs(self._tilt_per_sample * self.waveform.symbol_samples)

    def _demodulate(self, first_symbol: int, symbols: int) -> tuple[Samples, Samples]:
        # Indices are kept small and the same however the stream was cut, so that rounding is too.
        origin = int(self.alignment.start)
        stop = origin + (first_symbol + symbols) * self.waveform.symbol_samples + self.margin_samples // 2
        stop += math.ceil(MAX_CLOCK_ERROR * (stop - origin) / 2)
        samples = self._buffer.view(origin, stop)
        return demodulate(self.waveform, samples, origin, self.alignment, first_symbol, symbols)

    def _read_preamble(self, expected: frame.Header | None = None) -> _Preamble | None:
        waveform, training = self.waveform, self.waveform.training_symbols
        self._follow_dc()
        data, _ = self._demodulate(GAP_SYMBOLS, self._known_symbols)
        evidence = _header_evidence(data, self._known, training, self._smoother)
        header = frame.decode_header(waveform, evidence)
        if header is None and expected is not None:
            # One header in thousands fails at 0 dB. If it fits the expected one as well as a true one would, it is.
            agreement = evidence * frame.header_symbols(waveform, expected)
            if agreement.sum() > 0.7 * np.abs(evidence).sum():
                header = expected
        if header is None:
            return None
        self._known[training:] = frame.header_symbols(waveform, header)
        return _Preamble(header, data, self._known)

    def _follow_dc(self) -> None:
        """The gap is silent, so its mean is the receiver's DC to within the noise, however strong the signal."""
        waveform, alignment = self.waveform, self.alignment
        start, edge = int(alignment.start), waveform.cp_samples + 2 * waveform.oversampling
        mean, variance = _mean(self._buffer.view(start + edge, start + GAP_SYMBOLS * waveform.symbol_samples - edge))
        variance *= waveform.oversampling  # the noise may fill no more than the signal's band
        step = mean - alignment.dc
        if self._dc_variance == math.inf or abs(step) ** 2 >= 12 * (variance + self._dc_variance):
            alignment.dc, self._dc_variance = mean, variance
        else:
            share = max(self._dc_variance / (variance + self._dc_variance), 0.0)
            alignment.dc += share * step
            self._dc_variance = self._dc_variance * (1 - share) * 1.02  # forgets within about a second

    def _start_tracks(self, preamble: _Preamble) -> None:
        """Take the channel, the carrier and the clock from this preamble alone."""
        self.channel, self.noise, rates, variances = _measure(preamble.data, preamble.known)
        level = self._normalise()
        self.noise = max(self.noise / level, _LEAST_NOISE)
        tilt_per_clock = self._tilt_per_sample * self.waveform.symbol_samples
        clock_variance = (35e-6 * tilt_per_clock) ** 2  # what crystals make likely
        trust = clock_variance / (clock_variance + variances[1])
        tilt_rate = trust * rates[1] - (1 - trust) * self.alignment.clock * tilt_per_clock
        # The wander allows for a crystal that drifts by hundreds of hertz a second, and for slow fading.
        self._phase[:] = 0, rates[0], 1, 0, variances[0], 2e-3**2, 1e-5**2
        self._tilt[:] = 0, tilt_rate, 1, 0, trust * variances[1], (3e-4 / self.waveform.fft_size) ** 2, 0
        self._tilt[-1] = (2e-9 * tilt_per_clock) ** 2
        self._fold_tracks()
        self._recentre(0.0)

    def _keep_reference(self, previous: Samples, preamble: _Preamble) -> None:
        """After a break, go back to the earlier channel if it still fits: `_take_in` then finds its phase and delay."""
        _, tilt, likeness = _fit(self.channel, previous)
        if likeness > 0.8 and abs(tilt / self._tilt_per_sample) < max(self.waveform.cp_samples / 8, 1):
            self.channel = previous

    def _take_in(self, preamble: _Preamble, rates_known: bool = False) -> bool:
        """Update everything from a preamble. Return whether it lay where the clock said it would."""
        measured, noise, rates, variances = _measure(preamble.data, preamble.known)
        if rates_known:
            variances = math.inf, math.inf  # they came from this very preamble, which must not count twice
        angle, tilt, _ = _fit(measured, self.channel)
        harmless_samples = max(self.waveform.cp_samples / 4, 1)
        tolerance = _OUTLIER * self._tilt[VALUE_VAR] + (harmless_samples * self._tilt_per_sample) ** 2
        level = _blend(self.channel, measured, angle, tilt, noise / self._known_symbols)
        angle_variance = max(noise / level, _LEAST_NOISE) / (2 * self._known_symbols * self.waveform.active_carriers)
        tilt_variance = angle_variance * 12 / self.waveform.fft_size**2
        _anchor(self._phase, angle, angle_variance, rates[0], variances[0], 0.8)
        _anchor(self._tilt, tilt, tilt_variance, rates[1], variances[1], 1.0)
        self._fold_tracks()
        self.header = preamble.header
        self.noise = max(noise / self._normalise(), _LEAST_NOISE)
        return bool(tilt**2 < tolerance)

    def _normalise(self) -> float:
        """Bring the channel's mean power to 1, and return what it was."""
        level = max(float(np.vdot(self.channel, self.channel).real) / self.waveform.active_carriers, 1e-12)
        self.channel *= np.float32(level**-0.5)
        self.alignment.gain *= level**-0.5
        return level

    def _fold_tracks(self) -> None:
        """Move what the tracks hold, which refers to the middle of the preamble, into the alignment."""
        alignment, span = self.alignment, self.waveform.symbol_samples
        middle = GAP_SYMBOLS + self._known_symbols / 2
        angle, angle_rate = self._phase[:2].tolist()
        tilt, tilt_rate = self._tilt[:2].tolist()
        delay = min(max((tilt - tilt_rate * middle) / self._tilt_per_sample, -span / 4), span / 4)
        alignment.phase += (angle - angle_rate * middle) / (2 * math.pi) + alignment.cfo * delay
        alignment.start += delay
        alignment.cfo += angle_rate / (2 * math.pi * span)
        clock = alignment.clock + tilt_rate / (self._tilt_per_sample * span)
        alignment.clock = min(max(clock, -MAX_CLOCK_ERROR), MAX_CLOCK_ERROR)
        self._phase[:2] = self._tilt[:2] = 0

    def _recentre(self, slack_samples: float) -> None:
        delay = delay_centre(self.waveform, self.channel, self.noise / self._known_symbols)
        if abs(delay) > slack_samples:
            self._tilt[VALUE] = delay * self._tilt_per_sample
            self.channel *= np.exp(-1j * self._tilt[VALUE] * self.waveform.carriers).astype(np.complex64)
            self._fold_tracks()


def _anchor(track: Doubles, value: float, variance: float, rate: float, rate_variance: float, reach: float) -> None:
    """Update a track from a preamble's own measurements of its value and its rate.

    The value says much about the rate, but only if it cannot have wrapped (beyond `reach`) or jumped since the last.
    """
    expected = track[VALUE_VAR] + variance
    if expected < reach**2 and value**2 < _OUTLIER * expected:
        observe(track, value, variance, 1.0)
        # The channel is blended after the fit, so the value must be the fit's own.
        track[VALUE], track[VALUE_VAR] = value, variance
    else:
        if expected < reach**2:
            track[RATE_VAR] += (value / DATA_SYMBOLS) ** 2
        track[VALUE], track[VALUE_VAR], track[COVARIANCE] = value, variance, 0
    error = rate - track[RATE]
    if error**2 > _OUTLIER * (track[RATE_VAR] + rate_variance):
        track[RATE_VAR] += error**2
    share = track[RATE_VAR] / (track[RATE_VAR] + rate_variance)
    track[RATE] += share * error
    track[RATE_VAR] *= 1 - share
    track[COVARIANCE] *= 1 - share


@kernel
def _mean(samples: Samples) -> tuple[complex, float]:
    """The mean and its variance."""
    total, energy = 0j, 0.0
    for value in samples:
        total += value
    mean = total / len(samples)
    for value in samples:
        energy += (value.real - mean.real) ** 2 + (value.imag - mean.imag) ** 2
    return mean, energy / len(samples) ** 2


@kernel
def _header_evidence(data: Samples, known: Samples, training: int, smoother: Floats) -> Floats:
    """Re(y conj(h)) for each [symbol, carrier] of the header, over the noise that the training shows on the carrier."""
    symbols, carriers = data.shape
    rough, channel = np.zeros(carriers, np.complex64), np.empty(carriers, np.complex64)
    heard = np.zeros(carriers, np.float32)
    for symbol in range(symbols):
        for k in range(carriers):
            heard[k] += power(data[symbol, k]) / np.float32(symbols)
    # A tone would swamp the rest, so no carrier may be much louder than the typical one.
    ceiling = np.float32(0)
    for k in range(carriers):
        ceiling += np.log(heard[k] + np.float32(1e-20)) / np.float32(carriers)
    ceiling = np.float32(3) * np.exp(ceiling)
    for k in range(carriers):
        heard[k] = ceiling / max(heard[k], ceiling)
    for symbol in range(training):
        for k in range(carriers):
            rough[k] += data[symbol, k] * known[symbol, k].conjugate() * np.sqrt(heard[k])
    for k in range(carriers):
        real, imag = np.float32(0), np.float32(0)
        for other in range(carriers):
            real += smoother[k, other] * rough[other].real
            imag += smoother[k, other] * rough[other].imag
        channel[k] = complex(real * heard[k], -imag * heard[k])
    evidence = np.empty((symbols - training, carriers), np.float32)
    for symbol in range(training, symbols):
        for k in range(carriers):
            evidence[symbol - training, k] = (data[symbol, k] * channel[k]).real
    return evidence


@kernel
def _measure(data: Samples, known: Samples) -> tuple[Samples, float, tuple[float, float], tuple[float, float]]:
    """Return the channel in mid-preamble, the noise power, the rates of phase and tilt, and those rates' variances."""
    symbols, carriers = data.shape
    channel, slope = np.zeros(carriers, np.complex64), np.zeros(carriers, np.complex64)
    for symbol in range(symbols):
        time = np.float32(symbol - (symbols - 1) / 2)
        for k in range(carriers):
            seen = data[symbol, k] * known[symbol, k].conjugate()
            channel[k] += seen * np.float32(1 / symbols)
            slope[k] += seen * time
    leverage = symbols * (symbols**2 - 1) / 12
    error = np.zeros(carriers, np.float32)
    for symbol in range(symbols):
        time = np.float32((symbol - (symbols - 1) / 2) / leverage)
        for k in range(carriers):
            error[k] += power(data[symbol, k] * known[symbol, k].conjugate() - channel[k] - slope[k] * time)
    active, noise = 0, 0.0
    for k in range(carriers):
        active += known[0, k] != 0
        noise += error[k] / (symbols - 2)
    noise /= active
    total, moment, spread, lead, lead_tilt = 1e-30, 0.0, 1e-30, 0.0, 0.0
    for k in range(carriers):
        place, weight = 2 * (k - carriers // 2), power(channel[k])
        turning = (slope[k] * channel[k].conjugate()).imag / leverage
        total, moment, spread = total + weight, moment + weight * place, spread + weight * place**2
        lead, lead_tilt = lead + turning, lead_tilt + turning * place
    centre = moment / total
    spread = max(spread - centre * moment, 1e-30)
    tilt_rate = (lead_tilt - centre * lead) / spread
    variance = (noise + _LEAST_NOISE * total / active) / (2 * leverage)
    return channel, noise, (lead / total, tilt_rate), (variance / total, variance / spread)


@kernel
def _fit(measured: Samples, channel: Samples) -> tuple[float, float, float]:
    """The angle and the tilt that best turn `channel` into `measured`, and how alike the two then are, from 0 to 1."""
    carriers = len(channel)
    overlap = np.empty(carriers, np.complex64)
    energy, other_energy, neighbours = 1e-30, 1e-30, 0j
    for k in range(carriers):
        overlap[k] = measured[k] * channel[k].conjugate()
        energy, other_energy = energy + power(measured[k]), other_energy + power(channel[k])
    for k in range(1, carriers):
        neighbours += overlap[k] * overlap[k - 1].conjugate()
    best_tilt, best_sum = 0.0, 0j
    # Newton's method finds the peak from no tilt, and from the neighbours' coarse guess, which a slip needs.
    for tilt in (0.0, math.atan2(neighbours.imag, neighbours.real) / 2):
        for _ in range(3):
            total, first, second = 0j, 0j, 0j
            for k in range(carriers):
                place = 2.0 * (k - carriers // 2)
                term = overlap[k] * phasor(np.float32(-tilt * place / (2 * np.pi)))
                total, first, second = total + term, first + term * place, second + term * place * place
            if abs(total) > abs(best_sum):
                best_tilt, best_sum = tilt, total
            curvature = (second * total.conjugate()).real - abs(first) ** 2
            if curvature > 0:
                tilt += (first * total.conjugate()).imag / curvature
    return math.atan2(best_sum.imag, best_sum.real), best_tilt, abs(best_sum) / math.sqrt(energy * other_energy)


@kernel
def _blend(channel: Samples, measured: Samples, angle: float, tilt: float, noise: float) -> float:
    """Move `channel` towards `measured` by as much as their difference exceeds the noise. Return the latter's power."""
    carriers = len(channel)
    change, level, active = 1e-30, 1e-30, 0
    for k in range(carriers):
        measured[k] *= phasor(np.float32(-(angle + tilt * 2 * (k - carriers // 2)) / (2 * np.pi)))
        change += power(measured[k] - channel[k])
        level += power(measured[k])
        active += measured[k] != 0
    share = np.float32(max(1 - noise * active / change, 0.1))
    for k in range(carriers):
        channel[k] += (measured[k] - channel[k]) * share
    return level / max(active, 1)
