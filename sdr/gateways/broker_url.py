"""The URL of `--mqtt`. It may hold a password, so no message quotes any of it."""

import os
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, unquote, urlsplit

from sdr.base.errors import InputError
from sdr.link.keys import is_loopback

PASSWORD_VARIABLE = "OFC_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_TLS_FILES = {"ca", "cert", "key"}
_LONGEST_URL = 8192
_FORM = (
    "Write mqtt://HOST:PORT/PREFIX, or mqtts:// for TLS, with any login as USER:PASSWORD@HOST. "
    f"A password with any of / ? # % [ ] goes in the variable {PASSWORD_VARIABLE}."
)


@dataclass(frozen=True)
class BrokerUrl:
    host: str
    port: int
    prefix: str
    tls: bool
    tls_files: dict[str, str]
    user: str | None = field(repr=False)
    password: str | None = field(repr=False)


def parse_broker_url(text: str, *, insecure: bool = False) -> BrokerUrl:
    """`insecure` lets a password cross the network in the clear."""
    if len(text) > _LONGEST_URL or not text.strip().isprintable():
        raise InputError(f"--mqtt is too long, or holds a control character. {_FORM}")
    try:
        url = urlsplit(text.strip())
        port, host = url.port, (url.hostname or "").encode("idna").decode()
        # A password with a slash ends the host early, and leaves its "@" in what follows.
        if url.scheme not in _PORTS or not host or port == 0 or "@" in url.path + url.query:
            raise ValueError
    except ValueError:
        raise InputError(f"--mqtt is no broker's URL. {_FORM}") from None
    tls, files = url.scheme == "mqtts", dict(parse_qsl(url.query.replace("+", "%2B"), keep_blank_values=True))
    prefix = unquote(url.path).strip("/") or "ofc"
    if "#" in text or "+" in prefix or "#" in prefix or not prefix.isprintable():
        raise InputError(f"--mqtt: a topic's prefix cannot hold +, # or a control character. {_FORM}")
    if files.keys() - (_TLS_FILES if tls else set()) or ("key" in files and "cert" not in files):
        raise InputError(f"--mqtt: only mqtts:// takes options, which are ?ca=FILE and &cert=FILE&key=FILE. {_FORM}")
    user = unquote(url.username) if url.username else None
    password = unquote(url.password) if url.password else os.environ.get(PASSWORD_VARIABLE) if user else None
    if (user or password) and not (tls or insecure or host == "localhost" or is_loopback(host)):
        raise InputError(
            "--mqtt would send its login over the network in the clear. Use mqtts://, or give --insecure if you trust "
            "everyone on the way."
        )
    return BrokerUrl(host, port or _PORTS[url.scheme], prefix, tls, files, user, password)
