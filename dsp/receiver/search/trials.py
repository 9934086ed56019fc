"""Which addresses are on trial. A tag that proves itself joins the registry."""

from functools import cached_property

import numpy as np

from dsp.receiver.messages.reader import TagMessage
from dsp.receiver.search.nominator import Nominator
from dsp.receiver.search.rosters import Rosters, rosters_for
from dsp.receiver.search.trial import Trial, formats
from dsp.receiver.tags.decisions import TagDecisions
from dsp.receiver.tags.registry import Roster, TagRegistry
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.codec import Codec

# These count the blocks in which an address has had energy, and no proof.
_GRACE_BLOCKS = 300  # two usual packets, after which a known tag is tried in the other formats
_KNOWN_TRIAL_BLOCKS, _NEW_TRIAL_BLOCKS = 700, 4600  # the latter holds two of the longest packets
_BACKOFF = 4  # each failed trial makes the next, and the pause before it, so many times longer
_SURE_FAILURES = 4  # the next trial then comes after six minutes, by default
_HARMFUL_ENERGY = 5.0  # a stranger this strong stays on trial, proof or none, since that keeps it cancelled
_PATIENCE_S = 2.0, 600.0  # for a nominee's next packet: a second for each three deviations of its energy, within these
_MIRROR_SHARE = 0.3  # of a nominee's energy. With more on the opposite shift, either may be the tag.
_MOST_TRIAL_BLOCKS, _MOST_NEW_SHIFTS = 2048, 8  # they bound the cost; the former is summed over a frame's trials


