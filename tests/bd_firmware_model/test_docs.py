"""Keeps the vectors and examples of the pages on tags true."""

import re
from pathlib import Path

import numpy as np
import yaml

from bd_firmware_model.firmware.source import SymbolSource
from bd_firmware_model.hardware.switch import make_switch
from bd_firmware_model.protocol.schedule import Schedule
from dsp.waveform.address import Address
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag import packet
from dsp.waveform.tag.on_off import OnOffCodec
from sdr.config import build, load_config
from tests.bd_firmware_model.one_tag import OneFirmware

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "tag-protocol.md").read_text(encoding="utf-8")


def lines(pattern, count):
    found = re.findall(f"^{pattern}$", PAGE, re.MULTILINE)
    assert len(found) == count
    return found


def test_the_packets():
    for code, sequence, message, air in lines(r'(\d+) (\d+) "(.*)": (.*)', 3):
        assert packet.encode(Address(int(code)), int(sequence), message.encode()).hex(" ") == air


def test_the_switch_schedules():
    for kind, shift, edges in lines(r"(ssb4|onoff) (restart|free): (.*)", 3):
        waveform = Waveform(shift=shift)
        schedule = Schedule(waveform, Address(1), make_switch(waveform, kind).steps)
        units, states = schedule.edges(np.uint8([1]))
        times_us = 1e6 * schedule.to_samples(units) / waveform.sample_rate_hz
        assert [f"{us:.2f}:{state}" for us, state in zip(times_us, states, strict=True) if us < 149] == edges.split()


def test_the_ticks():
    ((marks, edges),) = lines(r"marks ([\d ]+): (.*)", 1)
    source = SymbolSource(OnOffCodec(Address(1)), b"21.5 C", None, np.random.default_rng(0))
    firmware = OneFirmware(Waveform(), Schedule(Waveform(), Address(1), 4), source, 512, 0)
    *_, burst = (firmware.on_mark(int(mark)) for mark in marks.split())
    assert [f"{tick}:{state}" for tick, state in zip(burst.ticks[:10], burst.states, strict=False)] == edges.split()


def test_the_switch_schedules_with_other_shifts():
    for shift, lead, edges in lines(r"shift (-?\d+), (\d) quarter turns: (.*)", 3):
        schedule = Schedule(Waveform(), Address(1, int(shift)), 4)
        units, states = schedule.edges(np.uint8([1 + int(lead)]))
        times_us = schedule.to_samples(units) / 1.92
        assert [f"{us:.2f}:{state}" for us, state in zip(times_us, states, strict=True) if us < 74] == edges.split()


def test_the_examples_load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pages = "".join((DOCS / name).read_text(encoding="utf-8") for name in ("tags.md", "emulated-tags.md"))
    Path("greenhouse.csv").write_text(re.findall(r"```text\n(.*?)```", pages, re.DOTALL)[0])
    Path("lines.txt").touch()
    examples = re.findall(r"```yaml\n(.*?)```", pages, re.DOTALL)
    assert [len(build.tag_specs(load_config(yaml.safe_load(example)))) for example in examples] == [1, 6, 753]
