"""Publishes the tags' messages to an MQTT 5 broker, and takes commands from it. See docs/integration.md."""

import json
import math
import os
import secrets
import ssl
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from sdr.base.errors import InputError
from sdr.base.summary import Part, finite
from sdr.base.tag_summary import listed
from sdr.gateways.broker_url import BrokerUrl
from sdr.gateways.gateway import Gateway

HELD_MESSAGES = 100_000  # that wait for the broker, about 40 MB; past this, the oldest are dropped
_MOST_IN_FLIGHT = 1000
_AT_LEAST_ONCE = 1  # MQTT's QoS
_KEEP_ALIVE_S = 10
_SESSION_S = 3600  # for so long, the broker keeps commands for a run that is cut off
_STEP_S, _RETRY_S = 0.02, 1.0
_PATIENCE_S, _HURRIED_S = 3.0, 1.0  # at the end: for each next acknowledgement; for all of them after Ctrl-C


class _Outgoing(NamedTuple):
    tag: str
    kind: str
    time_s: float
    payload: bytes


class MqttGateway(Gateway):
    """Only its own thread calls the client, which sends what is in flight again after it has reconnected."""

    def __init__(self, url: BrokerUrl) -> None:
        super().__init__()
        self._prefix, self._client = url.prefix, _client_for(url)
        self._client.on_connect, self._client.on_subscribe = self._on_connect, self._on_subscribe
        self._client.on_publish, self._client.on_message = self._on_publish, self._on_message
        self._lock = threading.Lock()  # over the messages and their counts
        self._waiting: deque[_Outgoing] = deque()
        self._in_flight: dict[int, _Outgoing] = {}
        self._window = self._published = 0
        self._undelivered = Counter[str]()
        self._undelivered_s = math.inf, -math.inf  # the times of the first and the last
        self._recent_commands: deque[tuple[int, str, bytes]] = deque(maxlen=_MOST_IN_FLIGHT)
        self._problem = "did not answer"

    def publish(self, tag: str, kind: str, row: dict[str, Any]) -> None:
        message = _Outgoing(tag, kind, row["time_s"], json.dumps(finite(row)).encode())
        with self._lock:
            self._waiting.append(message)
            if full := len(self._waiting) > HELD_MESSAGES:
                self._give_up(self._waiting.popleft())
        if full:
            self._warn(f"{HELD_MESSAGES:,} messages wait for the MQTT broker, so the oldest are being dropped.")

    def catch_up(self, hurry: Callable[[], bool]) -> None:
        if self._window and len(self._waiting) > HELD_MESSAGES // 2:
            self._drain(hurry)

    def close(self, hurry: Callable[[], bool] = lambda: False) -> Part:
        self._drain(hurry)
        warnings = super().close()["warnings"]
        with self._lock:
            for message in (*self._in_flight.values(), *self._waiting):
                self._give_up(message)
            self._in_flight.clear()
        if lost := self._undelivered.total():
            first_s, last_s = self._undelivered_s
            warnings.append(
                f"The MQTT broker did not take {lost:,} messages, heard from {first_s:.3f} to {last_s:.3f} s, "
                f"of the tags {listed(list(self._undelivered))}. --messages keeps every one in a file."
            )
        counts = {"published": self._published, "undelivered": lost, "undelivered_by_tag": dict(self._undelivered)}
        return {"mqtt": counts, "warnings": warnings}

    def _drain(self, hurry: Callable[[], bool]) -> None:
        end_s, published = time.monotonic() + _PATIENCE_S, self._published
        while (self._waiting or self._in_flight) and time.monotonic() < end_s:
            time.sleep(_STEP_S)
            if hurry():
                end_s = min(end_s, time.monotonic() + _HURRIED_S)
            elif published != (published := self._published):
                end_s = time.monotonic() + _PATIENCE_S

    def _give_up(self, message: _Outgoing) -> None:
        self._undelivered[message.tag] += 1
        self._undelivered_s = min(self._undelivered_s[0], message.time_s), max(self._undelivered_s[1], message.time_s)

    def _serve(self) -> None:
        while not self._closing.is_set():
            self._window, self._problem = 0, "hung up, or did not answer. Check the port, and mqtt:// or mqtts://"
            try:
                self._client.reconnect()
                while not self._closing.is_set() and self._client.loop(_STEP_S) == MQTTErrorCode.MQTT_ERR_SUCCESS:
                    self._send_waiting()
            except OSError as error:
                self._problem = f"cannot be reached: {error.strerror or error}"
            except Exception as error:  # the client has no one type for an answer that it cannot parse
                self._problem = f"does not speak MQTT 5 ({type(error).__name__})"
            if not self._closing.is_set():
                self._warn(f"The MQTT broker {self._problem}. Messages wait while it is tried again.")
                self._closing.wait(_RETRY_S)
        with suppress(OSError):
            self._client.disconnect(properties=_session(PacketTypes.DISCONNECT, 0))

    def _send_waiting(self) -> None:
        while self._waiting and len(self._in_flight) < self._window:
            with self._lock:
                message = self._waiting[0]
                topic = f"{self._prefix}/{message.tag}/{message.kind}"
                sent = self._client.publish(topic, message.payload, _AT_LEAST_ONCE)
                self._in_flight[sent.mid] = self._waiting.popleft()

    def _on_connect(self, client: Client, _: Any, __: Any, reason: ReasonCode, properties: Properties | None) -> None:
        if reason.is_failure:
            self._problem = f"refused the connection: {reason}. Check the login, and that it speaks MQTT 5"
            return
        self._problem = "was lost"
        self._window = min(getattr(properties, "ReceiveMaximum", _MOST_IN_FLIGHT), _MOST_IN_FLIGHT)
        if self._post:
            client.subscribe(f"{self._prefix}/+/down", _AT_LEAST_ONCE)

    def _on_subscribe(self, _: Client, __: Any, ___: int, reasons: list[ReasonCode], ____: Any) -> None:
        if reasons[0].is_failure:
            self._warn(f"The MQTT broker will pass on no commands: {reasons[0]}.")

    def _on_publish(self, _: Client, __: Any, mid: int, reason: ReasonCode, ___: Any) -> None:
        with self._lock:
            message = self._in_flight.pop(mid, None)
            if message and reason.is_failure:
                self._give_up(message)
            elif message:
                self._published += 1
        if reason.is_failure:
            self._warn(f"The MQTT broker refuses messages: {reason}.")

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        tag_id, delivery = message.topic.split("/")[-2], (message.mid, message.topic, bytes(message.payload[:1024]))
        origin = f"A command from MQTT for {tag_id[:32]!r}"
        if message.retain:  # it would come again with every run, and every new connection
            self._warn(f"{origin} was not sent, as it was retained from earlier. Publish it without that flag.")
        elif not (message.dup and delivery in self._recent_commands):
            self._recent_commands.append(delivery)
            self._command(origin, tag_id, message.payload.decode(errors="surrogateescape"))


def _client_for(url: BrokerUrl) -> Client:
    client = Client(CallbackAPIVersion.VERSION2, f"ofc{secrets.token_hex(8)}", protocol=MQTTv5)
    client.max_inflight_messages = 0  # no limit of its own: the gateway keeps to the broker's
    if url.user or url.password:
        client.username_pw_set(url.user or "", url.password)
    if url.tls:
        client.tls_set_context(_tls_context({name: os.path.expanduser(path) for name, path in url.tls_files.items()}))
    session = _session(PacketTypes.CONNECT, _SESSION_S)
    client.connect_async(url.host, url.port, _KEEP_ALIVE_S, clean_start=False, properties=session)
    return client


def _tls_context(files: dict[str, str]) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=files.get("ca"))
        if "cert" in files:
            context.load_cert_chain(files["cert"], files.get("key"))
    except (OSError, ValueError) as error:
        raise InputError(f"--mqtt: cannot use the file of {' or '.join(files)}: {error}. Give PEM files.") from None
    return context


def _session(packet_type: int, expiry_s: int) -> Properties:
    properties = Properties(packet_type)
    properties.SessionExpiryInterval = expiry_s
    return properties
