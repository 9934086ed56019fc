"""A summary in words. Whatever came from a tag, a file or a peer passes through `printable`."""

from typing import cast

from sdr.base.summary import LinkFigures, Outcome, PayloadSummary, SenderSummary, Summary, unread_codes
from sdr.base.tag_summary import TagSummary, ids_read, order_of
from sdr.base.text import printable
from sdr.views.numbers import duration, kilohertz, number, rate
from sdr.views.tag_table import Columns, count_heard, fell_silent, kinds_of_error, was_heard, whole_columns

MAX_TAG_ROWS = 16
_NOTE_CHARS = 500
_MOST_LISTED = 8


def link_line(summary: Summary) -> str:
    """The state of the link right now."""
    start = f"{_end_s(summary):6.1f} s  "
    if not summary["locked"]:
        return f"{start}searching  frames {summary['frames']}"
    recent, present = summary["recent"], count_heard(summary["tags"])
    return (
        f"{start}locked  SNR {number(recent['snr_db'], 'dB')}  offset {kilohertz(recent['cfo_hz'])}  "
        f"BER {rate(summary['primary']['recent']['ber'])}  tags {present}/{len(summary['tags'])}  "
        f"lost samples {summary['lost_samples']}"
    )


def tag_rows(tags: list[TagSummary], columns: Columns, most: int) -> list[tuple[str, ...]]:
    """Of too many tags, it shows those that fell silent, then those with the most errors, and last the unheard."""
    kinds = kinds_of_error(tags)
    shown = sorted(
        tags, key=lambda tag: (not was_heard(tag), not fell_silent(tag), -sum(kind.pooled([tag])[0] for kind in kinds))
    )
    return [tuple(printable(cell(tag)) for cell in columns.values()) for tag in sorted(shown[:most], key=order_of)]


def crowd_line(tags: list[TagSummary], shown: int) -> str:
    """All tags together."""
    rates = "".join(f"{kind.title} {kind.text(tags)}, " for kind in kinds_of_error(tags))
    return (
        f"{shown} of {len(tags):,} tags shown. In all: {sum(map(was_heard, tags)):,} heard, {rates}"
        f"{sum(tag['delivered_packets'] for tag in tags):,} messages"
    )


def leak_words(link: LinkFigures) -> str:
    return "" if link["leak_dbc"] is None else f"leak {number(link['leak_dbc'], 'dBc')}"


def floor_words(summary: Summary) -> str:
    if not (floor := summary.get("floor")):
        return ""
    won = f", after cancelling {number(floor['won_db'], 'dB')}" if floor["won_db"] else ""
    return f"{number(floor['floor_db'], 'dB')} on a null, set by {floor['set_by'].replace('_', ' ')}{won}"


def doppler_words(link: LinkFigures) -> str:
    return "" if link["doppler_spread_hz"] is None else f"Doppler {number(link['doppler_spread_hz'], 'Hz')}"


def outage_words(summary: Summary) -> str:
    spans = ((outage["start_s"], outage["end_s"]) for outage in summary["outages"])
    return _listed([f"{start_s:.3f} to {end_s:.3f} s ({duration(end_s - start_s)})" for start_s, end_s in spans])


def stop_words(summary: Outcome) -> str:
    """Where a signal or a failure ended it, on the scale of the tables' `time_s`. Empty if it ran to its end."""
    if not summary["samples"] or not (summary.get("interrupted") or (summary["error"] and summary.get("frames"))):
        return ""
    return f"at {_end_s(summary):.2f} s"


def unlisted_words(summary: Summary) -> str:
    """Empty if there is no such code."""
    codes = _listed(list(map(str, unread_codes(summary))))
    return codes and f"Codes in use, but not listened to: {codes}"


def summary_lines(summary: Summary) -> list[str]:
    """The end of a run or a replay."""
    lines = [f"{label:11}{printable(words)}" for label, words in summary_facts(summary).items()]
    if summary["frames"] and summary["tags"]:
        columns = whole_columns(summary["tags"])
        lines += ["", *_table([tuple(columns), *tag_rows(summary["tags"], columns, MAX_TAG_ROWS)])]
        if len(summary["tags"]) > MAX_TAG_ROWS:
            lines.append(crowd_line(summary["tags"], MAX_TAG_ROWS) + ". --tags FILE.csv lists each.")
    return lines


