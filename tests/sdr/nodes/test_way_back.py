"""Tags with an ID, from the reader's orders to the outputs."""

import csv

import pytest

import ofc_backscatter as ofc
from sdr.base.control import Command, ControlRouter, ReaderOrders
from sdr.config import load_config
from sdr.offline.simulate import simulate
from tests.sdr.gateways.conftest import broker  # noqa: F401
from tests.sdr.support import wait_until

DEAF = {"id": "dead", "wake_up": {"incident_dbm": -90}}
TAGS = [{"id": "c0ffee01", "message": "21.5 C"}, {"id": "00a1"}, DEAF, {"code": 3, "message": "fixed"}]


def by_id(summary):
    return {tag["id"]: tag for tag in summary["tags"]}


def test_commands_arrive_once_though_every_other_order_is_lost(monkeypatch):
    route, orders = ControlRouter.route, []

    def lossy(router, message):
        if isinstance(message, ReaderOrders):
            orders.append(message)
            if len(orders) % 2:
                return
        route(router, message)

    def done(session):
        return sum(each.commands_acknowledged for each in session.receiver.inventory.records.values()) == 3

    monkeypatch.setattr(ControlRouter, "route", lossy)
    commands = [Command("00A1", "on"), Command("00a1", "on"), Command("c0ffee01", "é"), Command("dead", "hello?")]
    summary = simulate(load_config({"tags": TAGS}), 20, commands=commands, until=done)
    tags = by_id(summary)
    assert list(tags) == [None, "c0ffee01", "00a1", "dead"]
    assert [tags[name]["emulator"]["received"] for name in list(tags)[1:]] == [["é"], ["on", "on"], []]
    assert tags["00a1"]["downlink"] == {"sent": 2, "acknowledged": 2}
    assert (tags["00a1"]["code"], tags["00a1"]["present"]) == (None, None)
    assert tags["00a1"]["level_db"] == pytest.approx(-25, abs=1.5)
    assert (tags["dead"]["first_heard_s"], tags["dead"]["downlink"]["sent"]) == (None, 0)
    assert all(tag.keys() == tags[None].keys() for tag in tags.values())
    assert summary["downlink"]["commands"][-1] == {"id": "dead", "text": "hello?", "state": "waiting", "tries": 0}
    assert any("never went out" in text and "'hello?' for dead" in text for text in summary["warnings"])
    assert summary["unlisted_codes"] == []


def test_a_run_takes_commands_from_a_file_and_a_broker_and_its_bare_samples_give_the_ids(
    broker,  # noqa: F811
    start_ofc,
    tmp_path,
):
    broker.start()
    client, got = broker.subscriber()
    (commands := tmp_path / "commands.txt").write_text("00a1 early\nnobody home\n")
    files = "--downlink commands.txt --messages m.csv --events e.csv --tags t.csv --record r.sigmf-meta --report r.html"
    url = broker.url.replace("//", "//ann:s3cret@")
    run = start_ofc("run", "--seconds", "inf", "--set", f"tags={TAGS}", "--mqtt", url, *files.split())
    run.wait_for("tag c0ffee01 was read", "stdout")
    client.publish("lab/c0ffee01/down", "by mqtt", 1)
    with commands.open("a") as file:
        print("00a1 late", file=file)
    wait_until(lambda: got)
    answered_s = got[-1][1]["time_s"] + 2.5
    wait_until(lambda: got[-1][1]["time_s"] > answered_s)
    run.terminate()
    status, output, errors = run.finish()
    assert status == 0 and "Line 2 of commands.txt was not sent" in errors and "tag c0ffee01: 21.5 C" in output
    assert not any(b"s3cret" in path.read_bytes() for path in tmp_path.glob("r.*")) and "s3cret" not in output + errors

    messages, events, tags = ([*csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines())] for name in "met")
    wait_until(lambda: len(got) >= len(messages))
    assert [(topic, list(row), row["sample"]) for topic, row in got] == [
        (f"lab/{row['id'] or row['code']}/up", list(row), int(row["sample"])) for row in messages
    ]
    assert sorted(row["id"] for row in events if row["event"] == "arrived") == ["", "00a1", "c0ffee01"]
    acknowledged = {row["id"]: row["commands_acknowledged"] for row in tags}
    assert acknowledged == {
        "": "",
        "c0ffee01": "1",
        "00a1": "2",
        "dead": "0",
    }

    bare = ofc.receive((tmp_path / "r.sigmf-data").rename(tmp_path / "bare.cf32"), rate_hz=1.92e6)
    assert sorted(bare.ids) == ["00a1", "c0ffee01"]
    assert by_id(bare.summary)["00a1"]["downlink"] == {"sent": 2, "acknowledged": 2}
    assert set(bare.messages["c0ffee01"]) == {b"21.5 C"}


def test_the_api_closes_the_loop_through_virtual_plutos():
    config = {"mode": "pluto-tag", "tags": TAGS[:2], "radios": {"virtual_speed": 0.5}}
    with ofc.stream("live", config, seconds=30, virtual=True) as link:
        link.send("00a1", "on")
        for _ in link:
            if any(each["state"] == "acknowledged" for each in link.summary.get("downlink", {}).get("commands", ())):
                break
    assert by_id(link.summary)["00a1"]["emulator"]["received"] == ["on"]
    with pytest.raises(ofc.OfcError, match="has ended"):
        link.send("00a1", "off")


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda link: link.send("00a1", "x" * 33), "1 to 32 bytes"),
        (lambda link: link.send("shelf", "on"), "hex digits"),
        (lambda link: link.send(161, "on"), "must both be text"),
        (lambda link: link.change(9, level_db=-30), "No emulated tags go by '9'"),
        (lambda link: link.change("00A1", level_db=99), "from -200 to 20"),
        (lambda link: link.change(3, colour="red"), "cannot change"),
        (lambda link: link.change(level_db=-30), "needs a tag"),
        (lambda _: ofc.stream("live").send("00a1", "on"), "no downlink"),
        (lambda _: ofc.stream("live", virtual=True), "needs a config with radios"),
        (lambda _: ofc.stream([0j]).send("00a1", "on"), "for a live link"),
    ],
)
def test_bad_commands_and_changes_are_refused_at_once(call, said):
    with pytest.raises(ofc.InputError, match=said):
        call(ofc.stream("live", {"tags": TAGS}))
