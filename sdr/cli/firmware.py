"""`ofc firmware`: a tag's image for the Raspberry Pi Pico."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdr.base.errors import InputError
from sdr.base.files import check_output, write_whole
from sdr.cli import console
from sdr.cli.options import AsJson, ConfigName, Force, Settings, option

if TYPE_CHECKING:
    from sdr.config import Config
    from sdr.config.sections.tags import Tag

_LISTED_TAGS = 12


def firmware(
    config: ConfigName = None,
    out: Annotated[str, option("--out", "FILE.uf2", "Where to save the image; tag.uf2 if not given.")] = "tag.uf2",
    name: Annotated[str | None, option("--tag", "TAG", "Which of several: 5, 5@-3 with its shift, or an ID.")] = None,
    in_ram: Annotated[bool, typer.Option("--ram", help="Run from RAM until the power goes; leave the flash.")] = False,
    settings: Settings = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Build the RP2040 image of a config's tag, with arm-none-eabi-gcc. It has run only on an emulator."""
    from sdr.config import build, load_config
    from sdr.firmware.build import build_image
    from sdr.firmware.settings import describe, name_of, sends, settings_header, wiring_of
    from sdr.firmware.uf2 import is_uf2, to_uf2

    loaded = load_config(config, settings or ())
    waveform, tag = build.waveform(loaded), _choose(loaded, name)
    header, wiring = settings_header(waveform, tag), wiring_of(waveform, tag)
    if Path(out).suffix.lower() != ".uf2":
        raise InputError(f"--out {out} must end in .uf2: it is the file that a Pico takes.")
    check_output(Path(out), "--out", force=force, same_kind=is_uf2)
    image, warnings = build_image(header, in_ram=in_ram)
    for warning in filter(None, (warnings, write_whole(Path(out), to_uf2(image), force=force))):
        console.warn(warning)
    if as_json:
        pins = {"comparator_pin": wiring.comparator_pin, "switch_pins": wiring.switch_pins}
        console.print_json({"out": out, "tag": name_of(tag), "sends": sends(tag), "bytes": len(image.data)} | pins)
    else:
        console.say(
            f"Wrote {out} for tag {describe(tag)}. The comparator goes on GP{wiring.comparator_pin}, "
            f"and the switch on {', '.join(f'GP{pin}' for pin in wiring.switch_pins)}.\n"
            "It is for the RP2040: a Pico 2, whose drive is named RP2350, ignores it without an error.\n"
            "This firmware has run only on an emulator, never on a real board."
        )


def _choose(config: "Config", name: str | None) -> "Tag":
    from sdr.firmware.settings import name_of

    tags = config.every_tag
    if not tags:
        raise InputError("The config has no tag to build an image for. Add one under `tags`.")
    chosen = list(tags) if name is None else _named(config, name)
    if len(chosen) == 1:
        return chosen[0]
    names = ", ".join(map(name_of, (chosen or tags)[:_LISTED_TAGS]))
    problem = f"The config has {len(chosen)} such tags" if chosen else f"The config has no tag {name!r}"
    problem = f"The config has {len(tags)} tags" if name is None else problem
    raise InputError(f"{problem}. Pick one with --tag: {names}{', ...' * (len(chosen or tags) > _LISTED_TAGS)}")


def _named(config: "Config", name: str) -> list["Tag"]:
    """By address, else by code, else by ID. An ID that reads as a code can be written with 0x."""
    from dsp.waveform.access.ids import parse_id

    fixed = config.all_tags
    named = [tag for tag in fixed if name in (tag.address.name, f"{tag.code}@{tag.subcarrier_shift}")]
    named = named or [tag for tag in fixed if name == str(tag.code)]
    with suppress(ValueError):
        tag_id = parse_id(name)
        named = named or [tag for tag in config.every_tag if tag.id == tag_id]
    return named
