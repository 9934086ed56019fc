import getpass
import json
import os
import shutil
import socket
import subprocess
from contextlib import ExitStack

import pytest

from tests.sdr.support import PATIENCE_S, wait_until

MOSQUITTO = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")


class Broker:
    """A real mosquitto on 127.0.0.1, which keeps its sessions across a restart."""

    def __init__(self, folder, port, cleanup):
        self.folder, self.port, self.url = folder, port, f"mqtt://127.0.0.1:{port}/lab"
        self._cleanup, self._process = cleanup, None

    def start(self, *settings):
        lines = [f"listener {self.port} 127.0.0.1", f"user {getpass.getuser()}", "set_tcp_nodelay true"]
        lines += ["persistence true", f"persistence_location {self.folder}/", *(settings or ["allow_anonymous true"])]
        (config := self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        self._process = subprocess.Popen([MOSQUITTO, "-c", config], stderr=subprocess.DEVNULL)
        wait_until(self._listens)

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait(PATIENCE_S)

    def subscriber(self):
        """(a client with a lasting session, the (topic, JSON) of all that comes up to it)."""
        from paho.mqtt.client import CallbackAPIVersion, Client

        client, got, subscribed = Client(CallbackAPIVersion.VERSION2, "dashboard", clean_session=False), [], []
        client.on_message = lambda _, __, message: got.append((message.topic, json.loads(message.payload)))
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.connect("127.0.0.1", self.port)
        client.subscribe("lab/+/up", 1)
        client.loop_start()
        self._cleanup.callback(client.loop_stop)
        self._cleanup.callback(client.disconnect)
        wait_until(lambda: subscribed)
        return client, got

    def _listens(self):
        assert self._process.poll() is None, "mosquitto did not start"
        with socket.socket() as line:
            return not line.connect_ex(("127.0.0.1", self.port))


@pytest.fixture
def broker(tmp_path, addresses):
    if MOSQUITTO is None:
        pytest.skip("needs mosquitto")
    with ExitStack() as cleanup:
        broker = Broker(tmp_path, int(addresses[0].rpartition(":")[2]), cleanup)
        cleanup.callback(broker.stop)
        yield broker


@pytest.fixture
def started():
    """Starts a gateway, and gives the lists of the commands that it posts and of its warnings."""
    with ExitStack() as cleanup:

        def start(gateway):
            commands, warnings = [], []
            gateway.start(lambda command: commands.append((command.id, command.text)), warnings.append)
            cleanup.callback(gateway.close, lambda: True)
            return commands, warnings

        yield start
