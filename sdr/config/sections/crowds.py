"""Many tags in a few lines: a count with a range of levels or an area, or positions with a link budget."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from bd_firmware_model.emulator.tag import DEFAULT_LEVEL_DB
from bd_firmware_model.protocol.assignment import SHIFTS_BY_MERIT
from dsp.waveform.address import Address
from dsp.waveform.numerology import CODE_LENGTHS
from sdr.config.sections.ids import RANDOM, CrowdId
from sdr.config.sections.site import LinkBudget, Position
from sdr.config.sections.tag_parts import CONTENTS, Shift, TagTraits
from sdr.config.syntax.fields import Decibels, Integer, KeyProblem, Ppm, Section

MAX_ADDRESSES = len(SHIFTS_BY_MERIT) * (max(CODE_LENGTHS) - 1)
MAX_TAGS = 10_000  # with those that join by an ID

_ONE_OR_MORE = BeforeValidator(lambda value: value if isinstance(value, list | tuple | None) else [value])

LevelDb = Annotated[Decibels, Field(ge=-200, le=20)]
ClockPpm = Annotated[Ppm, Field(ge=-100_000, le=100_000)]


class _CrowdKeys(Section):
    count: Integer | None = Field(
        default=None,
        ge=1,
        le=MAX_TAGS,
        description=f"How many tags. Without id, up to {MAX_ADDRESSES:,}, which get the best addresses that are free.",
    )
    id: CrowdId | None = Field(
        default=None,
        description="They join by random access. random: 96-bit IDs from the seed. Or the first ID, to count up from.",
    )
    subcarrier_shift: Annotated[
        Annotated[tuple[Shift, ...], Field(min_length=1, max_length=64)] | None, _ONE_OR_MORE
    ] = Field(
        default=None,
        description="The odd shifts to fill, in this order. null: 1 for ook; [1, -1, 3, -3] for bpsk and qpsk.",
    )
    level_db: Annotated[Annotated[tuple[LevelDb, ...], Field(min_length=1, max_length=2)] | None, _ONE_OR_MORE] = Field(
        default=None, description="With count: one level, or [first, last] for even steps. -25 unless given."
    )
    positions: Annotated[tuple[Position, ...], Field(min_length=1, max_length=MAX_TAGS)] | None = Field(
        default=None,
        description="Or a place for each tag, in metres, on the site or by link_budget. It sets level and wake-up.",
    )
    area: Annotated[tuple[Position, ...], Field(min_length=2, max_length=2)] | None = Field(
        default=None, description="Or with count: two opposite corners, in metres. The places are drawn from the seed."
    )
    link_budget: LinkBudget | None = Field(
        default=None, description="With positions and no site: where the radios are, in free space."
    )
    clock_ppm: Annotated[tuple[ClockPpm, ...], Field(min_length=1, max_length=2), _ONE_OR_MORE] = Field(
        default=(0.0,), description="The oscillators' error: one for all, or [first, last] for even steps."
    )


class Crowd(TagTraits, _CrowdKeys):
    ALTERNATIVES = (
        ("count", "positions"),
        ("level_db", "positions", "area"),
        ("count", "link_budget"),
        ("id", "subcarrier_shift"),
        *CONTENTS,
    )

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.count is None and self.positions is None:
            raise KeyProblem("count", "is required, unless positions are given; add one of them")
        if self.positions and self.wake_up and self.wake_up.incident_dbm != type(self.wake_up)().incident_dbm:
            raise KeyProblem("wake_up.incident_dbm", "follows from positions; set link_budget.eirp_dbm instead")
        if not self.id and self.size > MAX_ADDRESSES:
            raise KeyProblem(
                "count" if self.count else "positions",
                f"must be at most {MAX_ADDRESSES}, the number of addresses, not {self.size}; more tags need id: random",
            )
        if self.id and self.id != RANDOM and int(self.id, 16) + self.size > 16 ** len(self.id):
            raise KeyProblem(
                "id", f"has too few digits to count {self.size} tags up from {self.id}; add zeros in front"
            )
        if self.id:
            self.check_joining()
            if any(
                mark in text
                for mark in ("{code}", "{address}")
                for text in (self.message or "", *(self.messages or ()))
            ):
                raise KeyProblem("id", "leaves the tags no fixed {code} or {address} for their messages; write {id}")
        return self

    @property
    def size(self) -> int:
        return self.count or len(self.positions or ())

    @property
    def shifts(self) -> tuple[int, ...]:
        """On/off tags are told by their energy alone, so they share a code only if asked to."""
        return self.subcarrier_shift or (SHIFTS_BY_MERIT if self.keying.phase_keyed else SHIFTS_BY_MERIT[:1])

    def members(self, names: Sequence[Address | str]) -> list[dict[str, Any]]:
        """The keys of the tag with each address or ID, but for those that follow from its position."""
        shared = self.model_dump(include=set(TagTraits.model_fields))
        levels_db = self._steps(self.level_db or (DEFAULT_LEVEL_DB,))
        return [
            shared | {"level_db": level_db, "clock_ppm": clock_ppm} | self._keys_of(name)
            for name, level_db, clock_ppm in zip(names, levels_db, self._steps(self.clock_ppm), strict=True)
        ]

    def _steps(self, ends: tuple[float, ...]) -> list[float]:
        return np.linspace(ends[0], ends[-1], self.size).round(6).tolist()

    def _keys_of(self, name: Address | str) -> dict[str, Any]:
        def filled(text: str) -> str:
            if isinstance(name, str):
                return text.replace("{id}", name)
            return text.replace("{code}", str(name.code)).replace("{address}", name.name)

        own = {"id": name} if isinstance(name, str) else {"code": name.code, "subcarrier_shift": name.shift}
        return own | {
            "message": self.message and filled(self.message),
            "messages": self.messages and tuple(map(filled, self.messages)),
            "readings": self.readings
            and dict(self.readings) | {"file": filled(self.readings.file), "column": filled(self.readings.column)},
            "follow": self.follow and filled(self.follow),
        }
