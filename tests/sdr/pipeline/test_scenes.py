"""Random scenes, in which every figure must be right or null. OFC_SCENES=300 draws so many."""

import os

import numpy as np
import pytest

from dsp.transmitter import Transmitter
from sdr.base.tag_summary import address_of
from sdr.base.truth import ENDED
from sdr.config import load_config
from sdr.pipeline.scene import Scene
from sdr.pipeline.session import Listener, Session
from sdr.views.probe import Probe

SECONDS, LEAVES_S = 2.0, 0.6
OUTAGE_ON_A_HARMONIC = 14  # a seed: the link goes out while an on/off tag lies on another's harmonic
MESSAGE_UNDER_A_HARMONIC = 292
BURST_AFTER_SILENCE, HARMONIC_AFTER_LEAVING = 47, 76
KINDS = [("ook", "none"), ("bpsk", "none"), ("qpsk", "none"), ("bpsk", "convolutional")]
ROOMS = [
    {},
    {"ppm": 38, "phase_noise_deg": 0.3},
    {"profile": "tdl-a", "delay_spread_ns": 30, "fading": "rician", "doppler_hz": 4, "ppm": -20},
]


def draw(rng, folder):
    """(config, each address's role). Roles: stays, comes, reports, leaves, faint, and empty for no tag at all."""
    length, tags, roles = int(rng.choice([8, 16, 16, 32, 64])), [], {}
    codes = rng.choice(np.arange(1, length), 4, replace=False).tolist()
    addresses = [(code, shift) for code in codes for shift in (1, -1, 3, -3)]
    (folder / "log.csv").write_text("time_s,v\n0.1,a\n1.1,b\n")
    for place in rng.choice(len(addresses), 7, replace=False):
        (code, shift), (modulation, fec) = addresses[place], KINDS[rng.integers(len(KINDS))]
        role = rng.choice(["stays", "stays", "comes", "reports", "leaves", "faint", "empty", "empty"])
        tag = {"code": code, "subcarrier_shift": shift, "modulation": modulation, "fec": fec}
        if role == "empty":
            tag["physical"] = True
        else:
            tag["level_db"] = rng.uniform(-62, -48) if role == "faint" else rng.uniform(-32, -22)
            if role == "reports" and length <= 16:
                tag["readings"] = {"file": str(folder / "log.csv"), "column": "v"}
            elif rng.random() < 0.7:
                tag["message"] = f"t{place}"
            tag |= {"leaves": {"on_s": [0, LEAVES_S]}, "comes": {"on_s": [0.9]}}.get(role, {})
        tags.append(tag)
        roles[code, shift] = str(role)
    channel = {"snr_db": 35, **ROOMS[rng.integers(len(ROOMS))]}
    if rng.random() < 0.3:  # an outage, around 0.75 s
        channel |= {"burst_dbc": 10, "burst_length_s": 0.1, "burst_period_s": 0.8}
    config = {"seed": int(rng.integers(1 << 30)), "waveform": {"code_length": length}, "channel": channel, "tags": tags}
    return load_config(config), roles


def receive(config, samples, truths, chunk_samples, listeners=()):
    recorder, events, messages = Listener(), [], []
    recorder.on_event, recorder.on_message = events.append, messages.append
    recorder.start = lambda session: session.receiver.sensor.start()
    session = Session(config, [recorder, *listeners], find_truth=lambda number: truths[number : number + 1])
    for start in range(0, len(samples), chunk_samples):
        session.process(samples[start : start + chunk_samples])
    session.flush()
    return session.summary(), events, messages


SEEDS = {
    *range(int(os.environ.get("OFC_SCENES", 2))),
    OUTAGE_ON_A_HARMONIC,
    BURST_AFTER_SILENCE,
    HARMONIC_AFTER_LEAVING,
    MESSAGE_UNDER_A_HARMONIC,
}


@pytest.mark.parametrize("seed", sorted(SEEDS))
def test_every_figure_is_right_or_null(seed, tmp_path):
    config, roles = draw(np.random.default_rng(seed), tmp_path)
    scene = Scene(config)
    frames = round(SECONDS * scene.waveform.sample_rate_hz / scene.waveform.frame_samples)
    samples = scene.process(Transmitter(scene.waveform).read(frames * scene.waveform.frame_samples + 1000))
    truths, reports = scene.take_truth(), scene.reports()

    watcher, blocks = Listener(), []
    watcher.on_batch = lambda batch: blocks.extend(np.diff(batch.block_bounds))
    summary, events, messages = receive(config, samples, truths, 8192, [watcher])
    last_frame_broken = blocks[-1] < scene.waveform.blocks_per_frame
    observer = Listener()
    observer.keeps_observation = True
    again, *heard_again = receive(config, samples, truths, 1 << 20, [Probe(summarises=True), observer] * (seed % 2))
    assert (again["tags"], *heard_again) == (summary["tags"], events, messages)

    assert all(tag["listed"] for tag in summary["tags"])
    wrong = []
    for key, (tag, listed) in enumerate(zip(summary["tags"], config.tags, strict=True)):
        role, name = roles[tag["code"], tag["subcarrier_shift"]], address_of(tag).name
        arrivals = [event.arrived for event in events if event.key == key]
        checks = {"events": arrivals[-1:] == [True] if tag["present"] else arrivals[-1:] != [True]}
        if role in ("stays", "comes", "reports"):
            checks["present"] = tag["present"]
        elif role == "leaves":
            # A tag that stops right after its only packet cannot be told from one that reports now and then.
            ends = [message.sample / scene.waveform.sample_rate_hz for message in messages if message.key == key]
            reported = len(ends) == 1 and ends[0] > LEAVES_S - 32 / scene.waveform.block_rate_hz
            checks["absent"] = not tag["present"] or reported
            checks["departure"] = (tag["last_heard_s"] or 0) < LEAVES_S + 0.05
        elif role == "empty":
            checks["never heard"] = not arrivals
        if role != "empty" and not config.channel.doppler_hz:  # in a moving room the level moves too
            for level in ("level_db", "mean_level_db"):
                checks[level] = tag[level] is None or abs(tag[level] - listed.level_db) < 1
            levels = [message.measured.level_db for message in messages if message.key == key]
            checks["messages' levels"] = all(level is None or abs(level - listed.level_db) < 1 for level in levels)
        # A packet whose last blocks a power cut took is not due, but may still arrive.
        due = reports.get(name, {}).get("packets_due") or 0
        dues = [due]
        if due:  # one that ends in the last frame is not called lost if a block of that frame was withheld
            column = truths[-1].addresses.index(listed.address)
            dues.append(int(truths[-2].due[ENDED, column]) if last_frame_broken else due)
        arrived = tag["delivered_packets"]
        ratios = [arrived / max(each, arrived) if each or arrived else None for each in dues]
        checks["delivery"] = tag["delivery_ratio"] in ratios
        wrong += [f"{name} ({role}, {tag['modulation']}): {check}" for check, right in checks.items() if not right]
    assert wrong == []
