"""What other packages use of `nn` beyond its public names. It may change at any time."""

from torchriem.nn._normalisation import BatchStatistics, Normalisation

__all__ = ["BatchStatistics", "Normalisation"]
