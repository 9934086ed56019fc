"""The control path, with the nodes' own loops on real sockets. Threads stand for the processes."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from types import SimpleNamespace

import pytest

from sdr.base.changes import Change, SetPfa
from sdr.base.control import ControlMessage
from sdr.base.job import Job
from sdr.config import load_config
from sdr.link.notices import KINDS
from sdr.nodes import bd, rx, tx
from sdr.nodes.core.messages import Done, Launch, Listening
from sdr.nodes.core.node import run_node
from sdr.pipeline.session import Listener
from tests.sdr.support import PATIENCE_S


@dataclass(frozen=True)
class Greeting(ControlMessage):
    recipient = "tx"
    words: list[str]


class Sliders(Listener):
    def start(self, session):
        for message in Change("snr_db", 15), SetPfa(0.1), Change("level_db", -20, 9), Greeting(["hello", "tx"]):
            session.control.post(message)


def test_each_message_reaches_its_node_and_changes_are_noted(tmp_path, monkeypatch):
    monkeypatch.setattr(rx, "add_outputs", with_sliders(rx.add_outputs))
    monkeypatch.setattr("gc.freeze", lambda: None)
    jobs = {"tx": Job(), "bd": Job(), "rx": Job(1.0, record=str(tmp_path / "r"))}
    results, parents, greetings = {}, {}, []
    monkeypatch.setitem(KINDS, "greeting", Greeting)

    def greeted_tx(node):
        node.hub.control.on(Greeting, greetings.append)
        tx.run(node)

    def stop():
        for parent in parents.values():
            parent.stopping = True

    def tell(role, event):
        if isinstance(event, Listening):
            parents[{"tx": "bd", "bd": "rx"}[role]].upstream = event.address
        elif isinstance(event, Done):
            results[role] = event
            if event.failures:
                stop()

    for role, job in jobs.items():
        parents[role] = SimpleNamespace(
            orders=Launch(role, load_config().to_dict(), job, "tcp://127.0.0.1:*"),
            posted=[],
            tell=lambda event, role=role: tell(role, event),
            **dict.fromkeys(["upstream", "stopping", "complaint", "orphaned"]),
        )
    with ThreadPoolExecutor(3) as pool:
        try:
            list(pool.map(run_node, parents.values(), [greeted_tx, bd.run, rx.run], timeout=PATIENCE_S))
        finally:
            stop()

    assert [results[role].failures for role in jobs] == [[], [], []]
    assert greetings == [Greeting(["hello", "tx"])]
    summary = results["rx"].summary
    assert summary["recent"]["snr_db"] == pytest.approx(15, abs=1)
    assert summary["tags"][0]["pfa"] == pytest.approx(0.1, abs=0.06)
    assert results["bd"].summary["links"]["bd"]["rx"]["dropped_messages"] == 1  # there is no tag on code 9
    notes = json.loads((tmp_path / "r.sigmf-meta").read_text())["annotations"]
    assert [note["core:comment"] for note in notes if "core:comment" in note] == ["pfa = 0.1", "snr_db = 15"]


def with_sliders(add_outputs):
    def add(session, *arguments, **options):
        add_outputs(session, *arguments, **options)
        session.add_listener(Sliders())

    return add
