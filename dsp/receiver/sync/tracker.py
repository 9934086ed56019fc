"""Follows the direct link from frame to frame: timing, CFO, SFO, DC, the carrier leak and the channel.

Each preamble of a still link is fitted to the channel already known, rather than starting afresh. So the despread
values keep one reference of phase and delay while the lock holds, and a detector can learn a tag's channel. A moving
link is no such reference, and there the fading equaliser steers the offsets.
"""

import math

import numpy as np

from dsp.compiled.kernel import Record, Samples, record
from dsp.receiver.sync import preamble
from dsp.receiver.sync.acquisition import Candidate
from dsp.receiver.sync.delays import delay_centre, path_basis
from dsp.receiver.sync.demodulator import Demodulator
from dsp.receiver.sync.kalman import start_track
from dsp.receiver.sync.leak import forget, read_gap, unknown_leak
from dsp.receiver.sync.lock import MOST_NOISE, STATUS, Layout, Link, follow_on, read_header, take_in
from dsp.receiver.sync.motion import still
from dsp.receiver.sync.placement import LIKELY_SFO, MAX_SFO, fold, geometry_of, place, step_to_next_frame
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.waveform.frame import Header, HeaderCodec, training
from dsp.waveform.numerology import DATA_SYMBOLS, GAP_SYMBOLS, Waveform


def unknown_link(waveform: Waveform) -> Link:
    carriers = len(waveform.carriers)
    known = np.zeros((waveform.preamble_symbols - GAP_SYMBOLS, carriers), np.complex64)
    known[: waveform.training_symbols] = training(waveform)
    tracks, status = (start_track(0, 0, 0, 0), start_track(0, 0, 0, 0)), record(STATUS, noise=1)
    return Link(place(0, 0), *tracks, unknown_leak(), still(), status, np.zeros((3, carriers), np.complex64), known)


