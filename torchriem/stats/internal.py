"""What other packages use of `stats` beyond its public names. It may change at any time."""

from torchriem.stats._barycentres import barycentre_plan, barycentres, towards
from torchriem.stats._covariance import check_estimator
from torchriem.stats._design import Encoding
from torchriem.stats._mean import choose_rule, sample_axis

__all__ = [
    "Encoding",
    "barycentre_plan",
    "barycentres",
    "check_estimator",
    "choose_rule",
    "sample_axis",
    "towards",
]
