"""Principal geodesic analysis: principal components of the logarithms at the mean."""

import operator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchriem._runtime import never_compiled
from torchriem.linalg import eigh
from torchriem.linalg.internal import as_tensor, root, widened
from torchriem.manifolds import Manifold
from torchriem.manifolds.internal import trusting
from torchriem.stats._mean import checked_cloud, in_float64, manifold_or_default
from torchriem.stats._random import as_generator
from torchriem.stats._tangent_vectors import as_vectors, logs_at_mean

# A variance under this share of the largest is rounding.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True)
class PrincipalGeodesics:
    """What `principal_geodesics` returns. `batch` stands for the batch axes other than `dim`.

    Attributes:
        mean: the Karcher mean, (*batch, *point shape).
        directions: orthonormal tangents at the mean, (*batch, k, *point shape).
        variances: the weighted mean of each squared score, descending, (*batch, k).
        variance_ratios: their shares of the mean squared distance from the mean.
        scores: <direction, log_mean(point)>, with the points' batch axes and then k.

    Example:
        >>> import torch
        >>> from torchriem.stats import principal_geodesics
        >>> found = principal_geodesics(torch.diag_embed(torch.tensor([[1.0, 1], [9, 1]])), 1)
        >>> new = torch.diag(torch.tensor([5.0, 2.0]))
        >>> found.inverse_transform(found.transform(new)).diagonal().round(decimals=3)
        tensor([5., 1.])
    """

    mean: Tensor
    directions: Tensor
    variances: Tensor
    variance_ratios: Tensor
    scores: Tensor
    manifold: Manifold
    dim: int = 0

    def transform(self, points: Tensor) -> Tensor:
        """The scores (..., k) of one point, or of points laid out as the fitted ones were."""
        manifold, mean = self.manifold, widened(self.mean)
        points = manifold._working_points(points)
        shape = mean.shape[mean.ndim - manifold.ndim :]
        if points.shape[points.ndim - manifold.ndim :] != shape:
            raise ValueError(
                f"transform takes points of the fitted shape {tuple(shape)}, "
                f"not {tuple(points.shape)}"
            )
        manifold._require_points(points, "transform")
        axis = self.dim if points.ndim > mean.ndim else 0
        dtype = torch.promote_types(points.dtype, mean.dtype)
        mean, points = mean.to(dtype), points.to(mean.device, dtype).movedim(axis, 0)
        vectors = as_vectors(manifold, mean, manifold.logmap(mean, points))
        at = mean.unsqueeze(-manifold.ndim - 1)
        axes = as_vectors(manifold, at, self.directions.to(mean))
        return torch.einsum("...kd,...d->...k", axes, vectors).movedim(0, axis).to(self.scores)

    def inverse_transform(self, scores: Tensor) -> Tensor:
        """The points exp_mean(sum_j scores_j directions_j). Missing last scores count as zero."""
        scores, k = as_tensor(scores).to(self.mean), self.variances.shape[-1]
        if not scores.ndim or scores.shape[-1] > k or not scores.isfinite().all():
            raise ValueError(
                f"inverse_transform takes finite scores (..., {k}), not these {tuple(scores.shape)}"
            )
        axis = self.dim if scores.ndim > self.variances.ndim else 0
        directions = self.directions.reshape(*self.variances.shape, -1)[..., : scores.shape[-1], :]
        tangents = torch.einsum("...k,...kd->...d", scores.movedim(axis, 0), directions)
        shape = tangents.shape[:-1] + self.mean.shape[self.variances.ndim - 1 :]
        return self.manifold.expmap(self.mean, tangents.reshape(shape)).movedim(0, axis)


