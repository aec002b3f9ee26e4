"""Approximate joint diagonalisation under Pham's criterion, by preconditioned Newton steps."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchriem._runtime import never_compiled
from torchriem.linalg import eigh, invsqrtm
from torchriem.linalg.internal import (
    deviations,
    eye_like,
    frobenius,
    newton_point,
    standardised,
    sym,
    variances,
)
from torchriem.manifolds import SPD
from torchriem.manifolds.internal import Cloud
from torchriem.optim.internal import LocalModel, check_limits, descend, solve_hessian
from torchriem.stats._mean import checked_cloud, in_float64
from torchriem.stats._random import as_generator

# Keeps the metric definite where two sources have proportional variances.
_RIDGE = 1e-12
_TOLERANCE, _MAX_ITER = 1e-9, 500


class JointDiagonalization(NamedTuple):
    """`unmixing` B, with filters as rows, and the nearly diagonal B X B^H, shaped as the input.

    Example:
        >>> import torch
        >>> from torchriem.stats import joint_diagonalize
        >>> x = torch.tensor([[[2.0, 1.0], [1.0, 2.0]], [[4.0, 0.0], [0.0, 1.0]]])
        >>> unmixing, diagonalized = joint_diagonalize(x)
        >>> torch.allclose(unmixing @ x @ unmixing.T, diagonalized, atol=1e-5)
        True
    """

    unmixing: Tensor
    diagonalized: Tensor


class PhamModel(LocalModel):
    """Half of the criterion, for steps B -> exp(E) B in which E has a zero diagonal.

    The metric is the Hessian that diagonal matrices would give, which couples only E_ab and E_ba.
    The cloud holds factors F of the matrices F F^H, so that no variance rounds below zero.
    """

    def __init__(self, factors: Cloud, frame: Tensor) -> None:
        self.factors, self.frame = factors, frame
        roots = frame.unsqueeze(1) @ factors.points
        self.matrices = roots @ roots.mH
        self.powers = variances(self.matrices).unsqueeze(-1)
        self.slopes = self.matrices / self.powers
        self.gradient = factors.local_sum(self.slopes)
        shares, powers = factors.weights.unsqueeze(-1), self.powers.squeeze(-1)
        self.ratios = (1 + _RIDGE) * (shares / powers).mT @ powers
        # The factors have unit determinants. The 1 stands for the size of the cost's rounding.
        self.cost = 1 + factors.local_sum(powers.log().sum(-1)) / 2 - frame.slogdet().logabsdet
        self.descent = -self.raised(self.gradient)

    def lowered(self, u: Tensor) -> Tensor:
        return self.ratios * u + u.mH

    def raised(self, gradient: Tensor) -> Tensor:
        """The inverse of `lowered`, off the diagonal."""
        scale = (1 - eye_like(self.ratios)) / (self.ratios * self.ratios.mT - 1)
        return scale * (self.ratios.mT * gradient - gradient.mH)

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return frobenius(u, self.lowered(v))

    def hessian(self, u: Tensor) -> Tensor:
        changes = u.unsqueeze(1) @ self.matrices / self.powers
        own = self.factors.local_sum(changes - 2 * variances(changes).unsqueeze(-1) * self.slopes)
        return self.raised(own + (self.gradient @ u.mH + u.mH @ self.gradient) / 2)

    def at(self, frame: Tensor, problems: Tensor | None = None) -> Self:
        return type(self)(
            self.factors if problems is None else self.factors.select(problems), frame
        )

    def moved(self, frame: Tensor, step: Tensor) -> Tensor:
        return torch.linalg.matrix_exp(step) @ frame

    def carry(self, u: Tensor) -> Tensor:
        return u

    def rounding_floor(self) -> Tensor:
        return torch.full_like(self.cost, torch.finfo(self.cost.dtype).eps)


class _NewtonStep(torch.autograd.Function):
    """Minus the inverse Hessian times a gradient that vanishes, so only its derivative is found."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, model: PhamModel) -> Tensor:
        ctx.model = model
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        target = ctx.model.raised(gradients[0].detach())
        return 0 * target - solve_hessian(ctx.model, target, 1e-12)[0], None  # 0 * NaN is NaN


def _factors(cloud: Cloud, start: Tensor) -> Cloud:
    """The criterion ignores each matrix's scale, so they get unit determinants after `start`."""
    lower = torch.linalg.cholesky(cloud.points)
    sizes = variances(lower).log().mean(-1) + start.slogdet().logabsdet[:, None] / start.shape[-1]
    return Cloud(start.unsqueeze(1) @ lower / sizes.exp()[..., None, None], cloud.weights)


