"""All emulated tags together: the transmitted stream in, the sum of their echoes out."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bd_firmware_model.emulator.device import IdealDevice, ModelledDevice
from bd_firmware_model.emulator.firmware_tags import FirmwareTags
from bd_firmware_model.emulator.image import ImageDevice
from bd_firmware_model.emulator.links import echo_delays
from bd_firmware_model.emulator.render import Renderer
from bd_firmware_model.emulator.tag import NEVER, TagSpec
from bd_firmware_model.firmware.source import EndedPacket
from bd_firmware_model.hardware.envelope import Incident
from dsp.channel.paths import SPARE, Propagation
from dsp.compiled.kernel import Flags, Indices, Samples
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import Symbols


@dataclass(frozen=True, slots=True)
class TagTruth:
    """What the tags did in one frame. It is for the scorer alone."""

    frame_number: int
    symbols: Symbols  # [block, tag], ABSORB while a tag is off, asleep, untrimmed or has nothing to say
    sending: Flags  # [tag], it took part in this frame
    due: Indices | None = None  # [(begun, ended), tag], as `TagSender.packets_due`; -1 where it has no messages
    packets: tuple[tuple[int, int, float], ...] = ()  # that end in it: (tag, sequence number, when it was due in s)


class TagBank:
    """The stream must start with the first sample of frame 0: the truth and ideal timing count frames from there."""

    def __init__(
        self, waveform: Waveform, specs: Sequence[TagSpec], propagation: Propagation, rng: np.random.Generator
    ) -> None:
        if not waveform.downlink and any(spec.id for spec in specs):
            raise ValueError("a tag with an id needs a waveform with a downlink")
        self._waveform = waveform
        rngs = rng.spawn(len(specs))
        self._tags = [_kind_of(spec)(waveform, spec, propagation, own) for spec, own in zip(specs, rngs, strict=True)]
        self._images = {index: tag for index, tag in enumerate(self._tags) if isinstance(tag, ImageDevice)}
        self._unsteady = [tag for tag in self._tags if not tag.steady]
        self._ideals = {index: tag for index, tag in enumerate(self._tags) if isinstance(tag, IdealDevice)}
        self.delays = delays = echo_delays(waveform, propagation)
        # A stretch is at most a frame, and a tag that wakes at its end plans one more, by a clock that may be slow.
        self._renderer = Renderer(delays, len(specs), waveform.frame_samples * 9 // 4)
        others = {index: tag for index, tag in enumerate(self._tags) if type(tag) is ModelledDevice}
        self._firmware_tags = FirmwareTags(waveform, others, self._renderer) if others else None
        # A tag's downlink is read at its next mark, and a clock that is badly trimmed may reach further back.
        reads_downlink = any(tag.joiner for tag in others.values())
        self._downlink_samples = reads_downlink * (waveform.downlink_symbols + 8) * waveform.symbol_samples * 3 // 2
        self._history = np.zeros(self._downlink_samples + int(delays.max()), np.complex64)
        self._unread: deque[TagTruth] = deque()  # all but what the images sent
        self._truths: list[TagTruth] = []
        self._senders = {
            index: tag.sender
            for index, tag in enumerate(self._tags)
            if isinstance(tag, ModelledDevice) and tag.sender.has_messages
        }
        self._packets: list[tuple[int, int, float]] = []
        for index, sender in self._senders.items():
            if not specs[index].feed:  # its lines wait outside the tag, for a time that is not known
                sender.source.on_packet = partial(self._note_packet, index)
        self._due = np.full((2, len(specs)), -1, np.int64)
        self._due_changes = np.array([0 if index in self._senders else NEVER for index in range(len(specs))], np.int64)
        self._begin_truth(0)
        for index, tag in enumerate(self._tags):
            tag.rest(self._renderer, index)

    def process(self, chunk: Samples, direct: Samples | None = None) -> Samples:
        """The echoes of these transmitted samples. A `direct` link, as gains on `delays`, is added at no cost."""
        out = np.empty(len(chunk) + len(SPARE), np.complex64)
        done = 0
        if len(chunk) and not self._renderer.sample:  # not sooner, so that `set_on_air` can come first
            self._begin_frame(0)
        while done < len(chunk):
            stop = min(len(chunk), done + self._truth_due - self._renderer.sample)
            self._process_stretch(chunk[done:stop], out[done : stop + len(SPARE)], direct)
            if self._renderer.sample == self._truth_due:
                due = self._packets_due(self._truth.frame_number)
                self._unread.append(replace(self._truth, due=due, packets=tuple(sorted(self._packets))))
                self._packets.clear()
                self._begin_truth(self._truth.frame_number + 1)
                self._begin_frame(self._truth.frame_number)
            self._read_images()
            done = stop
        return out[: len(chunk)]

    def take_truth(self) -> list[TagTruth]:
        """The frames whose preamble has ended since the last call. With an image: whose last symbol has begun."""
        truths, self._truths = self._truths, []
        return truths

    def set_level_db(self, tag_index: int, level_db: float) -> None:
        """It holds from the tag's next frame on."""
        self._tags[tag_index].set_level_db(level_db)
        if self._firmware_tags:
            self._firmware_tags.switches.read_levels()

    def set_message(self, tag_index: int, message: bytes) -> bool:
        """It holds for the packets that begin after this frame. False if the tag has no messages of its own."""
        sender, tag = self._senders.get(tag_index), self._tags[tag_index]
        if not sender or not sender.set_message(message, self._truth.frame_number):
            return False
        if tag not in self._unsteady:
            self._unsteady.append(tag)
        self._due_changes[tag_index] = 0
        return True

    def set_on_air(self, on_air: bool) -> None:
        """While the echoes cannot go out, readings and fed lines wait: they are sent only once."""
        for tag in self._tags:
            tag.on_air = on_air

    def reports(self, part: slice = slice(None)) -> list[dict[str, object]]:
        """[tag], JSON-ready. A frame's bits, packets and transitions count from when the tag plans it."""
        return [self._report(index) for index in range(len(self._tags))[part]]

    def _report(self, index: int) -> dict[str, object]:
        tag, now = self._tags[index], self._renderer.sample
        if isinstance(tag, ImageDevice | IdealDevice):
            report = tag.report(now)
        else:
            assert self._firmware_tags
            report = self._firmware_tags.report(index, now)
        return report | {"id": tag.spec.id, "level_db": tag.level_db}

    def _begin_truth(self, number: int) -> None:
        waveform, tags = self._waveform, len(self._tags)
        self._truth = TagTruth(number, np.zeros((waveform.blocks_per_frame, tags), np.uint8), np.zeros(tags, np.bool_))
        self._truth_due = number * waveform.frame_samples + int(waveform.block_offsets[0])

    def _begin_frame(self, number: int) -> None:
        for tag in self._unsteady:
            tag.begin_frame(number)

    def _note_packet(self, index: int, packet: EndedPacket) -> None:
        """A message that is repeated without a pause is due when it begins."""
        waveform, due_s = self._waveform, packet.due_s
        if due_s is None:
            frames, block = divmod(packet.first_block, waveform.blocks_per_frame)
            sample = (self._truth.frame_number + frames) * waveform.frame_samples + waveform.block_offsets.item(block)
            due_s = sample / waveform.sample_rate_hz
        self._packets.append((index, packet.sequence, due_s))

    def _packets_due(self, number: int) -> Indices | None:
        for index in np.flatnonzero(self._due_changes <= number).tolist():
            *self._due[:, index], self._due_changes[index] = self._senders[index].packets_due(number)
        return self._due.copy() if self._senders else None

    def _read_images(self) -> None:
        now = self._renderer.sample
        while self._unread and all(tag.known_at(self._unread[0].frame_number) <= now for tag in self._images.values()):
            self._truths.append(truth := self._unread.popleft())
            for index, tag in self._images.items():
                truth.symbols[:, index], truth.sending[index] = tag.read_frame(truth.frame_number)

    def _process_stretch(self, stretch: Samples, out: Samples, direct: Samples | None) -> None:
        samples = np.concatenate([self._history, stretch, SPARE], dtype=np.complex64)
        incident = Incident(samples, self._renderer.sample - len(self._history))
        stop = self._renderer.sample + len(stretch)
        renderer, symbols, sending = self._renderer, self._truth.symbols.T, self._truth.sending
        for index, image in self._images.items():
            if image.due < stop:
                image.step(renderer, index, incident, stop)
        for index, ideal in self._ideals.items():
            if ideal.due < stop:
                symbols[index], sending[index] = ideal.step(renderer, index), True
        for indices, sent in self._firmware_tags.run(incident, stop) if self._firmware_tags else ():
            symbols[indices], sending[indices] = sent, True
        renderer.render(samples[self._downlink_samples :], out, direct)
        self._history = samples[len(stretch) : -len(SPARE)].copy()


def _kind_of(spec: TagSpec) -> type[ImageDevice | ModelledDevice]:
    if spec.microcontroller:
        return ImageDevice
    return IdealDevice if spec.timing == "ideal" else ModelledDevice
