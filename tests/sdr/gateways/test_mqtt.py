"""The gateway against a real broker."""

import subprocess
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdr.base.errors import InputError
from sdr.gateways import mqtt
from sdr.gateways.broker_url import PASSWORD_VARIABLE, parse_broker_url
from tests.sdr.support import wait_until


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(mqtt, "_RETRY_S", 0.05)
    monkeypatch.setattr(mqtt, "_HURRIED_S", 0.05)
    monkeypatch.setattr(mqtt, "_PATIENCE_S", 60)


def gateway_to(url):
    return mqtt.MqttGateway(parse_broker_url(url))


def publish(gateway, numbers, tag="5@-3"):
    for number in numbers:
        gateway.publish(tag, "up", {"time_s": number, "text": "a/+/#", "snr_db": float("nan")})


def test_every_message_arrives_in_order_across_a_restart_of_the_broker(broker, started):
    broker.start()
    (_, got), gateway = broker.subscriber(), gateway_to(broker.url)
    _, warnings = started(gateway)
    publish(gateway, range(300))
    wait_until(lambda: got)
    broker.stop()
    publish(gateway, range(300, 400))
    wait_until(lambda: any("cannot be reached" in text for text in warnings))
    broker.start()
    part = gateway.close()
    wait_until(lambda: got[-1][1]["time_s"] == 399)
    assert list(dict.fromkeys(row["time_s"] for _, row in got)) == list(range(400))  # QoS 1 may repeat one
    assert got[0] == ("lab/5@-3/up", {"time_s": 0, "text": "a/+/#", "snr_db": None})
    assert part == {"mqtt": {"published": 400, "undelivered": 0, "undelivered_by_tag": {}}, "warnings": []}


def test_what_the_bound_cannot_hold_is_counted_and_named(broker, started, monkeypatch):
    monkeypatch.setattr(mqtt, "HELD_MESSAGES", 10)
    _, warnings = started(gateway := gateway_to(broker.url))
    publish(gateway, range(3), "c0ffee01")
    publish(gateway, range(3, 15))
    broker.start()
    part = gateway.close()
    assert part["mqtt"] == {"published": 10, "undelivered": 5, "undelivered_by_tag": {"c0ffee01": 3, "5@-3": 2}}
    assert "5 messages, heard from 0.000 to 4.000 s, of the tags c0ffee01, 5@-3" in part["warnings"][0]
    assert sum("oldest are being dropped" in text for text in warnings) == 1


def test_commands_come_back_but_not_bad_or_retained_ones(broker, started):
    broker.start()
    client, got = broker.subscriber()
    client.publish("lab/c0ffee01/down", "stale", 1, retain=True).wait_for_publish()
    commands, warnings = started(gateway := gateway_to(broker.url))
    wait_until(lambda: warnings)
    for tag, text in [("zz", "on"), ("ab", "x" * 5000), ("ab", b"\xff"), ("C0FFEE01", "é"), ("C0FFEE01", "é")]:
        client.publish(f"lab/{tag}/down", text, 1)
    wait_until(lambda: len(commands) == 2)
    assert commands == [("c0ffee01", "é")] * 2
    for warning, cause in zip(warnings, ["retained", "hex digits", "not 5000", "UTF-8"], strict=True):
        assert cause in warning
    assert gateway.close()["mqtt"]["published"] == len(got) == 0


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("mqtts://ann:s3cr%2Ft@{place}/lab?ca={ca}", None),
        ("mqtts://ann@{place}/lab?ca={ca}", None),
        ("mqtts://ann:s3cr-wrong@{place}/lab?ca={ca}", "refused the connection"),
        ("mqtts://ann@{place}/lab", "certificate verify failed"),
        ("mqtts://ann@{place}/forbidden?ca={ca}", "refuses messages"),
        ("mqtt://ann@{place}/lab", "The MQTT broker"),
    ],
)
def test_tls_and_a_login(broker, started, tmp_path, monkeypatch, url, said):
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out ca.pem"
    name = "-subj /CN=lab -addext subjectAltName=IP:127.0.0.1"
    for command in f"{request} {name}", "mosquitto_passwd -c -b logins ann s3cr/t":
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "acl").write_text("user ann\ntopic lab/#\n")
    files = {"certfile": "ca.pem", "keyfile": "key.pem", "password_file": "logins", "acl_file": "acl"}
    broker.start(*(f"{key} {tmp_path / name}" for key, name in files.items()))
    monkeypatch.setenv(PASSWORD_VARIABLE, "s3cr/t")
    gateway = gateway_to(url.format(place=f"127.0.0.1:{broker.port}", ca=tmp_path / "ca.pem"))
    _, warnings = started(gateway)
    publish(gateway, [0])
    wait_until(lambda: warnings or not said)
    part = gateway.close(lambda: bool(said))
    assert (part["mqtt"]["published"], part["mqtt"]["undelivered"]) == ((0, 1) if said else (1, 0))
    assert said in warnings[0] if said else not warnings
    assert "s3cr" not in f"{warnings}{part}"


@given(st.text(":/?#@[]%+ 1aé\n"), st.text(":/?#@[]%+ 1aé\n"))
def test_no_password_shows_however_it_is_typed(before, after):
    password = f"{before}s3cret{after}"
    assert parse_broker_url(f"mqtt://ann:{quote(password, safe='')}@127.0.0.1").password == password
    try:
        shown = repr(parse_broker_url(f"mqtts://ann:{password}@127.0.0.1:1883/lab"))
    except InputError as error:
        shown = str(error)
    assert "s3cret" not in shown


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("127.0.0.1:1883", "no broker's URL"),
        ("mqtt://127.0.0.1:99999", "no broker's URL"),
        ("mqtt://127.0.0.1/a/+", "prefix"),
        ("mqtt://127.0.0.1/a/#", "prefix"),
        ("mqtt://127.0.0.1/a?ca=x", "only mqtts"),
        ("mqtt://ann:pw@broker.invalid/a", "in the clear"),
    ],
)
def test_bad_urls_are_refused(url, said):
    with pytest.raises(InputError, match=said):
        parse_broker_url(url)
