"""What a sweep keeps of one run, and how runs become the rows of its table."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dsp.receiver.batch import Batch
from dsp.transmitter import block_starts
from dsp.waveform.address import Address
from dsp.waveform.tag.modulation import TagModulation
from sdr.base.privacy import without_folders
from sdr.base.summary import InventorySummary, Summary
from sdr.base.tag_summary import TagSummary, address_of
from sdr.base.truth import tag_name
from sdr.config import Config, build
from sdr.experiments.expected import Expected
from sdr.experiments.intervals import clustered_rate, mean_of
from sdr.pipeline.session import Listener, Session

Result = dict[str, Any]  # of one run, ready for JSON
Counts = dict[str, tuple[int, int]]  # (events, trials) of each "metric" or "metric:tag", by the tag's name

POOLED, JOINED = "all", "id"  # in the column `code`: every tag, and those with an ID
ALOHA = "aloha_time_to_99_s"  # a baseline, of theory alone
COLUMNS = ("metric", "code", "value", "low", "high", "events", "trials", "runs", "theory")
RATES = {
    "pmd": "Miss rate",
    "pfa": "False-alarm rate",
    "tag_ber": "Phase-keyed tags' raw bit error rate",
    "ones_share": "Share of bits decided as 1",
    "ber": "Primary bit error rate",
    "per": "Primary packet error rate",
}
LABELS = RATES | {
    "decided_share": "Share of blocks decided",
    "snr_db": "Measured SNR (dB)",
    "level_db": "Measured tag level (dB)",
    "messages_per_s": "Messages delivered per tag (1/s)",
    "delivery_ratio": "Share of messages delivered",
    "message_latency_s": "Message latency (s)",
    "age_s": "Age of information (s)",
    "time_to_99_s": "Time to read 99% (s)",
    "ids_read": "Share of IDs read",
    "unlisted_ids": "IDs read that no listed tag has",
    "goodput_bit_s": "Primary goodput (bit/s)",
    "tag_bit_s": "Tags' delivered bits (bit/s)",
    "sum_rate_bit_s": "Shannon sum rate (bit/s)",
}
BIT_RATES = ("goodput_bit_s", "tag_bit_s", "sum_rate_bit_s")
TIMES = ("message_latency_s", "age_s")
OF_TAGS = ("pmd", "pfa", "tag_ber", "ones_share", "level_db", "messages_per_s", "delivery_ratio", *TIMES)
SHARES = ("decided_share", "delivery_ratio", "ids_read")

_UNMOVED_BY_FADING = ("pfa", "ones_share")
_FEWEST_SLICES = 10
_ALIKE = 1e-5  # of a value: two times that end with the same slot may differ by a sample


class Tally(Listener):
    """Counts errors in 10 to 20 slices of a run, whose spread shows how far from independent its bits are.

    Each slice costs a summary, which is slow for a crowd. Told the run's `seconds`, it makes none in vain.
    """

    def __init__(self, config: Config, seconds: float = 0.0) -> None:
        self._waveform = build.waveform(config)
        shortest_s = 4 * self._waveform.frame_samples / self._waveform.sample_rate_hz
        self._slice_s = max(shortest_s, seconds / (_FEWEST_SLICES + 2))  # a cut waits for the end of a chunk
        self._cuts: list[Counts] = []
        self._cut_at_s = 0.0
        self._samples = 0
        self._ones: Counter[Address] | None = None  # a summary does not have these

    def start(self, session: Session) -> None:
        self._session, self._ones = session, Counter()

    def on_samples(self, samples: np.ndarray) -> None:
        if self._samples / self._waveform.sample_rate_hz >= self._cut_at_s + self._slice_s:
            self.on_summary(self._session.summary())
        self._samples += len(samples)

    def on_batch(self, batch: Batch) -> None:
        if self._ones is not None:
            self._ones.update(dict(zip(self._session.addresses, batch.tags.bits.sum(0).tolist(), strict=True)))

    def on_summary(self, summary: Summary) -> None:
        if summary["seconds"] >= self._cut_at_s + self._slice_s:
            self._cuts.append(self._counts(summary))
            if len(self._cuts) == 2 * _FEWEST_SLICES:
                self._cuts, self._slice_s = self._cuts[1::2], 2 * summary["seconds"] / len(self._cuts)
            self._cut_at_s = summary["seconds"]

    def result(self, summary: Summary) -> Result:
        totals = self._counts(summary) | _joined_counts(summary)
        cuts: list[Counts] = [{}, *self._cuts, totals]
        counts = {name: _slices([cut.get(name, (0, 0)) for cut in cuts]) for name in totals}
        seconds = summary["seconds"]
        readings = {name: summary.get(name) for name in ("snr_db", *BIT_RATES, *TIMES)}
        if inventory := _inventory(summary):
            readings |= {"time_to_99_s": inventory["time_to_99_s"], "unlisted_ids": inventory["unlisted"]}
        for tag in [*_listed(summary), *_joined(summary)]:
            name = address_of(tag).name if tag["listed"] else tag_name(None, tag["id"])
            readings[f"level_db:{name}"] = tag["mean_level_db"]
            readings[f"messages_per_s:{name}"] = tag["delivered_packets"] / seconds if seconds else None
            readings |= {f"{metric}:{name}": tag.get(metric) for metric in TIMES}
        # A run's time and memory differ from one machine to the next.
        kept = {name: value for name, value in summary.items() if name != "processes"}
        return {"summary": without_folders(kept), "counts": counts, "readings": readings}

    def _counts(self, summary: Summary) -> Counts:
        primary = summary["primary"]
        sent_blocks = len(block_starts(self._waveform, 0, round(summary["seconds"] * self._waveform.sample_rate_hz)))
        counts = {
            "decided_share": (summary["blocks"], max(sent_blocks, summary["blocks"])),
            "ber": (primary["bit_errors"], primary["bits"]),
            "per": (primary["packet_errors"], primary["packets"]),
        }
        for tag in _listed(summary):
            address, due = address_of(tag), tag["due_packets"] or 0
            counts[f"delivery_ratio:{address.name}"] = tag["delivered_packets"] if due else 0, due
            if tag["modulation"] != TagModulation.OOK.value:
                counts[f"tag_ber:{address.name}"] = tag["bit_errors"], tag["bits"]
                continue
            counts[f"pmd:{address.name}"] = tag["misses"], tag["ones"]
            counts[f"pfa:{address.name}"] = tag["false_alarms"], tag["zeros"]
            if self._ones is not None:
                counts[f"ones_share:{address.name}"] = self._ones[address], tag["decided"]
        return counts


def rows_of(runs: Sequence[Result], expected: Expected | None, *, fading: bool) -> Iterator[dict[str, Any]]:
    """One point's rows. A metric of the tags has a row for all together, and one for each.

    Args:
        fading: each run drew fading channels of its own.
    """
    for metric in LABELS:
        # An earlier release's runs lack the later metrics, and hold the shares without their counts.
        field = "counts" if any(_names(run["counts"], metric) for run in runs) else "readings"
        known = [run for run in runs if _names(run[field], metric)]
        names = list(dict.fromkeys(name for run in known for name in _names(run[field], metric)))
        groups: list[tuple[int | str | None, list[str]]] = [(None, names)]
        if metric in OF_TAGS:
            groups = _tag_groups(metric, names)
        for code, group in groups if names else ():
            held = [[run[field][name] for name in group if name in run[field]] for run in known]
            if field == "counts":
                cells = _rate_cells([run for run in held if run], fading and metric not in _UNMOVED_BY_FADING)
            else:
                cells = _reading_cells(metric, held, [run["summary"]["seconds"] for run in known])
            theory = None
            if expected:
                tags = [name.partition(":")[2] for name in (names if code == POOLED else group) if name != metric]
                theory = expected.of_link(metric) if code is None else expected.of_tags(metric, tags)
            yield {"metric": metric, "code": code, **cells, "theory": None if theory is None else float(theory)}
        if metric == "time_to_99_s" and names and expected:
            yield {"metric": ALOHA, "code": None, "value": None, "runs": 0, "theory": expected.of_link(ALOHA)}


def left_out(runs: Sequence[Result], *, timed: bool) -> list[str]:
    """Warnings of what one point's times do not cover. `timed`: latency and age are of interest."""
    texts = []
    if any(run["readings"].get("time_to_99_s", 0) is None for run in runs):
        texts.append("A run ended before 99% of the IDs were read, so there is no time_to_99_s. Raise --seconds.")
    tags = (tag for run in runs if run["readings"].get("age_s") for tag in run["summary"]["tags"])
    if timed and any(tag["due_packets"] and not tag["delivered_packets"] for tag in tags):
        texts.append("Some tags delivered nothing. Latency and age leave them out: read those beside delivery_ratio.")
    return texts


