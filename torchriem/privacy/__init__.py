"""Differential privacy for models whose parameters lie on manifolds."""

from torchriem.privacy._accounting import epsilon, noise_multiplier
from torchriem.privacy._gradients import per_example_gradients
from torchriem.privacy._ledger import BudgetExhaustedError, Ledger
from torchriem.privacy._optimizers import DPRSGD, DPRSVRG

__all__ = [
    "DPRSGD",
    "DPRSVRG",
    "BudgetExhaustedError",
    "Ledger",
    "epsilon",
    "noise_multiplier",
    "per_example_gradients",
]
