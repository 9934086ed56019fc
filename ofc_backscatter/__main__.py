"""The `ofc` command."""

import gc
import importlib.util
import os
import sys
from pathlib import Path

_THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def main() -> int:
    if clash := _sdr_clash():
        print(f"ofc: {clash}", file=sys.stderr)
        return 2
    # The matrices are small: more threads would only spin, and take the cores from the other processes.
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    gc.set_threshold(50_000)  # imports make many objects and little garbage
    try:
        from sdr.base.streams import fill_closed_streams

        fill_closed_streams()
        from sdr.cli import run_command
    except KeyboardInterrupt:
        return 130
    status = run_command(sys.argv[1:])
    gc.freeze()  # or the interpreter looks through all of Numba for garbage on its way out
    return status


def _sdr_clash() -> str | None:
    """An unrelated distribution also installs a package `sdr`. It either hides ours or is mixed into its folder."""
    ours = Path(__file__).resolve().parents[1] / "sdr"
    found = importlib.util.find_spec("sdr")
    hidden = found is None or found.origin is None or Path(found.origin).resolve().parent != ours
    if not hidden and not any(ours.parent.glob("sdr-[0-9]*-info")):
        return None
    place = f" ({found.origin})" if found and found.origin else ""
    return (
        f"the package `sdr`{place} is not ofc-backscatter's own. The unrelated PyPI distribution `sdr` installs one of "
        "the same name, so the two cannot share an environment. Give ofc-backscatter a virtual environment of its own, "
        "or run `pip uninstall sdr` and then reinstall ofc-backscatter."
    )


if __name__ == "__main__":
    sys.exit(main())
