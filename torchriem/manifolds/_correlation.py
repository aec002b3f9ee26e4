"""Full-rank correlation matrices."""

import torch
from torch import Tensor

from torchriem._errors import BadSampleError, require_choice
from torchriem._runtime import has_values, is_abstract, is_recording, on_values, refuse_onnx
from torchriem.linalg import expm, logm
from torchriem.linalg.internal import (
    Exp,
    Log,
    apply_derivative,
    checked_eigenpairs,
    cholesky,
    eye_like,
    newton_point,
    standardised,
    sym,
    variances,
    widened,
)
from torchriem.manifolds._base import Manifold, broadcast
from torchriem.manifolds._flat import Flat
from torchriem.manifolds._log_cholesky import cholesky_change
from torchriem.manifolds._positive_definite import PositiveDefinite

_PLAIN_STEPS, _MOST_STEPS = 6, 200
_RECORDED_STEPS = 16  # a captured graph cannot stop early


def _off(z: Tensor) -> Tensor:
    return z - variances(z).diag_embed()


def _diagonal_jacobian(x: Tensor) -> Tensor:
    """How diag exp(Z) changes with diag Z, at exp(Z) = X."""
    units = eye_like(x).diag_embed()
    return variances(apply_derivative(logm(x).unsqueeze(-3), units, Exp()))


def _unit_diagonal(z: Tensor) -> tuple[Tensor, Tensor]:
    """The d with diag exp(Z + diag d) = 1, and the inverse Jacobian there.

    Archakov and Hansen's iteration always converges, and Newton's step speeds it up where it gains.
    """

    def evaluate(d: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, rows = checked_eigenpairs(wide + d.diag_embed(), "Correlation")
        return (values.unsqueeze(-1) + rows.square().log()).logsumexp(-2), values, rows

    def inverse_jacobian() -> Tensor:
        pairs = rows.mT.unsqueeze(-2) * rows.mT.unsqueeze(-3)
        return torch.linalg.inv_ex(
            ((pairs @ Exp().loewner_matrix(values).unsqueeze(-3)) * pairs).sum(-1)
        )[0]

    wide, can_read = z if is_abstract(z) and not is_recording() else widened(z), has_values(z)
    d = torch.zeros_like(variances(wide))
    excess, values, rows = evaluate(d)
    steps = (_MOST_STEPS if z.numel() else 0) if can_read else _RECORDED_STEPS
    for step in range(steps):
        if can_read and excess.abs().max() < 50 * torch.finfo(z.dtype).eps:
            break
        plain = d - excess
        if step >= _PLAIN_STEPS:
            newton = (
                d - (inverse_jacobian() @ excess.expm1().unsqueeze(-1)).squeeze(-1)
            ).nan_to_num(0, 0, 0)
            gains = evaluate(newton)[0].abs().amax(-1, True) < 0.9 * excess.abs().amax(-1, True)
            plain = torch.where(gains, newton, plain)
        d, (excess, values, rows) = plain, evaluate(plain)
    is_found = (excess.abs() < 1e-5).all(-1, keepdim=True)
    if can_read and not is_found.all():
        raise BadSampleError("Correlation: the result is too near to singular to be found")
    d = torch.where(is_found, d, torch.nan)  # a captured graph cannot raise
    return d.to(z), inverse_jacobian().to(z)


class Correlation(Flat, PositiveDefinite):
    """Real positive definite matrices with a unit diagonal. Tangents have a zero diagonal.

    The flat `metric` is "off-log", that of the logarithm's off-diagonal part (Thanwerdas 2024), or
    "cholesky", that of the Cholesky factor with its rows scaled to a unit diagonal (Thanwerdas and
    Pennec 2022). The second is cheaper, and depends on the channels' order.
    `projx` turns covariances into correlations.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import Correlation
        >>> x = Correlation().projx(torch.tensor([[4.0, 3.0], [3.0, 9.0]]))
        >>> x
        tensor([[1.0000, 0.5000],
                [0.5000, 1.0000]])
        >>> Correlation().geodesic(torch.eye(2), x, 0.5)[0, 1]  # tanh(artanh(0.5) / 2)
        tensor(0.2679)
    """

    _a_point = "a real correlation matrix"

    def __init__(self, metric: str = "off-log") -> None:
        super().__init__()
        require_choice("metric", metric, ("off-log", "cholesky"))
        self.metric = metric

    def extra_repr(self) -> str:
        return f"metric={self.metric!r}"

    def projx(self, x: Tensor) -> Tensor:
        return standardised(super().projx(x))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return broadcast(_off(sym(u)), x)

    def _chart(self, x: Tensor) -> Tensor:
        if self.metric == "off-log":
            return _off(logm(x))
        lower = cholesky(x)
        return (lower / variances(lower).unsqueeze(-1)).tril(-1)

    def _point(self, z: Tensor) -> Tensor:
        if self.metric == "cholesky":
            lower = z + eye_like(z)
            return standardised(sym(lower @ lower.mT))
        refuse_onnx('the inverse of the "off-log" chart')
        d, inverse = on_values(_unit_diagonal, z)

        def step(d: Tensor, z: Tensor) -> Tensor:
            excess = variances(expm(z + d.diag_embed())) - 1
            return d - (inverse @ excess.unsqueeze(-1)).squeeze(-1)

        return standardised(expm(z + newton_point(step, d, z, orders=2).diag_embed()))

    def _push(self, x: Tensor, u: Tensor) -> Tensor:
        if self.metric == "off-log":
            return _off(apply_derivative(x, _off(u), Log()))
        lower = cholesky(x)
        scaled, change = lower / variances(lower).unsqueeze(-1), cholesky_change(lower, _off(u))
        return (scaled @ change - variances(change).unsqueeze(-1) * scaled).tril(-1)

    def _pull(self, x: Tensor, w: Tensor) -> Tensor:
        if self.metric == "off-log":
            log = logm(x)
            drift = variances(apply_derivative(log, w, Exp())).unsqueeze(-1)
            mend = (torch.linalg.inv(_diagonal_jacobian(x)) @ drift).squeeze(-1)
            return _off(apply_derivative(log, w - mend.diag_embed(), Exp()))
        lower = cholesky(x)
        change = 2 * sym((variances(lower).unsqueeze(-1) * w) @ lower.mT)
        return _off(change - sym(variances(change).unsqueeze(-1) * x))

    def _onto_chart(self, z: Tensor) -> Tensor:
        return _off(sym(z)) if self.metric == "off-log" else z.tril(-1)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return standardised(super()._from_noise(noise))

    def _defect(self, x: Tensor) -> Tensor:
        return super()._defect(x).maximum((variances(x) - 1).abs().amax(-1)) + x.is_complex()

    def _require_points(self, x: Tensor, caller: str, noun: str = "point") -> None:
        super()._require_points(x, caller, noun)
        Manifold._require_points(self, x, caller, "matrix" if noun == "point" else noun)
