"""`ofc tag-symbols`: what the tags send, as test vectors."""

import io
import math
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from sdr.base.errors import InputError
from sdr.base.files import Named, check_output, write_whole
from sdr.cli import console
from sdr.cli.options import AsJson, ConfigName, Force, Settings, option

if TYPE_CHECKING:
    from sdr.config import Config

_POINTS = (0, 1, 1j, -1, 0 - 1j)  # [symbol]
_POINT_BYTES = 8


def tag_symbols(
    blocks: Annotated[int, option("--blocks", "N", "How many blocks, from the first of frame 0.")],
    out: Annotated[str, option("--out", "FILE.npy", "Where to save them.")],
    config: ConfigName = None,
    settings: Settings = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Save what the tags send if they are awake from frame 0 on, as a complex array [block, tag].

    0 absorbs. Otherwise the switch's cycle leads by the symbol's angle. Physical tags have a column too.
    """
    from sdr.config import load_config
    from sdr.outputs.paths import config_file, tag_files

    loaded = load_config(config, settings or ())
    if image := next((tag.firmware for tag in loaded.all_tags if tag.firmware), None):
        raise InputError(
            f"Only the image {image} knows what it sends. Add --set 'tags.*.firmware=null' for the keys' symbols."
        )
    if loaded.joining_tags and not loaded.all_tags:
        raise InputError("What a tag with an id sends depends on the reader. Give a config whose tags have a code.")
    _check(blocks, len(loaded.addresses), Path(out), force, config_file(config) + tag_files(loaded))
    if kept := write_whole(Path(out), _npy_pieces(loaded, blocks), force=force):
        console.warn(kept)
    names = [address.name for address in loaded.addresses]
    if as_json:
        console.print_json({"out": out, "blocks": blocks, "tags": names})
    else:
        console.say(f"Wrote {blocks} blocks of {len(names)} tags to {out}.")


def _check(blocks: int, tags: int, path: Path, force: bool, inputs: list[Named]) -> None:
    if blocks < 1:
        raise InputError(f"--blocks must be at least 1, not {blocks}.")
    if path.suffix.lower() != ".npy":
        raise InputError(f"--out {path} must end in .npy: it is a NumPy file.")
    check_output(path, "--out", force=force, needed=inputs)
    if _POINT_BYTES * blocks * tags > (free_bytes := shutil.disk_usage(path.parent).free):
        raise InputError(f"{path} would not fit the {free_bytes / 1e9:,.1f} GB free on its disk. Give fewer --blocks.")


def _npy_pieces(config: "Config", blocks: int) -> Iterator[bytes]:
    import numpy as np

    from bd_firmware_model.emulator.sender import TagSender
    from sdr.config import build

    waveform, tags = build.waveform(config), config.all_tags
    # The random bits are the emulator's, whose generators go to the emulated tags alone.
    _, tags_rng = np.random.default_rng(config.seed).spawn(2)
    rngs = dict(zip(sorted(range(len(tags)), key=lambda n: tags[n].physical), tags_rng.spawn(len(tags)), strict=True))
    specs = [replace(tag.spec(), on_s=(0.0, math.inf)) for tag in tags]
    senders = [TagSender(waveform, spec, rngs[index].spawn(1)[0]) for index, spec in enumerate(specs)]
    points, header = np.array(_POINTS, "<c8"), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c8", "fortran_order": False, "shape": (blocks, len(tags))})
    yield header.getvalue()
    for frame, start in enumerate(range(0, blocks, waveform.blocks_per_frame)):
        for sender in senders:
            sender.begin_frame(frame)
        count = min(waveform.blocks_per_frame, blocks - start)
        yield points[np.array([sender.source.take(count) for sender in senders], np.uint8).T].tobytes()
