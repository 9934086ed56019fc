"""Random access in the C core: against the model, against the vectors, and on the RP2040."""

import json
import zlib
from collections import Counter

import numpy as np
import pytest

from dsp.waveform.access import downlink, reply
from dsp.waveform.access.downlink import SHIFTS, Command, Downlink, Grant, Page
from dsp.waveform.access.ids import handle_of
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.packet import whiten
from sdr.config.sections.tags import Tag
from sdr.firmware import settings
from sdr.firmware.build import source_folder
from tests.sdr.firmware.bench import Bench
from tests.sdr.firmware.joining import LOST, NOTHING, Model, core_lines, run_on_the_bench

KINDS = [("ook", "none"), *((keying, fec) for keying in ("bpsk", "qpsk") for fec in ("none", "convolutional"))]
ID = "c0ffee01"


def with_byte(air, place, value):
    """Another downlink, whose CRC holds."""
    plain = bytearray(whiten(air, downlink.WHITENING_SEED)[:-4])
    plain[place] = value
    return whiten(plain + zlib.crc32(plain).to_bytes(4, "little"), downlink.WHITENING_SEED)


def random_downlinks(rng, waveform, tag_id, count):
    """From a reader that also says what none should."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def handle():
        return handle_of(run, pick(tag_id, tag_id, "0"))

    run, address = pick(0, 0xBEEF), Address(1)
    for frame in range(count):
        run = int(rng.integers(2**16)) if rng.random() < 0.01 else run
        if rng.random() < 0.03:
            address = Address(int(rng.integers(waveform.code_length + 1)), pick(*SHIFTS, 0, 2, 13, -128))
        shifts = tuple(shift for shift in SHIFTS if rng.random() < 0.3)
        page = Page(run, pick(0, 0, 3, 12, 255), shifts, pick(*[waveform.code_length - 1] * 5, 0, 1, 255))
        acks = tuple(handle() for _ in range(pick(*[0] * 9, 2)))
        grants = (Grant(handle(), address, pick(0, 1, 5, 30, 30, 65535, 65535)),) * (rng.random() < 0.15)
        room = downlink.ROOM_BYTES - 4 * len(acks) - 9 * len(grants) - 6
        commands = (Command(handle(), pick(1, 2, 15), rng.bytes(pick(1, min(room, 32)))),) * (rng.random() < 0.05)
        air = downlink.encode(Downlink(page, frame % reply.slot_frames(waveform), acks, grants, commands))
        if rng.random() < 0.1:
            air = with_byte(air, pick(0, 3, 5, 8, 13, rng.integers(50)), pick(0x10, 0x1B, 0x20, rng.integers(256)))
        damaged = bytes([air[0] ^ 1]) + air[1:]
        quiet = frame % 100 > 88
        yield NOTHING if quiet else LOST if rng.random() < 0.01 else pick(damaged, *[air] * 9).hex()


def test_the_core_and_the_model_agree_on_any_downlink(host):
    seen = Counter()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        waveform = Waveform((32, 64, 64)[seed % 3], 4, code_length=(4, 4, 8, 16, 16, 4, 64)[seed % 7], downlink=True)
        modulation, fec = KINDS[seed % len(KINDS)]
        tag = Tag(id=rng.bytes(12).hex()[: 1 + seed * 7 % 24], modulation=modulation, fec=fec)
        messages = [rng.bytes(rng.choice([1, 1, 9, 128])) for _ in range(seed % 4)]
        model, heard = Model(waveform, tag, messages), list(random_downlinks(rng, waveform, tag.id, 200))
        expected = [model.line(each) for each in heard]
        assert core_lines(host, waveform, tag, messages, heard) == expected, f"seed {seed}"
        seen.update(replies=model.joiner.replies_sent, commands=model.joiner.commands_taken)
        seen.update(packets=model.source.packets_sent)
    assert min(seen.values()) > 80, seen


@pytest.mark.parametrize("case", json.loads((source_folder() / "vectors.json").read_text())["cases"])
def test_the_vectors(host, case):
    waveform, tag = Waveform(code_length=case["code_length"], downlink=True), Tag(**case["tag"])
    messages, (heard, expected) = [text.encode() for text in tag.messages or ()], zip(*case["frames"], strict=True)
    assert tuple(map(Model(waveform, tag, messages).line, heard)) == expected
    assert tuple(core_lines(host, waveform, tag, messages, heard)) == expected


@pytest.mark.usefixtures("toolchain")
def test_at_the_builds_limit_an_image_replies_and_sends_on_the_widest_shift():
    def allowed(hz):
        return settings.widest_shift(Waveform(subcarrier_spacing_hz=hz, downlink=True), 4, fec, joins=True) >= 11

    fec = "convolutional"
    waveform = {"subcarrier_spacing": float(max(filter(allowed, np.arange(15e3, 30e3, 100)))), "code_length": 4}
    bench = Bench(waveform | {"shift": "free"}, -50000, code=None, id=ID, message="x" * 128, modulation="bpsk", fec=fec)
    page, grant = Page(7, 0, (-11,), 3), Grant(handle_of(7, ID), Address(2, 11), 100)
    said = {2: Downlink(page, 0), 3: Downlink(page, 1, grants=(grant,))}
    said[5] = Downlink(page, 1, grants=(grant._replace(address=Address(3, -11)),))
    _, errors_s = run_on_the_bench(bench, said, 8, missed=[5])
    assert len(errors_s) > 40_000
    assert np.abs(errors_s).max() < 3 / settings.TICK_HZ


@pytest.mark.usefixtures("toolchain")
def test_an_image_prints_each_command_once_and_only_as_text():
    printed_as = {
        "21 \N{DEGREE SIGN}C \N{EURO SIGN} \N{ROCKET} %s \\".encode(): None,
        b"a\r\nsend rises=1 chip=\x1b[2J\x00\x7f": rb"a\x0d\x0asend rises=1 chip=\x1b[2J\x00\x7f",
        "\x9b\u202e\u2066".encode(): rb"\xc2\x9b\xe2\x80\xae\xe2\x81\xa6",
        b"\xc0\x8a\xed\xa0\x80\xf4\x90\x80\x80\xffz\xe2\x82": rb"\xc0\x8a\xed\xa0\x80\xf4\x90\x80\x80\xffz\xe2\x82",
    }
    commands = [Command(handle_of(7, ID), 1 + number, text) for number, text in enumerate(printed_as)]
    commands[1:1] = [commands[0], Command(handle_of(7, "0" + ID), 9, b"for another")]
    page = Page(7, 0, (1,), 3)
    said = {2 + frame: Downlink(page, frame % 2, commands=(command,)) for frame, command in enumerate(commands)}
    outputs, errors_s = run_on_the_bench(Bench({"code_length": 4}, code=None, id=ID), said, 10)
    lines = [line for line in outputs.printed.split(b"\r\n") if line.startswith(b"command: ")]
    assert lines == [b"command: " + (shown or text) for text, shown in printed_as.items()]
    assert np.abs(errors_s).max() < 2 / settings.TICK_HZ
