"""The C core and the Python model, on the host."""

import subprocess
from collections import Counter

import numpy as np

from bd_firmware_model.firmware.program import TICK_MASK, State, unwrap
from bd_firmware_model.firmware.source import Outbox, SymbolSource
from bd_firmware_model.protocol.schedule import Schedule
from dsp.waveform.numerology import Waveform
from dsp.waveform.tag.formats import codec_for
from sdr.config.sections.tags import Tag
from sdr.firmware.settings import core_settings
from tests.bd_firmware_model.one_tag import OneFirmware
from tests.sdr.firmware.conftest import CORE

KINDS = [("ook", "none"), *((keying, fec) for keying in ("bpsk", "qpsk") for fec in ("none", "convolutional"))]
EVENTS = 60


def random_run(seed, seen):
    """(the numbers for the C, the words that the model says it must write)"""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    fft_size = pick(16, 18, 64, 64, 600, 1024)
    waveform = Waveform(
        fft_size,
        int(rng.integers(1, fft_size // 4 + 1)),
        code_length=pick(4, 4, 16, 256),
        shift=pick("restart", "free"),
        code_set=("walsh", "random")[seed % 2],
    )
    modulation, fec = KINDS[seed % len(KINDS)]
    keys = {"modulation": modulation, "fec": fec, "pattern": pick(None, None, None, "prbs9")}
    tag = Tag(code=int(rng.integers(waveform.code_length)), subcarrier_shift=pick(1, 1, -1, 3, -3, 7), **keys)
    steps = pick(4, 4, 6, 8) if modulation == "qpsk" else pick(2, 4, 4, 6)
    messages = [rng.bytes(pick(1, 2, 9, 128)) for _ in range(pick(0, 1, 1, 3, 3))]
    ticks_per_cycle, delay_ticks = pick(512, 1600, 8192, rng.uniform(120, 8192)), rng.uniform(-20, 50)
    settings = core_settings(waveform, tag, steps, ticks_per_cycle, delay_ticks)
    period = settings["period_fine"] / 2**32 * rng.uniform(0.95, 1.05)
    start = 2**32 - int(rng.uniform(0, 25) * period)
    source = SymbolSource(
        codec_for(tag.address, modulation, fec), None if tag.pattern else Outbox(messages), tag.pattern, rng
    )
    model = OneFirmware(waveform, Schedule(waveform, tag.address, steps), source, ticks_per_cycle, delay_ticks, start)

    numbers = [*(value % 2**64 for value in settings.values()), start, len(messages)]
    numbers += [number for message in messages for number in (len(message), *message)]
    words = [[list(State).index(model.state), model.listen_from, model.deadline]]
    quiet, hold, deadline, first_mark = settings["quiet_ticks"], settings["hold_ticks"], start, rng.uniform(0, period)
    for _ in range(EVENTS):
        deadline = unwrap(model.deadline, deadline)
        earliest, latest = unwrap(model.listen_from, deadline) + quiet, deadline - hold
        mark = int(first_mark + period * np.ceil((earliest - first_mark) / period) + rng.normal(0, hold / 30))
        burst, chance = None, rng.random()
        if chance < 0.15:  # no mark: early, late or too short
            tick, high = pick((earliest - 1, hold), (latest + 1, hold), (mark, (hold - 1) // 2))
            numbers += [1, tick & TICK_MASK, high]
        elif chance < 0.3 or not earliest <= mark <= latest:
            seen[model.state] += 1
            numbers.append(0)
            burst = model.on_deadline()
        else:
            mark = pick(earliest, latest) if chance > 0.97 else mark
            numbers += [1, mark & TICK_MASK, pick(hold, (hold + 1) // 2)]
            burst = model.on_mark(mark & TICK_MASK)
        if burst:
            seen["frames across the wrap"] += bool(len(burst.ticks)) and burst.ticks[-1] < burst.ticks[0]
            words.append(np.column_stack([burst.ticks, burst.states]).ravel())
        words.append([list(State).index(model.state), model.listen_from, model.deadline])
    seen[modulation, fec] += source.packets_sent
    return numbers, np.concatenate(words)


def test_the_core_and_the_model_agree_edge_for_edge(host):
    seen = Counter()
    for seed in range(150):
        numbers, expected = random_run(seed, seen)
        written = subprocess.run(host, input=" ".join(map(str, numbers)).encode(), capture_output=True, check=True)
        assert np.array_equal(np.frombuffer(written.stdout, np.uint32), expected), f"seed {seed}"
    assert all(seen[case] >= 20 for case in (*State, *KINDS, "frames across the wrap")), seen


def test_the_core_needs_no_library_and_no_floating_point(toolchain, tmp_path):
    command = ["arm-none-eabi-gcc", "-mcpu=cortex-m0plus", "-Os", "-ffreestanding", "-nostdlib", "-r", *CORE]
    subprocess.run([*command, "-o", tmp_path / "core.o"], check=True)
    needed = subprocess.check_output(["arm-none-eabi-nm", "-uj", tmp_path / "core.o"], text=True).split()
    integer_helpers = {
        f"__aeabi_{name}" for name in ("lmul", "uidiv", "uidivmod", "uldivmod", "ldivmod", "idivmod", "idiv")
    }
    assert set(needed) - integer_helpers == {
        f"port_{name}" for name in ("message", "set_deadline", "switch", "look", "command")
    }
