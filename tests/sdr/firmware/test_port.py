"""The RP2040 image on the bench."""

import graphlib
import re
import shutil
import subprocess

import numpy as np
import pytest

from dsp.waveform.numerology import Waveform
from sdr.base.errors import OfcError
from sdr.firmware import settings
from sdr.firmware.build import build_image, source_folder
from sdr.firmware.tools import arm_tool
from sdr.firmware.uf2 import RAM, Image
from tests.sdr.firmware.bench import FAST, Bench, image_for

pytestmark = pytest.mark.usefixtures("toolchain")
TICK_S = 1 / settings.TICK_HZ


def test_an_image_in_ram_coasts_sleeps_and_starts_again_across_the_timers_wrap():
    # A frame is no whole number of ticks, so that the rounding of the marks averages out.
    bench = Bench(ppm=-29997.6, message="wrap", modulation="qpsk", subcarrier_shift=-1)
    # It gives up at mark 12, searches in vain for a frame, sleeps for eight, and hears mark 22.
    outputs = bench.run(26, missed=[5, *range(11, 15)], image=image_for(bench.header, in_ram=True))
    errors_s = bench.errors_s(outputs, [*range(2, 12), 24, 25])
    assert bench.mark_s(2) < bench.first_mark_s + 0.07 < bench.mark_s(11)
    assert not outputs.warnings
    assert np.abs(errors_s).max() < 2 * TICK_S
    assert abs(errors_s.mean()) < TICK_S / 4
    states = re.findall(rb"(\w+) rises=\d+ marks=(\d+) missed=(\d+)", outputs.printed)
    assert states == [(b"send", b"3", b"0"), (b"search", b"10", b"3"), (b"send", b"13", b"3")]
    assert [int(ppm) for ppm in re.findall(rb"trim_ppm=(\S+)", outputs.printed)] == pytest.approx([-30000] * 2, abs=8)