def code_cell(name: str) -> int | str:
    """A tag's name in the table. One that is only a code stays a number in JSON."""
    return int(name) if name.isdigit() else name


def _slices(totals: list[tuple[int, int]]) -> list[list[int]]:
    """(events, trials) between running totals. A message that was overdue at a cut, and came later, was never lost.

    >>> _slices([(0, 0), (2, 5), (7, 8)])
    [[2, 3], [5, 5]]
    """
    events, trials = np.array(totals).T
    others = np.minimum.accumulate((trials - events)[::-1])[::-1]
    return np.diff([events, events + others]).T.tolist()


def _listed(summary: Summary) -> list[TagSummary]:
    """Found tags come and go with the samples, so a sweep leaves them out."""
    return [tag for tag in summary["tags"] if tag["listed"]]


def _joined(summary: Summary) -> list[TagSummary]:
    """The tags with an ID that had messages to send."""
    return [tag for tag in summary["tags"] if tag["id"] and (tag["due_packets"] or tag["delivered_packets"])]


def _inventory(summary: Summary) -> InventorySummary | None:
    return inventory if (inventory := summary["inventory"]) and inventory["tags"] else None


def _joined_counts(summary: Summary) -> Counts:
    """Only a final summary has these, so they are not cut into slices."""
    counts: Counts = {}
    if inventory := _inventory(summary):
        counts["ids_read"] = inventory["read"], inventory["tags"]
    if tags := [tag for tag in _joined(summary) if tag["due_packets"]]:
        due = sum(tag["due_packets"] or 0 for tag in tags)
        counts[f"delivery_ratio:{JOINED}"] = sum(tag["delivered_packets"] for tag in tags), due
    return counts


