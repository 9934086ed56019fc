"""Measures the tables of docs/tags.md on the whole link: `python scripts/measure_tags.py [TABLE ...]`."""

import sys

import numpy as np
import scipy.special

from dsp.transmitter import Transmitter
from dsp.waveform.codes import walsh_codes
from sdr.config import load_config
from sdr.offline.simulate import simulate
from sdr.pipeline.scene import Scene

CLOCKS_PPM = (10000, -10000, 3000)


def three_tags(seconds, *overrides, listen_to_all=False):
    """The summaries of tags on codes 1 to 3 with untrimmed clocks, and then of the empty codes if wanted."""
    config = {
        "tags": [{"code": code, "clock_ppm": ppm} for code, ppm in enumerate(CLOCKS_PPM, 1)],
        "crowds": [{"count": 12, "physical": True}] * listen_to_all,
    }
    return simulate(load_config(config, overrides), seconds)["tags"]


def rate(tags, errors, trials):
    return sum(tag[errors] for tag in tags) / sum(tag[trials] for tag in tags)


def level_for_one_miss_in_100(*overrides, levels_db=(-42, -41, -40, -39), seconds=4):
    """For each tag, where a straight line through its misses, on a normal scale, crosses 1%."""
    runs = [three_tags(seconds, f"tags.*.level_db={level}", *overrides) for level in levels_db]
    crossings = []
    for tag in zip(*runs, strict=True):
        misses, ones = np.array([(run["misses"] + 0.5, run["ones"] + 1) for run in tag]).T
        slope, offset = np.polyfit(levels_db, scipy.special.ndtri(misses / ones), 1, w=np.sqrt(misses))
        crossings.append((scipy.special.ndtri(0.01) - offset) / slope)
    return np.array(crossings)


def sensitivity():
    for timing in ("ideal", "firmware"):
        print(timing, level_for_one_miss_in_100(f"tags.*.timing={timing}", seconds=10).round(2), "dB")


def long_messages():
    tags = three_tags(140, "tags.*.message=" + "128 byte" * 16)
    print(sum(tag["delivered_packets"] for tag in tags), "of", sum(tag["emulator"]["packets_sent"] for tag in tags))


def tolerances():
    """A fault's harm to weak tags themselves, and that of strong tags to the other codes."""
    faults = {
        "timing": ("ideal", "firmware"),
        "wake_up.delay_correction_us": (-5.51, -3.51, 4.49, 6.49),
        "wake_up.incident_dbm": (-34, -37),
        "clock.tick_hz": ("500 kHz",),
        "clock.jitter_ns": (200, 500),
        "clock.drift_ppm_s": (300, 1000),
        "circuit.transition_us": (5, 15),
        "clock_ppm": (100000, -100000),
    }
    print("fault; misses at -40 dB; false alarms at -25 dB on all codes and the worst one, at SNRs of 30 and 50 dB")
    for key, values in faults.items():
        for value in values:
            fault = f"tags.*.{key}={value}"
            figures = [rate(three_tags(3, fault, "tags.*.level_db=-40"), "misses", "ones")]
            for snr_db in (30, 50):
                tags = three_tags(3, fault, f"channel.snr_db={snr_db}", listen_to_all=True)
                figures += [rate(tags, "false_alarms", "zeros"), max(tag["pfa"] for tag in tags)]
            print(fault, *(f"{figure:.4f}" for figure in figures), flush=True)


def energy():
    """What a tag draws, from the emulator alone."""
    kinds = [("ook", 1), ("bpsk", 1), ("qpsk", 1), ("qpsk", 3), ("qpsk", 31)]
    tags = [
        {"code": code, "modulation": modulation, "subcarrier_shift": shift, "message": "21.5 C"}
        for code, (modulation, shift) in enumerate(kinds, 1)
    ]
    scene = Scene(load_config({"tags": tags}))
    transmitter = Transmitter(scene.waveform)
    for _ in range(250):
        scene.echoes(transmitter.read(scene.waveform.frame_samples))
    for kind, report in zip(kinds, scene.reports().values(), strict=True):
        budget = report["energy"]
        per_s, bit_nj = (
            budget["transitions"] / budget["state_s"]["send"],
            1e9 * budget["joules"] / report["message_bits_sent"],
        )
        print(kind, f"{per_s:.0f} transitions a second, {budget['microwatts']:.1f} uW, {bit_nj:.0f} nJ a message bit")


def codes():
    """What a frequency error moves from one code into another: (c XOR this, dB), the worst first."""
    for code_length in (16, 64, 256):
        turned = np.exp(2j * np.pi * 1.0 * 75e-6 * np.arange(code_length))
        leak_db = 20 * np.log10(np.abs(walsh_codes(code_length).chips @ turned / code_length) + 1e-12)
        worst = np.argsort(-leak_db)[1:]
        two_bits = next(flip for flip in worst if int(flip).bit_count() == 2)
        print(code_length, "at 1 Hz:", [(int(flip), round(float(leak_db[flip]), 1)) for flip in (*worst[:2], two_bits)])


if __name__ == "__main__":
    tables = {table.__name__: table for table in (sensitivity, long_messages, tolerances, energy, codes)}
    for name in sys.argv[1:] or tables:
        tables[name]()
