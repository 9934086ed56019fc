"""What commands print: results on standard output, everything else on standard error."""

import errno
import io
import json
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TextIO, TypeVar

from sdr.base.errors import InputError, OfcError
from sdr.base.job import Job
from sdr.base.summary import finite
from sdr.base.text import printable

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_Result = TypeVar("_Result", bound=Mapping[str, Any])  # with `warnings` and `error`

json_printed = False
overhearers: list[Callable[[str], None]] = []  # are given each notice too
lost_output: OfcError | None = None  # set when a result did not fit on its disk; the command fails at its end


def print_json(result: Mapping[str, Any]) -> None:
    """Print the one object of `--json`. A number that is not finite becomes null."""
    global json_printed
    json_printed = True
    print_lines([json.dumps(finite(result), allow_nan=False)])


def print_lines(lines: Iterable[str], stream: TextIO | None = None) -> bool:
    """False if they went nowhere, as after `| head` or on a closed terminal. A run must still end in good order."""
    global lost_output
    stream = stream or sys.stdout
    try:
        print(*lines, sep="\n", file=stream, flush=True)
    except OSError as error:
        if stream is sys.stdout and error.errno in _NO_ROOM:
            lost_output = OfcError(
                f"Cannot write standard output: {error.strerror}. Free some space, or send it to another disk."
            )
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return False
    return True


def reserve_output(job: Job, as_json: bool) -> None:
    """If a table goes to standard output, that gets the bytes that its file would have, and nothing else."""
    if not job.prints_table:
        return
    if as_json:
        raise InputError("--json and a table cannot share standard output. Give the table the name of a file.")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")


def say(message: str) -> None:
    print_lines([f"ofc: {printable(line)}" for line in message.split("\n")], sys.stderr)
    for hear in overhearers:
        hear(message)


def warn(message: str) -> None:
    say(f"warning: {message}")


def attended() -> bool:
    """Whether a person is there to open the page and to press Ctrl-C. A script must not be kept waiting."""
    return sys.stderr.isatty()


def announce_compiling() -> None:
    """From now on, say so once if a kernel has to be compiled."""
    from sdr.base.compiling import NOTICE, on_first_compile

    on_first_compile(lambda: say(NOTICE))


def conclude(
    summary: _Result,
    as_json: bool,
    as_lines: Callable[[_Result], list[str]],
    already_said: Iterable[str] = (),
    beside_table: bool = False,
) -> None:
    """Print a summary and its warnings, and raise its error if it has one."""
    if as_json:
        print_json(summary)
    else:
        print_lines(as_lines(summary), sys.stderr if beside_table else sys.stdout)
    for warning in summary["warnings"]:
        if warning not in already_said:
            warn(warning)
    if summary["error"]:
        raise OfcError(summary["error"])
