import socket
from contextlib import ExitStack, closing

import pytest
import zmq

from tests.sdr.support import OFC, PATIENCE_S, Command


@pytest.fixture
def start():
    """Starts a program, and leaves none of it behind."""
    with ExitStack() as started:
        yield lambda *words, **options: started.enter_context(closing(Command(words, **options)))


@pytest.fixture
def start_ofc(start, tmp_path):
    return lambda *words, **options: start(*OFC, *words, cwd=tmp_path, **options)


@pytest.fixture
def addresses():
    """Two addresses on this host, for programs that must know them before they start.

    They stay bound until the test ends, so the kernel gives them to nobody else. ZeroMQ can still listen on them,
    since both sides set SO_REUSEADDR and these sockets do not listen.
    """
    with socket.socket() as one, socket.socket() as other:
        for holder in (one, other):
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind(("127.0.0.1", 0))
        yield [f"tcp://127.0.0.1:{holder.getsockname()[1]}" for holder in (one, other)]


@pytest.fixture
def context():
    context = zmq.Context()
    context.setsockopt(zmq.RCVTIMEO, 1000 * PATIENCE_S)
    context.setsockopt(zmq.SNDTIMEO, 1000 * PATIENCE_S)
    yield context
    context.destroy(linger=0)
