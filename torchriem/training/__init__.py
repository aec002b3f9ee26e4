"""Training runs, stored models and the scikit-learn estimator."""

from typing import TYPE_CHECKING, Any

from torchriem.training._loop import DivergenceError
from torchriem.training._model import Model, load_model
from torchriem.training._run import train

if TYPE_CHECKING:
    from torchriem.training._estimator import SPDNetClassifier

__all__ = ["DivergenceError", "Model", "SPDNetClassifier", "load_model", "train"]


def __getattr__(name: str) -> Any:
    if name != "SPDNetClassifier":
        raise AttributeError(f"module 'torchriem.training' has no attribute {name!r}")
    from torchriem.training._estimator import SPDNetClassifier  # scikit-learn is slow to import

    return SPDNetClassifier
