"""The tags of a config, and their translation for the emulator."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from bd_firmware_model.emulator.tag import DEFAULT_LEVEL_DB, TagSpec
from bd_firmware_model.hardware.energy import Components
from bd_firmware_model.hardware.parts import TagClock, WakeUp
from bd_firmware_model.hardware.switch import Circuit
from bd_firmware_model.protocol.assignment import addresses_by_merit
from dsp.waveform.address import Address
from dsp.waveform.codes import chips_of
from dsp.waveform.numerology import CODE_LENGTHS, Waveform
from sdr.base.followed_file import FollowedFile
from sdr.config.sections.crowds import MAX_ADDRESSES, MAX_TAGS, ClockPpm, Crowd, LevelDb
from sdr.config.sections.ids import TagId, crowd_ids
from sdr.config.sections.signal import WaveformSection
from sdr.config.sections.site import Placing
from sdr.config.sections.tag_files import files_of
from sdr.config.sections.tag_parts import CONTENTS, Shift, TagTraits
from sdr.config.sections.tag_readings import load_readings
from sdr.config.syntax.fields import Integer, KeyProblem, Number, Section


class _OwnKeys(Section):
    id: TagId | None = Field(
        default=None, description="In place of a code: up to 24 hex digits, by which the tag joins and is spoken to."
    )
    code: Integer | None = Field(
        default=None,
        ge=0,
        description="Row of waveform.codes, from 0. Row 0 of a built-in set is poor: the direct signal leaks onto it.",
    )
    subcarrier_shift: Shift = Field(
        default=1, description="How many subcarriers it moves its echo up; odd. With code, the tag's address."
    )
    level_db: LevelDb | None = Field(
        default=None,
        description="Wanted sideband against the direct link, per subcarrier. -25 unless this or alpha is given.",
    )
    alpha: Number | None = Field(
        default=None, ge=0, le=1, description="The paper's reflection coefficient, for level_db."
    )
    clock_ppm: ClockPpm = Field(default=0.0, description="Error of the tag's own oscillator.")


class Tag(TagTraits, Placing, _OwnKeys):
    ALTERNATIVES = (("level_db", "alpha", "position"), ("code", "id"), *CONTENTS)

    @model_validator(mode="after")
    def _has_a_name(self) -> Self:
        if self.code is None:
            if self.id is None:
                raise KeyProblem("code", "is required, unless the tag has an id; add one of them")
            if self.subcarrier_shift != 1:
                raise KeyProblem("subcarrier_shift", "goes with a code: a tag with only an id is given its address")
            self.check_joining()
        return self

    @property
    def joins(self) -> bool:
        """Whether it gets its address by random access."""
        return self.code is None

    @property
    def address(self) -> Address:
        """Of a tag that does not join."""
        assert self.code is not None
        return Address(self.code, self.subcarrier_shift)

    @property
    def files(self) -> list[Path]:
        """Those that its emulation reads."""
        return files_of(self)

    def spec(self) -> TagSpec:
        """It opens the files that the tag names. A spec with a feed serves one run."""
        start_s, stop_s, *_ = (*(self.on_s or (0.0,)), math.inf)
        followed = FollowedFile(self.follow, from_end=self.follow_from == "end") if self.follow else None
        return TagSpec(
            address=None if self.joins else self.address,
            id=self.id,
            level_db=DEFAULT_LEVEL_DB if self.level_db is None and self.alpha is None else self.level_db,
            alpha=self.alpha,
            switch=self.switch,
            modulation=self.keying,
            fec=self.fec,
            message=None if self.message is None else self.message.encode(),
            messages=tuple(text.encode() for text in self.messages or ()),
            every_s=self.every_s,
            readings=load_readings(self.readings) if self.readings else None,
            feed=followed.next_message if followed else None,
            poll_feed=followed.poll if followed else None,
            pattern=self.pattern,
            on_s=(start_s, stop_s),
            clock_ppm=self.clock_ppm,
            timing=self.timing,
            circuit=self.circuit.circuit() if self.circuit else Circuit(),
            clock=TagClock(**dict(self.clock or {})),
            wake_up=WakeUp(**dict(self.wake_up or {})),
            components=Components(**dict(self.components or {})),
        )


DEFAULT_TAGS = tuple(
    Tag.model_validate({"code": code, "level_db": DEFAULT_LEVEL_DB, "message": message})
    for code, message in enumerate(["21.5 C", "door closed", "soil 34 %"], 1)
)


class TagKeys(Section):
    """The top-level keys that describe tags. `Config` inherits them."""

    tags: tuple[Tag, ...] = Field(
        default=DEFAULT_TAGS,
        description="What bd emulates, and the addresses that rx hears. Without it or crowds: those of `loopback`.",
    )
    crowds: tuple[Crowd, ...] = Field(
        default=(),
        max_length=MAX_ADDRESSES,
        description="More tags, many at a time. In messages, {code}, {address} and {id} stand for each tag's own.",
    )

    @model_validator(mode="before")
    @classmethod
    def _crowds_replace_the_default_tags(cls, given: Any) -> Any:
        return {"tags": (), **given} if isinstance(given, Mapping) and given.get("crowds") else given

    def expand_tags(self, waveform: WaveformSection, seed: int) -> tuple[Tag, ...]:
        """Every tag, one by one, before `placed_tags` gives each the levels of its position."""
        if (total := len(self.tags) + sum(crowd.size for crowd in self.crowds)) > MAX_TAGS:
            raise KeyProblem(
                "crowds" if self.crowds else "tags", f"must hold at most {MAX_TAGS} tags in all, not {total}"
            )
        tags = self.tags + _crowd_members(self.crowds, self._listed_addresses(waveform), waveform, seed)
        keys = [f"tags.{index}" for index in range(len(self.tags))]
        keys += [f"crowds.{index}" for index, crowd in enumerate(self.crowds) for _ in range(crowd.size)]
        owners: dict[str, str] = {}
        codes = {tag.address.name: key for key, tag in zip(keys, tags, strict=True) if not tag.joins}
        for key, tag in zip(keys, tags, strict=True):
            if tag.id in codes:
                raise KeyProblem(f"{key}.id", f"{tag.id} would also name the code of {codes[tag.id]}; write 0{tag.id}")
            if tag.id and (first := owners.setdefault(tag.id, key)) != key:
                raise KeyProblem(f"{key}.id", f"{tag.id} is also an id of {first}; give each tag its own")
        return tags

    def _listed_addresses(self, waveform: WaveformSection) -> frozenset[Address]:
        """Those that `tags` take, once they are checked."""
        owners: dict[Address, int] = {}
        for index, tag in enumerate(self.tags):
            tag.check_against(waveform, f"tags.{index}", None if tag.joins else tag.subcarrier_shift)
            if tag.code is None:
                continue
            key = f"tags.{index}.code"
            if tag.code >= waveform.code_length:
                raise KeyProblem(key, f"must be below waveform.code_length, {waveform.code_length}, not {tag.code}")
            if tag.code >= (rows := len(chips_of(waveform.codes, waveform.code_length))):
                raise KeyProblem(key, f"must be a row of waveform.codes, from 0 to {rows - 1}, not {tag.code}")
            if (first := owners.setdefault(tag.address, index)) != index:
                raise KeyProblem(key, f"{tag.address.name} is also the code of tags.{first}; give each tag its own")
        mirrors = {_mirror(address): index for address, index in owners.items() if self.tags[index].two_sided}
        for address in sorted(mirrors.keys() & owners.keys()):
            index, other = mirrors[address], owners[address]
            if self.tags[index].physical or not self.tags[other].physical:  # one may listen to an emulated mirror
                raise KeyProblem(
                    f"tags.{other}.subcarrier_shift",
                    f"the switch of tags.{index} makes both sidebands, so it takes {address.name} too; "
                    "choose another code or shift",
                )
        return frozenset((*owners, *mirrors))


def crowd_rng(seed: int, crowd: int, key: str) -> np.random.Generator:
    """For the values of one key of a crowd, so that no other key's change moves them."""
    return np.random.default_rng([seed, crowd, *key.encode()])


