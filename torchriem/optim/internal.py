"""What other packages use of `optim` beyond its public names. It may change at any time."""

from torchriem.optim._conjugate_gradient import solve_hessian
from torchriem.optim._cost_model import Cost, CostModel
from torchriem.optim._descent import Rule, descend
from torchriem.optim._local_model import LocalModel
from torchriem.optim._minimize import run_to_solution
from torchriem.optim._model_point import ModelPoint, Proximal, Tensors
from torchriem.optim._optimizers import curved_manifold
from torchriem.optim._per_problem import choose, fetch, scaled
from torchriem.optim._solution import Report
from torchriem.optim._stopping import FLOOR_REACH, check_limits, default_tolerance

__all__ = [
    "FLOOR_REACH",
    "Cost",
    "CostModel",
    "LocalModel",
    "ModelPoint",
    "Proximal",
    "Report",
    "Rule",
    "Tensors",
    "check_limits",
    "choose",
    "curved_manifold",
    "default_tolerance",
    "descend",
    "fetch",
    "run_to_solution",
    "scaled",
    "solve_hessian",
]
