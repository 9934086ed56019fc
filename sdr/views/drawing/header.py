"""The top of the page and of the report: the title, the state, the main figures and the notices."""

from typing import NamedTuple, cast

from sdr.base.summary import PrimaryRates, Summary
from sdr.base.tag_summary import tag_remarks
from sdr.pipeline.pace import MAX_LAG_S
from sdr.views.drawing.markup import capital, text
from sdr.views.numbers import UNKNOWN, kilohertz, number, percent, rate
from sdr.views.tag_table import count_heard, kinds_of_error, was_heard
from sdr.views.terminal_text import doppler_words, leak_words, payload_words, unlisted_words

_MOST_NOTICES = 24
_NO_SUMMARY = cast(Summary, {})  # before the first one comes
_POOR_SHARE = 0.1  # of the primary link's packets lost
_ROUNDING_S = 1e-3  # between the seconds asked for and whole samples


class Title(NamedTuple):
    """What tells one page or report from another."""

    what: str
    when: str

    def tab_html(self) -> str:
        return f"<title>{text(self.what)} \N{MIDDLE DOT} {text(self.when)}</title>"

    def lead_html(self, state_html: str) -> str:
        return (
            f'<div class="lead"><span id="state" role="status">{state_html}</span>'
            f'<h1 title="{text(self.what)}">{text(self.what)}</h1><small>{text(self.when)}</small></div>'
        )


def badge(words: str, good: bool | None) -> str:
    """Its sign says what its colour says."""
    kind, sign = {True: ("good", "✔"), False: ("bad", "▲"), None: ("idle", "■")}[good]
    return f'<span class="badge {kind}">{sign} {text(words)}</span>'


def live_state(summary: Summary) -> str:
    if not summary["locked"]:
        return badge("Searching", False)
    return _with_losses("Locked", True, summary["primary"]["recent"])


def final_state(summary: Summary, planned_s: float | None) -> str:
    """A reception is finished only if it got to its planned end."""
    seconds, failed = summary.get("seconds", 0.0), bool(summary["error"])
    if not summary["samples"]:
        return badge("Stopped before it began" if summary.get("interrupted") else "Failed", False)
    if not summary["frames"]:
        return badge("No frame found", False)
    short = summary.get("interrupted") if planned_s is None else seconds < planned_s - _ROUNDING_S
    if not (short or failed):
        return _with_losses("Finished", True, summary["primary"])
    # With as many places as it takes to differ from both 0 and the plan.
    places = next((n for n in (1, 2) if round(seconds, n) not in (0, round(planned_s or 0, n))), 3)
    when = f"at {round(seconds, places):.10g} s" + (f" of {round(planned_s, 3):.10g}" if planned_s else "")
    return badge(f"Failed {when}", False) if failed else _with_losses(f"Stopped {when}", None, summary["primary"])


def _with_losses(words: str, good: bool | None, primary: PrimaryRates) -> str:
    if (lost := primary["per"] or 0) > _POOR_SHARE:
        return badge(f"{words}, {percent(lost)} of packets lost", False)
    return badge(words, good)


def tiles(summary: Summary | None, *, recent: bool) -> str:
    """The main figures, each with a smaller one below: of the last moments if `recent`, else of the whole reception."""
    if not summary or "recent" not in summary:
        return ""
    link, tags, primary = summary["recent"] if recent else summary, summary["tags"], summary["primary"]
    present, ever = count_heard(tags), sum(map(was_heard, tags))
    heard = f"{present if recent else ever:,} of {len(tags):,}" if tags else UNKNOWN
    heard_too = "" if present == ever else f"{ever:,} so far" if recent else f"{present:,} at the end"
    outages, inserted = len(summary["outages"]), summary["inserted_samples"]
    rates = [("ber", "Primary BER", rate(primary["recent"]["ber"]), rate(primary["ber"]))]
    for kind in kinds_of_error(tags):
        rates.append((kind.errors, capital(kind.title), kind.text(tags, recent=True), kind.text(tags)))
    figures = [
        ("snr", "SNR", number(link["snr_db"], "dB"), doppler_words(link)),
        ("offset", "Carrier offset", kilohertz(link["cfo_hz"]), leak_words(link)),
        ("clock", "Clock", number(link["clock_ppm"], "ppm", signed=True), ""),
        ("heard", "Tags heard", heard, heard_too),
        *(
            (name, label, *((f"{now}<small> now</small>", f"{total} total") if recent else (total, "total")))
            for name, label, now, total in rates
        ),
        ("frames", "Frames", f"{summary['frames']:,}", f"{outages:,} outage{'s' * (outages > 1)}" if outages else ""),
        ("lost", "Lost samples", f"{summary['lost_samples']:,}", f"{inserted:,} repeated" if inserted else ""),
    ]
    return "".join(
        f'<div><dt>{label}</dt><dd id="tile-{name}">{value}</dd><dd id="under-{name}" class="under">{under}</dd></div>'
        for name, label, value, under in figures
    )


def notices(summary: Summary | None) -> str:
    """What is wrong, and then whatever else the terminal would say, such as that the tag radio is aligned."""
    summary = summary or _NO_SUMMARY
    error, diagnosis = summary.get("error"), summary.get("diagnosis")
    problems = [error, None if diagnosis and diagnosis in (error or "") else diagnosis, *summary.get("warnings", ())]
    problems += [remark for remark in tag_remarks(summary.get("tags", [])) if remark not in problems]
    remarks = list(summary.get("notices", ()))
    alignment = summary.get("reports", {}).get("bd", {}).get("alignment")
    if isinstance(alignment, dict) and not alignment.get("aligned"):
        problems, remarks = remarks + problems, []
    if (pace := summary.get("real_time")) and pace["lag_ms"] > 1e3 * MAX_LAG_S and not summary["warnings"]:
        problems.append(f"rx is {pace['lag_ms'] / 1e3:.1f} s behind real time. Close other programs.")
    if (unlisted := unlisted_words(summary)) and not any("not listened to" in (line or "") for line in problems):
        remarks.append(f"{unlisted}.")
    if payload := summary.get("payload"):
        remarks.append(f"Payload: {payload_words(payload)}.")
    lines = [f'<p class="problem">{text(problem)}</p>' for problem in problems if problem]
    return "".join([*lines, *(f"<p>{text(remark)}</p>" for remark in remarks)][:_MOST_NOTICES])
