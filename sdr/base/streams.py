"""The standard input, output and error of this process."""

import os
import sys
from typing import BinaryIO


def fill_closed_streams() -> None:
    """Put the null device in the place of each that is closed, as after `>&-`. Call it before any file is opened.

    Otherwise the next file would get that number, and with it whatever a library prints.
    """
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            stream = open(os.devnull, mode, encoding="utf-8")  # noqa: SIM115  It takes the lowest free number.
            os.set_inheritable(stream.fileno(), True)
            setattr(sys, name, stream)


def take_input() -> BinaryIO:
    """Standard input, for a thread to wait on. The null device takes its place.

    On Windows, a library that looks at standard input as it loads would hang for as long as that thread waits.
    """
    taken = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return taken
