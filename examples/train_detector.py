"""Trains the detector of learned.py, and compares it with `energy` and `matched`. See docs/detectors.md.

pip install '.[learn]'
python examples/train_detector.py model.npz
"""

import argparse
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from learned import Features, Floats, LearnedDetector, llrs
from sklearn.neural_network import MLPClassifier

import ofc_backscatter as ofc

CODES = (1, 2, 3, 5, 6, 7, 9, 10)
PFA = 1e-3
LEVEL_DB = -46
DOPPLERS_HZ = (0, 10, 30)
SETTLING_S = 0.3  # not scored, since `matched` has yet to learn the tags
TRAINING_SEED, HELD_OUT_SEED, TEST_SEED = 0, 10_000, 20_000  # the first of each kind


def room(seed: int, doppler_hz: float, levels_db: Iterable[float], **tag: str) -> ofc.Config:
    """The bench's radios stand still, and the paths from the tags to the receiver fade."""
    config = ofc.load_config("bench").to_dict()
    config["seed"] = seed
    config["channel"]["from_tag"] = {"profile": "tdl-a", "delay_spread_ns": 100, "doppler_hz": doppler_hz}
    config["tags"] = [{"code": code, "level_db": level, **tag} for code, level in zip(CODES, levels_db, strict=True)]
    return ofc.load_config(config)


def data_set(first_seed: int, rooms: int, seconds: float) -> tuple[Floats, np.ndarray]:
    """Features [example, feature] and labels [example], from rooms of many speeds with tags of many levels."""
    features, labels = [], []
    for seed in range(first_seed, first_seed + rooms):
        rng = np.random.default_rng(seed)
        config = room(seed, 50 * rng.uniform() ** 2, LEVEL_DB + rng.uniform(-5, 8, len(CODES)))
        samples, truth = ofc.emulate(ofc.transmit(config, seconds=seconds), config)
        features_of = Features()
        for frame in ofc.stream(samples, config):
            if len(frame.block):
                features.append(features_of(frame.observation))
                labels.append(truth[frame.number, frame.block])
    return np.concatenate(features).reshape(-1, features[0].shape[2]), np.concatenate(labels).ravel()


def train(rooms: int, seconds: float) -> dict[str, Floats]:
    features, labels = data_set(TRAINING_SEED, rooms, seconds)
    model = {"mean": features.mean(axis=0), "deviation": features.std(axis=0)}
    network = MLPClassifier(
        (48, 24), alpha=0.01, batch_size=512, early_stopping=True, n_iter_no_change=3, random_state=0
    )
    network.fit((features - model["mean"]) / model["deviation"], labels)
    for index, (weights, bias) in enumerate(zip(network.coefs_, network.intercepts_, strict=True)):
        model |= {f"weights_{index}": weights, f"bias_{index}": bias}
    features, labels = data_set(HELD_OUT_SEED, max(1, rooms // 4), seconds)
    return model | {"held_out_zeros": llrs(model, features[labels == 0])}


def compare(model: str, doppler_hz: float, rooms: int, seconds: float) -> list[dict[str, Any]]:
    """A row for each detector. All get the same samples."""
    runs: dict[str, list[tuple[np.ndarray, np.ndarray, int]]] = {"energy": [], "matched": [], "learned": []}
    ofc.register_detector("learned", LearnedDetector)
    for seed in range(TEST_SEED, TEST_SEED + rooms):
        config = room(seed, doppler_hz, [LEVEL_DB] * len(CODES), message="21.5")
        samples, truth = ofc.emulate(ofc.transmit(config, seconds=seconds), config)
        for kind, results in runs.items():
            detector = {"kind": kind, "pfa": PFA, "options": {"model": model}}
            got = ofc.receive(samples, config.to_dict() | {"detector": detector}, truth=truth)
            scored = got.time_s > SETTLING_S
            results.append(((got.statistic / got.threshold)[scored], got.labels[scored], len(got.timed_messages)))
    return [{"doppler_hz": doppler_hz, "detector": kind, **_judged(results)} for kind, results in runs.items()]


def _judged(results: list[tuple[np.ndarray, np.ndarray, int]]) -> dict[str, Any]:
    scores, labels, messages = zip(*results, strict=True)
    every_score, every_label = np.concatenate(scores), np.concatenate(labels)
    at_rate = {name: column[0] for name, column in ofc.roc(every_score, every_label, PFA).items()}
    return at_rate | {
        "by_room": np.array([np.mean(score[label == 1] <= at_rate["threshold"]) for score, label, _ in results]),
        "own_pfa": np.mean(every_score[every_label == 0] > 1),
        "messages": sum(messages),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", help="the .npz file to write")
    parser.add_argument("--rooms", type=int, default=48, help="to train on; a quarter as many for each test")
    parser.add_argument("--seconds", type=float, default=1.5, help="in each room")
    asked = parser.parse_args()
    if os.path.exists(asked.model) or not asked.model.endswith(".npz"):
        parser.error(f"{asked.model} must be the name of a new .npz file")
    np.savez(asked.model, **train(asked.rooms, asked.seconds))

    print(
        f"| Doppler | Detector | Missed at {PFA:g} false alarms | Rooms better than `matched` | Own rate | Messages |"
    )
    print("| --- " * 6 + "|")
    for doppler_hz in DOPPLERS_HZ:
        rows = compare(asked.model, doppler_hz, max(1, asked.rooms // 4), asked.seconds)
        for row in rows:
            missed = f"{row['pmd']:.3f} ({row['pmd_low']:.3f} to {row['pmd_high']:.3f})"
            better = "" if row is rows[1] else f"{np.sum(row['by_room'] < rows[1]['by_room'])} of {len(row['by_room'])}"
            cells = f"{doppler_hz} Hz", f"`{row['detector']}`", missed, better, f"{row['own_pfa']:.4f}", row["messages"]
            print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
