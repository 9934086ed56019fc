"""Finds the compiler and the emulator. Nothing else in the product needs them, and nothing here downloads."""

import json
import os
import shlex
import shutil
from contextlib import suppress
from pathlib import Path

from sdr.base.errors import InputError

RP2040JS_VERSION = "1.4.1"  # the harness leans on its internals


def arm_tool(name: str) -> str:
    """`name` is gcc or objcopy."""
    if path := shutil.which(f"arm-none-eabi-{name}"):
        return path
    raise InputError(f"Building firmware needs arm-none-eabi-{name}. Install it: sudo apt install gcc-arm-none-eabi")


def node() -> str:
    if path := shutil.which("node"):
        return path
    raise InputError("Running a firmware image needs Node.js 18 or later. Install it: sudo apt install nodejs npm")


def rp2040js() -> Path:
    """The package's folder, under OFC_RP2040JS if that is set, or else in the project or the user's data."""
    user = Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share") / "ofc-backscatter"
    chosen = os.environ.get("OFC_RP2040JS")
    prefixes = [Path(chosen).absolute()] if chosen else [Path(__file__).parents[2], user]
    for prefix in prefixes:
        folder = prefix / "node_modules" / "rp2040js"
        with suppress(OSError, ValueError, LookupError):
            if json.loads((folder / "package.json").read_bytes())["version"] == RP2040JS_VERSION:
                return folder
    raise InputError(
        f"Running a firmware image needs the emulator rp2040js {RP2040JS_VERSION}. Install it: "
        f"npm install --prefix {shlex.quote(str(prefixes[-1]))} rp2040js@{RP2040JS_VERSION}"
    )
