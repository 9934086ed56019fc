"""How the program starts one of its own modules in another process."""

import os
import subprocess
import sys
from typing import Any

from sdr.base.system import CHILD_FLAGS


def start_module(module: str, *arguments: str, **options: Any) -> "subprocess.Popen[bytes]":
    """Start it with pipes for standard input and output. It imports from where this process does, and nowhere else."""
    options.setdefault("creationflags", CHILD_FLAGS)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={"OPENBLAS_NUM_THREADS": "1"} | os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        **options,
    )
