"""What this process has cost so far."""

import os
import resource
import sys


def process_usage() -> dict[str, float]:
    used = resource.getrusage(resource.RUSAGE_SELF)
    peak_mb = used.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {"pid": os.getpid(), "cpu_s": round(used.ru_utime + used.ru_stime, 3), "peak_mb": round(peak_mb, 1)}
