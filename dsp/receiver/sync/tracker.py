"""Follows the direct link from frame to frame: timing, CFO, SFO, DC, the carrier leak and the channel.

Each preamble of a still link is fitted to the channel already known, rather than starting afresh. So the despread
values keep one reference of phase and delay while the lock holds, and a detector can learn a tag's channel. A moving
link is no such reference, and there the fading equaliser steers the offsets.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import Floats, Samples
from dsp.receiver.sync import preamble
from dsp.receiver.sync.acquisition import Candidate
from dsp.receiver.sync.delays import delay_centre, path_basis
from dsp.receiver.sync.demodulator import Demodulator
from dsp.receiver.sync.kalman import start_track
from dsp.receiver.sync.leak import forget, leak_dbc, read_gap, take_out_leak, unknown_leak
from dsp.receiver.sync.motion import doppler_spread_hz, still
from dsp.receiver.sync.placement import MAX_SFO, fold, geometry_of, place, step_to_next_frame
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.waveform.frame import FRAME_NUMBERS, Header, HeaderCodec, training
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform

_MOST_NOISE = 8.0  # a header that passes its CRC under this much noise did so by chance
_RECENTRE_FRAMES = 128
_LIKELY_SFO = 35e-6  # between two crystals


class Lock(NamedTuple):
    """What a frame's preamble showed. The offsets and the gain are those of a placement."""

    header: Header
    start: float
    cfo: float
    sfo: float
    gain: float
    noise: float
    preamble: Samples  # from its mark on
    moving: bool
    level: float  # the channel's power against its mean; 1 unless it moves
    gap_noise: float  # at most this much of `noise` is there without the signal


