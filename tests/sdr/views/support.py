import http.client
import json
import re
import signal
import subprocess
import sys
from urllib.parse import urlsplit

from sdr.config import build, load_config
from sdr.offline.simulate import simulate
from sdr.views.history import History
from sdr.views.probe import Probe

HOSTILE = '<script>window.hacked=1</script><img src=x onerror="window.hacked=1"> & </td>'
PATIENCE_S = 180  # the first run on a machine compiles
OFC = [sys.executable, "-m", "ofc_backscatter"]


def observe(settings, seconds, **options):
    """The config, the history and the summary of a simulated link."""
    config = load_config(settings)
    history = History(build.waveform(config), config.codes, **options)
    return config, history, simulate(config, seconds, listeners=[Probe(take=history.add, summarises=True)])


class Viewed:
    """A command with --view --json, in a process of its own."""

    def __init__(self, folder, *words):
        command = [*OFC, *map(str, words), "--view", "--json"]
        self.process = subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        line = self.process.stderr.readline()
        found = re.search(r"http://127\.0\.0\.1:\d+/", line)
        assert found, line + self.process.stderr.read()
        self.url, self.port = found[0], urlsplit(found[0]).port

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.returncode is None:
            self.stop()

    def stop(self):
        self.process.send_signal(signal.SIGINT)
        return self.wait()

    def wait(self):
        out, self.err = self.process.communicate(timeout=PATIENCE_S)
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
