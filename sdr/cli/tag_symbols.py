"""`ofc tag-symbols`: what the tags send, as test vectors."""

import io
import shutil
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from sdr.base.errors import InputError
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

    loaded = load_config(config, settings or ())
    _check(blocks, len(loaded.addresses), Path(out), force)
    _write(loaded, blocks, Path(out))
    names = [address.name for address in loaded.addresses]
    if as_json:
        console.print_json({"out": out, "blocks": blocks, "tags": names})
    else:
        console.say(f"Wrote {blocks} blocks of {len(names)} tags to {out}.")


def _check(blocks: int, tags: int, path: Path, force: bool) -> None:
    if blocks < 1:
        raise InputError(f"--blocks must be at least 1, not {blocks}.")
    if path.suffix.lower() != ".npy":
        raise InputError(f"--out {path} must end in .npy: it is a NumPy file.")
    if path.exists() and not force:
        raise InputError(f"{path} already exists. Choose another name for --out, or give --force to overwrite it.")
    if path.parent.is_dir() and _POINT_BYTES * blocks * tags > (free_bytes := shutil.disk_usage(path.parent).free):
        raise InputError(f"{path} would not fit the {free_bytes / 1e9:,.1f} GB free on its disk. Give fewer --blocks.")


def _write(config: "Config", blocks: int, path: Path) -> None:
    import numpy as np

    from bd_firmware_model.emulator.tag import symbol_source
    from sdr.outputs.file import OutputFile

    tags, points, header = config.all_tags, np.array(_POINTS, "<c8"), io.BytesIO()
    _, tags_rng, _ = np.random.default_rng(config.seed).spawn(3)
    rngs = tags_rng.spawn(len(tags))
    sources = [symbol_source(tag.spec(), rng.spawn(1)[0]) for tag, rng in zip(tags, rngs, strict=True)]
    np.lib.format.write_array_header_1_0(header, {"descr": "<c8", "fortran_order": False, "shape": (blocks, len(tags))})
    with closing(OutputFile(path)) as file:
        file.write(header.getvalue())
        for start in range(0, blocks, 256):
            symbols = np.array([source.take(min(256, blocks - start)) for source in sources], np.uint8)
            file.write(points[symbols.T].tobytes())
