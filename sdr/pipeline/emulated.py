"""Joins what the emulated tags say of themselves to the receiver's summary."""

from collections.abc import Mapping
from typing import Any, cast

from sdr.base.summary import Summary, combine, finite
from sdr.base.tag_summary import TagSummary, joules_per_delivered_bit, listed, name_of, truth_name
from sdr.config import Config
from sdr.pipeline.tag_entries import unheard_entry


def with_emulated(summary: Summary, reports: Mapping[str, Any], config: Config) -> Summary:
    """Each emulated tag with an ID gets an entry, heard or not, and these come last in the emulator's order.

    `reports` go by `tag_name`, and have been through `finite`. They come over a link, perhaps from another version.
    """
    by_id = {truth_name(tag): tag for tag in summary["tags"] if tag["id"]}
    tags = [tag for tag in summary["tags"] if not tag["id"]]
    for name in reports:
        if (tag_id := name.removeprefix("id:")) != name:
            tags.append(by_id.pop(name) if name in by_id else cast(TagSummary, unheard_entry(tag_id)))
    tags = [_with_report(tag, reports.get(truth_name(tag))) for tag in (*tags, *by_id.values())]
    return combine(summary | {"tags": tags}, {"warnings": _warnings(tags, config)})


def _with_report(tag: TagSummary, report: Any) -> TagSummary:
    tag = tag | {"emulator": report}
    due = report.get("packets_due") if tag["id"] and isinstance(report, dict) else None
    if isinstance(due, int) and due and not (tag["delivered_packets"] or tag["due_packets"]):  # it has no record
        tag |= {"due_packets": due, "delivery_ratio": 0.0}
    return tag | {"joules_per_delivered_bit": finite(joules_per_delivered_bit(tag))}


def _warnings(tags: list[TagSummary], config: Config) -> list[str]:
    """The emulators' own, and which tags never woke."""
    tags = [tag for tag in tags if isinstance(tag["emulator"], dict)]
    own = (tag["emulator"].get("warnings") for tag in tags)
    warnings = list(dict.fromkeys(str(text) for texts in own if isinstance(texts, list) for text in texts))
    asleep = [name_of(tag) for tag in tags if tag["emulator"].get("never_woke")]
    named_by = "code or ID" if config.has_downlink else "code"
    # A position on a site sets the power that reaches a tag.
    placed = {tag.id or tag.address.name for tag in config.every_tag if tag.position} if asleep else set()
    for on_site, remedy in (
        (True, "Raise site.eirp_dbm, move them nearer to the transmitter"),
        (False, "Raise wake_up.incident_dbm (link_budget.eirp_dbm for a crowd with positions)"),
    ):
        if names := [name for name in asleep if (name in placed) == on_site]:
            warnings.append(
                f"Emulated tags that never woke, by {named_by}: {listed(names)}. The signal is too weak for their "
                f"envelope detectors. {remedy}, lower wake_up.sensitivity_dbm, or set timing to ideal."
            )
    return warnings
