"""A run's predictions.csv and report.html."""

from torchriem.training._report._intervals import (
    FOLDS_WIDENING,
    intervals,
    jackknife_blocks,
    range_of,
)
from torchriem.training._report._page import SCORES, without_folders, write_report
from torchriem.training._report._results import Results

__all__ = [
    "FOLDS_WIDENING",
    "SCORES",
    "Results",
    "intervals",
    "jackknife_blocks",
    "range_of",
    "without_folders",
    "write_report",
]