def _mirror(address: Address) -> Address:
    return Address(address.code, -address.shift)


def _crowd_members(
    crowds: tuple[Crowd, ...], listed: frozenset[Address], waveform: WaveformSection, seed: int
) -> tuple[Tag, ...]:
    numerology = Waveform(
        waveform.fft_size, waveform.cp, code_length=waveform.code_length, shift=waveform.shift, code_set=waveform.codes
    )
    taken, members = set(listed), list[Tag]()
    for index, crowd in enumerate(crowds):
        key = f"crowds.{index}"
        if crowd.id:
            crowd.check_against(waveform, key, None)
            ids = crowd_ids(crowd.id, crowd.size, crowd_rng(seed, index, "id"))
            members += map(Tag.model_validate, crowd.members(ids))
            continue
        addresses = _assign(crowd, numerology, taken)
        for shift in sorted({address.shift for address in addresses} | set(crowd.subcarrier_shift or ()), key=abs):
            crowd.check_against(waveform, key, shift)
        if len(addresses) < crowd.size:
            raise KeyProblem(
                f"{key}.{'count' if crowd.count else 'positions'}", _shortage(crowds, index, listed, numerology)
            )
        members += map(Tag.model_validate, crowd.members(addresses))
    return tuple(members)


def _assign(crowd: Crowd, waveform: Waveform, taken: set[Address]) -> list[Address]:
    """The best free addresses, by shift and then by code; fewer if they run out. They are added to `taken`."""
    chosen: list[Address] = []
    two_sided = crowd.two_sided
    for address in addresses_by_merit(waveform, crowd.shifts):
        needed = {address, _mirror(address)} if two_sided else {address}
        if len(chosen) < crowd.size and taken.isdisjoint(needed):
            taken |= needed
            chosen.append(address)
    return sorted(chosen, key=lambda address: (crowd.shifts.index(address.shift), address.code))


def _shortage(crowds: tuple[Crowd, ...], index: int, listed: frozenset[Address], waveform: Waveform) -> str:
    if not isinstance(waveform.code_set, str):
        return f"the tags need more codes than the {len(waveform.chips)} rows of waveform.codes have free; use fewer"

    crowd, crowds = crowds[index], tuple(each for each in crowds if not each.id)

    def fits(code_length: int) -> bool:
        taken, longer = set(listed), replace(waveform, code_length=code_length)
        return all(len(_assign(each, longer, taken)) == each.size for each in crowds)

    enough = next((length for length in CODE_LENGTHS if length > waveform.code_length and fits(length)), None)
    remedy = f"set it to {enough}" if enough else f"no length has more than {max(CODE_LENGTHS) - 1}: use fewer"
    total = sum(address.code > 0 for address in listed) + sum(each.size for each in crowds)
    shifts = ", ".join(map(str, crowd.shifts))
    other = (
        "use modulation bpsk or qpsk, which share codes"
        if not crowd.keying.phase_keyed
        else "list more in subcarrier_shift"
    )
    return (
        f"{total} tags in all need more codes than waveform.code_length "
        f"{waveform.code_length} has free at the shifts [{shifts}]; {remedy}, or {other}"
    )
