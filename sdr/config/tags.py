"""The tags of a config, and their translation for the emulator."""

from typing import TYPE_CHECKING, Annotated, Self

from pydantic import Field, model_validator

from sdr.config.fields import OR_OFF, Decibels, Flag, Integer, KeyProblem, Number, Ppm, Section, Text, one_of
from sdr.config.signal import WaveformSection

if TYPE_CHECKING:
    from bd_firmware_model.tag import TagSpec
    from sdr.config.model import Config

DEFAULT_LEVEL_DB = -25.0
MAX_MESSAGE_BYTES = 128


class Tag(Section):
    ALTERNATIVES = (("level_db", "alpha"), ("message", "pattern"))

    code: Integer = Field(
        ge=0,
        description="Row of the Hadamard matrix, below code_length. 0 is poor: the direct signal leaks onto it.",
    )
    level_db: Decibels | None = Field(
        default=None,
        ge=-200,
        le=20,
        description="Wanted sideband against the direct link, per subcarrier. -25 unless this or alpha is given.",
    )
    alpha: Number | None = Field(
        default=None, ge=0, le=1, description="The paper's reflection coefficient, for level_db."
    )
    switch: Annotated[str, one_of("ideal", "ssb4", "onoff")] = Field(
        default="ssb4", description="ideal (a pure shift), ssb4 (four states, one sideband) or onoff (two states)."
    )
    message: Text | None = Field(
        default=None,
        description="Sent again and again; up to 128 bytes of UTF-8. Without it or a pattern, random bits.",
    )
    pattern: Annotated[Annotated[str, one_of("prbs9")] | None, OR_OFF] = Field(
        default=None, description="prbs9: known bits, so that errors can be counted without the truth."
    )
    clock_ppm: Ppm = Field(default=0.0, ge=-50_000, le=50_000, description="Error of the tag's own oscillator.")
    timing: Annotated[str, one_of("firmware", "ideal")] = Field(
        default="firmware",
        description="firmware: the tag finds each frame by its envelope. ideal: it is told the time.",
    )
    physical: Flag = Field(default=False, description="A real tag has this code: listen to it, but do not emulate it.")

    @model_validator(mode="after")
    def _message_fits(self) -> Self:
        if self.message is not None and not 1 <= (size := len(self.message.encode())) <= MAX_MESSAGE_BYTES:
            raise KeyProblem("message", f"must be 1 to {MAX_MESSAGE_BYTES} bytes of UTF-8, not {size}")
        return self


DEFAULT_TAGS = tuple(
    Tag.model_validate({"code": code, "level_db": DEFAULT_LEVEL_DB, "message": message})
    for code, message in enumerate(["21.5 C", "door closed", "soil 34 %"], 1)
)


class TagKeys(Section):
    """The top-level keys that describe tags. `Config` inherits them."""

    tags: tuple[Tag, ...] = Field(
        default=DEFAULT_TAGS,
        description="What bd emulates, and the codes that rx listens to. Without this key, the three of `loopback`.",
    )

    def expand_tags(self, waveform: WaveformSection) -> tuple[Tag, ...]:
        """Every tag, one by one. `Config` calls it while it is validated, so it may raise `KeyProblem`."""
        owners: dict[int, int] = {}
        for index, tag in enumerate(self.tags):
            key = f"tags.{index}.code"
            if tag.code >= waveform.code_length:
                raise KeyProblem(key, f"must be below waveform.code_length, {waveform.code_length}, not {tag.code}")
            if owners.setdefault(tag.code, index) != index:
                raise KeyProblem(key, f"{tag.code} is also the code of tags.{owners[tag.code]}; give each tag its own")
        return self.tags


def tag_specs(config: "Config") -> "list[TagSpec]":
    """The tags that are emulated, in the order of `config.all_tags`."""
    from bd_firmware_model.tag import TagSpec

    return [
        TagSpec(
            code=tag.code,
            level_db=DEFAULT_LEVEL_DB if tag.level_db is None and tag.alpha is None else tag.level_db,
            alpha=tag.alpha,
            switch=tag.switch,
            message=None if tag.message is None else tag.message.encode(),
            pattern=tag.pattern,
            clock_ppm=tag.clock_ppm,
            timing=tag.timing,
        )
        for tag in config.all_tags
        if not tag.physical
    ]
