"""Fast, exact Riemannian geometry and SPD networks for PyTorch."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from torchriem._version import __version__


def _only_asks_the_command_for_help() -> bool:
    program = os.path.splitext(os.path.basename(sys.argv[0] if sys.argv else ""))[0]
    is_module = program == "-m" and sys.orig_argv[-len(sys.argv)] == "torchriem"
    return (is_module or program == "torchriem") and bool(
        {"-h", "--help", "--version"} & {*sys.argv}
    )


# Otherwise the import is eager: a stored graph needs the operators that it registers.
if TYPE_CHECKING or not _only_asks_the_command_for_help():
    from torchriem._geoopt import import_geoopt

    import_geoopt()

    from torchriem import linalg, manifolds, nn, optim, stats
    from torchriem._errors import ConvergenceWarning
    from torchriem.stats import karcher_mean

if TYPE_CHECKING:
    from torchriem import data, estimators, federated, models, privacy
    from torchriem.training import SPDClassifier, SPDNetClassifier, SPDRegressor

__all__ = [
    "ConvergenceWarning",
    "SPDClassifier",
    "SPDNetClassifier",
    "SPDRegressor",
    "__version__",
    "data",
    "estimators",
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
    if name in ("data", "estimators", "federated", "models", "privacy", "training"):
        return importlib.import_module(f"torchriem.{name}")
    if name in __all__:
        return getattr(importlib.import_module("torchriem.training"), name)
    raise AttributeError(f"module 'torchriem' has no attribute {name!r}")
