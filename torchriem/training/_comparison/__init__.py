"""Several models on the same folds and seeds."""

from torchriem.training._comparison._compare import compare
from torchriem.training._comparison._table import Comparison

__all__ = ["Comparison", "compare"]
