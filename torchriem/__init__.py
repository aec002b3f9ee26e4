"""Fast, exact Riemannian geometry and SPD networks for PyTorch."""

import importlib
import warnings
from typing import TYPE_CHECKING, Any

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=".*torch.jit.script.*")  # geoopt's, on import
    import geoopt  # noqa: F401

from torchriem import linalg, manifolds, models, nn, optim, stats
from torchriem._errors import ConvergenceWarning
from torchriem._version import __version__
from torchriem.stats import karcher_mean

if TYPE_CHECKING:
    from torchriem import data, federated, privacy
    from torchriem.training import SPDClassifier, SPDNetClassifier, SPDRegressor

__all__ = [
    "ConvergenceWarning",
    "SPDClassifier",
    "SPDNetClassifier",
    "SPDRegressor",
    "__version__",
    "data",
    "federated",
    "karcher_mean",
    "linalg",
    "manifolds",
    "models",
    "nn",
    "optim",
    "privacy",
    "stats",
]


def __getattr__(name: str) -> Any:
    """What needs scikit-learn or pydantic loads on first use."""
    if name in ("data", "federated", "privacy", "training"):
        return importlib.import_module(f"torchriem.{name}")
    if name in __all__:
        return getattr(importlib.import_module("torchriem.training"), name)
    raise AttributeError(f"module 'torchriem' has no attribute {name!r}")
