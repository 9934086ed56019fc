"""Who may use a link: the key file of `ofc keys`, and the rule against listening unguarded beyond this host."""

import ipaddress
import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path

import zmq

from sdr.base.errors import InputError
from sdr.base.files import check_output, write_whole

FORMAT, VERSION = "ofc-keys", 1
_MAX_BYTES = 4096
_KEY_CHARACTERS = 40  # of Z85


@dataclass(frozen=True)
class Keys:
    """The CURVE keys that all the hosts of one experiment share. Whoever listens is the server."""

    server_public: str
    server_secret: str = field(repr=False)
    client_public: str
    client_secret: str = field(repr=False)


def write_keys(path: Path, *, force: bool = False) -> None:
    """Make new keys, in a file that only its owner may read."""
    _check_curve()
    keys = Keys(*(key.decode() for _ in range(2) for key in zmq.curve_keypair()))
    check_output(path, "the keys", force=force)
    text = json.dumps({"format": FORMAT, "version": VERSION} | asdict(keys), indent=2)
    write_whole(path, f"{text}\n".encode(), force=force, private=True)


def read_keys(path: str | Path) -> Keys:
    _check_curve()
    damaged = InputError(f"{path} is not a whole key file. Copy it again, or make one with `ofc keys`.")
    if not os.path.isfile(path):
        raise InputError(f"There is no key file {path}. Make one with `ofc keys`, and copy it to every host.")
    try:
        with open(path, "rb") as file:
            stored = json.loads(file.read(_MAX_BYTES))
        known, version = stored.pop("format") == FORMAT, stored.pop("version")
    except OSError as error:
        raise InputError(f"Cannot read the key file {path}: {error.strerror}. Check its permissions.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise damaged from None
    if known and type(version) is int and version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads {VERSION}. Upgrade ofc-backscatter."
        )
    try:
        keys = Keys(**stored)
    except TypeError:
        raise damaged from None
    if not (
        known and _is_pair(keys.server_public, keys.server_secret) and _is_pair(keys.client_public, keys.client_secret)
    ):
        raise damaged
    return keys


def check_exposure(address: str, source: str, *, guarded: bool, plain: bool = False) -> None:
    """Refuse to listen where other hosts can connect, unless keys guard it or the user said `--insecure`.

    Args:
        source: the config key or flag that gave the address.
        plain: the peer cannot use keys.
    """
    if guarded or is_loopback(address.removeprefix("tcp://").rpartition(":")[0]):
        return
    remedy = "GNU Radio cannot use keys, so give" if plain else "Give --keys with a file from `ofc keys`, or"
    raise InputError(
        f"{source} is {address}, where anyone on the network could connect. {remedy} --insecure if you trust them all."
    )


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:  # `*`, or a name
        return False


def _is_pair(public: object, secret: object) -> bool:
    if not (isinstance(secret, str) and secret.isascii() and secret.isprintable() and len(secret) == _KEY_CHARACTERS):
        return False
    try:
        return zmq.curve_public(secret.encode()).decode() == public
    except (zmq.ZMQError, ValueError):
        return False


def _check_curve() -> None:
    if not zmq.has("curve"):
        raise InputError("This build of ZeroMQ has no CURVE. Install pyzmq from a wheel, which has.")
