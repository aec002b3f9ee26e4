"""Covariance and scatter matrices of signals."""

import warnings

import scipy.special
import torch
from torch import Tensor

from torchriem._errors import BadSampleError, ConvergenceWarning, name_sample, require_choice
from torchriem._runtime import (
    has_values,
    is_transformed,
    never_compiled,
    peek,
    refuse_recording,
    without_autocast,
)
from torchriem.linalg.internal import (
    as_tensor,
    cholesky_frames,
    eye_like,
    fixed_point,
    require_finite,
    require_spd,
    sym,
    trace,
    variances,
    working_tensor,
)
from torchriem.optim.internal import check_limits, default_tolerance

ESTIMATORS = ("sample", "ledoit-wolf", "oas", "tyler", "student")
_SWAMPED_SHARE = 1e-3


def check_estimator(estimator: str, df: float | None, shrinkage_target: str = "identity") -> None:
    require_choice("shrinkage_target", shrinkage_target, ("identity", "diagonal"))
    require_choice("estimator", estimator, ESTIMATORS)
    if (estimator == "student") != (df is not None):
        raise ValueError(
            "df, the degrees of freedom, goes with the estimator 'student', and only it"
        )
    if df is not None and not 0 < df < torch.inf:
        raise ValueError(f"df must be positive and finite, not {df}")


def _squares(x: Tensor) -> Tensor:
    return (x * x.conj()).real


def _shrunk(x: Tensor, estimator: str) -> Tensor:
    """Towards a multiple of I, by Ledoit and Wolf's or by Chen's (OAS) weight."""
    n, length = x.shape[-2:]
    scatter = sym(x @ x.mH) / length
    level = trace(scatter) / n
    target = level[..., None, None] * eye_like(scatter)
    size, spread = _squares(scatter).sum((-2, -1)), _squares(scatter - target).sum((-2, -1))
    if estimator == "ledoit-wolf":
        error = (_squares(x).sum(-2).square().mean(-1) - size) / length
    else:
        error = (size + (n * level) ** 2) / (length + 1)
    partial = error < spread
    weight = torch.where(partial, error / torch.where(partial, spread, 1), 1).clamp_min(0)
    if has_values(x) and x.numel() and not is_transformed():
        _warn_if_swamped(variances(scatter).detach(), (weight * level).detach(), estimator)
    return scatter + weight[..., None, None] * (target - scatter)


def _warn_if_swamped(own: Tensor, added: Tensor, estimator: str) -> None:
    swamped = ((own > 0) & (own < _SWAMPED_SHARE * added.unsqueeze(-1))).reshape(-1, own.shape[-1])
    if (lost := swamped.all(0)).any():
        warnings.warn(
            f"covariance: {estimator!r} shrinks towards the identity, which erases "
            f"{name_sample(lost, 'channel')}. For channels in different units, set "
            "shrinkage_target to 'diagonal'",
            stacklevel=5,
        )


def _squared_distances(scatter: Tensor, x: Tensor) -> Tensor:
    """Mahalanobis's, (..., 1, T)."""
    root = torch.linalg.cholesky_ex(sym(scatter))[0]
    return _squares(torch.linalg.solve_triangular(root, x, upper=False)).sum(-2, keepdim=True)


def _at_gaussian_scale(shape: Tensor, x: Tensor) -> Tensor:
    """The multiple of `shape` under which x has a Gaussian's median distance."""
    distances, parts = _squared_distances(shape, x), 1 if x.is_complex() else 2
    median = distances.masked_fill(distances == 0, torch.nan).nanmedian(-1, keepdim=True).values
    return shape * median / (parts * float(scipy.special.gammaincinv(x.shape[-2] / parts, 0.5)))


def _reweigh(scatter: Tensor, x: Tensor, df: float) -> Tensor:
    """One fixed-point step of Student's estimator, or with df = 0 of Tyler's."""
    n = x.shape[-2]
    offset = _squared_distances(scatter, x) + (df / 2 if x.is_complex() else df)
    weights = torch.where(offset > 0, offset, torch.inf).reciprocal()
    scatter = sym((x * weights) @ x.mH)
    # Dividing by the weights' sum has the same fixed point and converges much faster.
    return scatter / (weights.sum(-1, keepdim=True) if df else trace(scatter)[..., None, None] / n)


