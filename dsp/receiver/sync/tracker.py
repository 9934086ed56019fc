"""Follows the direct link from preamble to preamble: timing, CFO, SFO, DC, the carrier leak and the channel.

Each preamble of a still link is fitted to the channel already known, rather than starting afresh. So the despread
values keep one reference of phase and delay while the lock holds, and a detector can learn a tag's channel. A moving
link is no such reference, and there the fading equaliser steers the offsets.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.compiled.kernel import TRUE, Record, Samples, allocating, kernel
from dsp.receiver.sync.acquisition import FrameCandidate
from dsp.receiver.sync.delays import delay_centre
from dsp.receiver.sync.demodulator import Demodulator, demodulate, demodulator_for
from dsp.receiver.sync.header import HeaderTables, header_tables, read_header
from dsp.receiver.sync.kalman import PHASE_WANDER, start_track
from dsp.receiver.sync.leak import forget, read_gap, unknown_leak
from dsp.receiver.sync.link import DirectLink, mean_power, note_next_preamble, unknown_link
from dsp.receiver.sync.preamble import LEAST_NOISE, align, estimate_channel, estimate_rates, update_link
from dsp.receiver.sync.sample_buffer import SampleBuffer
from dsp.receiver.sync.sizes import Sizes, sizes_of
from dsp.receiver.sync.state import LIKELY_SFO, MAX_SFO, absorb_tracks, step_to_next_frame, sync_state
from dsp.receiver.sync.stretch import Stretch, after, as_complex, stretch_of
from dsp.waveform.frame import FRAME_NUMBERS, Header
from dsp.waveform.numerology import GAP_SYMBOLS, Waveform

_MOST_NOISE = 8.0  # -9 dB SNR, where no header can be read: one that passes its CRC there did so by chance
_RECENTRE_FRAMES = 128  # 2.6 s by default
_SAME_CHANNEL = 0.8  # empirical: the correlation above which a channel is taken to have outlasted a break
# In strong noise the search's CFO is a hundredth of a subcarrier out, which spoils the header's end. So it is also
# tried with so many turns more over the preamble.
_CFO_TRIALS = 0.0, 0.3, -0.3
# The tracks' process noise, as standard deviations in a symbol. Empirical: they follow a crystal that drifts by
# hundreds of hertz a second, and slow fading.
_CFO_WANDER_RAD, _EDGE_WANDER_RAD, _SFO_WANDER = 1e-5, 3e-4, 2e-9


class PreambleReader(NamedTuple):
    """What reading a preamble needs of the waveform."""

    sizes: Sizes
    demodulator: Demodulator
    header: HeaderTables


class Tracker:
    """`link` describes the frame whose preamble was read last."""

    def __init__(self, waveform: Waveform, buffer: SampleBuffer) -> None:
        self._waveform, self._buffer, self.link = waveform, buffer, unknown_link(waveform)
        self.reader = PreambleReader(sizes_of(waveform), demodulator_for(waveform), header_tables(waveform))
        # What a frame may need beyond its nominal ends: its paths' spread, a later re-centring and the clock's error.
        self.margin_samples = 2 * waveform.symbol_samples + math.ceil(1.1 * MAX_SFO * waveform.frame_samples)
        self._slope_per_sample = -2 * math.pi / waveform.fft_samples  # of delay

    def acquire(self, candidate: FrameCandidate) -> Header | None:
        """Lock on to a candidate whose start is an index of the stream. Return its header if that can be read."""
        if (heard := self._find_header(candidate)) is None:
            return None
        previous = self.link.channel.copy()
        for _ in range(2):  # the second time round, the offsets found in the first no longer leak between subcarriers
            self._start_tracks(heard)
            forget(self.link.leak, self.link.sync)
            if (heard := self._read_preamble()) is None:
                return None
        link, offset = self.link, align(self.link.channel, previous)
        in_step = abs(offset.phase_slope / self._slope_per_sample) < max(self._waveform.cp_samples / 8, 1)
        if offset.correlation > _SAME_CHANNEL and in_step and not link.motion["moving"]:
            link.channel[:] = previous  # it stays the reference of phase and delay
        link.preamble_channel[:], link.motion["frames_in_state"], link.motion["settled"] = 0, 0, False
        link.status["frames_to_recentre"] = 1  # if a slip inside this preamble misled it, the next will tell
        update_link(link, self.reader.sizes, heard, False)  # the rates came from this preamble, and count only once
        return Header(*link.header.item()) if link.status["noise"] < _MOST_NOISE else None

    def recentre_if_due(self) -> None:
        if self.link.status["frames_to_recentre"] <= 0:
            self.link.status["frames_to_recentre"] = _RECENTRE_FRAMES
            self._recentre(slack_samples=self._waveform.cp_samples / 8)

    def _find_header(self, candidate: FrameCandidate) -> Samples | None:
        waveform, known_samples = self._waveform, len(self.link.known) * self._waveform.symbol_samples
        mark = int(candidate.start) + GAP_SYMBOLS * waveform.symbol_samples
        if not (level := float(np.std(self._buffer.view(mark, mark + known_samples)))):
            return None
        gain = math.sqrt(waveform.active_carriers) / (level * waveform.fft_samples)
        for turns in _CFO_TRIALS:
            sync = sync_state(candidate.start, candidate.cfo + turns / known_samples, gain=gain)
            self.link = self.link._replace(sync=sync, leak=unknown_leak())
            if (heard := self._read_preamble()) is not None:
                return heard
        return None

    def _read_preamble(self) -> Samples | None:
        """The training and the header, [symbol, carrier], if the header can be read."""
        waveform, start = self._waveform, math.floor(self.link.sync["start"])
        samples = self._buffer.stored(start, start + (waveform.preamble_symbols + 1) * waveform.symbol_samples)
        heard = _hear_preamble(stretch_of(samples), self.link, self.reader)
        return heard if read_header(self.link, self.reader.sizes, self.reader.header, heard, False) else None

    def _start_tracks(self, heard: Samples) -> None:
        """Take the channel, the CFO and the SFO from this preamble alone."""
        waveform, link, sizes = self._waveform, self.link, self.reader.sizes
        seen = estimate_channel(heard, link.known, sizes)
        rates, level = estimate_rates(seen, sizes), mean_power(seen.channel, waveform.active_carriers)
        link.channel[:], link.status["noise"] = seen.channel / math.sqrt(level), max(seen.noise / level, LEAST_NOISE)
        link.sync["gain"] /= math.sqrt(level)
        # One preamble says little of the SFO, so its estimate is shrunk towards none.
        rate_per_sfo = self._slope_per_sample * waveform.symbol_samples
        prior = (LIKELY_SFO * rate_per_sfo) ** 2
        weight = prior / (prior + rates.phase_slope_variance)
        phase = start_track(rates.phase, rates.phase_variance, PHASE_WANDER, _CFO_WANDER_RAD**2)
        phase_slope = start_track(
            rate=weight * rates.phase_slope - (1 - weight) * link.sync["sfo"] * rate_per_sfo,
            rate_variance=weight * rates.phase_slope_variance,
            value_wander=(_EDGE_WANDER_RAD / waveform.fft_size) ** 2,
            rate_wander=(_SFO_WANDER * rate_per_sfo) ** 2,
        )
        self.link = link._replace(phase=phase, phase_slope=phase_slope)
        absorb_tracks(link.sync, phase, phase_slope, sizes)
        self._recentre(slack_samples=0.0)

    def _recentre(self, slack_samples: float) -> None:
        """Move the FFT window so that the first and the last path have equal room in the CP."""
        link = self.link
        delay = delay_centre(self._waveform, link.channel, link.status["noise"] / len(link.known))
        if abs(delay) > slack_samples:
            link.phase_slope["value"] = delay * self._slope_per_sample
            turn = np.exp(-1j * link.phase_slope["value"] * self._waveform.carriers).astype(np.complex64)
            for channel in (link.channel, link.channel_rate, link.preamble_channel):
                channel *= turn
            absorb_tracks(link.sync, link.phase, link.phase_slope, self.reader.sizes)


@kernel
def _hear_preamble(samples: Stretch, link: DirectLink, reader: PreambleReader) -> Samples:
    """Demodulate the training and the header of the frame in whose first sample `samples` begin."""
    sizes, shape = reader.sizes, (reader.sizes.known_symbols, reader.demodulator.padded_carriers)
    read_gap(link.leak, link.sync, as_complex(samples, GAP_SYMBOLS * sizes.symbol_samples), sizes)
    data, nulls = np.empty(shape, np.complex64), np.empty(shape, np.complex64)
    first_symbol = int(np.int64(GAP_SYMBOLS))  # as a literal, it would be compiled apart
    demodulate(samples, link.sync, sizes, reader.demodulator, first_symbol, 0.0, data, nulls)
    return data[:, : sizes.carriers].copy()


@allocating
def read_next_preamble(samples: Stretch, link: DirectLink, reader: PreambleReader, info: Record) -> None:
    """Move `link` on from the frame in whose first sample `samples` begin, and complete that frame's `info`."""
    header, status, sizes = link.header, link.status, reader.sizes
    settings, version = header.settings, header.version
    step_to_next_frame(link.sync, link.phase, link.phase_slope, sizes)
    heard = _hear_preamble(after(samples, math.floor(link.sync.start) - math.floor(info.start)), link, reader)
    # Both halves of a symbol are the same, so a preamble that is half a symbol out of place still reads. Only its noise
    # gives it away: empirically, it more than doubles and gains 0.3 of the signal's power.
    info.in_place = (
        read_header(link, sizes, reader.header, heard, TRUE)
        and (header.settings == settings and header.version == version)
        and update_link(link, sizes, heard, TRUE)
        and status.noise < min(2 * info.noise + 0.3, _MOST_NOISE)
    )
    info.follows_on = info.in_place and header.number == (info.number + 1) % FRAME_NUMBERS
    note_next_preamble(link, sizes, info)
    if info.in_place and not link.motion.moving:
        status.frames_to_recentre -= 1
    if status.noise > 3 * info.noise:  # a slip inside this preamble may have left the channel off centre
        status.frames_to_recentre = 1
