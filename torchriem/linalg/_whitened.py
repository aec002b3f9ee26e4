"""Functions of W^H X W, whose condition number is the product of X's and of W's squared."""

import torch
from torch import Tensor

from torchriem._runtime import has_values, is_transformed, peek
from torchriem.linalg._autograd import FunctionOfEigenpairs
from torchriem.linalg._checks import require_spd
from torchriem.linalg._congruence import congruence
from torchriem.linalg._functions import apply_function, invsqrtm
from torchriem.linalg._matrices import sym, trace
from torchriem.linalg._scalar_functions import Log, ScalarFunction
from torchriem.linalg._screen import screen
from torchriem.linalg._units import gram_eigenpairs, widened


def is_well_resolved(x: Tensor) -> bool:
    """Whether every eigenvalue is determined to at least half of the precision's digits."""
    if not has_values(x):
        return True
    with peek(x) as values:
        return screen(values, 0.0, 0.0, torch.finfo(x.dtype).eps ** 0.5) is None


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


def whitened_log(x: Tensor, whitener: Tensor) -> Tensor:
    return whitened_function(x, whitener, Log()).to(x)


def inverse_root(x: Tensor) -> Tensor:
    """invsqrtm, whose derivative would overflow float32 in very small units."""
    if not x.requires_grad:
        return invsqrtm(x)
    # A power of two rescales exactly, so both ways give the same result.
    root = (trace(x.detach()).log2() / 2).round().exp2()[..., None, None]
    return invsqrtm(x / root.square()) / root
