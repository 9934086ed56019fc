"""Measures the tables of docs/phase-keying.md on the whole link: `python scripts/measure_keying.py [TABLE ...]`."""

import sys

import numpy as np

from ofc_backscatter import theory
from sdr.config import load_config
from sdr.offline.simulate import simulate

BENCH = {
    "snr_db": 40,
    "ppm": 38,
    "drift_hz_s": 20,
    "phase_noise_deg": 0.52,
    "image_dbc": -50,
    "dc_dbc": -40,
    "adc_bits": 12,
}
MESSAGE = "21.50 C."
CLOCKS_PPM = {12: 3000, 6: -7000, 10: 10000}  # by code
LEVELS_DB = {
    ("ook", "none"): (-56, -55, -54, -53),
    ("qpsk", "none"): (-58, -57, -56, -55),
    ("bpsk", "none"): (-61, -60, -59, -58),
    ("qpsk", "convolutional"): (-62, -61, -60, -59),
    ("bpsk", "convolutional"): (-65, -64, -63, -62),
}


def total(tags, key):
    return sum(tag[key] for tag in tags)


def reach(seconds=10):
    """Three tags of one kind, at each level. The theory is given the direct link's measured SNR."""
    for (modulation, fec), levels_db in LEVELS_DB.items():
        for level_db in levels_db:
            keys = {"modulation": modulation, "fec": fec, "level_db": level_db, "message": MESSAGE}
            tags = [{"code": code, "clock_ppm": ppm, **keys} for code, ppm in CLOCKS_PPM.items()]
            summary = simulate(load_config({"tags": tags, "channel": BENCH, "detector": {"kind": "matched"}}), seconds)
            tags, es_n0_db = summary["tags"], theory.es_n0_db(level_db, summary["snr_db"])
            if modulation == "ook":
                ber = (total(tags, "misses") + total(tags, "false_alarms")) / (
                    total(tags, "ones") + total(tags, "zeros")
                )
            else:
                ber = total(tags, "bit_errors") / total(tags, "bits")
            print(
                f"{modulation} {fec} {level_db} dB: Es/N0 {es_n0_db:.1f} dB, reported {tags[0]['snr_db']};",
                f"BER {ber:.4f}, theory {theory.tag_ber(es_n0_db, modulation):.4f};",
                f"delivered {np.mean([tag['delivery_ratio'] for tag in tags]):.2f},",
                f"theory {theory.delivery_ratio(es_n0_db, modulation, fec, len(MESSAGE)):.2f};",
                f"{tags[0]['emulator']['energy']['microwatts']:.1f} uW",
                flush=True,
            )


def false_messages(seconds=600):
    """No tag sends, and 60 addresses are listened to, 12 for each kind."""
    kinds = [{"modulation": modulation, "fec": fec} for modulation, fec in LEVELS_DB]
    tags = [
        {"code": code, "subcarrier_shift": shift, "physical": True, **kinds[code % len(kinds)]}
        for shift in (1, -1, 3, -3)
        for code in range(1, 16)
    ]
    tags = simulate(load_config({"tags": tags, "channel": BENCH, "detector": {"kind": "matched"}}), seconds)["tags"]
    heard = sum(tag["last_heard_s"] is not None for tag in tags)
    print(total(tags, "delivered_packets"), "messages;", heard, "addresses were ever taken for present")


if __name__ == "__main__":
    for table in sys.argv[1:] or ("reach", "false_messages"):
        globals()[table]()
