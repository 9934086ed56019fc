"""Even a fault in this program reaches the user as one line."""

import traceback


def describe_bug(error: BaseException) -> str:
    """One line for an exception that nothing was meant to raise."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"Unexpected {type(error).__name__} in {place.filename}, line {place.lineno}: {error!s:.300}. "
        "Please report it, with the traceback that OFC_DEBUG=1 gives."
    )
