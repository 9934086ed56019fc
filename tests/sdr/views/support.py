import http.client
import json
import os
import re
import select
import signal
import subprocess
from urllib.parse import urlsplit

from sdr.config import build, load_config
from sdr.offline.simulate import simulate
from sdr.views.history import History
from sdr.views.probe import Probe
from tests.sdr.support import OFC, PATIENCE_S

HOSTILE = '<script>window.hacked=1</script><img src=x onerror="window.hacked=1"> & </td>'


def observe(settings, seconds, **options):
    """The config, the history and the summary of a simulated link."""
    config = load_config(settings)
    history = History(build.waveform(config), config.addresses, **options)
    return config, history, simulate(config, seconds, listeners=[Probe(take=history.add, summarises=True)])


class Viewed:
    """A command with --view --json, in a process of its own."""

    def __init__(self, folder, *words):
        command = [*OFC, *map(str, words), "--view", "--json"]
        self.process = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        line = self.error_line()
        if not (found := re.search(r"http://127\.0\.0\.1:\d+/", line)):
            self.stop()
            raise AssertionError(line + self.err)
        self.url, self.port = found[0], urlsplit(found[0]).port

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.returncode is None:
            self.stop()

    def error_line(self):
        """Byte by byte, so that no buffer hides the rest from `wait`. It is cut short if the command falls silent."""
        line, pipe = b"", self.process.stderr.fileno()
        while select.select([pipe], [], [], PATIENCE_S)[0] and (byte := os.read(pipe, 1)) not in (b"", b"\n"):
            line += byte
        return line.decode()

    def stop(self):
        self.process.send_signal(signal.SIGINT)
        return self.wait()

    def wait(self):
        try:
            out, self.err = self.process.communicate(timeout=PATIENCE_S)
        finally:
            self.process.kill()
        assert "Traceback" not in self.err
        return out and json.loads(out)

    def ask(self, path, body=None, **headers):
        """(status, text)"""
        headers = {"Content-Type": "application/json"} | {
            name.replace("_", "-"): text for name, text in headers.items()
        }
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)
        try:
            connection.request("GET" if body is None else "POST", path, body, headers)
            answer = connection.getresponse()
            return answer.status, answer.read().decode()
        finally:
            connection.close()

    def sliders(self):
        return json.loads(self.ask("/update")[1])["sliders"]
