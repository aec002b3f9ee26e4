"""The bilinear layer."""

import warnings
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchriem._errors import name_sample
from torchriem._runtime import has_values, is_transformed, without_autocast
from torchriem.linalg.internal import (
    Chain,
    at_least_float32,
    congruence,
    orthonormalise,
    square_matrices,
    sym,
    variances,
)
from torchriem.manifolds import Manifold, Stiefel
from torchriem.manifolds.internal import point_tolerance
from torchriem.nn._chained import Chainable
from torchriem.nn._module import ManifoldModule, require_positive, working_dtype
from torchriem.nn._step import Layer

_DRIFT_CHECK_INTERVAL = 256
# A channel with this fraction of the largest variance is lost under the usual floors.
_LOST_RATIO = 1e-7
# Within these limits, it is quicker to multiply the filters' own entries in pairs first.
_SMALL_FILTER, _MOST_PAIRS, _LARGE_BATCH = 8, 1 << 22, 32


@dataclass
class DriftWatch:
    """Layers that share one give a single warning between them."""

    warned: bool = False


class BiMap(ManifoldModule, Chainable, Layer):
    """X -> W^T X W, from (..., in, in) to (..., out, out), for symmetric X.

    `weight` is (in, out) on the Stiefel manifold, so it needs a Riemannian optimizer.
    With `filters=k` it is (k, in, out) and the output is (..., k, out, out): every filter sees
    the same input or, if `depthwise`, its own matrix of an input (..., k, in, in).
    A complex `dtype` gives W^H X W.

    Huang and Van Gool, "A Riemannian network for SPD matrix learning", AAAI 2017.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.eye(5).expand(8, 5, 5)
        >>> torch.allclose(nn.BiMap(5, 3)(x), torch.eye(3), atol=1e-5)  # W^T W = I
        True
        >>> nn.BiMap(5, 3, filters=4)(x).shape
        torch.Size([8, 4, 3, 3])
    """

    _manifolds: ClassVar[dict[str, Manifold]] = {"weight": Stiefel()}

    weight: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        filters: int | None = None,
        depthwise: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        stack = () if filters is None else (filters,)
        require_positive(
            in_features=in_features, out_features=out_features, filters=min(stack or (1,))
        )
        if out_features > in_features:
            raise ValueError(
                f"BiMap cannot grow {in_features} features to {out_features}: "
                "the output would be singular"
            )
        if depthwise and filters is None:
            raise ValueError("depthwise needs filters, the number of input matrices")
        self.in_features, self.out_features = in_features, out_features
        self.filters, self.depthwise = filters, depthwise
        self._calls, self._watch = 0, DriftWatch()
        shape = (*stack, in_features, out_features)
        self.weight = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.weight.copy_(orthonormalise(torch.randn_like(at_least_float32(self.weight))))

    def _join(self, chain: Chain) -> bool:
        x, weight = chain.value, self.weight
        joined = chain.congruence(weight)
        if joined and self.training and not chain.is_of_examples:
            self._look_over(x, weight)
        return joined

    def _general(self, x: Tensor) -> Tensor:
        x, weight = square_matrices(x, "BiMap", self.in_features), self.weight
        if self.training and has_values(weight) and not is_transformed():
            self._look_over(x, weight)
        if self.depthwise and x.shape[-3:-2] != (self.filters,):
            raise ValueError(
                f"this BiMap takes {self.filters} matrices a sample, not {tuple(x.shape)}"
            )
        if x.dtype != weight.dtype:
            x, weight = x.to(working_dtype(x, weight)), weight.to(working_dtype(x, weight))
        if self.filters is None or self.depthwise:
            return congruence(x, weight)
        return _through_filters(x, weight)

    def _look_over(self, x: Tensor, weight: Tensor) -> None:
        """Looks at calls 1, 2, 4, ... and then at intervals, so the cost fades to nothing."""
        calls = vars(self)["_calls"] = self._calls + 1  # past Module's slow __setattr__
        if calls == 1:
            _warn_of_mixed_units(x)
        due = calls & (calls - 1) == 0 or calls % _DRIFT_CHECK_INTERVAL == 0
        # Without gradients no optimizer is at work, and averaged weights are rightly off it.
        is_trained = isinstance(weight, nn.Parameter) and torch.is_grad_enabled()
        if not due or self._watch.warned or not is_trained:
            return
        drift = _drift(at_least_float32(weight.detach()))
        if drift > point_tolerance(weight.dtype):
            self._watch.warned = True
            warnings.warn(
                "a BiMap weight has left the Stiefel manifold (W^T W is no longer I), as it does "
                "under a plain torch optimizer. Train with torchriem.optim.RiemannianAdam or "
                "RiemannianSGD, which treat the other parameters as torch does",
                stacklevel=2,
            )


def _through_filters(x: Tensor, weight: Tensor) -> Tensor:
    """W^H X W for every filter by one large product, where broadcasting would copy X for each."""
    frames, (filters, n, size) = weight.permute(1, 2, 0), weight.shape
    is_small = size <= _SMALL_FILTER and filters * (n * size) ** 2 <= _MOST_PAIRS
    if is_small and has_values(x) and x.shape[:-2].numel() >= _LARGE_BATCH:
        pairs = torch.einsum("kia,kjb->ijkab", weight.conj(), weight).reshape(n * n, -1)
        return sym((x.flatten(-2) @ pairs).unflatten(-1, (filters, size, size)))
    halves = (x @ frames.flatten(1)).unflatten(-1, frames.shape[1:])
    return sym(torch.einsum("iak,...ibk->...kab", frames.conj(), halves))


def _warn_of_mixed_units(x: Tensor) -> None:
    if not has_values(x) or x.shape[:-2].numel() < 2:
        return
    diagonal = variances(x.detach()).flatten(0, -2)
    ratios = (diagonal / diagonal.amax(-1, keepdim=True)).amax(0)
    if (lost := (ratios < _LOST_RATIO) & (diagonal > 0).all(0)).any():
        warnings.warn(
            f"BiMap mixes the channels, and {name_sample(lost, 'channel')} has only "
            f"{ratios[lost][0]:.0e} of the largest variance, so it will be lost. Bring the "
            "channels to one scale first, or put an SPDBatchNorm in front",
            stacklevel=2,
        )


@without_autocast
def _drift(weight: Tensor) -> float:
    return BiMap._manifolds["weight"]._defect(weight).max().item()
