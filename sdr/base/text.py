"""Users' text, made safe for where it goes."""

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")  # some spreadsheets take the full-width forms too


def printable(text: str) -> str:
    r"""Text that cannot steer a terminal, on one line: control characters read like `\x1b`."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def spreadsheet_text(text: str) -> str:
    """Text that no spreadsheet runs as a formula.

    >>> print(spreadsheet_text("=1+1"))
    '=1+1
    """
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) or text[:1] in ("\t", "\r") else text
