"""Compiles the firmware for the RP2040."""

import subprocess
import tempfile
from pathlib import Path

from sdr.base.errors import OfcError
from sdr.firmware.tools import arm_tool
from sdr.firmware.uf2 import FLASH, LOADER_BYTES, RAM, Image, with_loader_crc

WARNINGS = ("-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Wundef")
# There is no C library, so no loop may turn into a call of one.
_FLAGS = ("-std=c11", "-mcpu=cortex-m0plus", "-mthumb", "-O2", "-ffreestanding", "-fno-tree-loop-distribute-patterns")


def source_folder() -> Path:
    root = Path(__file__).resolve().parents[2]
    in_wheel = root / "ofc_backscatter" / "firmware"
    return in_wheel if in_wheel.is_dir() else root / "firmware"


def build_image(settings: str, *, in_ram: bool = False, sources: Path | None = None) -> tuple[Image, str]:
    """(the image, the compiler's warnings). `settings` is the text of settings.h."""
    sources = (sources or source_folder()).absolute()
    compiler, objcopy = arm_tool("gcc"), arm_tool("objcopy")
    files = [*sorted((sources / "rp2040").glob("*.c")), *sorted((sources / "core").glob("*.c"))]
    start = RAM if in_ram else FLASH + LOADER_BYTES
    link = ["-nostdlib", f"-Wl,--defsym=image_start={start:#x}", "-T", str(sources / "rp2040" / "image.ld"), "-lgcc"]
    with tempfile.TemporaryDirectory(prefix="ofc-firmware-") as name:
        folder = Path(name)
        (folder / "settings.h").write_text(settings)
        warnings = _run(folder, compiler, *_FLAGS, *WARNINGS, "-I.", "-I", sources / "core", *files, *link, "-otag.elf")
        _run(folder, objcopy, "-Obinary", *["--remove-section=.loader"] * in_ram, "tag.elf", "tag.bin")
        data = (folder / "tag.bin").read_bytes()
    return Image(RAM, data) if in_ram else Image(FLASH, with_loader_crc(data)), warnings


def _run(folder: Path, *command: str | Path) -> str:
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
    if result.returncode:
        raise OfcError(f"{Path(command[0]).name} could not build the firmware:\n{result.stderr.strip()}")
    return result.stderr.strip()
