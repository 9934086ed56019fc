"""The report: one HTML file, written when a reception ends."""

from sdr.views.report.document import write_report

__all__ = ["write_report"]