@pytest.mark.parametrize(("built", "met"), [(False, True), (True, False)])
def test_a_fixed_image_follows_a_link_whether_or_not_it_was_built_for_a_downlink(built, met):
    header, bench = (
        Bench(FAST | {"downlink": built}, message="a").header,
        Bench(FAST | {"downlink": met}, message="a"),
    )
    outputs = bench.run(16, image=image_for(header))
    first = int((outputs.times_s[1] - bench.mark_s(0)) // (bench.mark_s(1) - bench.mark_s(0)))
    assert np.abs(bench.errors_s(outputs, range(first, 16))).max() < 2 * TICK_S


def test_the_switch_rests_through_the_longest_sleep():
    """It is longer than one word of the PIO can wait."""
    bench = Bench({"subcarrier_spacing": 2930, "fft_size": 32, "cp_length": 8, "downlink": True})
    assert bench.run(10, missed=range(10)).states.tolist() == [bench.rest]


def test_with_every_s_it_counts_the_periods():
    bench = Bench(modulation="qpsk", every_s=0.033726)  # five frames, by its clock
    outputs = bench.run(13)
    frames = np.unique(np.searchsorted(bench.mark_s(np.arange(13)), outputs.times_s[1:]) - 1)
    starts = frames[::2].tolist()  # a packet takes two frames
    assert starts in ([2, 5, 10], [2, 6, 11])
    sent = dict(zip(starts, [b"0000", b"0001", b"0002"], strict=True))
    assert np.abs(bench.errors_s(outputs, range(2, 13), sent)).max() < 2 * TICK_S


def test_calls_between_files_point_one_way_but_for_the_interrupts(tmp_path):
    (tmp_path / "settings.h").write_text(Bench().header)
    flags = ["-c", "-mcpu=cortex-m0plus", "-ffreestanding", "-I.", "-I", source_folder() / "core"]
    subprocess.run([arm_tool("gcc"), *flags, *source_folder().glob("*/*.c")], cwd=tmp_path, check=True)
    objects = [path.name for path in tmp_path.glob("*.o")]
    listed = subprocess.check_output([arm_tool("nm"), "-gAP", *objects], cwd=tmp_path, text=True)
    symbols = [line.split()[:3] for line in listed.splitlines()]
    homes = {name: file for file, name, kind in symbols if kind != "U" and not name.startswith("on_")}
    order = graphlib.TopologicalSorter()
    for file, name, kind in symbols:
        if kind == "U" and name in homes:
            order.add(file, homes[name])
    assert list(order.static_order())[-2:] == ["main.o:", "boot.o:"]


def fastest_spacing_hz(steps, fec):
    spacings_hz = np.arange(15e3, 300e3, 500)
    return max(hz for hz in spacings_hz if settings.widest_shift(Waveform(subcarrier_spacing_hz=hz), steps, fec))


@pytest.mark.parametrize(
    ("spacing_hz", "tag"),
    [
        (15e3, {"fec": "convolutional", "subcarrier_shift": -settings.widest_shift(Waveform(), 4, "convolutional")}),
        (fastest_spacing_hz(2, "none"), {"circuit": {"loads_ohm": ["open", "short"]}}),
    ],
)
def test_it_keeps_up_at_the_limits_that_the_build_allows(spacing_hz, tag):
    """The first line is short, so that the longest packet is encoded while a frame goes out."""
    waveform = {"subcarrier_spacing": float(spacing_hz), "shift": "free", "code_length": 4}
    bench, lines = Bench(waveform, ppm=-50000, modulation="bpsk", **tag), [b"abc" * 3, b"x" * 128]
    frames = 8 if spacing_hz > 15e3 else 6
    outputs = bench.run(frames, missed=[4], typed=b"\n".join(lines) + b"\n")
    assert np.abs(bench.errors_s(outputs, range(2, frames), lines)).max() < 3 * TICK_S


def test_lines_go_out_once_each_in_order_and_a_flood_loses_none():
    bench = Bench(FAST | {"subcarrier_spacing": 60e3}, modulation="qpsk")
    lines = [bytes([48 + number]) for number in range(12)]
    image = image_for(bench.header.replace("QUEUED_LINES 64", "QUEUED_LINES 2"))
    typed = b"\r\n" + b"\r\n".join([*lines, b"x" * 129]) + b"\r"
    outputs = bench.run(18, typed=typed, missed=[15, 16, 17], image=image)
    assert np.abs(bench.errors_s(outputs, range(2, 16), lines)).max() < 2 * TICK_S
    assert b"packets=12 refused_lines=1 " in outputs.printed


@pytest.mark.parametrize(("temperature_c", "text"), [(21.5, b"21.6 C"), (-0.5, b"-0.4 C")])
def test_it_sends_the_chips_temperature(temperature_c, text):
    bench = Bench(modulation="qpsk", board={"sends": "temperature"})
    outputs = bench.run(4, temperature_c=temperature_c)  # a step of the converter is 0.47 degrees
    assert np.abs(bench.errors_s(outputs, [2, 3], [text] * 2)).max() < 2 * TICK_S


def test_a_program_that_is_too_slow_rests_its_switch_and_is_reported_as_hung(tmp_path):
    sources, bench = shutil.copytree(source_folder(), tmp_path / "firmware"), Bench(pattern="prbs9")
    timing = sources / "rp2040" / "timing.c"
    slow = "for (volatile int turn = 0; turn < 1000; turn++) {}\n    uint32_t written = words_written,"
    timing.write_text(timing.read_text().replace("uint32_t written = words_written,", slow))
    image, _ = build_image(bench.header, sources=sources)
    outputs = bench.run(5, image=image)
    assert outputs.states[-1] == bench.rest
    assert outputs.printed.endswith(b"fault: the switch ran out of edges\r\n")
    with pytest.raises(OfcError, match="hangs: its watchdog ran out"):
        bench.run(40, image=image)


@pytest.mark.parametrize(
    ("thumb", "fault"),
    [
        ("fee7", "hangs, or is built for other pins"),  # b .
        ("30bf", "hangs, or is built for other pins"),  # wfi
        ("00de", "undefined instruction"),
        ("01200068", "unaligned address 0x00000001"),
        ("01200047", "calls the boot ROM"),
        ("00200047", "not Thumb code"),
        ("0048006800800440", "not emulated"),  # reads I2C1
    ],
)
def test_a_wrong_program_gives_a_clear_error(thumb, fault):
    with pytest.raises(OfcError, match=rf"image on the bench .*{fault}.* ms after power-on, at 0x"):
        Bench().run(12, image=Image(RAM, bytes.fromhex(thumb)))


def test_a_code_that_selects_no_load_is_an_error():
    other = Bench(modulation="qpsk", pattern="prbs9", board={"switch_codes": [1, 2, 3, 7]})
    with pytest.raises(OfcError, match="control code 4, which selects no load"):
        other.run(3, image=image_for(Bench(modulation="qpsk", board={"sends": "temperature"}).header))
