"""What this process has cost so far."""

import os
import time
from typing import Any

from sdr.base.system import peak_memory_bytes


def process_usage() -> dict[str, Any]:
    peak = peak_memory_bytes()
    peak_mb = None if peak is None else round(peak / 2**20, 1)
    return {"pid": os.getpid(), "cpu_s": round(time.process_time(), 3), "peak_mb": peak_mb}
