"""How the terminal, the page and the report write a figure."""

UNKNOWN = "-"


def number(value: float | None, unit: str = "", *, places: int = 1, signed: bool = False) -> str:
    """Never with a minus before a zero."""
    if value is None:
        return UNKNOWN
    return f"{value:{'+' if signed else ''}z,.{places}f} {unit}".rstrip()


def kilohertz(hertz: float | None) -> str:
    return number(None if hertz is None else hertz / 1e3, "kHz", signed=True)


def rate(share: float | None) -> str:
    """To two digits."""
    if share is None:
        return UNKNOWN
    return format(share, ".1e" if 0 < share < 0.01 else "z.2g").replace("e-0", "e-")


def percent(share: float | None) -> str:
    """Only all is 100%, and only none is 0%."""
    if share is None:
        return UNKNOWN
    return f"{min(max(share, 0.01), 0.99) if 0 < share < 1 else share:z.0%}"


def duration(seconds: float) -> str:
    return number(1e3 * seconds, "ms", places=int(seconds < 0.01)) if seconds < 1 else number(seconds, "s", places=2)


def short_name(name: str) -> str:
    """A tag's name for an axis or a legend. IDs that count up differ in their last digits."""
    return name if len(name) <= 8 else "…" + name[-6:]
