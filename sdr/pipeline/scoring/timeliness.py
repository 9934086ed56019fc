"""Each tag's latency and age of information, from the times at which the truth says its messages were due.

All times are the transmitter's. A message counts as delivered when its last block ends, so the figures do not depend on
the receiver's speed, and a replay gives the same.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from dsp.waveform.numerology import Waveform
from sdr.base.truth import TagBits
from sdr.pipeline.scoring.delivery import Packet, starts_again

_MOST_UNTIMED = 0.05  # of a tag's messages. One that ends in a frame without truth has no time, which raises the age.

Times = dict[str, float | None]  # `message_latency_s` and `age_s`
UNTIMED: Times = {"message_latency_s": None, "age_s": None}


@dataclass(slots=True)
class _TagTimes:
    """The age is a sawtooth: it grows with time, and falls to a message's latency when that arrives."""

    timed: int = 0
    untimed: int = 0
    latency_s: float = 0.0  # summed over the timed messages
    area_s2: float = 0.0  # under the sawtooth, from the first delivery to `until_s`
    span_s: float = 0.0
    until_s: float = 0.0
    newest_due_s: float | None = None

    def deliver(self, due_s: float, now_s: float) -> None:
        self.advance(now_s)
        self.timed, self.latency_s = self.timed + 1, self.latency_s + now_s - due_s
        self.newest_due_s = max(due_s, self.newest_due_s or 0.0)

    def advance(self, now_s: float) -> None:
        (self.area_s2, self.span_s), self.until_s = self.integral(now_s), now_s

    def integral(self, now_s: float) -> tuple[float, float]:
        """The area and its span, if nothing arrives until `now_s`."""
        if self.newest_due_s is None:
            return self.area_s2, self.span_s
        step_s = now_s - self.until_s
        return self.area_s2 + step_s * (self.until_s + step_s / 2 - self.newest_due_s), self.span_s + step_s


class Timeliness:
    """Give it the frames in order. Tags go by their `tag_name`."""

    def __init__(self, waveform: Waveform) -> None:
        self._frame_s = waveform.frame_samples / waveform.sample_rate_hz
        self._block_ends_s = ((waveform.block_offsets + waveform.block_samples) / waveform.sample_rate_hz).tolist()
        self._tags = defaultdict[str, _TagTimes](_TagTimes)
        self._newest = -1

    def add_frame(self, number: int, truth: TagBits | None, packets: Sequence[Packet]) -> None:
        """`packets` ended in it."""
        if starts_again(number, self._newest):
            for times in self._tags.values():
                times.advance((self._newest + 1) * self._frame_s)
                times.newest_due_s = None
            self._newest = -1
        self._newest = max(self._newest, number)
        if not packets:
            return
        due = {(sent.tag, sent.sequence): sent.due_s for sent in truth.packets} if truth else {}
        for packet in packets:
            frame, block = divmod(packet.last_block, len(self._block_ends_s))
            now_s, due_s = frame * self._frame_s + self._block_ends_s[block], due.get((packet.tag, packet.sequence))
            if due_s is None or due_s > now_s:
                self._tags[packet.tag].untimed += 1
            else:
                self._tags[packet.tag].deliver(due_s, now_s)

    def figures(self, missed_frame: int | None = None) -> tuple[dict[str, Times], Times]:
        """Of each tag whose times are known, and of all those together. Ages grow on up to `missed_frame`'s end."""
        now_s = (max(self._newest, missed_frame or 0) + 1) * self._frame_s
        known = {name: tag for name, tag in self._tags.items() if tag.untimed <= _MOST_UNTIMED * tag.timed}
        by_tag: dict[str, Times] = {}
        for name, tag in known.items():
            area_s2, span_s = tag.integral(now_s)
            latency_s = tag.latency_s / tag.timed
            by_tag[name] = {"message_latency_s": latency_s, "age_s": area_s2 / span_s if span_s > 1e-9 else latency_s}
        if not known:
            return by_tag, UNTIMED
        latency_s = sum(tag.latency_s for tag in known.values()) / sum(tag.timed for tag in known.values())
        age_s = sum(times["age_s"] or 0.0 for times in by_tag.values()) / len(by_tag)
        return by_tag, {"message_latency_s": latency_s, "age_s": age_s}
