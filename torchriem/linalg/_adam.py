"""Adam's update of the common kinds of parameter, in place, in the kernel and in plain torch."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchriem.linalg import _kernel
from torchriem.linalg._checks import require_spd
from torchriem.linalg._cholesky import cholesky_frames
from torchriem.linalg._eigenpairs import any_eigenpairs, compose
from torchriem.linalg._matrices import frobenius, sym
from torchriem.linalg._orthogonal import orthonormalise

# The kernel's update has one thread, so it takes only small parameters.
_LARGEST_IN_KERNEL = 100_000


class AdamRates(NamedTuple):
    keep_first: float
    keep_second: float
    eps: float
    rate: float  # negative, and with the moments' bias corrections in it

    def step(self, first: Tensor, second: Tensor, gradient: Tensor, squares: Tensor) -> Tensor:
        """Take the gradient into both moments, and return the step."""
        first.lerp_(gradient, 1 - self.keep_first)
        second.lerp_(squares, 1 - self.keep_second)
        return (first / second.sqrt().add_(self.eps)).mul_(self.rate)


def adam_update(
    kind: Literal["plain", "stiefel", "spd"],
    point: Tensor,
    gradient: Tensor,
    first: Tensor,
    second: Tensor,
    rates: AdamRates,
) -> None:
    """For real parameters: plain ones, frames under the QR retraction, and affine-invariant SPD."""
    arrays = [point, gradient, first, second]
    is_dense = point.is_contiguous() and first.is_contiguous() and second.is_contiguous()
    if is_dense and point.numel() <= _LARGEST_IN_KERNEL and _kernel.accepts(*arrays):
        left = _kernel.call_eagerly(
            f"adam_{kind}", point, point=point, gradient=gradient, first=first, second=second,
            count=point.numel(), keep_first=rates.keep_first, keep_second=rates.keep_second,
            eps=rates.eps, rate=rates.rate,
        )  # fmt: skip
        torch.autograd.graph.increment_version((point, first, second))
        if not left:
            return
        arrays = [array.reshape(-1, *point.shape[-2:])[-left:] for array in arrays]
    _TWINS[kind](*arrays, rates=rates)


def _plain(
    point: Tensor, gradient: Tensor, first: Tensor, second: Tensor, rates: AdamRates
) -> None:
    point.add_(rates.step(first, second, gradient, gradient * gradient))


def _stiefel(
    point: Tensor, gradient: Tensor, first: Tensor, second: Tensor, rates: AdamRates
) -> None:
    tangent = gradient - point @ sym(point.mT @ gradient)
    step = rates.step(first, second, tangent, frobenius(tangent, tangent)[..., None, None])
    point.copy_(orthonormalise(point + step))
    first.sub_(point @ sym(point.mT @ first))


def _spd(point: Tensor, gradient: Tensor, first: Tensor, second: Tensor, rates: AdamRates) -> None:
    """All at the identity, where the exponential and the transport share one factor."""
    require_spd(point, "RiemannianAdam", "parameter")
    root, whitener, _ = cholesky_frames(point)
    tangent, momentum = sym(root.mT @ gradient @ root), whitener.mT @ first @ whitener
    step = rates.step(momentum, second, tangent, frobenius(tangent, tangent)[..., None, None])
    values, rows = any_eigenpairs(step)
    factor = root @ compose((values / 2).exp(), rows)
    point.copy_(sym(factor @ factor.mT))
    first.copy_(sym(factor @ momentum @ factor.mT))


_TWINS: dict[str, Callable[..., None]] = {"plain": _plain, "stiefel": _stiefel, "spd": _spd}
