"""Eigenvalue floors, with no decomposition where no eigenvalue is below its floor."""

import torch
from torch import Tensor

from torchriem._runtime import has_values, peek
from torchriem.linalg import _primitives
from torchriem.linalg._functions import apply_function
from torchriem.linalg._scalar_functions import Clamp, LogClamp
from torchriem.linalg._twins import eye_like, trace

# No floor is lower than this many epsilons of the trace, or rounding would undo it.
_FLOOR_EPSILONS = 4


def _limits(x: Tensor, eps: float, relative: bool) -> tuple[float, float]:
    """The floor is the larger of the first and of the second times the trace."""
    info = torch.finfo(x.dtype)
    rounding = _FLOOR_EPSILONS * info.eps
    return (info.tiny, max(eps / x.shape[-1], rounding)) if relative else (eps, rounding)


def clears_floor(x: Tensor, eps: float, relative: bool) -> bool:
    """True only if every eigenvalue of every matrix is known to be above its floor."""
    if not has_values(x):
        return False
    with peek(x) as values:
        return _primitives.screen(values, *_limits(x, eps, relative)) is None


def _floors(x: Tensor, eps: float, relative: bool) -> Tensor:
    absolute, of_trace = _limits(x, eps, relative)
    # The norm stands in for the trace of an indefinite matrix, which may cancel to nothing.
    size = torch.maximum(trace(x), x.detach().abs().amax((-2, -1)) / 2)
    return (of_trace * size).clamp_min(absolute)[..., None, None]


def clamp_eigenvalues(x: Tensor, eps: float, relative: bool) -> Tensor:
    floor = _floors(x, eps, relative)
    return floor * apply_function(x / floor, Clamp())


def log_of_clamped(x: Tensor, eps: float, relative: bool) -> Tensor:
    floor = _floors(x, eps, relative)
    return apply_function(x / floor, LogClamp()) + floor.log() * eye_like(x)


def floored(x: Tensor, eps: float, relative: bool) -> Tensor:
    return x if clears_floor(x, eps, relative) else clamp_eigenvalues(x, eps, relative)


def scale_if_all_below(x: Tensor, floor: float) -> float | None:
    """The mean eigenvalue, if every eigenvalue of every matrix is known to be below `floor`."""
    if not has_values(x):
        return None
    with peek(x) as values:
        scale = trace(values).mean().item() / values.shape[-1]
        below = (
            scale < floor and _primitives.screen(floor * eye_like(values) - values, 0, 0) is None
        )
    return scale if below else None
