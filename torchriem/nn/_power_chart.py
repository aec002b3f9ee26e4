"""A chart that is trained with the network."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchriem._runtime import has_values, is_transformed, without_autocast
from torchriem.linalg.internal import congruence, eye_like, square_matrices
from torchriem.manifolds import SPD, Manifold
from torchriem.nn._eigenvalue_layers import LogEig
from torchriem.nn._module import ManifoldModule, require_positive, working_dtype
from torchriem.nn._step import Layer
from torchriem.nn._tangent import FLOOR
from torchriem.nn._vectorize import Vectorize

# Within this radius, the series' relative error is 1e-6 after four terms, and 1e-12 after eight.
_RADIUS = 0.11
# Where no value can be read. It serves for as long as |power log(eigenvalue)| < 28.
_DOUBLINGS = 8


def _box_cox(log: Tensor, power: Tensor) -> Tensor:
    """(exp(power log) - I) / power by scaling and squaring, which never divides by the power."""
    doublings = _DOUBLINGS
    if has_values(log) and log.numel() and not is_transformed():
        norm = (power * log).detach().abs().sum(-1).max().nan_to_num(0, 0).item()
        doublings = math.ceil(math.log2(max(1, norm / _RADIUS)))
    result = small = log / 2**doublings
    for k in range(8 if power.dtype == torch.float64 else 4, 1, -1):
        result = small + (power / k) * (small @ result)
    for _ in range(doublings):
        result = 2 * result + power * (result @ result)
    return result


class PowerChart(ManifoldModule, Layer):
    """The upper triangle of ((S X S)^p - I) / p, where S and p are trained.

    (..., size, size) becomes (..., size (size + 1) / 2), or (..., size^2) for Hermitian input.
    `exponent` is p, and starts at `power`. At 0 the chart is the logarithm, at 0.5 the square root
    and at 1 the matrix itself; it is smooth in p, also through 0. `whitener` is S, which starts
    at I and stays positive definite under a Riemannian optimizer. It moves the point at which the
    chart is centred, so put the layer behind `Recenter`. With `bands`, each matrix of an input
    (..., bands, size, size) has its own S. `eps` is a floor on the eigenvalues over their mean.

    The power-Euclidean metrics are those of Dryden, Pennec and Peyrat, "Power Euclidean metrics
    for covariance matrices with application to diffusion tensor imaging", 2010.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.diag(torch.tensor([4.0, 9.0]))
        >>> nn.PowerChart(2, power=0.5)(x).detach().round(decimals=3)
        tensor([2., 0., 4.])
    """

    _manifolds: ClassVar[dict[str, Manifold]] = {"whitener": SPD()}

    whitener: Tensor

    def __init__(
        self,
        size: int,
        power: float = 0.0,
        *,
        bands: int | None = None,
        eps: float | None = FLOOR,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        stack = () if bands is None else (bands,)
        require_positive(size=size, bands=min(stack or (1,)))
        if not math.isfinite(power):
            raise ValueError(f"power must be finite, not {power}")
        self.size, self.power, self.bands, self.eps = size, power, bands, eps
        self.whitener = nn.Parameter(torch.empty(*stack, size, size, device=device, dtype=dtype))
        self.exponent = nn.Parameter(self.whitener.real.new_empty(()))
        self.reset_parameters()

    @property
    def dtype(self) -> torch.dtype:
        return self.whitener.dtype

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.whitener.copy_(eye_like(self.whitener))
        self.exponent.fill_(self.power)

    def _is_plain_log(self) -> bool:
        power = self.exponent
        is_trained = power.requires_grad and torch.is_grad_enabled()
        return not is_trained and has_values(power) and not is_transformed() and not power

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x = square_matrices(x, "PowerChart", self.size)
        if self.bands is not None and x.shape[-3:-2] != (self.bands,):
            raise ValueError(
                f"this PowerChart takes {self.bands} matrices a sample, not {tuple(x.shape)}"
            )
        dtype = working_dtype(x, self.whitener)
        log = LogEig(self.eps, relative=True)(congruence(x.to(dtype), self.whitener.to(dtype)))
        power = self.exponent.to(dtype.to_real())
        return Vectorize()(log if self._is_plain_log() else _box_cox(log, power))