def _leading_mixes(rows: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Combinations (P, k, N) of rows (P, N, d) along their principal axes, and which are void."""
    is_wide = rows.shape[1] <= rows.shape[2]
    values, vectors = eigh(rows @ rows.mT if is_wide else rows.mT @ rows)
    values, vectors = values.flip(-1)[:, :k], vectors.flip(-1)[..., :k]
    return (vectors if is_wide else rows @ vectors).mT, values <= _NEGLIGIBLE * values[:, :1]


@trusting
def _directions(
    manifold: Manifold, mean: Tensor, logs: Tensor, mixes: Tensor, is_void: Tensor
) -> tuple[Tensor, Tensor]:
    """Orthonormal tangents from mixes of the logarithms, and the same as vectors (P, d, k)."""
    shape = mixes.shape[:2] + logs.shape[2:]
    spans = (mixes.to(logs.dtype) @ logs.reshape(*logs.shape[:2], -1)).view(shape)
    if is_void.any():  # any direction that is orthogonal to the data will do
        noise = manifold.tangent_normal(mean.detach().expand(shape), generator=as_generator(0))
        spans = torch.where(manifold._per_point(is_void), noise, spans)
    spans = manifold.proju(mean, spans)
    axes, triangle = torch.linalg.qr(as_vectors(manifold, mean, spans).mT)
    if (triangle.diagonal(0, 1, 2).abs() <= 1e-9 * triangle.norm(dim=1)).any():
        raise ValueError(f"principal_geodesics: k exceeds the dimension of {manifold} here")
    flat = spans.reshape(*shape[:2], -1)
    return torch.linalg.solve_triangular(triangle.mT.to(flat), flat, upper=False).view(shape), axes


@never_compiled
def principal_geodesics(
    points: Tensor,
    k: int,
    manifold: Manifold | None = None,
    *,
    weights: Tensor | None = None,
    dim: int = 0,
) -> PrincipalGeodesics:
    """The k geodesics through the Karcher mean m along which the points vary most.

    Their directions are the leading eigenvectors of sum_i w_i log_m(p_i) <log_m(p_i), .>, with
    weights that sum to 1. This is the tangent approximation of Fletcher, Lu, Pizer and Joshi,
    "Principal geodesic analysis for the study of nonlinear statistics of shape", 2004.
    Each direction is signed so that its largest weighted score is positive. The results are
    found in float64, and are differentiable where the variances are distinct.

    Args:
        points: (*batch, *point shape). Each batch axis but `dim` indexes a separate analysis.
        k: at most the number of points, and the manifold's dimension.
        manifold: `SPD()` by default.
        weights: not negative; one for each point along `dim`, or broadcast against `batch`.

    Returns:
        A `PrincipalGeodesics`, which also maps points to scores and back.

    Example:
        >>> import torch
        >>> from torchriem.stats import principal_geodesics
        >>> logs = torch.tensor([[3.0, 0.0], [-3.0, 0.0], [0.0, 1.0], [0.0, -1.0]])
        >>> principal_geodesics(torch.diag_embed(logs.exp()), 2).variances.round(decimals=3)
        tensor([4.5000, 0.5000])
    """
    manifold, k = manifold_or_default(manifold), operator.index(k)
    given, batch = checked_cloud(points, manifold, weights, dim, "principal_geodesics")
    cloud = in_float64(given)
    mean, logs = logs_at_mean(manifold, cloud, batch, "principal_geodesics")
    vectors, shares = as_vectors(manifold, mean, logs), cloud.weights.unsqueeze(-1)
    if not 1 <= k <= min(vectors.shape[1:]):
        raise ValueError(
            f"principal_geodesics: k must be at least 1, and at most the {logs.shape[1]} points "
            f"and the dimension of {manifold}, not {k}"
        )
    roots = root(shares)
    mixes, is_void = _leading_mixes(roots * vectors, k)
    directions, axes = _directions(manifold, mean, logs, mixes * roots.mT, is_void)
    scores = vectors @ axes
    largest = scores.gather(1, (shares * scores.square()).argmax(1, keepdim=True))
    signs = torch.where(largest < 0, -1, 1)
    variances = cloud.local_sum(scores.square())
    total = cloud.local_sum(vectors.square()).sum(1, keepdim=True)

    def shaped(x: Tensor) -> Tensor:
        like = given.points if x.is_complex() else given.weights
        return x.to(like).reshape(batch + x.shape[1:])

    axis = dim if dim >= 0 else dim + len(batch) + 1 + manifold.ndim
    return PrincipalGeodesics(
        shaped(mean[:, 0]),
        shaped(manifold._per_point(signs[:, 0]) * directions),
        shaped(variances),
        shaped(variances / torch.where(total > 0, total, 1)),
        shaped(signs * scores).movedim(-2, axis),
        manifold,
        axis,
    )
