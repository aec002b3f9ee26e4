"""What other packages use of `nn` beyond its public names. It may change at any time."""

from torchriem.nn._chained import can_bypass
from torchriem.nn._embeddings import cosines
from torchriem.nn._lagged import filtered_covariance, lagged_moments
from torchriem.nn._module import require_positive
from torchriem.nn._normalisation import BatchStatistics, Normalisation
from torchriem.nn._signals import real_signals, without_offset

__all__ = [
    "BatchStatistics",
    "Normalisation",
    "can_bypass",
    "cosines",
    "filtered_covariance",
    "lagged_moments",
    "real_signals",
    "require_positive",
    "without_offset",
]
