"""The bilinear layer."""

import warnings
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchriem._runtime import has_values, is_transformed, without_autocast
from torchriem.linalg._checks import at_least_float32, square_matrices
from torchriem.linalg._congruence import congruence
from torchriem.linalg._orthogonal import orthonormalise
from torchriem.manifolds import Manifold, Stiefel
from torchriem.manifolds._base import POINT_TOLERANCE
from torchriem.nn._module import ManifoldModule, require_positive, working_dtype

_DRIFT_CHECK_INTERVAL = 256


@dataclass
class DriftWatch:
    """Layers that share one give a single warning between them."""

    warned: bool = False


class BiMap(ManifoldModule):
    """X -> W^T X W, from (..., in, in) to (..., out, out), for symmetric X.

    `weight` is (in, out) on the Stiefel manifold, so it needs a Riemannian optimizer.
    With `filters=k` it is (k, in, out) and the output is (..., k, out, out): every filter sees
    the same input or, if `depthwise`, its own matrix of an input (..., k, in, in).
    A complex `dtype` gives W^H X W.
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

    def extra_repr(self) -> str:
        filters = "" if self.filters is None else f", filters={self.filters}"
        depthwise = ", depthwise=True" if self.depthwise else ""
        return (
            f"in_features={self.in_features}, out_features={self.out_features}{filters}{depthwise}"
        )

    def forward(self, x: Tensor) -> Tensor:
        x, weight = square_matrices(x, "BiMap", self.in_features), self.weight
        if self.training and has_values(weight) and not is_transformed():
            self._watch_drift(weight)
        if self.depthwise and x.shape[-3:-2] != (self.filters,):
            raise ValueError(
                f"this BiMap takes {self.filters} matrices a sample, not {tuple(x.shape)}"
            )
        if self.filters is not None and not self.depthwise:
            x = x.unsqueeze(-3)
        if x.dtype != weight.dtype:
            x, weight = x.to(working_dtype(x, weight)), weight.to(working_dtype(x, weight))
        return congruence(x, weight)

    def _watch_drift(self, weight: Tensor) -> None:
        """Looks at calls 1, 2, 4, ... and then at intervals, so the cost fades to nothing."""
        calls = self._calls = self._calls + 1
        due = calls & (calls - 1) == 0 or calls % _DRIFT_CHECK_INTERVAL == 0
        if not due or self._watch.warned or not isinstance(weight, nn.Parameter):
            return
        drift = _drift(at_least_float32(weight.detach()))
        if drift > max(POINT_TOLERANCE, 4 * torch.finfo(weight.dtype).eps):
            self._watch.warned = True
            warnings.warn(
                "a BiMap weight has left the Stiefel manifold (W^T W is no longer I), as it does "
                "under a plain torch optimizer. Train with torchriem.optim.RiemannianAdam or "
                "RiemannianSGD, which treat the other parameters as torch does",
                stacklevel=2,
            )


@without_autocast
def _drift(weight: Tensor) -> float:
    return BiMap._manifolds["weight"]._defect(weight).max().item()
