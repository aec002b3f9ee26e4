"""A run's predictions.csv and report.html."""

from torchriem.training._report._page import write_report
from torchriem.training._report._results import Results

__all__ = ["Results", "write_report"]
