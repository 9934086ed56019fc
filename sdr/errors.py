"""Failures that users see as one plain message: the cause, then the remedy."""


class OfcError(Exception):
    """Something ran but failed: a process or a radio died, the disk filled up."""

    exit_status = 1


class InputError(OfcError, ValueError):
    """A config, file or flag was refused."""

    exit_status = 2
