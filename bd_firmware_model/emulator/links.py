"""A tag's two links, from the transmitter and to the receiver, and the one set of taps that they make of its echo."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bd_firmware_model.emulator.link_budget import PathMotion, Place, Track, distance_m, path_gain_db, wavelength_m
from bd_firmware_model.emulator.render import Knots
from dsp.channel.paths import Paths, Propagation, draw_paths
from dsp.channel.taps import tap_weights, taps_for
from dsp.compiled.kernel import Doubles, Indices, Samples
from dsp.waveform.numerology import Waveform

_KNOTS_PER_DOPPLER_TURN = 32  # between knots, one link's gain then errs by at most (pi / 32)^2 / 2, which is -46 dB
_KNOTS_AHEAD = 64  # worked out at a time, beyond those that are asked for


def echo_delays(waveform: Waveform, propagation: Propagation) -> Indices:
    """[tap], in samples, of every tag's echo. They reach as far back as the link to a tag does."""
    to_tag, from_tag = propagation.tag_links
    there_and_back = np.add.outer(to_tag.path_delays(waveform), from_tag.path_delays(waveform))
    return np.union1d(taps_for(there_and_back.ravel()), to_tag.delay_samples(waveform))


class TagLinks:
    """The echo takes both links' delays before the switch. That turns each path by a constant, and its phase is random.

    Attributes:
        forward: the link to the tag, which its envelope detector hears.
        still: the gains never change.
    """

    def __init__(
        self,
        waveform: Waveform,
        propagation: Propagation,
        track: Track | None,
        rng: np.random.Generator,
        motion: PathMotion | None = None,
    ) -> None:
        links = propagation.tag_links
        self.forward, self._back = (draw_paths(waveform, link, rng) for link in links)
        doppler_hz = max(link.doppler_hz for link in links)
        if track:
            self.forward = _on_track(self.forward, track, track.site.tx_position, waveform, rng)
            self._back = _on_track(self._back, track, track.site.rx_position, waveform, rng)
            doppler_hz += track.speed_m_s / wavelength_m(track.site.carrier_hz)
        self._motion, self._sample_rate_hz = motion, waveform.sample_rate_hz
        doppler_hz += motion.bandwidth_hz if motion else 0.0
        knots_per_sample = _KNOTS_PER_DOPPLER_TURN * doppler_hz / waveform.sample_rate_hz
        self._knot_samples = max(1, int(1 / max(knots_per_sample, 1 / waveform.frame_samples)))
        self._folding = _folding(waveform, propagation)
        self.still = not doppler_hz
        self._knots = Knots(self.gains(np.zeros(1)), 0, np.inf if self.still else self._knot_samples)

    def knots(self, start: float, stop: float) -> Knots:
        """The gains from one sample to another, or for longer. Ask in the order of time."""
        if stop > self._knots.last_sample:
            apart = self._knot_samples
            times = apart * np.arange(max(0, start // apart), stop // apart + _KNOTS_AHEAD, dtype=np.float64)
            self._knots = Knots(self.gains(times), times[0], apart)
        return self._knots

    def gains(self, times: Doubles) -> Samples:
        """[time, tap], there and back, on `echo_delays`."""
        samples = np.rint(times).astype(np.int64)
        forward, back = self.forward.gains(samples), self._back.gains(samples)
        if self._motion:
            back *= np.exp(-2j * np.pi * self._motion.wavelengths(times / self._sample_rate_hz))[:, None]
        if self._folding is None:
            return forward * back
        return (forward[:, :, None] * back[:, None, :]).reshape(len(samples), -1) @ self._folding


class ForwardGains:
    """Those of many tags' forward links, which move on from frame to frame.

    Attributes:
        now: [tag, tap], at the start of the frame that is nearest to where each tag last moved.
    """

    def __init__(self, waveform: Waveform, links: Sequence[Paths]) -> None:
        self._links, self._frame_samples = links, waveform.frame_samples
        self.now = np.array([link.gains(np.zeros(1, np.int64))[0] for link in links])
        self._moving = np.array([not link.still for link in links])
        self._any_moves = bool(self._moving.any())
        self._ahead = np.zeros((len(links), _KNOTS_AHEAD * self._any_moves, self.now.shape[1]), np.complex64)
        self._first_frames = np.full(len(links), -_KNOTS_AHEAD)  # of `_ahead`

    def move(self, tags: Indices, samples: Indices) -> None:
        """Each tag on to its sample."""
        if not self._any_moves:
            return
        tags, frames = tags[self._moving[tags]], np.rint(samples[self._moving[tags]] / self._frame_samples).astype(int)
        behind = frames >= self._first_frames[tags] + _KNOTS_AHEAD
        for tag, frame in zip(tags[behind].tolist(), frames[behind].tolist(), strict=True):
            self._ahead[tag] = self._links[tag].gains((frame + np.arange(_KNOTS_AHEAD)) * self._frame_samples)
            self._first_frames[tag] = frame
        self.now[tags] = self._ahead[tags, frames - self._first_frames[tags]]


@lru_cache(maxsize=16)
def _folding(waveform: Waveform, propagation: Propagation) -> Samples | None:
    """[pair of a forward and a return tap, echo's tap]. None if the echo's taps are just the forward link's."""
    forward, back = (link.delay_samples(waveform) for link in propagation.tag_links)
    if not back.any():
        return None
    pairs = np.add.outer(forward, back).ravel()
    return tap_weights(waveform, pairs, echo_delays(waveform, propagation)).T.astype(np.complex64, order="C")


@dataclass(frozen=True, eq=False)
class _MovingPaths(Paths):
    """The line of sight follows the distance to the radio, and each other ray meets the track at its own angle.

    The gain is against that at the track's start.
    """

    track: Track
    radio: Place
    cosines: Doubles  # [ray]
    sample_rate_hz: float

    @property
    def still(self) -> bool:
        return False

    def gains(self, samples: Indices) -> Samples:
        track, site = self.track, self.track.site
        along_m = track.along_m(np.append(0, samples) / self.sample_rate_hz)
        apart_m = distance_m(self.radio, track.places(along_m))
        nearer_m = np.multiply.outer(along_m[1:], self.cosines)
        if self.line_of_sight:
            nearer_m[:, 0] = apart_m[0] - apart_m[1:]
        turns = np.multiply.outer(samples, self.turns_per_sample) + nearer_m / wavelength_m(site.carrier_hz)
        gain_db = path_gain_db(apart_m, site.carrier_hz, site.path_loss)
        return self.sum_rays(turns) * (10 ** ((gain_db[1:, None] - gain_db[0]) / 20)).astype(np.float32)


def _on_track(paths: Paths, track: Track, radio: Place, waveform: Waveform, rng: np.random.Generator) -> Paths:
    cosines = np.cos(2 * np.pi * rng.random(len(paths.turns_per_sample)))
    drawn = paths.delays, paths.rays, paths.turns_per_sample, paths.line_of_sight
    return _MovingPaths(*drawn, track, radio, cosines, waveform.sample_rate_hz)
