"""Training runs, stored models and the scikit-learn estimators."""

import importlib
from typing import TYPE_CHECKING, Any

from torchriem import _compat
from torchriem.training._architectures import register_model
from torchriem.training._comparison import Comparison, compare
from torchriem.training._loop import DivergenceError
from torchriem.training._model import Model
from torchriem.training._patterns import Patterns, forward_patterns
from torchriem.training._run import train
from torchriem.training._stored import load_model
from torchriem.training._stream import Stream

if TYPE_CHECKING:
    from torchriem.training._estimator import SPDClassifier, SPDNetClassifier, SPDRegressor

__all__ = [
    "Comparison",
    "DivergenceError",
    "Model",
    "Patterns",
    "SPDClassifier",
    "SPDNetClassifier",
    "SPDRegressor",
    "Stream",
    "compare",
    "forward_patterns",
    "load_model",
    "register_model",
    "train",
]
_compat.install_stand_ins()


def __getattr__(name: str) -> Any:
    """scikit-learn is slow to import, so the estimators load on first use."""
    if name not in __all__:
        raise AttributeError(f"module 'torchriem.training' has no attribute {name!r}")
    return getattr(importlib.import_module("torchriem.training._estimator"), name)