def _tag_groups(metric: str, names: list[str]) -> list[tuple[int | str | None, list[str]]]:
    """Each row's `code` and names. The IDs may differ from run to run, so their tags share a row."""
    by_code = defaultdict[int | str | None, list[str]](list)
    for name in names:
        if name != metric:
            by_code[code_cell(name.split(":")[1])].append(name)
    return [(POOLED, [metric] if metric in names else names), *by_code.items()]  # a summary may have its own mean


def _names(held: Mapping[str, Any], metric: str) -> list[str]:
    return [name for name in held if name.partition(":")[0] == metric]


def _rate_cells(runs: list[list[Any]], fading: bool) -> dict[str, Any]:
    """Each run is [tag, slice, (events, trials)]. Tags share a receiver, so a cluster holds all the pooled ones."""
    clusters = np.sum(runs[0], axis=0) if len(runs) == 1 else np.array([np.sum(run, axis=(0, 1)) for run in runs])
    events, trials = clusters.T
    cells = {"value": None, "events": int(events.sum()), "trials": int(trials.sum()), "runs": len(runs)}
    rate = clustered_rate(events, trials, fading=fading and len(runs) > 1)
    return cells if rate is None else cells | {"value": rate.value, "low": rate.low, "high": rate.high}


def _reading_cells(metric: str, runs: list[list[float | None]], seconds: list[float]) -> dict[str, Any]:
    """Runs weigh by their length. Some that happen to agree say nothing of the spread, and give no interval."""
    known = [[value for value in run if value is not None] for run in runs]
    means = [float(np.mean(run)) for run in known if run]
    if metric == "time_to_99_s" and len(means) < len(runs):  # the mean of those that got there would be too low
        return {"value": None, "runs": len(means)}
    if len(means) < 2:
        return {"value": means[0] if means else None, "runs": len(means)}
    mean = mean_of(means, [max(length, 1e-9) for length, run in zip(seconds, known, strict=True) if run])
    cells = {"value": mean.value, "runs": len(means)}
    if metric in SHARES:  # without its counts, each run is one trial
        mean = clustered_rate([sum(means)], [len(means)]) or mean
    elif np.ptp(means) <= _ALIKE * abs(mean.value):
        return cells
    return cells | {"low": mean.low if metric.endswith("_db") else max(mean.low, 0.0), "high": mean.high}
