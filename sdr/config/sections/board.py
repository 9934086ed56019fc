"""How a Raspberry Pi Pico is wired as a tag. `ofc firmware` builds for it, and an emulated image runs in it."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from bd_firmware_model.hardware.switch import MAX_LOADS
from sdr.config.syntax.fields import Flag, Integer, KeyProblem, Section, one_of

FIRST_PIN, LAST_PIN = 4, 22  # GP0 to GP3 are the UART's, and the Pico keeps GP23 to GP25 to itself
MAX_SWITCH_PINS = 5

ControlCode = Annotated[Integer, Field(ge=0, lt=2**MAX_SWITCH_PINS)]


class BoardSection(Section):
    sends: Annotated[str, one_of("uart", "temperature")] | None = Field(
        default=None,
        description="uart (each line) or temperature (the chip's). null: the tag's message or pattern, or else uart.",
    )
    comparator_pin: Integer = Field(default=4, ge=FIRST_PIN, le=LAST_PIN, description="The GPIO of the comparator.")
    comparator_inverted: Flag = Field(default=False, description="The comparator is low while there is a signal.")
    switch_pin: Integer = Field(
        default=6, ge=FIRST_PIN, le=LAST_PIN, description="The GPIO of the control code's bit 0. Its other bits follow."
    )
    switch_codes: tuple[ControlCode, ...] | None = Field(
        default=None,
        min_length=2,
        max_length=MAX_LOADS,
        description="The control code of each load, in the order of the cycle. null: 1, 2, 3, ... (onoff: 1, 0).",
    )
    rest_code: ControlCode = Field(default=0, description="The control code of the matched load.")

    @model_validator(mode="after")
    def _codes_differ(self) -> Self:
        if self.switch_codes and len(set(self.switch_codes)) < len(self.switch_codes):
            raise KeyProblem("switch_codes", "must all differ")
        return self