class Tracker:
    """`link` describes the frame whose preamble was read last."""

    def __init__(self, waveform: Waveform, buffer: SampleBuffer) -> None:
        self.waveform, self.link, self.demodulator = waveform, unknown_link(waveform), Demodulator(waveform)
        # What a frame may need beyond its nominal ends: its paths' spread, the clock's error and a later re-centring.
        sfo_slack = math.ceil(1.1 * MAX_SFO * waveform.frame_samples)
        self.margin_samples = 2 * waveform.symbol_samples + sfo_slack
        self._frame_reach = waveform.frame_samples + waveform.symbol_samples + sfo_slack
        self._preamble_reach = (waveform.preamble_symbols + 1) * waveform.symbol_samples
        self._buffer, self._geometry = buffer, geometry_of(waveform)
        basis = np.zeros((len(waveform.carriers), path_basis(waveform).shape[1]), np.float32)
        basis[waveform.active] = path_basis(waveform)
        sizes = self._geometry, waveform.oversampling, waveform.training_symbols, waveform.active_carriers
        self.layout = Layout(*sizes, basis @ basis.T, *HeaderCodec(waveform).tables)
        self._tilt_per_sample = -2 * math.pi / waveform.fft_samples  # of delay

    def acquire(self, candidate: Candidate) -> Header | None:
        """Lock on to a candidate whose start is an index of the stream. Return its header if that can be read."""
        waveform, known_samples = self.waveform, len(self.link.known) * self.waveform.symbol_samples
        mark = int(candidate.start) + GAP_SYMBOLS * waveform.symbol_samples
        level = float(np.std(self._buffer.view(mark, mark + known_samples)))
        if not level:
            return None
        gain = math.sqrt(waveform.active_carriers) / (level * waveform.fft_samples)
        # In strong noise the search's offset is a hundredth of a subcarrier out, enough to spoil the header's end.
        for nudge_turns in (0.0, 0.3, -0.3):
            placement = place(candidate.start, candidate.cfo + nudge_turns / known_samples, gain=gain)
            self.link = self.link._replace(placement=placement, leak=unknown_leak())
            if read_header(self.link, self.layout, heard := self._hear_preamble(), False):
                break
        else:
            return None
        (channel, _, last_seen), motion, status = self.link.channels, self.link.motion, self.link.status
        previous = channel.copy()
        for _ in range(2):  # the second time round, the offsets found in the first no longer leak between subcarriers
            self._start_tracks(heard)
            forget(self.link.leak, placement)
            if not read_header(self.link, self.layout, heard := self._hear_preamble(), False):
                return None
        # After a break, the earlier channel stays the reference if it still fits.
        _, tilt, likeness = preamble.fit(channel, previous)
        in_step = abs(tilt / self._tilt_per_sample) < max(waveform.cp_samples / 8, 1)
        if likeness > 0.8 and in_step and not motion["moving"]:
            channel[:] = previous
        last_seen[:], motion["frames_in_state"], motion["settled"] = 0, 0, False
        status["frames_to_recentre"] = 1  # if a slip inside this preamble misled it, the next will tell
        take_in(
            self.link, self.layout, heard, False
        )  # the rates came from this very preamble, and must not count twice
        return Header(*status.item()[:4]) if status["noise"] < MOST_NOISE else None

    def demodulate_data(self) -> tuple[Samples, Samples]:
        """This frame's (data, nulls). The equaliser moves the channel and the tracks on; `next_frame` follows."""
        placement, origin = self.link.placement, int(self.link.placement["start"])
        samples, extent = (
            self._buffer.view(origin, origin + self._frame_reach),
            (origin, self.waveform.preamble_symbols),
        )
        return self.demodulator.demodulate(samples, placement, extent, DATA_SYMBOLS, self.link.status["noise"])

    def next_frame(self, lock: Record) -> None:
        """Read the next preamble, and note in this frame's `lock` what it showed."""
        link = self.link
        step_to_next_frame(link.placement, link.phase, link.tilt, self._geometry)
        follow_on(link, self.layout, self._hear_preamble(), lock)

    def recentre_if_due(self) -> None:
        if self.link.status["recentre"]:
            self._recentre(self.waveform.cp_samples / 8)

    def _hear_preamble(self) -> Samples:
        """The training and the header at the placement, [symbol, carrier]."""
        link, origin = self.link, int(self.link.placement["start"])
        samples = self._buffer.view(origin, origin + self._preamble_reach)
        read_gap(link.leak, link.placement, samples, self._geometry, self.waveform.oversampling)
        return self.demodulator.demodulate(samples, link.placement, (origin, GAP_SYMBOLS), len(link.known))[0]

    def _start_tracks(self, heard: Samples) -> None:
        """Take the channel, the carrier and the clock from this preamble alone."""
        waveform, link = self.waveform, self.link
        channel, _, _, noise, rates, variances = preamble.measure(heard, link.known)
        level = preamble.mean_power(channel, waveform.active_carriers)
        link.channels[0], link.status["noise"] = channel / math.sqrt(level), max(noise / level, preamble.LEAST_NOISE)
        link.placement["gain"] /= math.sqrt(level)
        tilt_per_sfo = self._tilt_per_sample * waveform.symbol_samples
        sfo_variance = (LIKELY_SFO * tilt_per_sfo) ** 2
        trust = sfo_variance / (sfo_variance + variances[1])
        tilt_rate = trust * rates[1] - (1 - trust) * link.placement["sfo"] * tilt_per_sfo
        # The wander allows for a crystal that drifts by hundreds of hertz a second, and for slow fading.
        phase = start_track(rates[0], variances[0], 2e-3**2, 1e-5**2)
        tilt = start_track(tilt_rate, trust * variances[1], (3e-4 / waveform.fft_size) ** 2, (2e-9 * tilt_per_sfo) ** 2)
        self.link = link._replace(phase=phase, tilt=tilt)
        fold(link.placement, phase, tilt, self._geometry)
        self._recentre(0.0)

    def _recentre(self, slack_samples: float) -> None:
        link = self.link
        delay = delay_centre(self.waveform, link.channels[0], link.status["noise"] / len(link.known))
        if abs(delay) > slack_samples:
            link.tilt["value"] = delay * self._tilt_per_sample
            link.channels[:] *= np.exp(-1j * link.tilt["value"] * self.waveform.carriers).astype(np.complex64)
            fold(link.placement, link.phase, link.tilt, self._geometry)
