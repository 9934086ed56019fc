"""Follows the direct link from frame to frame: timing, carrier, DC and the channel.

Each preamble is fitted to the channel already known, rather than starting afresh. So the despread values keep one
reference of phase and delay for as long as the lock holds, and a detector can learn a tag's channel.
"""

import math

import numpy as np

from dsp import frame, preamble
from dsp.acquisition import Candidate
from dsp.delays import delay_centre, path_basis
from dsp.demodulator import Alignment, demodulate
from dsp.equaliser import Equalised, Equaliser
from dsp.kalman import OUTLIER, RATE, RATE_VAR, VALUE, VALUE_VAR, advance, start_track
from dsp.kernel import Samples
from dsp.sample_buffer import SampleBuffer
from dsp.waveform import DATA_SYMBOLS, GAP_SYMBOLS, Waveform

MAX_CLOCK_ERROR = 500e-6
_MOST_NOISE = 8.0  # a header that passes its CRC under this much noise did so by chance
_WIDEST_STEP = 1e6  # of power; past it single precision gives out, and the search starts afresh
_RECENTRE_FRAMES = 32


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
        self._equaliser = Equaliser(waveform)
        self._known_symbols = waveform.preamble_symbols - GAP_SYMBOLS
        self._known = np.zeros((self._known_symbols, len(waveform.carriers)), np.complex64)
        self._heard = self._known  # the training and the header as received, and as sent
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
            if self._read_preamble():
                break
        else:
            return None
        previous = self.channel
        for _ in range(2):  # the second time round, the offsets found in the first no longer leak between subcarriers
            self._start_tracks()
            self._dc_variance = math.inf
            if not self._read_preamble():
                return None
        # After a break, the earlier channel stays the reference if it still fits.
        _, tilt, likeness = preamble.fit(self.channel, previous)
        if likeness > 0.8 and abs(tilt / self._tilt_per_sample) < max(waveform.cp_samples / 8, 1):
            self.channel = previous
        self._take_in(use_rates=False)  # they came from this very preamble, which must not count twice
        return self.header if self.noise < _MOST_NOISE else None

    def read_data(self) -> Equalised:
        """Decide this frame's data symbols. `next_frame` follows."""
        data, nulls = self._demodulate(self.waveform.preamble_symbols, DATA_SYMBOLS)
        self._advance((self._known_symbols + 1) / 2)
        return self._equaliser.equalise(data, nulls, self.channel, self.noise, self._phase, self._tilt)

    def next_frame(self) -> tuple[bool, bool]:
        """Read the next preamble. Return (whether it is in its place, whether it also has the next number)."""
        waveform, alignment, last = self.waveform, self.alignment, self.header
        period = waveform.frame_samples * (1 + alignment.clock)
        alignment.start += period
        alignment.phase = (alignment.phase + alignment.cfo * period) % 1
        self._advance(GAP_SYMBOLS + (self._known_symbols - 1) / 2)
        self._fold_tracks()
        expected = last._replace(number=(last.number + 1) % frame.FRAME_NUMBERS)
        if not self._read_preamble(expected) or (self.header.settings, self.header.version) != (
            last.settings,
            last.version,
        ):
            return False, False
        due, doubt = alignment.start, math.sqrt(OUTLIER * self._tilt[VALUE_VAR]) / abs(self._tilt_per_sample)
        last_noise = self.noise
        self._take_in(use_rates=True)
        # Half a symbol out of place, a preamble still reads, since each half of a symbol is the same. Only its noise
        # gives it away. The search settles the matter by the prefix.
        if not self.noise < min(2 * last_noise + 0.3, _MOST_NOISE):
            return False, False
        if abs(alignment.start - due) > math.hypot(doubt, max(waveform.cp_samples / 4, 1)):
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

    def _advance(self, symbols: float) -> None:
        advance(self._phase, symbols)
        advance(self._tilt, symbols)

    def _read_preamble(self, expected: frame.Header | None = None) -> bool:
        """Read `header`, if there is one where the alignment says."""
        waveform, training = self.waveform, self.waveform.training_symbols
        self._follow_dc()
        self._heard, _ = self._demodulate(GAP_SYMBOLS, self._known_symbols)
        evidence = preamble.header_evidence(self._heard, self._known, training, self._smoother)
        header = frame.decode_header(waveform, evidence)
        if header is None and expected is not None:
            # One header in thousands fails at 0 dB. If it fits the expected one as well as a true one would, it is.
            agreement = evidence * frame.header_symbols(waveform, expected)
            if agreement.sum() > 0.7 * np.abs(evidence).sum():
                header = expected
        if header is None:
            return False
        self.header, self._known[training:] = header, frame.header_symbols(waveform, header)
        return True

    def _follow_dc(self) -> None:
        """The gap is silent, so its mean is the receiver's DC to within the noise, however strong the signal."""
        waveform, alignment = self.waveform, self.alignment
        start, edge = int(alignment.start), waveform.cp_samples + 2 * waveform.oversampling
        gap = self._buffer.view(start + edge, start + GAP_SYMBOLS * waveform.symbol_samples - edge)
        mean, variance = preamble.mean_and_variance(gap)
        variance *= waveform.oversampling  # the noise may fill no more than the signal's band
        step = mean - alignment.dc
        if self._dc_variance == math.inf or abs(step) ** 2 >= 12 * (variance + self._dc_variance):
            alignment.dc, self._dc_variance = mean, variance
        else:
            share = max(self._dc_variance / (variance + self._dc_variance), 0.0)
            alignment.dc += share * step
            self._dc_variance = self._dc_variance * (1 - share) * 1.02  # forgets within about a second

    def _start_tracks(self) -> None:
        """Take the channel, the carrier and the clock from this preamble alone."""
        waveform = self.waveform
        self.channel, noise, rates, variances = preamble.measure(self._heard, self._known)
        level = preamble.normalise(self.channel, waveform.active_carriers)
        self.noise = max(noise / level, preamble.LEAST_NOISE)
        self.alignment.gain /= math.sqrt(level)
        tilt_per_clock = self._tilt_per_sample * waveform.symbol_samples
        clock_variance = (35e-6 * tilt_per_clock) ** 2  # what crystals make likely
        trust = clock_variance / (clock_variance + variances[1])
        tilt_rate = trust * rates[1] - (1 - trust) * self.alignment.clock * tilt_per_clock
        # The wander allows for a crystal that drifts by hundreds of hertz a second, and for slow fading.
        self._phase = start_track(rates[0], variances[0], 2e-3**2, 1e-5**2)
        tilt_wander = (3e-4 / waveform.fft_size) ** 2, (2e-9 * tilt_per_clock) ** 2
        self._tilt = start_track(tilt_rate, trust * variances[1], *tilt_wander)
        self._fold_tracks()
        self._recentre(0.0)

    def _take_in(self, use_rates: bool) -> None:
        active, tracks = self.waveform.active_carriers, (self._phase, self._tilt)
        self.noise, level = preamble.take_in(self._heard, self._known, active, self.channel, *tracks, use_rates)
        if not 1 / _WIDEST_STEP < level < _WIDEST_STEP:
            self.noise = math.inf
            return
        self.alignment.gain /= math.sqrt(level)
        self._fold_tracks()

    def _fold_tracks(self) -> None:
        """Move what the tracks hold, which refers to the middle of the preamble, into the alignment."""
        alignment, span = self.alignment, self.waveform.symbol_samples
        middle = GAP_SYMBOLS + self._known_symbols / 2
        angle, angle_rate = self._phase.item(VALUE), self._phase.item(RATE)
        tilt, tilt_rate = self._tilt.item(VALUE), self._tilt.item(RATE)
        delay = min(max((tilt - tilt_rate * middle) / self._tilt_per_sample, -span / 4), span / 4)
        alignment.phase += (angle - angle_rate * middle) / (2 * math.pi) + alignment.cfo * delay
        alignment.start += delay
        alignment.cfo += angle_rate / (2 * math.pi * span)
        clock = alignment.clock + tilt_rate / (self._tilt_per_sample * span)
        alignment.clock = min(max(clock, -MAX_CLOCK_ERROR), MAX_CLOCK_ERROR)
        self._phase[VALUE] = self._phase[RATE] = self._tilt[VALUE] = self._tilt[RATE] = 0.0

    def _recentre(self, slack_samples: float) -> None:
        delay = delay_centre(self.waveform, self.channel, self.noise / self._known_symbols)
        if abs(delay) > slack_samples:
            self._tilt[VALUE] = delay * self._tilt_per_sample
            self.channel *= np.exp(-1j * self._tilt[VALUE] * self.waveform.carriers).astype(np.complex64)
            self._fold_tracks()
