"""Stochastic optimizers for models, and deterministic solvers for smooth costs."""

from torchriem.optim._minimize import minimize
from torchriem.optim._optimizers import RiemannianAdam, RiemannianSGD
from torchriem.optim._solution import Solution

__all__ = ["RiemannianAdam", "RiemannianSGD", "Solution", "minimize"]
