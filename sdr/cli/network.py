"""The options that open a live run to other hosts and other programs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from sdr.base.errors import InputError
from sdr.base.job import Job
from sdr.cli.options import option

if TYPE_CHECKING:
    from sdr.config import Config

KeyFile = Annotated[str | None, option("--keys", "FILE", "Encrypt the links with this file from `ofc keys`.")]
Insecure = Annotated[bool, typer.Option("--insecure", help="Beyond 127.0.0.1, allow going without keys or TLS.")]
Mqtt = Annotated[str | None, option("--mqtt", "URL", "Publish messages to a broker, as mqtt://HOST:PORT/PREFIX.")]
Publish = Annotated[str | None, option("--publish", "HOST:PORT", "Publish tag messages and statistics as JSON.")]
ToGnuRadio = Annotated[str | None, option("--to-gnuradio", "HOST:PORT", "Listen here for a flowgraph's ZMQ source.")]
FromGnuRadio = Annotated[str | None, option("--from-gnuradio", "HOST:PORT", "Receive from a flowgraph's ZMQ sink.")]


def check_network(roles: Sequence[str], config: "Config", job: Job) -> Job:
    """Refuse, before anything starts, what the sockets would. Returns the job with its addresses in full."""
    from sdr.link.keys import check_exposure, read_keys

    job = replace(
        job,
        publish=_address("--publish", job.publish),
        to_gnuradio=_address("--to-gnuradio", job.to_gnuradio),
        from_gnuradio=_address("--from-gnuradio", job.from_gnuradio),
    )
    if len(roles) > 1 and bool(job.to_gnuradio) != bool(job.from_gnuradio):
        raise InputError(
            "`ofc run` needs both --to-gnuradio and --from-gnuradio. For one direction, use `ofc tx` or `ofc rx`."
        )
    guarded = job.insecure or (job.keys is not None and bool(read_keys(job.keys)))
    if job.to_gnuradio:
        check_exposure(job.to_gnuradio, "--to-gnuradio", guarded=job.insecure, plain=True)
    elif len(roles) == 1 and roles[0] != "rx":
        check_exposure(getattr(config.links, roles[0]), f"links.{roles[0]}", guarded=guarded)
    if job.publish:
        check_exposure(job.publish, "--publish", guarded=guarded)
    return job


def _address(flag: str, given: str | None) -> str | None:
    from sdr.config.sections.links import check_address

    try:
        return None if given is None else check_address(given)
    except ValueError as error:
        raise InputError(f"{flag} {error}.") from None
