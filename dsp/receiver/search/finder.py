"""The search's timing. It looks at every address, and lets the trials follow what it sees.

The tags that are listened to change only where `parts` cuts a batch, at frames that depend on the samples alone. So the
result is the same however the stream was cut.
"""

from collections.abc import Iterator

from dsp.receiver.primary.equalised import Equalised
from dsp.receiver.search.nominator import Nominator
from dsp.receiver.search.trials import Trials
from dsp.receiver.tags.cancel.canceller import Preview, Separation
from dsp.receiver.tags.reference import NullGrid, as_restarted
from dsp.receiver.tags.registry import TagRegistry
from dsp.waveform.numerology import Waveform

_URGENT_REVIEW_FRAMES = 16  # while there is a trial, or a known tag may be due for one


class TagFinder:
    """The known tags are reviewed at least once in `review_frames`, which should be where the batches end anyway."""

    def __init__(self, waveform: Waveform, registry: TagRegistry, review_frames: int, enabled: bool) -> None:
        self._waveform, self._review_frames, self._enabled = waveform, review_frames, enabled
        self._nominator = Nominator(waveform)
        self.trials = Trials(waveform, registry, self._nominator)
        self._frames, self._looks_at_residual = 0, False
        self._preview: Preview | None = None  # from the last look at a residual

    def parts(self, equalised: Equalised) -> Iterator[slice]:
        """Cut a batch's frames. Each part must go through all the stages before the next is asked for."""
        nominator, trials, first, count = self._nominator, self.trials, 0, len(equalised.nulls)
        for stop in range(1, count + 1 if self._enabled else 0):
            self._frames += 1
            frames_left = -self._frames % nominator.period_frames
            if frames_left < nominator.look_frames:
                # Looking ahead of the other stages keeps the batches long, which is faster.
                frame = as_restarted(self._waveform, equalised.nulls[stop - 1], equalised.decided[stop - 1])
                nominator.attentive = trials.under_way
                if nominator.glance(*frame, self._preview):
                    self._looks_at_residual = nominator.schedule.masked
                    if not nominator.schedule.masked:
                        nominator.add_frame(*frame, None)
            if self._looks_at_residual or trials.under_way:
                yield slice(first, first := stop)
            self._looks_at_residual = False
            looked = not frames_left and nominator.end_look()
            urgent = self._frames % _URGENT_REVIEW_FRAMES == 0 and (trials.under_way or trials.overdue().any())
            reviews = urgent or self._frames % self._review_frames == 0
            if reviews or (looked and (trials.under_way or trials.has_nominees())):
                if first < stop:
                    yield slice(first, first := stop)
                now_s = self._frames * self._waveform.frame_samples / self._waveform.sample_rate_hz
                if looked:
                    trials.follow_look(now_s)
                if reviews:
                    trials.review_known(now_s)
        if first < count:
            yield slice(first, count)

    def thorough(self, count: int) -> int | None:
        """The frame of the present part in which the tags should be cancelled down to the noise, for a look."""
        return count - 1 if self._looks_at_residual else None

    def look(self, grid: NullGrid, separation: Separation) -> None:
        """At what the canceller has left of the part's last frame, if that is wanted."""
        if self._looks_at_residual:
            self._nominator.add_frame(grid.nulls[-1], grid.incident[-1], separation.thorough)
            if not self._frames % self._nominator.period_frames:  # the look's last frame
                self._preview = separation.freeze and separation.freeze()