def summary_facts(summary: Summary) -> dict[str, str]:
    """Raw text, by its label. What has nothing to say is left out."""
    withheld, inserted, note = summary.get("withheld_blocks"), summary.get("inserted_samples"), summary.get("note")
    facts = {
        "Received": f"{_extent(summary)}: {summary['frames']:,} frames, {summary['blocks']:,} blocks, "
        f"{summary['lost_samples']:,} samples lost"
        + (f", {withheld:,} block{'s' * (withheld > 1)} withheld" if withheld else ""),
        "Stopped": stop_words(summary),
        "Repeated": inserted and f"{inserted:,} samples too many: a buffer came twice, or the transmitter ran dry",
        "Note": note and note[:_NOTE_CHARS] + "..." * (len(note) > _NOTE_CHARS),
        **(_link_facts(summary) if summary["frames"] else {}),
        "IDs": _id_words(summary),
        "Commands": _command_words(summary["tags"]),
        **_radio_facts(summary),
        "Payload": summary["payload"] and payload_words(summary["payload"]),
        "Real time": _pace_words(summary),
    }
    return {label: str(words) for label, words in facts.items() if words}


def _id_words(summary: Summary) -> str:
    if not (inventory := summary.get("inventory")):
        return f"{count:,} read" if (count := len(ids_read(summary["tags"]))) else ""
    words = f"{inventory['read']:,} of {inventory['tags']:,} read"
    if inventory["time_to_99_s"] is not None:
        words += f", 99% of them within {inventory['time_to_99_s']:.2f} s"
    return words + f", and {inventory['unlisted']:,} that the config does not have" * bool(inventory["unlisted"])


def _command_words(tags: list[TagSummary]) -> str:
    counts = [each for tag in tags if (each := tag.get("downlink"))]
    sent, acknowledged = sum(each["sent"] for each in counts), sum(each["acknowledged"] for each in counts)
    return f"{sent:,} sent, {acknowledged:,} acknowledged" if sent else ""


def _pace_words(summary: Summary) -> str:
    if not (pace := summary["real_time"]):
        return ""
    latency = summary["latency_ms"]
    delays = "; half the decisions within {p50:.0f} ms, 99% within {p99:.0f} ms".format(**latency) if latency else ""
    return ("kept" if pace["kept"] else "NOT kept") + delays


def _link_facts(summary: Summary) -> dict[str, str]:
    primary = summary["primary"]
    counts = f" ({primary['bit_errors']:,} of {primary['bits']:,} bits)" if primary["bits"] else ""
    link = [
        f"SNR {number(summary['snr_db'], 'dB')}",
        f"carrier offset {kilohertz(summary['cfo_hz'])}",
        f"clock {number(summary['clock_ppm'], 'ppm', signed=True)}",
        leak_words(summary),
        doppler_words(summary),
    ]
    return {
        "Link": ", ".join(filter(None, link)),
        "Floor": floor_words(summary),
        "Primary": f"BER {rate(primary['ber'])}{counts}, "
        f"{primary['packet_errors']:,} of {primary['packets']:,} packets damaged",
        "Outages": outage_words(summary),
        "Unlisted": unlisted_words(summary),
        "Diagnosis": summary["diagnosis"] or "",
    }


def _radio_facts(summary: Summary) -> dict[str, str]:
    facts = {}
    for name, radio in sorted(summary.get("radios", {}).items()):
        about = [" ".join(filter(None, [radio["model"], radio.get("serial")]))] if "model" in radio else []
        breaks = [f"{radio[kind]} {kind}" for kind in ("underflows", "overflows") if radio.get(kind) is not None]
        facts[f"Radio {printable(name.upper())}"] = ", ".join(about + breaks)
    if (alignment := summary.get("alignment")) and alignment["aligned_after_s"] is not None:
        facts["Aligned"] = (
            f"after {alignment['aligned_after_s']:.2f} s; since then {alignment['aligned_share']:.1%} "
            f"of the frames aligned, {alignment['decided_share']:.1%} of the blocks decided"
        )
        if unsent := max((tag["unsent_blocks"] for tag in summary["tags"]), default=0):
            facts["Aligned"] += f"; {unsent:,} blocks not scored, as their echoes never went out"
    elif alignment:
        facts["Aligned"] = "NEVER"
    return facts


def sender_lines(summary: SenderSummary) -> list[str]:
    """The end of `ofc tx` or `ofc bd`."""
    done = (
        f"Wrote {_extent(summary)} to {printable(summary['out'])}" if "out" in summary else f"Sent {_extent(summary)}"
    )
    return [done + (", and was stopped there" if summary.get("interrupted") else "")]


def payload_words(payload: PayloadSummary) -> str:
    if payload["complete"]:
        return f"all {payload['bytes']:,} bytes arrived"
    return f"{payload['received_bytes']:,} of {payload['bytes']:,} bytes arrived"


def _end_s(summary: Outcome) -> float:
    """A sender has no `end_s`, since it loses no samples."""
    return cast(float, summary.get("end_s", summary["seconds"]))


def _extent(summary: Outcome) -> str:
    return f"{summary.get('seconds', 0):.2f} s ({summary['samples']:,} samples)"


def _table(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in rows]


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")
