"""From some frames' nulls and decided data to their tags' symbols."""

from collections.abc import Sequence

import numpy as np

from dsp.compiled.kernel import Flags
from dsp.receiver.primary.equaliser import Equalised
from dsp.receiver.sync.lock import Lock
from dsp.receiver.tags.detectors import Detector
from dsp.receiver.tags.mixed import MixedTags
from dsp.receiver.tags.paper import PaperTags
from dsp.receiver.tags.results import TagDecisions, TagStatus
from dsp.waveform.address import TAG_BITS_PER_SYMBOL, Address
from dsp.waveform.numerology import Waveform


class TagDecoder:
    """Runs the paper's stages alone if all the tags are the paper's: on/off, and one subcarrier above the data.

    Args:
        detector: for the on/off tags.
        modulations: one for each address, or none if all are on/off.
    """

    def __init__(
        self,
        waveform: Waveform,
        addresses: Sequence[Address],
        detector: Detector,
        cancel_harmonics: bool,
        modulations: Sequence[str] = (),
    ) -> None:
        codes = np.array([address.code for address in addresses], np.int64)
        if not all(0 <= code < waveform.code_length for code in codes):
            raise ValueError(f"codes must be from 0 to {waveform.code_length - 1}, not {codes.tolist()}")
        kinds = list(modulations) or ["ook"] * len(addresses)
        if len(kinds) != len(addresses) or not TAG_BITS_PER_SYMBOL.keys() >= set(kinds):
            raise ValueError(f"each address needs a modulation from {', '.join(TAG_BITS_PER_SYMBOL)}, not {kinds}")
        self._tags: PaperTags | MixedTags
        if set(kinds) <= {"ook"} and all(address.shift == 1 for address in addresses):
            self._tags = PaperTags(waveform, codes, detector, cancel_harmonics)
        else:
            self._tags = MixedTags(waveform, addresses, kinds, detector, cancel_harmonics)
        self.census = self._tags.census

    def decide(
        self, locks: Sequence[Lock], run: Equalised, trusted: Flags, wanted: Sequence[bool]
    ) -> list[tuple[slice, TagDecisions]]:
        """The `wanted` frames of a run, several together where they are steady. `trusted` is [frame, block]."""
        tags, decisions, first = self._tags, [], 0
        # A frame that no other follows may be cut short, and so goes alone.
        joins = [is_wanted and lock.follows_on for lock, is_wanted in zip(locks, wanted, strict=True)] + [False]
        while first < len(locks):
            frames = slice(first, max(first + 1, joins.index(False, first)))
            if not wanted[first]:
                pass
            elif isinstance(tags, PaperTags) and (steady := tags.decide_steady(locks, run, trusted, frames)):
                frames = slice(first, first + len(steady.blocks) // trusted.shape[1])
                decisions.append((frames, steady))
            else:
                frames, lock = slice(first, first + 1), locks[first]
                decisions.append((frames, tags.decide(lock.number, run[first], lock.noise, trusted[first])))
            first = frames.stop
        return decisions

    def status(self) -> list[TagStatus]:
        return self._tags.status()
