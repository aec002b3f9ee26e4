"""Eigenvalue floors, with no decomposition where no eigenvalue is below its floor."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchriem._runtime import anywhere, has_values, is_transformed, peek, uses_products
from torchriem.linalg._by_products import floored_by_products
from torchriem.linalg._checks import ASYMMETRY, singular_margin, singular_mask
from torchriem.linalg._functions import apply_function, logm
from torchriem.linalg._matrices import eye_like, sym, trace
from torchriem.linalg._scalar_functions import Clamp, LogClamp
from torchriem.linalg._screen import screen
from torchriem.linalg._units import is_graded, smallest_variance

# No floor is lower than this many epsilons of the trace, or rounding would undo it.
_FLOOR_EPSILONS = 4


def _limits(x: Tensor, eps: float, relative: bool) -> tuple[float, float]:
    """The floor that was asked for is the larger of the first, and the second times the trace."""
    return (torch.finfo(x.dtype).tiny, eps / x.shape[-1]) if relative else (eps, 0.0)


def _rounding(x: Tensor) -> float:
    return _FLOOR_EPSILONS * torch.finfo(x.dtype).eps


def floor_limits(x: Tensor, eps: float, relative: bool) -> tuple[float, float]:
    """`_limits`, raised to what rounding leaves in place."""
    absolute, of_trace = _limits(x, eps, relative)
    return absolute, max(of_trace, _rounding(x))


def clears_floor(x: Tensor, eps: float, relative: bool) -> bool:
    """True only if every eigenvalue of every matrix is known to be above its floor."""
    if not has_values(x):
        return False
    with peek(x) as values:
        return screen(values, *floor_limits(x, eps, relative), singular_margin(x)) is None


def _floors(x: Tensor, eps: float, relative: bool) -> Tensor:
    absolute, of_trace = _limits(x, eps, relative)
    # The norm stands in for the trace of an indefinite matrix, which may cancel to nothing.
    size = torch.maximum(trace(x), x.detach().abs().amax((-2, -1)) / 2)
    floor = max(of_trace, _rounding(x)) * size
    if of_trace < _rounding(x) and anywhere(floor > absolute):
        # The rounding of large channels is no reason to erase small ones.
        own = _rounding(x) * x.shape[-1] * smallest_variance(x.detach())
        own = torch.maximum(own, size * max(of_trace, torch.finfo(x.dtype).tiny ** 0.9))
        floor = torch.where(is_graded(x.detach()), own.minimum(floor), floor)
    return floor.clamp_min(absolute)[..., None, None]


def clamp_eigenvalues(x: Tensor, eps: float, relative: bool) -> Tensor:
    floor = _floors(x, eps, relative)
    if uses_products():
        return floored_by_products(x, floor, _limits(x, eps, relative)[1], takes_log=False)
    return floor * apply_function(x / floor, Clamp())


def floored(
    x: Tensor,
    eps: float | None,
    relative: bool,
    takes_log: bool,
    before_clamping: Callable[[Tensor], None] = lambda x: None,
) -> Tensor:
    """ReEig or, with `takes_log`, LogEig, which may have no floor."""
    if eps is None or clears_floor(x, eps, relative):
        return logm(x) if takes_log else x
    before_clamping(x)
    if not takes_log:
        return clamp_eigenvalues(x, eps, relative)
    floor = _floors(x, eps, relative)
    if uses_products():
        return floored_by_products(x, floor, _limits(x, eps, relative)[1], takes_log=True)
    return apply_function(x / floor, LogClamp()) + floor.log() * eye_like(x)


def made_definite(x: Tensor) -> Tensor:
    """Valid matrices as they are, and the nearest valid ones to the others."""
    if has_values(x):
        with peek(x) as values:
            bad = singular_mask(values, ASYMMETRY)
        if bad is None:
            return x
    repaired = clamp_eigenvalues(sym(x), 0.0, relative=True)
    if not has_values(x) or is_transformed():
        return repaired
    assert bad is not None
    return torch.where(bad[..., None, None], repaired, x)


def scale_if_all_below(x: Tensor, floor: float) -> float | None:
    """The mean eigenvalue, if every eigenvalue of every matrix is known to be below `floor`."""
    if not has_values(x):
        return None
    with peek(x) as values:
        scale = trace(values).mean().item() / values.shape[-1]
        below = scale < floor and screen(floor * eye_like(values) - values, 0, 0) is None
    return scale if below else None
