"""Failures that users see as one plain message: the cause, then the remedy."""

import sys

from sdr.base.system import command_line


class OfcError(Exception):
    """Something ran but failed: a process or a radio died, the disk filled up."""

    exit_status = 1


class InputError(OfcError, ValueError):
    """A config, file or flag was refused."""

    exit_status = 2


def install_command(extra: str) -> str:
    """Names this very Python: another pip would look for ofc-backscatter in an index, where it is not."""
    return command_line(sys.executable, "-m", "pip", "install", f"ofc-backscatter[{extra}]")