def _start(cloud: Cloud) -> Tensor:
    """Whiten, and diagonalise a generic combination: exact if the matrices allow that."""
    mean = cloud.local_sum(cloud.points)
    whitener = invsqrtm(standardised(mean)) / deviations(mean).unsqueeze(-2)
    changes = whitener.unsqueeze(1) @ cloud.points @ whitener.unsqueeze(1).mH - eye_like(mean)
    probe = torch.randn(mean.shape[1:], dtype=mean.dtype, device="cpu", generator=as_generator(0))
    amounts = frobenius(changes, probe.to(mean.device))[..., None, None]
    return eigh(sym(cloud.local_sum(amounts * changes))).eigenvectors.mH @ whitener


def _in_standard_form(unmixing: Tensor, cloud: Cloud) -> Tensor:
    """Fix the scale, phase and order of the rows, which the criterion leaves open."""
    powers = torch.linalg.vecdot(unmixing.unsqueeze(1), unmixing.unsqueeze(1) @ cloud.points).real
    mean = cloud.local_sum(powers)
    order = cloud.local_sum((powers / mean.unsqueeze(1)).log()).argsort(stable=True)
    sizes = unmixing.abs() * deviations(cloud.local_sum(cloud.points)).unsqueeze(-2)
    phases = unmixing.gather(-1, sizes.argmax(-1, keepdim=True)).sgn()
    return (unmixing / phases / mean.sqrt().unsqueeze(-1)).take_along_dim(order.unsqueeze(-1), -2)


@never_compiled
def joint_diagonalize(
    x: Tensor,
    *,
    weights: Tensor | None = None,
    dim: int = 0,
    tol: float | None = None,
    max_iter: int | None = None,
) -> JointDiagonalization:
    """The B that minimises sum_i w_i (log det diag(B X_i B^H) - log det(B X_i B^H)).

    Each row of B is a filter whose output has a weighted mean variance of 1, and whose largest
    entry, in standardised channels, is positive. Those whose variance changes most come first.
    Where no B diagonalises all matrices, the criterion can have several local minima, and one is
    returned. It is found in float64, and has first derivatives in x and the weights.

    Pham, "Joint approximate diagonalization of positive definite Hermitian matrices", 2001.

    Args:
        x: symmetric or Hermitian positive definite, (*batch, n, n). Each batch axis but `dim`
            indexes a separate problem.
        weights: not negative; one for each matrix along `dim`, or broadcast against `batch`.
        tol: the bound on the preconditioned gradient's norm, which has no unit. By default 1e-9,
            or the data's rounding floor if that is higher.
        max_iter: by default 500. Stopping short warns.

    Returns:
        The named pair `unmixing`, (n, n) for each problem, and `diagonalized`, B X_i B^H.

    Example:
        >>> import torch
        >>> from torchriem.stats import joint_diagonalize
        >>> mixing = torch.tensor([[1.0, 2.0], [0.0, 1.0]])
        >>> sources = torch.diag_embed(torch.tensor([[1.0, 1.0], [2.0, 5.0], [3.0, 12.0]]))
        >>> unmixing = joint_diagonalize(mixing @ sources @ mixing.T).unmixing
        >>> (unmixing @ mixing).abs() > 1e-4  # each filter passes one source
        tensor([[False,  True],
                [ True, False]])
    """
    check_limits(tol, max_iter)
    given, batch = checked_cloud(x, SPD(), weights, dim, "joint_diagonalize")
    cloud = in_float64(given)
    cloud.points = sym(cloud.points)
    plain = Cloud(cloud.points.detach(), cloud.weights.detach())
    start = _start(plain)
    model = PhamModel(_factors(plain, start), eye_like(start).expand_as(start))
    limits = _TOLERANCE if tol is None else tol, _MAX_ITER if max_iter is None else max_iter
    frame, report, _ = descend(model, "newton", *limits)
    report.converged |= report.at_floor & (tol is None)
    report.warn_unless_converged("joint_diagonalize", batch)

    def step(unmixing: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        matrices = unmixing.unsqueeze(1) @ points @ unmixing.unsqueeze(1).mH
        gradient = Cloud(points, weights).local_sum(matrices / variances(matrices).unsqueeze(-1))
        return unmixing + _NewtonStep.apply(gradient, model.at(frame)) @ unmixing

    unmixing = newton_point(step, frame @ start, cloud.points, cloud.weights, orders=1)
    unmixing = _in_standard_form(unmixing, cloud)
    matrices = sym(unmixing.unsqueeze(1) @ cloud.points @ unmixing.unsqueeze(1).mH)
    unmixing, matrices = (
        z.to(given.points).reshape(batch + z.shape[1:]) for z in (unmixing, matrices)
    )
    return JointDiagonalization(unmixing, matrices.movedim(-3, dim))
