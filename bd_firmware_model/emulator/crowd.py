"""Runs all the tags that have the firmware's timing, a round of events at a time.

They hear the same mark at nearly the same sample. So their hardware is worked out for all of them at once, and only
the program runs tag by tag.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bd_firmware_model.emulator.timing import FirmwareTiming
from bd_firmware_model.firmware.program import TICK_MASK, Burst, unwrap
from bd_firmware_model.hardware.envelope import EnvelopeDetectors
from bd_firmware_model.hardware.oscillator import Oscillators
from dsp.channel.paths import ManyPaths
from dsp.compiled.kernel import Doubles, Indices, Samples


class Crowd:
    """The hardware around the firmware: it turns the envelope into timer captures, and deadlines into samples."""

    def __init__(self, timings: Sequence[FirmwareTiming]) -> None:
        self._timings = timings
        self._envelopes = EnvelopeDetectors([timing.envelope for timing in timings])
        self._oscillators = Oscillators([timing.oscillator for timing in timings])
        self._forward = ManyPaths([timing.forward for timing in timings])
        self._delay_samples = np.array([timing.delay_samples for timing in timings])
        # A tag has nothing to do before it is due, or once it is off. Those and its deadline are samples.
        self._due, self._off = np.array([timing.powered for timing in timings], np.int64).T.copy()
        self._deadlines = np.zeros(len(timings), np.int64)
        self._deadline_ticks = np.zeros(len(timings), np.int64)  # by the oscillator's count, which does not wrap
        everyone = np.arange(len(timings))
        self._gains = self._forward.gains(everyone, np.zeros_like(everyone))
        self._await_events(everyone)

    def run(self, incident: Samples, origin: int, stop: int) -> Iterator[tuple[int, int, Burst]]:
        """Go on to sample `stop`. `incident` starts at sample `origin`.

        Yields (the tag, the oscillator's count at the burst's start, the burst) for each frame that a tag plans.
        """
        stops = np.minimum(stop, self._off)
        while len(tags := np.flatnonzero(self._due < stops)):
            deadlines = self._deadlines[tags]
            reached, rises = self._envelopes.listen(
                tags, incident, origin, self._due[tags], np.minimum(stops[tags], deadlines), self._gains
            )
            self._due[tags] = reached
            if (has_event := ~np.isnan(rises) | (reached >= deadlines)).any():
                yield from self._take_events(tags[has_event], rises[has_event])
                self._await_events(tags[has_event])

    def _take_events(self, tags: Indices, rises: Doubles) -> list[tuple[int, int, Burst]]:
        """A tag whose rise is NaN has reached its deadline."""
        heard, captures = ~np.isnan(rises), np.full(len(tags), -1)
        times = (rises + self._delay_samples[tags])[heard]
        captures[heard] = self._oscillators.counts_at(tags[heard], times) & TICK_MASK
        columns = tags, self._due[tags], captures, self._deadline_ticks[tags]
        return [
            (tag, unwrap(burst.start, near), burst)
            for tag, now, capture, near in zip(*(column.tolist() for column in columns), strict=True)
            if (burst := self._timings[tag].on_event(now, None if capture < 0 else capture))
        ]

    def _await_events(self, tags: Indices) -> None:
        firmwares = [self._timings[tag].firmware for tag in tags.tolist()]
        deadlines = unwrap(np.array([each.deadline for each in firmwares]), self._deadline_ticks[tags])
        listen_from = unwrap(np.array([each.listen_from for each in firmwares]), deadlines)
        times = self._oscillators.times_of(tags, np.array([listen_from, deadlines]))
        first, last = np.ceil(times - self._delay_samples[tags]).astype(np.int64)
        self._due[tags] = due = np.maximum(self._due[tags], first)
        self._deadlines[tags], self._deadline_ticks[tags] = np.maximum(due, last), deadlines
        self._envelopes.power_up(tags, due)
        if not self._forward.still:
            self._gains[tags] = self._forward.gains(tags, due)
