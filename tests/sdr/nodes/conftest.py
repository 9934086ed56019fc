import json
import socket
import subprocess
import sys

import pytest
import zmq

PATIENCE_S = 180  # a cold start compiles the kernels


class Command:
    def __init__(self, words, **options):
        self.process = subprocess.Popen(
            list(map(str, words)), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
        )

    def wait_for(self, text):
        """Read standard error up to a line that holds `text`."""
        said = []
        for line in self.process.stderr:
            said.append(line)
            if text in line:
                return
        pytest.fail(f"it ended without saying {text!r}: {''.join(said)}")

    def end(self, status=0):
        """(the JSON that it printed, if any; its standard error)."""
        output, errors = self.process.communicate(timeout=PATIENCE_S)
        assert self.process.returncode == status, errors
        assert "Traceback" not in errors
        return json.loads(output) if output else None, errors


@pytest.fixture
def start():
    """Starts a program, and ends it after the test."""
    commands = []

    def start(*words, **options):
        commands.append(Command(words, **options))
        return commands[-1]

    yield start
    for command in commands:
        command.process.kill()
        command.process.communicate()


@pytest.fixture
def ofc(start):
    return lambda *words: start(sys.executable, "-m", "ofc_backscatter", *words, "--json")


@pytest.fixture
def addresses():
    """Two free addresses on this host."""
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        return [f"tcp://127.0.0.1:{server.getsockname()[1]}" for server in (one, other)]


@pytest.fixture
def context():
    context = zmq.Context()
    context.setsockopt(zmq.RCVTIMEO, 1000 * PATIENCE_S)
    context.setsockopt(zmq.SNDTIMEO, 1000 * PATIENCE_S)
    yield context
    context.destroy(linger=0)
