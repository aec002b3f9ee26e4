"""Layers that work at the mean of the training matrices."""

from typing import Any

import torch
from torch import Tensor, nn

from torchriem._errors import require_choice
from torchriem._runtime import without_autocast
from torchriem.linalg import expm, invsqrtm, logm
from torchriem.linalg.internal import (
    cholesky,
    congruence,
    mean_variance,
    square_matrices,
    sym,
    variances,
    widened,
)
from torchriem.nn._batches import Samples, entries_of, mapped, some_of, take
from torchriem.nn._eigenvalue_layers import LogEig
from torchriem.nn._step import Step, Sums, weighted_sum
from torchriem.nn._vectorize import Vectorize
from torchriem.stats import karcher_mean

_ENTRIES_IN_A_MEAN = 1 << 24
_METRICS = ("affine", "log-euclidean", "log-cholesky", "euclidean")
# The fraction of the mean eigenvalue that single precision cannot resolve.
FLOOR = 1e-6


def tangent_vectors(x: Tensor, eps: float | None = FLOOR) -> Tensor:
    """The coordinates of matrices in the tangent space at I."""
    return Vectorize()(LogEig(eps, relative=True)(x))


class Recenter(Step):
    """M^-1/2 X M^-1/2, which carries the training mean M of matrices (N, ..., n, n) to I.

    M is the Karcher mean or, with `mean="arithmetic"`, the mean of the matrices at unit trace.
    `adapt` takes M from a new domain. With `restore`, the mean is carried to the training mean
    and not to I, so the layer changes nothing until it is adapted. With `covariance`, a module
    from trials to their matrices, it takes signals (N, n, time) and mixes their channels.

    It is fitted on at most `max_samples`, to a gradient norm of `tol`, and works in `dtype`.
    Through `sums`, M is the log-Euclidean mean after one step of the Karcher flow.

    Zanini et al., "Transfer learning: a Riemannian geometry framework with applications to
    brain-computer interfaces", IEEE Transactions on Biomedical Engineering, 2018.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.tensor([1.0, 4.0]).view(2, 1, 1) * torch.eye(2)  # whose mean is 2 I
        >>> nn.Recenter().fit(x)(x)[:, 0, 0]
        tensor([0.5000, 2.0000])
    """

    whitener: Tensor  # M^-1/2
    restorer: Tensor  # the root of the training mean, once M is a new domain's
    guess: Tensor  # the whitener between the two passes of `sums`

    def __init__(
        self,
        mean: str = "karcher",
        *,
        restore: bool = False,
        covariance: nn.Module | None = None,
        adapts: bool = True,
        max_samples: int | None = None,
        tol: float | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__("whitener", "restorer", "guess")
        require_choice("mean", mean, ("karcher", "arithmetic"))
        self.mean, self.restore, self.covariance, self.adapts = mean, restore, covariance, adapts
        self.max_samples, self.tol, self.whitener = max_samples, tol, self.whitener.to(dtype)

    @property
    def dtype(self) -> torch.dtype:
        return self.whitener.real.dtype

    def _in_precision(self, x: Tensor) -> Tensor:
        if self.dtype == torch.float64:
            return widened(x)
        return x.to(self.dtype.to_complex() if x.is_complex() else self.dtype)

    def _matrices(self, x: Samples) -> Samples:
        return x if self.covariance is None else mapped(self.covariance, x)

    def _points(self, x: Samples) -> Tensor:
        if not isinstance(x, Tensor) or x.ndim < 3:
            raise ValueError("Recenter is fitted on a tensor of matrices (N, ..., n, n)")
        return sym(self._in_precision(square_matrices(x, "Recenter")))

    def sums(self, x: Samples, y: Any, weight: Tensor) -> Sums:
        return self._sums(self._points(self._matrices(x)), weight)

    def _sums(self, x: Tensor, weight: Tensor) -> Sums:
        if self.mean == "arithmetic":
            terms = x / mean_variance(x)
        else:
            terms = logm(congruence(x, self.guess.to(x)) if self.guess.numel() else x)
        return {"matrices": weighted_sum(terms, weight), "weight": weight.sum()}

    def finish(self, total: Sums) -> None:
        mean = self._in_precision(total["matrices"] / total["weight"])
        if self.mean == "arithmetic":
            self._store(whitener=invsqrtm(mean))
        elif not self.guess.numel():
            self._store(guess=expm(-mean / 2))
        else:
            mean = sym(congruence(expm(mean), torch.linalg.inv(self.guess.to(mean))))
            self._store(whitener=invsqrtm(mean), guess=mean.new_empty(0))

    def _estimate(self, x: Samples, weight: Tensor) -> None:
        x = self._matrices(x)
        rows = some_of(len(x), self.max_samples or max(100, _ENTRIES_IN_A_MEAN // entries_of(x)))
        x, weight = self._points(take(x, rows)), weight[rows]
        if self.mean == "arithmetic":
            return self.finish(self._sums(x, weight))
        weights = None if (weight == weight[0]).all() else weight.to(x.real)
        self._store(whitener=invsqrtm(karcher_mean(x, weights=weights, tol=self.tol)))

    def _fit(self, x: Samples, y: Any, weight: Tensor) -> None:
        self._estimate(x, weight)
        self._store(restorer=self.whitener.new_empty(0))

    def _adapt(self, x: Samples, weight: Tensor) -> None:
        if self.restore and not self.restorer.numel():
            self._store(restorer=torch.linalg.inv(self.whitener))
        self._estimate(x, weight)

    def _mixed(self, x: Tensor, mixing: Tensor) -> Tensor:
        wide = self._in_precision(x)
        kind = torch.promote_types(wide.dtype, mixing.dtype)
        wide, mixing = wide.to(kind), mixing.to(wide.device, kind)
        result = congruence(wide, mixing) if self.covariance is None else mixing.mH @ wide
        return result.to(x.dtype.to_complex() if kind.is_complex else x.dtype).to(x.device)

    def whiten(self, x: Tensor) -> Tensor:
        """Carries the mean to I, even with `restore`."""
        self._require_shape(x, self.whitener.shape[:-1], skipped=1)
        return self._mixed(x, self.whitener)

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        if not self.restore:
            return self.whiten(x)
        self._require_shape(x, self.whitener.shape[:-1], skipped=1)
        if not self.restorer.numel():
            return x
        kind = torch.promote_types(self.whitener.dtype, self.restorer.dtype)
        return self._mixed(x, self.whitener.to(kind) @ self.restorer.to(kind))


class TangentSpace(Recenter):
    """Matrices (N, ..., n, n) as vectors (N, ..., d) in the tangent space at their training mean.

    Under the "affine" metric that is the upper triangle of log(M^-1/2 X M^-1/2), with M the Karcher
    mean. The "log-euclidean", "log-cholesky" and "euclidean" metrics are flat, and give X's
    coordinates less their mean. A vector's length is X's distance from the mean. `eps` is a floor
    on the eigenvalues, as a share of their mean; without it a singular matrix is an error. The
    other arguments are those of `Recenter`.

    Barachant, Bonnet, Congedo and Jutten, "Multiclass brain-computer interface classification by
    Riemannian geometry", IEEE Transactions on Biomedical Engineering, 2012.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.tensor([1.0, 4.0]).view(2, 1, 1) * torch.eye(2)  # whose mean is 2 I
        >>> vectors = nn.TangentSpace().fit(x)(x)
        >>> vectors.shape, vectors[:, 0]
        (torch.Size([2, 3]), tensor([-0.6931,  0.6931]))
    """

    centre: Tensor  # under a flat metric

    def __init__(
        self,
        metric: str = "affine",
        *,
        eps: float | None = None,
        adapts: bool = True,
        max_samples: int | None = None,
        tol: float | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        require_choice("metric", metric, _METRICS)
        super().__init__(adapts=adapts, max_samples=max_samples, tol=tol, dtype=dtype)
        self.metric, self.eps = metric, eps
        self.register_buffer("centre", self.whitener.clone())

    @property
    def is_fitted(self) -> bool:
        return super().is_fitted or bool(self.centre.numel())

    def _estimate(self, x: Samples, weight: Tensor) -> None:
        if self.metric == "affine":
            return super()._estimate(x, weight)
        self.finish(self.sums(x, None, weight))

    def _coordinates(self, x: Tensor) -> Tensor:
        if self.metric == "euclidean":
            return Vectorize()(x)
        if self.metric == "log-euclidean":
            return tangent_vectors(x, self.eps)
        lower = cholesky(square_matrices(x, "TangentSpace"))
        return Vectorize()(lower.tril(-1).mH / 2**0.5 + variances(lower).log().diag_embed())

    def sums(self, x: Samples, y: Any, weight: Tensor) -> Sums:
        if self.metric == "affine":
            return super().sums(x, y, weight)
        vectors = self._coordinates(self._points(x))
        return {"vectors": weighted_sum(vectors, weight), "weight": weight.sum()}

    def finish(self, total: Sums) -> None:
        if self.metric == "affine":
            return super().finish(total)
        self._store(centre=total["vectors"] / total["weight"])

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        if self.metric == "affine":
            return tangent_vectors(self.whiten(x), self.eps)
        vectors = self._coordinates(x)
        self._require_shape(vectors, self.centre.shape)
        return vectors - self.centre.to(vectors)
