"""Functions of W^H X W, whose condition number is the product of X's and of W's squared."""

import torch
from torch import Tensor

from torchriem._runtime import has_values, is_transformed, peek
from torchriem.linalg import _primitives
from torchriem.linalg._autograd import FunctionOfEigenpairs
from torchriem.linalg._checks import require_spd
from torchriem.linalg._congruence import congruence
from torchriem.linalg._functions import apply_function
from torchriem.linalg._scalar_functions import ScalarFunction
from torchriem.linalg._twins import sym
from torchriem.linalg._units import gram_eigenpairs, widened


def is_well_resolved(x: Tensor) -> bool:
    """Whether every eigenvalue is determined to at least half of the precision's digits."""
    if not has_values(x):
        return True
    with peek(x) as values:
        return _primitives.screen(values, 0.0, 0.0, torch.finfo(x.dtype).eps ** 0.5) is None


def whitened_function(x: Tensor, whitener: Tensor, function: ScalarFunction) -> Tensor:
    """f(W^H X W) for any valid X. The result is in double precision where that was needed."""
    whitened = congruence(x, whitener)
    if is_well_resolved(whitened):
        return apply_function(whitened, function)
    if torch.finfo(x.dtype).bits < 64:
        return whitened_function(widened(x), widened(whitener), function)
    if is_transformed() or not whitened.isfinite().all():
        return apply_function(whitened, function)
    require_spd(x, function.name)
    factors = whitener.detach().mH @ torch.linalg.cholesky(sym(x.detach()))
    values, rows = gram_eigenpairs(factors.reshape(-1, *factors.shape[-2:]))
    eigenpairs = values.view(factors.shape[:-1]), rows.view(factors.shape)
    return FunctionOfEigenpairs.apply(whitened, function, *eigenpairs)[0]