class Tracker:
    """`placement` and `header` describe the frame whose preamble was read last."""

    def __init__(self, waveform: Waveform, buffer: SampleBuffer) -> None:
        self.waveform = waveform
        self.placement = place(0, 0)
        self.header = Header(0, True, 0)
        self._link = np.zeros((3, len(waveform.carriers)), np.complex64)
        self.channel, self.slope, self._last_seen = self._link  # in mid-preamble, and its change in a symbol
        self.leak, self.motion = unknown_leak(), still()
        self.noise = 1.0  # on a subcarrier, where the channel's mean power is 1
        # What a frame may need beyond its nominal ends: its paths' spread, the clock's error and a later re-centring.
        sfo_slack = math.ceil(1.1 * MAX_SFO * waveform.frame_samples)
        self.margin_samples = 2 * waveform.symbol_samples + sfo_slack
        self._frame_reach = waveform.frame_samples + waveform.symbol_samples + sfo_slack
        self._preamble_reach = (waveform.preamble_symbols + 1) * waveform.symbol_samples
        self._buffer, self._geometry = buffer, geometry_of(waveform)
        self._demodulator = Demodulator(waveform)
        self._gap_scale = (
            2 * (waveform.fft_samples - 2 * waveform.oversampling) * waveform.fft_samples
        )  # see `read_gap`
        self._headers = HeaderCodec(waveform)
        # The training and the header, as sent and as received.
        self._known = self._heard = np.zeros((self._geometry[2], len(waveform.carriers)), np.complex64)
        self._known[: waveform.training_symbols] = training(waveform)
        self._known_header = self._known[waveform.training_symbols :]
        basis = np.zeros((len(waveform.carriers), path_basis(waveform).shape[1]))
        basis[waveform.active] = path_basis(waveform)
        self._smoother = (basis @ basis.T).astype(np.float32)
        self._tilt_per_sample = -2 * math.pi / waveform.fft_samples  # of delay
        self.likely_tilt_rate = _LIKELY_SFO * self._tilt_per_sample * waveform.symbol_samples
        self.phase, self.tilt = start_track(0, 0, 0, 0), start_track(0, 0, 0, 0)
        self._frames_to_recentre = _RECENTRE_FRAMES

    def acquire(self, candidate: Candidate) -> Header | None:
        """Lock on to a candidate whose start is an index of the stream. Return its header if that can be read."""
        waveform, known_samples = self.waveform, len(self._known) * self.waveform.symbol_samples
        mark = int(candidate.start) + GAP_SYMBOLS * waveform.symbol_samples
        level = float(np.std(self._buffer.view(mark, mark + known_samples)))
        if not level:
            return None
        gain = math.sqrt(waveform.active_carriers) / (level * waveform.fft_samples)
        # In strong noise the search's offset is a hundredth of a subcarrier out, enough to spoil the header's end.
        for nudge_turns in (0.0, 0.3, -0.3):
            self.placement = place(candidate.start, candidate.cfo + nudge_turns / known_samples, gain=gain)
            self.leak = unknown_leak()
            if self._read_preamble(candidate.start):
                break
        else:
            return None
        previous = self.channel.copy()
        for _ in range(2):  # the second time round, the offsets found in the first no longer leak between subcarriers
            self._start_tracks()
            forget(self.leak, self.placement)
            if not self._read_preamble(self.placement["start"]):
                return None
        # After a break, the earlier channel stays the reference if it still fits.
        _, tilt, likeness = preamble.fit(self.channel, previous)
        in_step = abs(tilt / self._tilt_per_sample) < max(waveform.cp_samples / 8, 1)
        if likeness > 0.8 and in_step and not self.motion["moving"]:
            self.channel[:] = previous
        self._last_seen[:], self.motion["frames_in_state"], self.motion["settled"] = 0, 0, False
        self._frames_to_recentre = 1  # if a slip inside this preamble misled it, the next will tell
        self._take_in(use_rates=False)  # they came from this very preamble, which must not count twice
        return self.header if self.noise < _MOST_NOISE else None

    def lock(self) -> Lock:
        start, cfo, sfo, _, gain, *_ = self.placement.item()
        mark = int(start) + GAP_SYMBOLS * self.waveform.symbol_samples
        samples = self._buffer.view(mark, mark + self.waveform.preamble_symbols * self.waveform.symbol_samples)
        gap_noise = float(self.leak["gap_variance"]) * gain**2 * self._gap_scale
        moving = bool(self.motion["moving"])
        level = preamble.mean_power(self.channel, self.waveform.active_carriers) if moving else 1.0
        return Lock(self.header, start, cfo, sfo, gain, self.noise, samples.copy(), moving, level, gap_noise)

    def leak_dbc(self) -> float | None:
        return leak_dbc(self.leak, self.waveform.active_carriers)

    def doppler_spread_hz(self) -> float | None:
        return doppler_spread_hz(self.motion, self.waveform)

    def demodulate_data(self) -> tuple[Samples, Samples]:
        """This frame's (data, nulls). The equaliser moves `channel` and the tracks on; `next_frame` follows."""
        # Indices are kept small and the same however the stream was cut, so that rounding is too.
        origin = int(self.placement["start"])
        samples = self._buffer.view(origin, origin + self._frame_reach)
        extent = origin, self.waveform.preamble_symbols, DATA_SYMBOLS
        return self._demodulator.demodulate(samples, self.placement, extent, self.noise)

    def next_frame(self) -> tuple[bool, bool]:
        """Read the next preamble. Return (whether it is in its place, whether it also has the next number)."""
        last, last_noise = self.header, self.noise
        start = step_to_next_frame(self.placement, self.phase, self.tilt, self._geometry)
        expected = Header((last.number + 1) % FRAME_NUMBERS, last.filler, last.settings, last.version)
        if not self._read_preamble(start, expected):
            return False, False
        if self.header.settings != last.settings or self.header.version != last.version:
            return False, False
        # Half a symbol out of place, a preamble still reads, since each half of a symbol is the same. Only its noise
        # gives it away. The search settles the matter by the prefix.
        if not (self._take_in(use_rates=True) and self.noise < min(2 * last_noise + 0.3, _MOST_NOISE)):
            return False, False
        self._frames_to_recentre -= 1
        if self._frames_to_recentre <= 0 and not self.motion["moving"]:
            self._recentre(self.waveform.cp_samples / 8)
            self._frames_to_recentre = _RECENTRE_FRAMES
        if self.noise > 3 * last_noise:
            self._frames_to_recentre = 1  # a slip inside this preamble may have left the channel off centre
        return True, self.header.number == expected.number

    def sfo_deviation(self) -> float:
        """The standard deviation of the placement's SFO."""
        return math.sqrt(self.tilt["rate_variance"]) / abs(self._tilt_per_sample * self.waveform.symbol_samples)

    def _read_preamble(self, start: float, expected: Header | None = None) -> bool:
        """Read `header`, if there is one at the placement's `start`."""
        waveform, origin = self.waveform, int(start)
        samples = self._buffer.view(origin, origin + self._preamble_reach)
        read_gap(self.leak, self.placement, samples, self._geometry, waveform.oversampling)
        self._heard, _ = self._demodulator.demodulate(samples, self.placement, (origin, GAP_SYMBOLS, len(self._known)))
        heard = self._heard, self._known
        header = self._header_in(
            preamble.header_evidence(*heard, waveform.training_symbols, self._smoother, self.leak), expected
        )
        if header:
            self.header = header
            take_out_leak(self.leak, self.placement, *heard, self._geometry)
        return header is not None

    def _header_in(self, evidence: Floats, expected: Header | None) -> Header | None:
        """Also puts the header's symbols among the known ones."""
        if expected and self._headers.confirm(expected, evidence, self._known_header):
            return expected
        header = self._headers.decode(evidence)
        # One header in thousands fails at 0 dB. If it fits the expected one as well as a true one would, it is.
        if not header and expected and np.sum(evidence * self._known_header.real) > 0.7 * np.abs(evidence).sum():
            header = expected
        if header:
            self._known_header[:] = self._headers.symbols(header)
        return header

    def _start_tracks(self) -> None:
        """Take the channel, the carrier and the clock from this preamble alone."""
        waveform = self.waveform
        channel, _, _, noise, rates, variances = preamble.measure(self._heard, self._known)
        level = preamble.mean_power(channel, waveform.active_carriers)
        self.channel[:] = channel / math.sqrt(level)
        self.noise = max(noise / level, preamble.LEAST_NOISE)
        self.placement["gain"] /= math.sqrt(level)
        tilt_per_sfo = self._tilt_per_sample * waveform.symbol_samples
        sfo_variance = self.likely_tilt_rate**2
        trust = sfo_variance / (sfo_variance + variances[1])
        tilt_rate = trust * rates[1] - (1 - trust) * self.placement["sfo"] * tilt_per_sfo
        # The wander allows for a crystal that drifts by hundreds of hertz a second, and for slow fading.
        self.phase = start_track(rates[0], variances[0], 2e-3**2, 1e-5**2)
        tilt_wander = (3e-4 / waveform.fft_size) ** 2, (2e-9 * tilt_per_sfo) ** 2
        self.tilt = start_track(tilt_rate, trust * variances[1], *tilt_wander)
        fold(self.placement, self.phase, self.tilt, self._geometry)
        self._recentre(0.0)

    def _take_in(self, use_rates: bool) -> bool:
        """Return whether the preamble was in its place."""
        state = self._link, self.placement, self.phase, self.tilt, self.motion, self._geometry
        active = self.waveform.active_carriers
        self.noise, in_place = preamble.take_in(self._heard, self._known, active, *state, use_rates)
        return in_place

    def _recentre(self, slack_samples: float) -> None:
        delay = delay_centre(self.waveform, self.channel, self.noise / len(self._known))
        if abs(delay) > slack_samples:
            self.tilt["value"] = delay * self._tilt_per_sample
            self._link *= np.exp(-1j * self.tilt["value"] * self.waveform.carriers).astype(np.complex64)
            fold(self.placement, self.phase, self.tilt, self._geometry)
