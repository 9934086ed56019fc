"""Runs the examples of a page of the docs as they stand."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
_PROGRAMS = {"ofc": [sys.executable, "-P", "-m", "ofc_backscatter"], "python": [sys.executable]}


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def examples(text, language):
    return re.findall(rf"```(?:{language})\n(.*?)```", text, re.DOTALL)


def saved(example, folder):
    """One that starts with a file's name is saved as that file."""
    if name := re.match(r"# (\w+\.(py|yaml))\n", example):
        (folder / name[1]).write_text(example, encoding="utf-8")
    return bool(name)


def command(line, folder):
    program, *words = shlex.split(line)
    return subprocess.run([*_PROGRAMS[program], *words], cwd=folder, capture_output=True, text=True, timeout=240)
