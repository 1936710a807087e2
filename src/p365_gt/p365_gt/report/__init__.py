"""report.html of a result folder."""

from p365_gt.report.document import write_report

__all__ = ["write_report"]
