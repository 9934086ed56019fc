"""The one place that opens a radio, and so knows which kinds there are."""

from functools import partial

from sdr.radio.core.deadline import finish_in_time
from sdr.radio.core.protocol import Radio, not_silenced, radio_label
from sdr.radio.pluto.library import load_driver, muted_libiio
from sdr.radio.pluto.radio import Pluto

muted_drivers = muted_libiio


def open_radio(name: str, uri: str) -> Radio:
    return Pluto(name, uri)


def silence_radios(uris: dict[str, str]) -> list[str]:
    """Silence radios over new connections, all at once and within a deadline. Returns a warning for each failure."""

    def silence(name: str) -> None:
        open_radio(name, uris[name]).silence()

    load_driver()  # its import must not count against the deadline
    done = finish_in_time([partial(silence, name) for name in uris])
    return [str(not_silenced(radio_label(*radio))) for radio, ok in zip(uris.items(), done, strict=True) if not ok]
