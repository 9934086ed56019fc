"""What scripts/ofc asks pip for. The environment is a stand-in, since a test must not reach a package index."""

import shutil
import subprocess
import tomllib
from pathlib import Path

from tests.sdr.support import PATIENCE_S

ROOT = Path(__file__).parents[3]


def test_view_installs_its_extra_once_and_only_when_asked_for(tmp_path):
    clone = tmp_path.resolve() / "a clone"
    shutil.copytree(ROOT / "scripts", clone / "scripts")
    shutil.copy(ROOT / "pyproject.toml", clone)
    (programs := clone / ".venv" / "bin").mkdir(parents=True)
    for name in ("pip", "python", "ofc"):
        (programs / name).write_text(f'#!/bin/sh\necho {name} "$@" >> calls\n')
        (programs / name).chmod(0o755)
    for words in (["run"], ["run", "--view"], ["replay", "--view", "x"], ["run"]):
        subprocess.run([clone / "scripts" / "ofc", *words], cwd=clone, check=True, timeout=PATIENCE_S)
    install = f"python -m pip install --quiet --editable {clone}"
    calls = [install, "ofc run", f"{install}[view]", "ofc run --view", "ofc replay --view x", "ofc run"]
    assert [call for call in (clone / "calls").read_text().splitlines() if "compileall" not in call] == calls
    extras = tomllib.loads((clone / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert any(need.startswith("bokeh") for need in extras["view"])