@never_compiled
def _elliptical(x: Tensor, df: float, tol: float | None, max_iter: int | None) -> Tensor:
    refuse_recording("Tyler's or Student's estimator")
    n, length = x.shape[-2:]
    if length <= n:
        raise ValueError(
            f"Tyler's and Student's estimators need more time points than channels, not {length} "
            f"for {n}; 'ledoit-wolf' and 'oas' do not"
        )
    with torch.no_grad():
        scatter = sym(x @ x.mH) / length
        if not has_values(x) or not x.numel():
            return scatter
        # Judged on directions alone, so that one huge outlier does not look like a low rank.
        directions = torch.nn.functional.normalize(x, dim=-2, eps=1e-18)
        require_spd(sym(directions @ directions.mH), "covariance", "scatter matrix")
        goal = default_tolerance(x.dtype) if tol is None else tol
        typical = _squares(x).sum(-2).median(-1).values.clamp_min(1e-18)[..., None, None]
        scatter = typical * sym(directions @ directions.mH) / length
        change, idle = torch.full_like(trace(scatter), torch.inf), 0
        done = torch.zeros_like(change, dtype=torch.bool)
        for _ in range(1000 if max_iter is None else max_iter):
            # Each signal stops on its own, so that its result ignores its batch-mates.
            before, last = scatter, change
            scatter = torch.where(done[..., None, None], before, _reweigh(before, x, df))
            _, whitener, failed = cholesky_frames(before)
            change = torch.linalg.matrix_norm(whitener.mH @ (scatter - before) @ whitener)
            change = change.masked_fill(failed, torch.nan)
            if not change.isfinite().all():
                raise BadSampleError(
                    f"covariance: {name_sample(~change.isfinite(), 'signal')} has too many samples "
                    "in one subspace for this estimator; use 'ledoit-wolf' or 'oas'"
                )
            # A contraction's steps stop shrinking only at the rounding floor.
            idle = idle + ((change >= last) & (change < goal**0.5)) * (tol is None)
            done = (change <= goal) | (idle >= 2)
            if done.all():
                break
        else:
            late = name_sample(change > goal, "signal")
            message = f"covariance: {late} did not converge; raise max_iter or tol"
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
    return fixed_point(lambda scatter, x: _reweigh(scatter, x, df), scatter, x)


def _centred(x: Tensor, signals: Tensor) -> Tensor:
    given = as_tensor(signals)
    if not (given.is_floating_point() or given.is_complex()):  # float32 cannot hold large counts
        x = (given.long() - given[..., :1].long()).to(x)
    x = x - x.mean(-1, keepdim=True)
    # The mean's rounding would pass for the variance of a constant channel.
    return x.sub_(x.detach().mean(-1, keepdim=True))


@without_autocast
def covariance(
    signals: Tensor,
    estimator: str = "sample",
    *,
    assume_centered: bool = False,
    df: float | None = None,
    shrinkage_target: str = "identity",
    fixed_trace: bool = True,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Tensor:
    """Differentiable covariances (..., n, n) of real or complex signals (..., n, T).

    The mean over time is removed unless `assume_centered`. The estimators are:

    - "sample": divided by T - 1.
    - "ledoit-wolf", "oas": divided by T and shrunk towards a multiple of I, as in scikit-learn.
      `shrinkage_target="diagonal"` shrinks the correlations instead, which suits any units.
      A flat channel then stays flat.
    - "tyler": the shape of any elliptical law, with trace n, which the loudest channel sets.
      `fixed_trace=False` suits any units: the median Mahalanobis distance is then a Gaussian's.
    - "student": the maximum-likelihood scatter of a t law with `df` degrees of freedom.

    The last two iterate until the relative change is below `tol`, for at most `max_iter` steps.
    With no fixed trace they are equivariant: signals A x, mixed or rescaled, give A S A^H.

    Only "ledoit-wolf" and "oas" read `shrinkage_target`, only "tyler" reads `fixed_trace`, and
    only "tyler" and "student" read `tol` and `max_iter`. The others accept and ignore them, so
    that one set of options serves every estimator.

    The shrinkages are those of Ledoit and Wolf 2004 and of Chen, Wiesel, Eldar and Hero 2010.
    Tyler's (1987) estimate S solves S = (n / T) sum_t x_t x_t^H / (x_t^H S^-1 x_t).

    Example:
        >>> import torch
        >>> from torchriem.stats import covariance
        >>> covariance(torch.tensor([[1.0, 2.0, 3.0], [2.0, 0.0, 4.0]]))
        tensor([[1., 1.],
                [1., 4.]])
        >>> covariance(torch.randn(3, 100), "tyler").trace().round(decimals=3)
        tensor(3.)
    """
    check_estimator(estimator, df, shrinkage_target)
    check_limits(tol, max_iter)
    x = working_tensor(signals)
    if x.ndim < 2 or x.shape[-1] < 2:
        raise ValueError(f"signals must be (..., channels, time >= 2), not {tuple(x.shape)}")
    if has_values(x):
        with peek(x) as values:
            if not values.sum().isfinite():
                require_finite(values, "covariance", noun="signal")
    if not assume_centered:
        x = _centred(x, signals)
    if estimator == "sample":
        return sym(x @ x.mH) / (x.shape[-1] - 1)
    # The other estimators take fourth powers, which small or large units would not survive.
    unit = x.detach().abs().amax(-1, keepdim=True)
    largest = unit.amax(-2, keepdim=True)
    largest = torch.where(largest > 0, largest, 1)
    is_shrunk = estimator in ("ledoit-wolf", "oas")
    if is_shrunk and shrinkage_target == "identity":
        return _shrunk(x / largest, estimator) * largest.square()
    is_live = unit > 0
    unit = torch.where(is_live, unit, 1)
    if is_shrunk:
        unit = unit * torch.where(is_live, _squares(x / unit).mean(-1, keepdim=True), 1).sqrt()
        sizes = unit * is_live  # a flat channel has no unit to give it a variance in
        return _shrunk(x / unit, estimator) * (sizes * sizes.mT)
    scatter = _elliptical(x / unit, df or 0.0, tol, max_iter)
    if df or not fixed_trace:
        scatter = scatter if df else _at_gaussian_scale(scatter, x / unit)
        return scatter * (unit * unit.mT)
    scatter = scatter * (unit / largest * (unit / largest).mT)
    return scatter * (x.shape[-2] / trace(scatter))[..., None, None]
