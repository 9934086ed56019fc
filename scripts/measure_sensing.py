"""Measures the tables of docs/sensing.md on the whole link: `python scripts/measure_sensing.py`."""

import numpy as np

import ofc_backscatter as ofc

SECONDS, MM_PER_DEGREE = 4, 299_792_458e3 / 2.45e9 / 360
FRAME_MIDDLE_S = 0.0106  # of its data, from its start
BENCH = {"snr_db": 40, "ppm": 38, "drift_hz_s": 20, "phase_noise_deg": 0.52, "image_dbc": -50, "dc_dbc": -40}
MOTIONS = [{"sway_mm": 10}, {"speed_m_s": 0.3}, {}]  # a breath, a belt, and none
CODES = [12, 6, 10, 3, 15, 5, 9, 8, 4]
CASES = {
    "told the time": {"timing": "ideal"},
    "firmware": {"clock_ppm": 10000},
    "firmware, 20 ns of jitter": {"clock_ppm": 10000, "clock": {"jitter_ns": 20}},
    "firmware, 100 ppm/s of drift": {"clock_ppm": 10000, "clock": {"drift_ppm_s": 100}},
    "firmware, shift 3": {"clock_ppm": 10000, "subcarrier_shift": 3},
    "firmware, at -52 dB": {"clock_ppm": 10000, "level_db": -52},
}


def error_mm(phases_deg, times_s, motion):
    """Rms, about the constant that the tag's place and parts add."""
    path_mm = motion.get("sway_mm", 0) * np.sin(2 * np.pi * times_s / 4) + 1e3 * motion.get("speed_m_s", 0) * times_s
    known = np.isfinite(phases_deg)
    left = np.exp(1j * np.radians(phases_deg + path_mm / MM_PER_DEGREE))[known]
    return np.angle(left / left.mean(), deg=True).std() * MM_PER_DEGREE if known.any() else np.nan


def measure(name, keys):
    """Nine tags at once: each modulation with each motion. Each figure is the worst tag's."""
    kinds = [(modulation, motion) for modulation in ("ook", "bpsk", "qpsk") for motion in MOTIONS]
    tags = [
        {"code": code, "level_db": -40, "message": "21.5 C", "modulation": modulation, **keys}
        | ({"path_motion": motion} if motion else {})
        for code, (modulation, motion) in zip(CODES, kinds, strict=True)
    ]
    config = ofc.load_config({"tags": tags, "channel": BENCH})
    got = ofc.receive(ofc.emulate(ofc.transmit(config, seconds=SECONDS), config)[0], config)
    table, times_s, rows = got.message_table, got.frames["time_s"] + FRAME_MIDDLE_S, []
    for address, (_, motion) in zip(config.addresses, kinds, strict=True):
        phases_deg, own = got.frames[f"phase_deg_{address.name}"], table["code"] == address.code
        doppler_hz = table["doppler_hz"][own] + 1e3 * motion.get("speed_m_s", 0) / MM_PER_DEGREE / 360
        rows.append(
            (
                error_mm(phases_deg, times_s, motion),
                error_mm(table["phase_deg"][own], table["time_s"][own], motion),
                np.nan if "sway_mm" in motion or not own.any() else np.abs(doppler_hz).max(),
                np.isnan(phases_deg).mean(),
            )
        )
    frames, messages, doppler, empty = np.nanmax(rows, axis=0)
    print(f"{name}: frames {frames:.2f} mm, messages {messages:.2f} mm, Doppler {doppler:.2f} Hz, empty {empty:.0%}")


if __name__ == "__main__":
    for case in CASES.items():
        measure(*case)
