"""A summary in words. Whatever came from a tag, a file or a peer passes through `printable`."""

from sdr.base.summary import Outcome, PayloadSummary, SenderSummary, Summary
from sdr.base.tag_summary import TagSummary, address_of

TAG_COLUMNS = ("code", "level dB", "miss rate", "false alarms", "messages", "last message")
MAX_TAG_ROWS = 16
_NOTE_CHARS = 500


def printable(text: str) -> str:
    r"""Text that cannot steer a terminal: control characters read like `\x1b`."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def link_line(summary: Summary) -> str:
    """The state of the link right now."""
    start = f"{summary['seconds']:6.1f} s  "
    if not summary["locked"]:
        return f"{start}searching  frames {summary['frames']}"
    recent, present = summary["recent"], sum(tag["present"] for tag in summary["tags"])
    return (
        f"{start}locked  SNR {_number(recent['snr_db'], '.1f')} dB  offset {_kilohertz(recent['cfo_hz'])} kHz  "
        f"BER {_rate(summary['primary']['ber'])}  tags {present}/{len(summary['tags'])}  "
        f"lost samples {summary['lost_samples']}"
    )


def tag_rows(tags: list[TagSummary], most: int) -> list[tuple[str, ...]]:
    """Cells under TAG_COLUMNS. Of too many tags, those that are heard and have the most errors are shown."""
    shown = sorted(tags, key=lambda tag: (not tag["present"], -tag["misses"] - tag["false_alarms"]))[:most]
    return [
        (
            address_of(tag).name,
            _number(tag["level_db"], ".1f") if tag["present"] else "silent",
            _rate(tag["pmd"]),
            _rate(tag["pfa"]),
            str(tag["delivered_packets"]) + (f" ({tag['lost_packets']} lost)" if tag["lost_packets"] else ""),
            printable(tag["last_message"] or ""),
        )
        for tag in sorted(shown, key=address_of)
    ]


def crowd_line(tags: list[TagSummary], shown: int) -> str:
    """All tags together."""
    misses, ones, alarms, zeros, delivered, present = (
        sum(tag[key] for tag in tags)
        for key in ("misses", "ones", "false_alarms", "zeros", "delivered_packets", "present")
    )
    pmd, pfa = misses / ones if ones else None, alarms / zeros if zeros else None
    return (
        f"{shown} of {len(tags)} codes shown. In all: {present} heard, miss rate {_rate(pmd)}, "
        f"false alarms {_rate(pfa)}, {delivered} messages"
    )


def summary_lines(summary: Summary) -> list[str]:
    """The end of a run or a replay."""
    lines = [
        f"Received   {_extent(summary)}: {summary['frames']:,} frames, {summary['blocks']:,} blocks, "
        f"{summary['lost_samples']:,} samples lost"
    ]
    if note := summary.get("note"):
        lines.append(f"Note       {printable(note[:_NOTE_CHARS])}{'...' if len(note) > _NOTE_CHARS else ''}")
    if summary["frames"]:
        primary = summary["primary"]
        counts = f" ({primary['bit_errors']:,} of {primary['bits']:,} bits)" if primary["bits"] else ""
        lines += [
            f"Link       SNR {_number(summary['snr_db'], '.1f')} dB, "
            f"carrier offset {_kilohertz(summary['cfo_hz'])} kHz, clock {_number(summary['clock_ppm'], '+.1f')} ppm",
            f"Primary    BER {_rate(primary['ber'])}{counts}, "
            f"{primary['packet_errors']:,} of {primary['packets']:,} packets damaged",
        ]
        if summary["diagnosis"]:
            lines.append(f"Diagnosis  {printable(summary['diagnosis'])}")
    lines += radio_lines(summary)
    if payload := summary["payload"]:
        lines.append(f"Payload    {payload_words(payload)}")
    if pace := summary["real_time"]:
        latency = summary["latency_ms"]
        delays = (
            f"; half the decisions within {latency['p50']:.0f} ms, 99% within {latency['p99']:.0f} ms"
            if latency
            else ""
        )
        lines.append(f"Real time  {'kept' if pace['kept'] else 'NOT kept'}{delays}")
    if summary["frames"] and summary["tags"]:
        lines += ["", *_table([TAG_COLUMNS, *tag_rows(summary["tags"], MAX_TAG_ROWS)])]
        if len(summary["tags"]) > MAX_TAG_ROWS:
            lines.append(crowd_line(summary["tags"], MAX_TAG_ROWS) + ". --json lists each.")
    return lines


def radio_lines(summary: Summary) -> list[str]:
    lines = []
    for name, radio in sorted(summary.get("radios", {}).items()):
        about = [f"{radio['model']} {radio['serial']}"] if "model" in radio else []
        breaks = [f"{radio[kind]} {kind}" for kind in ("underflows", "overflows") if kind in radio]
        lines.append(printable(f"Radio {name.upper()}    {', '.join(about + breaks)}"))
    if (alignment := summary.get("alignment")) and alignment["aligned_after_s"] is not None:
        lines.append(
            f"Aligned    after {alignment['aligned_after_s']:.2f} s; since then {alignment['aligned_share']:.1%} "
            f"of the frames aligned, {alignment['decided_share']:.1%} of the blocks decided"
        )
    elif alignment:
        lines.append("Aligned    NEVER")
    return lines


def sender_lines(summary: SenderSummary) -> list[str]:
    """The end of `ofc tx` or `ofc bd`."""
    return [
        f"Wrote {_extent(summary)} to {printable(summary['out'])}" if "out" in summary else f"Sent {_extent(summary)}"
    ]


def payload_words(payload: PayloadSummary) -> str:
    if payload["complete"]:
        return f"all {payload['bytes']:,} bytes arrived"
    return f"{payload['received_bytes']:,} of {payload['bytes']:,} bytes arrived"


def _extent(summary: Outcome) -> str:
    return f"{summary.get('seconds', 0):.2f} s ({summary['samples']:,} samples)"


def _table(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in rows]


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _kilohertz(hertz: float | None) -> str:
    return _number(None if hertz is None else hertz / 1e3, "+.1f")


def _rate(rate: float | None) -> str:
    return "0" if rate == 0 else _number(rate, ".1e")
