"""Everything that is emulated between the transmitter's samples and the receiver's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bd_firmware_model.emulator.bank import TagBank, TagTruth
from bd_firmware_model.emulator.tag import TagSpec
from dsp.channel.emitter import Emitter
from dsp.channel.impairments import RadioPair
from dsp.channel.paths import Multipath, draw_paths
from dsp.compiled.kernel import Samples
from dsp.waveform.address import Address
from sdr.base.changes import Change
from sdr.base.errors import InputError
from sdr.base.summary import Report
from sdr.base.truth import ENDED, SentPacket, TagBits, tag_name
from sdr.config import Config, build
from sdr.firmware.pico import tag_specs


class Scene:
    """The tags, the paths and the radios' faults of a config. It takes the transmit signal from its sample 0.

    Give each chunk to just one of `process`, `on_air` and `echoes`.

    Args:
        alone: no real tag can be heard, so the truth of every address that is not emulated is zeros. Tags that
            join may be on any address, so with them it is never taken to hold.
        specs: these tags take the place of the config's.
    """

    def __init__(self, config: Config, *, alone: bool = True, specs: Sequence[TagSpec] | None = None) -> None:
        self.waveform = waveform = build.waveform(config)
        self.specs = specs = tag_specs(config) if specs is None else specs
        propagation = build.propagation(config)
        paths_rng, tags_rng, radios_rng, emitter_rng = np.random.default_rng(config.seed).spawn(4)
        self.addresses = tuple(spec.address for spec in specs if spec.address)  # the tags that join come after these
        self._names = [tag_name(spec.address, spec.id) for spec in specs]
        self.tags = TagBank(waveform, specs, propagation, tags_rng)
        direct = draw_paths(waveform, propagation, paths_rng)
        self._direct, self._direct_gains = Multipath(direct), direct.still_gains(self.tags.delays)
        self._radios = RadioPair(waveform, build.impairments(config), radios_rng)
        self._emitter = Emitter(self._radios.impairments, emitter_rng)
        self._radio_leaks = config.topology.uses_radios
        self._alone = alone and len(self.addresses) == len(specs)
        self._plays_radios = False
        self._index_of: dict[Address | str | None, int] = {
            name: index for index, spec in enumerate(specs) for name in (spec.address, spec.id) if name
        }

    @property
    def full_scale(self) -> float | None:
        """The size of I or Q at which the emulated converter clips, if there is one."""
        bits = self._radios.impairments.adc_bits
        return 1 - 2.0 ** (1 - bits) if bits else None

    def echoes(self, chunk: Samples) -> Samples:
        """The tags' echoes alone."""
        return self.tags.process(self._emitter.process(chunk))

    def on_air(self, chunk: Samples) -> Samples:
        """The direct link and the echoes, for a radio or a flowgraph to take on.

        A radio leaks a carrier of its own, so there only the tags get the emulated one.
        """
        sent = self._emitter.process(chunk)
        leak = self._emitter.leak
        return self._propagate(sent - leak if self._radio_leaks and leak else sent, sent)

    def process(self, chunk: Samples) -> Samples:
        """What the receiver gets. A crystal error or a dropped buffer changes the number of samples."""
        self._plays_radios = True
        sent = self._radios.transmit(self._emitter.process(chunk))
        return self._radios.process(self._propagate(sent, sent))

    def _propagate(self, to_receiver: Samples, to_tags: Samples) -> Samples:
        if self._direct_gains is not None and to_receiver is to_tags:
            return self.tags.process(to_tags, self._direct_gains)
        samples = self._direct.process(to_receiver)
        samples += self.tags.process(to_tags)
        return samples

    def flush(self) -> Samples:
        return self._radios.flush()

    def take_truth(self) -> list[TagBits]:
        """The truth of the frames since the last call. It is for the scorer alone."""
        return [self._named(truth) for truth in self.tags.take_truth()]

    def _named(self, truth: TagTruth) -> TagBits:
        packets = tuple(SentPacket(self._names[tag], sequence, round(s, 9)) for tag, sequence, s in truth.packets)
        fixed = len(self.addresses)
        symbols, sending = truth.symbols[:, :fixed], truth.sending[:fixed]
        named = TagBits(truth.frame_number, self.addresses, symbols, sending, self._alone, packets=packets)
        if truth.due is None:
            return named
        joining = zip(self._names[fixed:], truth.due[:, fixed:].T.tolist(), strict=True)
        ids_due = {name: counts for name, counts in joining if counts[ENDED] >= 0}
        return replace(named, due=truth.due[:, :fixed], ids_due=ids_due)

    def reports(self, part: slice = slice(None)) -> dict[str, Report]:
        """What each emulated tag, or each in this part of them, says of itself, by its `tag_name`."""
        return dict(zip(self._names[part], self.tags.reports(part), strict=True))

    def settings(self) -> dict[str, float | None]:
        """What `apply` can change of the radios, as it stands. Nothing, unless `process` plays them."""
        if not self._plays_radios:
            return {}
        impairments = self._radios.impairments
        return {"snr_db": impairments.snr_db} | ({"ppm": impairments.ppm} if self.waveform.oversampling > 1 else {})

    def apply(self, change: Change) -> None:
        """Change a setting while the stream runs."""
        value, radios = change.value, self._radios
        if isinstance(value, str):
            if not self.tags.set_message(self._tag_of(change), value.encode(errors="replace")):
                raise InputError("Only a modelled tag with message, messages or every_s can be given a new message.")
        elif change.name == "level_db":
            self.tags.set_level_db(self._tag_of(change), value)
        elif change.name == "snr_db":
            radios.impairments = replace(radios.impairments, snr_db=value)
        else:
            radios.impairments = replace(radios.impairments, ppm=value)

    def _tag_of(self, change: Change) -> int:
        if (index := self._index_of.get(change.address or change.id)) is None:
            raise InputError(f"{change} cannot be set: no such tag is emulated.")
        return index