class Trials:
    """
    Attributes:
        clashes: the addresses on which two tags seem to send.
    """

    def __init__(self, waveform: Waveform, registry: TagRegistry, nominator: Nominator) -> None:
        self._waveform, self._registry, self._nominator = waveform, registry, nominator
        self._trials: dict[Address, Trial] = {}
        self._stand_ins: dict[int, tuple[int, Codec]] = {}  # see `rosters_for`
        self._first_keys: dict[int, int] = {}
        self._proven: set[Address] = set()  # since the last review
        self._quiet_until = np.zeros(nominator.sure.shape)  # the `active_blocks` before which there is no new trial
        self._failures, self._known = np.zeros(nominator.sure.shape, int), Roster({})
        self.clashes: set[Address] = set()

    @property
    def under_way(self) -> bool:
        return bool(self._trials)

    @property
    def rosters(self) -> Rosters:
        if self._known is not self._registry.roster:
            self._known = known = self._registry.roster
            self._stand_ins = {key: each for key, each in self._stand_ins.items() if key in known.column_of}
            self._trials = {
                address: trial
                for address, trial in self._trials.items()
                if trial.holder == known.key_at.get(address)  # or the address has changed hands
            }
            self._nominator.known = self._nominator.flags(known.addresses)
            vars(self).pop("_rosters", None)
        return self._rosters

    def remarks(self) -> dict[int, tuple[str, ...]]:
        """For the user, by the keys of the registry's tags that have any."""
        known, said = self._known, dict[int, tuple[str, ...]]()
        for key, (_, codec) in self._stand_ins.items():
            said[key] = (f"It sends {_name(codec)}, but is listed with {_name(known.codecs[known.column_of[key]])}.",)
        for key in (known.key_at[address] for address in self.clashes & known.key_at.keys()):
            said[key] = (*said.get(key, ()), CLASH)
        return said

    def warnings(self) -> list[str]:
        """For the user, on the addresses that have no tag in the registry."""
        return [f"Address {address.name}: {CLASH}" for address in sorted(self.clashes - self._known.key_at.keys())]

    def confirm(self, tags: TagDecisions, messages: list[TagMessage]) -> tuple[TagDecisions, list[TagMessage]]:
        """Take the packets as proof. Return the same, but only of the registry's tags and under their keys."""
        for trial in self._trials.values():
            trial.note(tags)
        keys = [self._prove(message.address, message.key) for message in messages]
        messages = [
            each if each.key == key else each._replace(key=key) for each, key in zip(messages, keys, strict=True)
        ]
        if tags.roster is not (rosters := self.rosters).named:
            tags = tags.of_tags(rosters.heard)
            tags.roster = rosters.named
        return tags, messages

    def has_nominees(self) -> bool:
        return bool(self._nominees().any())

    def follow_look(self, now_s: float) -> None:
        """End the trials that are over, and begin the nominees'."""
        nominator = self._nominator
        for address, trial in list(self._trials.items()):
            place = nominator.place(address)
            if nominator.sure[place]:
                trial.doubts = 0
                trial.until_s = max(trial.until_s, now_s + self._patience_s(place))
            elif trial.holder is None and nominator.explained[place] and _mirror(address) not in self._trials:
                trial.doubts += 1
            if nominator.active[place] and (key := trial.pattern_key()) is not None:
                self._prove(address, key)
                self._quiet_until[place] += _NEW_TRIAL_BLOCKS
            elif trial.failed or now_s > trial.until_s:
                self._end(address)
            elif nominator.active_blocks[place] > trial.until_blocks:
                self._time_out(address, trial)
        for address in nominator.addresses(self._nominees()):
            self._begin(address, now_s)

    def overdue(self) -> np.ndarray:
        """[code, shift]: the known tags that have long had energy, and no packet up to the last review."""
        return self._nominator.known & (self._nominator.active_blocks > self._quiet_until + _GRACE_BLOCKS)

    def review_known(self, now_s: float) -> None:
        """Try a known tag in the other formats once it has had energy for long, and no packet."""
        nominator, proven, self._proven = self._nominator, self._proven, set()
        for place in (nominator.place(address) for address in proven if nominator.covers(address)):
            self._quiet_until[place] = max(self._quiet_until[place], nominator.active_blocks[place] + _GRACE_BLOCKS)
        for address in nominator.addresses(self.overdue()):
            self._begin(address, now_s, with_mirror=False)
        for address, trial in self._trials.items():
            if self._waveform.downlink and trial.holder is None:  # replies collide by design
                continue
            energies = nominator.energy[address.code]  # a clash's harmonics clash too
            if trial.is_clash() and energies[nominator.place(address)[1]] > _MIRROR_SHARE * energies.max():
                self.clashes.add(address)

    @cached_property
    def _rosters(self) -> Rosters:
        return rosters_for(self._known, self._stand_ins, self._first_keys, self._trials)

    def _nominees(self) -> np.ndarray:
        nominator = self._nominator
        free = ~nominator.known & ~nominator.flags(self._trials)
        return nominator.sure & free & (nominator.active_blocks > self._quiet_until)

    def _patience_s(self, place: tuple[int, int]) -> float:
        return float(np.clip(self._nominator.deviations[place] / 3, *_PATIENCE_S))

    def _begin(self, address: Address, now_s: float, with_mirror: bool = True) -> None:
        nominator, waveform, holder = self._nominator, self._waveform, self._known.key_at.get(address)
        new_shifts = {each.shift for each in (*self._trials, address)} - self._known.by_shift.keys()
        full = len(self._trials) * waveform.blocks_per_frame >= _MOST_TRIAL_BLOCKS or len(new_shifts) > _MOST_NEW_SHIFTS
        if full or address in self._trials:
            return
        held = {}
        if holder is not None:
            key, codec = self._stand_ins.get(
                holder, listed := (holder, self._known.codecs[self._known.column_of[holder]])
            )
            held = {listed[1]: holder, codec: key}
        codecs = {held[each] if each in held else self._registry.new_key(): each for each in formats(address)}
        place = nominator.place(address)
        growth = _BACKOFF ** float(self._failures[place])
        blocks = _NEW_TRIAL_BLOCKS * growth if holder is None else min(_KNOWN_TRIAL_BLOCKS * growth, _NEW_TRIAL_BLOCKS)
        until_s = now_s + self._patience_s(place)
        self._trials[address] = Trial(codecs, holder, until_s, nominator.active_blocks[place] + blocks)
        vars(self).pop("_rosters", None)
        opposite = nominator.place(_mirror(address))
        if (
            with_mirror
            and not (nominator.known[opposite] or _mirror(address) in self._trials)
            and nominator.energy[opposite] > 1 + _MIRROR_SHARE * nominator.energy[place]
        ):
            self._begin(_mirror(address), now_s, with_mirror=False)
            if mirror := self._trials.get(_mirror(address)):
                mirror.until_s = until_s

    def _time_out(self, address: Address, trial: Trial) -> None:
        place = self._nominator.place(address)
        if trial.holder is None and self._nominator.energy[place] > _HARMFUL_ENERGY:
            trial.until_blocks += _NEW_TRIAL_BLOCKS
            return
        listed = trial.codecs.get(trial.holder) if trial.holder is not None else None
        # An on/off tag that sends raw bits is plainly in its listed format, and further trials would only cost time.
        plain = listed is not None and not listed.modulation.phase_keyed and trial.is_on_off()
        self._failures[place] += _SURE_FAILURES if plain else 1
        self._quiet_until[place] = trial.until_blocks + _NEW_TRIAL_BLOCKS * _BACKOFF ** float(self._failures[place] - 1)
        self._end(address)

    def _end(self, address: Address) -> None:
        del self._trials[address]
        vars(self).pop("_rosters", None)

    def _prove(self, address: Address, key: int) -> int:
        """Return the key of the registry's tag for which `key` has spoken."""
        self._proven.add(address)
        self.clashes.discard(address)
        if (trial := self._trials.get(address)) is None:
            holder = self._known.key_at.get(address)
            return holder if holder in self._stand_ins else key
        holder = trial.holder
        self._end(address)
        place = self._nominator.place(address)
        self._failures[place], self._quiet_until[place] = 0, self._nominator.active_blocks[place]
        if holder is not None and holder in self._registry.listed:
            self._first_keys[key] = holder
            self._stand_ins.pop(holder, None)
            self._stand_ins |= {holder: (key, trial.codecs[key])} if key != holder else {}
            return holder
        if key != holder:
            if holder is not None:  # another tag has taken the address
                self._registry.remove(holder)
            self._first_keys[key] = next(iter(trial.codecs))
            self._registry.add(trial.codecs[key], key)
        return key


CLASH = "Two tags seem to send on this address, as when one image is flashed twice. Give each its own code or shift."


def _mirror(address: Address) -> Address:
    return Address(address.code, -address.shift)


def _name(codec: Codec) -> str:
    return f"modulation: {codec.modulation}, fec: {'convolutional' if codec.coded else 'none'}"
