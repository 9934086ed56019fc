"""The link through GNU Radio's real blocks, and against sockets that misbehave as a flowgraph can."""

import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import zmq

import ofc_backscatter
from tests.sdr.support import PATIENCE_S

SYSTEM_PYTHON = "/usr/bin/python3"
EXAMPLE = Path(__file__).parents[3] / "examples" / "channel.grc"


@pytest.fixture(scope="module")
def gnuradio():
    check = [SYSTEM_PYTHON, "-I", "-c", "import gnuradio.zeromq"]
    if (
        not (shutil.which("grcc") and shutil.which(SYSTEM_PYTHON))
        or subprocess.run(check, capture_output=True, timeout=PATIENCE_S).returncode
    ):
        pytest.skip(f"GNU Radio is not installed for {SYSTEM_PYTHON}")


@pytest.fixture
def ofc(start_ofc):
    return lambda *words: start_ofc(*words, "--json")


@pytest.fixture
def payload(tmp_path):
    (tmp_path / "sent.bin").write_bytes(np.random.default_rng(1).bytes(30_000))
    return tmp_path / "sent.bin"


def test_tags_and_payload_survive_the_example_and_its_channel_model(gnuradio, start, ofc, addresses, payload, tmp_path):
    to, back = addresses
    got = tmp_path / "got.bin"
    run = ofc(
        "run", "--to-gnuradio", to, "--from-gnuradio", back, "--seconds", 1, "--payload", payload, "--payload-out", got
    )
    subprocess.run(
        [SYSTEM_PYTHON, shutil.which("grcc"), "-o", tmp_path, EXAMPLE],
        check=True,
        capture_output=True,
        timeout=PATIENCE_S,
    )
    start(SYSTEM_PYTHON, "-I", tmp_path / "ofc_channel.py", "--source-address", to, "--sink-address", back)
    summary, _ = run.end()
    assert got.read_bytes() == payload.read_bytes()
    assert [list(tag["messages"]) for tag in summary["tags"]] == [["21.5 C"], ["door closed"], ["soil 34 %"]]
    assert all(tag["pmd"] == 0 and tag["pfa"] < 0.02 for tag in summary["tags"])
    assert summary["cfo_hz"] == pytest.approx(60e3, abs=20)
    assert summary["clock_ppm"] == pytest.approx(-25, abs=2)
    assert summary["lost_samples"] == 0


def test_tx_and_rx_alone_with_keys_stream_tags_and_another_rate(gnuradio, start, ofc, addresses, payload, tmp_path):
    to, back = addresses
    config, got = tmp_path / "link.yaml", tmp_path / "got.bin"
    config.write_text("gnuradio: {to_socket: pub, from_socket: sub, key: bench, pass_tags: true, rx_rate: 2.4 MHz}")
    start(SYSTEM_PYTHON, "-I", Path(__file__).with_name("flowgraph.py"), to, back)
    rx = ofc("rx", config, "--from-gnuradio", back, "--seconds", 0.6, "--payload-out", got)
    rx.wait_for("is waiting")
    tx = ofc("tx", config, "--to-gnuradio", to, "--seconds", 0.7, "--payload", payload)
    summary, _ = rx.end()
    tx.end()
    assert got.read_bytes() == payload.read_bytes()
    assert (summary["lost_samples"], summary["reports"]["gnuradio"]["dropped_messages"]) == (0, 0)


def test_rx_counts_bad_messages_and_gaps_and_ends_with_the_flowgraph(ofc, context, addresses):
    signal = ofc_backscatter.transmit(seconds=0.3)
    rx = ofc("rx", "--from-gnuradio", addresses[0])
    with context.socket(zmq.PUSH) as sink:
        sink.bind(addresses[0])
        for start in range(0, len(signal), 4000):
            if start != 200_000:
                sink.send(struct.pack("<HBQQ", 0x5FF0, 1, start, 0) + signal[start : start + 4000].tobytes())
            if start == 100_000:
                sink.send(b"part of a sample!")
                sink.send(bytes(9 << 20))
    summary, errors = rx.end()
    assert (summary["samples"], summary["lost_samples"]) == (len(signal) - 4000, 4000)
    assert summary["reports"]["gnuradio"]["dropped_messages"] == 2
    assert summary["frames"] >= 13
    assert "must be complex" in errors
    assert "second PULL" in errors


def test_rx_names_a_sink_of_integers(ofc, context, addresses):
    sink = context.socket(zmq.PUSH)
    sink.bind(addresses[0])
    rx = ofc("rx", "--from-gnuradio", addresses[0])
    sink.send((ofc_backscatter.transmit(seconds=0.02).view(np.float32) * 2048).astype("<i2").tobytes())
    assert "IShort To Complex" in rx.end(status=2)[1]


def test_rx_names_a_sink_of_the_wrong_kind(ofc, context, addresses):
    sink = context.socket(zmq.PUB)
    sink.bind(addresses[0])
    assert "gnuradio.from_socket" in ofc("rx", "--from-gnuradio", addresses[0]).end(status=2)[1]


def test_tx_sends_bare_samples_names_a_second_reader_and_ends_with_the_flowgraph(ofc, context, addresses):
    tx = ofc("tx", "--to-gnuradio", addresses[0])
    with context.socket(zmq.PULL) as source, context.socket(zmq.PULL) as second:
        source.connect(addresses[0])
        first = np.frombuffer(source.recv(), "<c8")
        assert first.any()
        assert np.array_equal(first, ofc_backscatter.transmit(seconds=0.1)[: len(first)])
        second.connect(addresses[0])
        tx.wait_for("takes half of the samples")
    assert "has ended" in tx.end(status=1)[0]["error"]
