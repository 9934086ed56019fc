"""Prints the tables of docs/range.md: how far a tag reaches, and how well `ofc plan` agrees with runs of the link."""

import argparse
from collections.abc import Iterable
from typing import Any

import numpy as np

from sdr.config import Config, load_config
from sdr.experiments.plan.prediction import GOOD_SHARE, Planner
from sdr.offline.simulate import simulate

PLUTOS = {"phase_noise_deg": 0.52, "leak_dbc": -14, "image_dbc": -50, "dc_dbc": -40, "adc_bits": 12}
PEOPLE = {"profile": "tdl-a", "fading": "rician"}
DOPPLERS_HZ, STRONG_DB = (4, 10, 20), (-45, -10)
CODED = {"modulation": "bpsk", "fec": "convolutional"}
KINDS: dict[str, tuple[dict[str, str], str]] = {  # a tag's keys, and the detector
    "on/off, `energy`": ({}, "energy"),
    "on/off, `matched`": ({}, "matched"),
    "QPSK": ({"modulation": "qpsk"}, "energy"),
    "coded BPSK": (CODED, "energy"),
}
MESSAGE = "21.5 C"
RUNG_DB, RUNGS = 1.25, np.arange(-7, 5)  # most lie under the reach, since that is where 90% still arrive
TRANSMITTERS = ((-15, 915), (-15, 2450), (10, 2450), (20, 915))  # dBm EIRP and MHz: a bare Pluto, Europe, the USA


def reach(seconds: float) -> None:
    print("| Transmitter | Carrier | Tag | Wakes to | Receiver 1 m away | 10 m away | 1 m from the tag |")
    print("| --- " * 7 + "|")
    delivered = []
    for eirp_dbm, megahertz in TRANSMITTERS:
        for name, traits in (("on/off", {}), ("coded BPSK", CODED)):
            base = {"carrier": megahertz * 1e6, "channel": PLUTOS}
            found = [_furthest(base, eirp_dbm, traits, rx_x_m, beside) for rx_x_m, beside in ((1, 0), (10, 0), (1, 1))]
            delivered += [simulate(config, seconds)["tags"][0]["delivery_ratio"] or 0.0 for _, config in found]
            metres, config = found[0]
            wakes_m = metres * 10 ** (Planner(config).report()["tags"][0]["wake_margin_db"] / 20)
            cells = " | ".join(f"{each:.2g} m" for each in (wakes_m, *(metres for metres, _ in found)))
            print(f"| {eirp_dbm} dBm | {megahertz} MHz | {name} | {cells} |", flush=True)
    print(f"\nRuns at those distances delivered {np.mean(delivered):.0%} on average: {np.sort(delivered).round(2)}\n")


def _furthest(
    base: dict[str, Any], eirp_dbm: int, traits: dict[str, str], rx_x_m: int, beside: int
) -> tuple[float, Config]:
    """The tag goes along y, and with `beside` the receiver goes with it."""

    def at(metres: float) -> Config:
        site = {"rx_position": [rx_x_m, beside * metres], "eirp_dbm": eirp_dbm}
        return load_config(
            base | {"site": site, "tags": [{"code": 6, "position": [0, metres], "message": MESSAGE, **traits}]}
        )

    near_m, far_m = 0.17, 100.0
    while far_m > 1.01 * near_m:
        middle_m = float(np.sqrt(near_m * far_m))
        works = Planner(at(middle_m)).report()["tags"][0]["delivery_ratio"] >= GOOD_SHARE
        near_m, far_m = (middle_m, far_m) if works else (near_m, middle_m)
    return near_m, at(near_m)


def agreement(seconds: float, sites: int, draws: int, seed: int) -> None:
    print("| Room | Tag | Reach, plan less run: mean | rms | worst |")
    print("| --- " * 5 + "|")
    rng = np.random.default_rng(seed)
    for room in ("still", "people", "near-far"):
        for kind, (traits, detector) in KINDS.items():
            length_s = seconds * (3 if traits is CODED and room == "people" else 1)  # its packets are few
            errors_db = np.empty(sites)
            for site in range(sites):  # the plan is of the site, and a run of one draw of its paths
                keys = _random_site(rng, room, detector)
                runs = (keys | {"seed": keys["seed"] + draw} for draw in range(draws))
                errors_db[site] = np.mean([_error_db(each, traits, length_s) for each in runs])
            mean_db, worst_db = errors_db.mean(), max(errors_db, key=abs)
            rms_db = np.sqrt(np.mean(errors_db**2))
            print(f"| {room} | {kind} | {mean_db:+.1f} dB | {rms_db:.1f} dB | {worst_db:+.1f} dB |", flush=True)


def _random_site(rng: np.random.Generator, room: str, detector: str) -> dict[str, Any]:
    """From a floor of phase noise to one of thermal noise: the SNR is between about 20 and 90 dB."""
    site = {"rx_position": [10 ** rng.uniform(0, 1.7), 0], "eirp_dbm": rng.uniform(-15, 20)}
    channel = PLUTOS | (PEOPLE | {"doppler_hz": rng.choice(DOPPLERS_HZ)} if room == "people" else {})
    strong = {"code": 15, "level_db": rng.uniform(*STRONG_DB), "modulation": str(rng.choice(["ook", "qpsk"]))}
    keys = {"seed": rng.integers(10**6), "site": site, "channel": channel, "detector": {"kind": detector}}
    return keys | {"tags": [strong | {"message": MESSAGE}] if room == "near-far" else []}


def _error_db(keys: dict[str, Any], traits: dict[str, str], seconds: float) -> float:
    """How much deeper the plan reaches than a run. The tags' levels form a ladder round the planned reach.

    The area between the two curves of delivery against level is the distance between their edges.
    """
    rng = np.random.default_rng(keys["seed"])
    codes = rng.permutation(np.arange(1, 15)).tolist()

    def ladder(levels_db: Iterable[float]) -> Config:
        tags = [
            {"code": code, "level_db": db, "message": MESSAGE, **traits}
            for code, db in zip(codes, levels_db, strict=False)
        ]
        return load_config(keys | {"tags": tags + keys["tags"]})

    reach_db = -60 - Planner(ladder([-60])).report()["tags"][0]["link_margin_db"]
    config = ladder(reach_db + RUNG_DB * RUNGS)
    pairs = zip(Planner(config).report()["tags"][: len(RUNGS)], simulate(config, seconds)["tags"], strict=False)
    return float(RUNG_DB * sum(plan["delivery_ratio"] - (run["delivery_ratio"] or 0.0) for plan, run in pairs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2.0, help="of each run")
    parser.add_argument("--sites", type=int, default=5, help="for each row of the second table")
    parser.add_argument("--draws", type=int, default=3, help="runs of each site, with other paths")
    parser.add_argument("--seed", type=int, default=2, help="of those sites")
    parser.add_argument("--no-reach", action="store_true", help="leave out the first table")
    arguments = parser.parse_args()
    if not arguments.no_reach:
        reach(arguments.seconds)
    agreement(arguments.seconds, arguments.sites, arguments.draws, arguments.seed)
