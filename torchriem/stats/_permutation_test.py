"""A permutation test of groups or covariates, on the logarithms at the points' mean."""

import operator
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem._runtime import never_compiled
from torchriem.manifolds import SPD, Manifold
from torchriem.manifolds.internal import Flat, PositiveDefinite
from torchriem.stats._design import Encoding, read_columns
from torchriem.stats._freedman_lane import FreedmanLane
from torchriem.stats._mean import checked_cloud, in_float64, manifold_or_default
from torchriem.stats._random import as_generator
from torchriem.stats._tangent_vectors import as_vectors, logs_at_mean, real_parts, whitened

_ENTRIES_IN_A_BATCH = 1 << 20


@dataclass(frozen=True)
class PermutationTest:
    """What `permutation_test` returns. Edge maps have the shape of one sample, such as (n, n).

    Attributes:
        statistic: the pseudo-F, of sums of squared tangent lengths.
        pvalue: (1 + the permutations with a statistic as large) / (1 + permutations).
        null_distribution: the statistic under each permutation.
        degrees_of_freedom: of y, and of the residuals.
        scheme: what was permuted: "points", "within blocks" or "whole blocks".
        edge_statistics: each edge's F, which for one column of y is its squared t.
        edge_pvalues: against the largest F of all edges, which controls the family-wise error.
        edge_effects: (columns of y, ...): each edge's slope on a covariate, or the difference of
            each later group from the first in sorted order, given the confounds.

    Example:
        >>> import torch
        >>> from torchriem.stats import permutation_test
        >>> points = torch.arange(1.0, 9.0).view(8, 1, 1) * torch.eye(2)
        >>> found = permutation_test(points, list("abababab"), blocks=[0, 0, 1, 1, 2, 2, 3, 3])
        >>> found.scheme, found.degrees_of_freedom, found.edge_pvalues.shape
        ('within blocks', (1, 3), torch.Size([2, 2]))
    """

    statistic: float
    pvalue: float
    null_distribution: Tensor
    degrees_of_freedom: tuple[int, int]
    scheme: str
    edge_statistics: Tensor
    edge_pvalues: Tensor
    edge_effects: Tensor


def _design(y: Any, confounds: Any, blocks: Any, count: int) -> list[Tensor]:
    """The columns of y and of the confounds, and each point's block number."""
    encoding = Encoding.of(y, "y", integers="labels")
    parts = {"y": encoding.matrix(y), "confounds": np.zeros((count, 0))}
    if confounds is not None:
        parts["confounds"] = Encoding.of(confounds).matrix(confounds)
    labels, *others = read_columns(np.zeros(count) if blocks is None else blocks, "blocks").values()
    if others:
        raise ValueError("permutation_test: blocks takes one label for each point, not several")
    parts["blocks"] = np.unique(labels, return_inverse=True)[1]
    for name, part in parts.items():
        if len(part) != count:
            raise ValueError(f"permutation_test: {name} has {len(part)} rows for {count} points")
    for levels in encoding.levels.values():
        if levels and type(levels[0]) is int and len(levels) > max(10, count**0.5):
            warnings.warn(
                f"permutation_test: the integers in y are read as {len(levels)} groups; give a "
                "covariate as floats, or groups as text",
                stacklevel=5,
            )
    return [torch.from_numpy(part) for part in parts.values()]


def _edges(manifold: Manifold, mean: Tensor, logs: Tensor, points: Tensor) -> Tensor:
    if isinstance(manifold, SPD):
        edges = whitened(mean, logs)
        edges = edges - edges.mean(1, keepdim=True)
        # These have no unit, and an F of their rounding errors could be of any size.
        return edges * (edges.abs().amax(1, keepdim=True) > 1e-12)
    if isinstance(manifold, Flat):
        chart = manifold._chart(points)
        return chart.tril() + chart.tril(-1).mH
    return logs


def _pvalues(observed: Tensor, null: Tensor) -> Tensor:
    """On the scale F / (1 + F), where rounding is even, so that ties count."""
    observed, null = observed / (1 + observed), (null / (1 + null)).sort().values
    smaller = torch.searchsorted(null, observed - 1e-11).to(null.dtype)
    return (1 + len(null) - smaller) / (1 + len(null))


@never_compiled
@torch.no_grad()
def permutation_test(
    points: Tensor,
    y: Any,
    *,
    confounds: Any = None,
    blocks: Any = None,
    permutations: int = 1000,
    seed: int | torch.Generator | None = None,
    manifold: Manifold | None = None,
) -> PermutationTest:
    """Test whether the points depend on y, as a whole and edge by edge.

    The logarithms at the Karcher mean M of all points are regressed on y and the confounds. The
    statistic is F = (squared length explained by y / its degrees of freedom) / (the same of the
    residuals), and the residuals of the confounds are permuted (Freedman and Lane, "A nonstochastic
    interpretation of reported significance levels", 1983). Points must be exchangeable under the
    null, so groups that differ only in spread can also be told apart.

    On `SPD` an edge is an entry of log(M^-1/2 X M^-1/2), with the channels scaled to give M a unit
    diagonal. Under a flat metric it is an entry of the chart, such as log X, and otherwise of the
    logarithm at M: `Euclidean(2)` tests the matrices' own entries.

    Args:
        points: (N, *point shape). Further axes after the first, such as bands, are tested together.
        y: (N,) or (N, columns), a DataFrame or a dict of columns. Text, booleans, integers and
            categoricals are groups, and floats are covariates.
        confounds: the same, but integers are groups only if they take at most sqrt(N) values, or
            count from 0 or 1 with each value repeated. Floats or text settle it.
        blocks: (N,) labels, such as subjects. If y varies within blocks, points are permuted within
            them, and only that variation is tested. If y is constant in each, the blocks' means are
            permuted. A y with parts of both kinds is refused.
        permutations: how many are drawn. The smallest p-value is 1 / (1 + permutations).
        seed: None draws from torch's global generator.
        manifold: `SPD()` by default.

    Returns:
        A `PermutationTest`, with `pvalue` and the corrected `edge_pvalues`.

    Example:
        >>> import torch
        >>> from torchriem import manifolds, stats
        >>> points = stats.point_cloud(torch.eye(3), 40, 0.5, manifolds.SPD(), seed=0)
        >>> points[20:, 0, 0] *= 3
        >>> groups = ["control"] * 20 + ["patient"] * 20
        >>> found = stats.permutation_test(points, groups, permutations=999, seed=0)
        >>> found.pvalue, int(found.edge_statistics.argmax())
        (0.001, 0)
    """
    manifold = manifold_or_default(manifold)
    if operator.index(permutations) < 1:
        raise ValueError(f"permutation_test: permutations must be positive, not {permutations}")
    given, batch = checked_cloud(points, manifold, None, 0, "permutation_test")
    cloud = in_float64(given)
    count, shape = cloud.points.shape[1], batch + cloud.points.shape[2:]
    tested, nuisance, labels = (
        x.to(cloud.points.device) for x in _design(y, confounds, blocks, count)
    )
    mean, logs = logs_at_mean(manifold, cloud, batch, "permutation_test")
    vectors = as_vectors(manifold, mean, logs).transpose(0, 1).flatten(1)
    model = FreedmanLane(tested, nuisance, labels, vectors)
    vectors = model.residuals(vectors)
    if vectors.shape[1] > len(vectors):  # only their inner products matter
        vectors = torch.linalg.qr(vectors.T, mode="r").R.T
    pooled = vectors.unsqueeze(1).contiguous()
    entries = _edges(manifold, mean, logs, cloud.points).transpose(0, 1).reshape(count, -1)
    edges = distinct = model.residuals(real_parts(entries))
    if isinstance(manifold, (PositiveDefinite, Flat)):
        distinct = edges[:, entries.new_ones(shape, dtype=torch.bool).tril().flatten()]

    statistic, edge_statistics = model.statistics(model.design.unsqueeze(0), pooled, edges)
    width = model.design.shape[1] * max(count, distinct[0].numel())
    null, generator = pooled.new_empty(2, permutations), as_generator(seed)
    for part in null.split(max(1, _ENTRIES_IN_A_BATCH // width), 1):
        overall, each = model.statistics(model.draw(part.shape[1], generator), pooled, distinct)
        part[0], part[1] = overall[:, 0], each.amax(1)
    effects = (model.to_effects @ edges.flatten(1)).view(-1, *edges.shape[1:])
    effects = torch.view_as_complex(effects) if entries.is_complex() else effects
    scheme = "whole blocks" if model.is_between else "within blocks"
    return PermutationTest(
        statistic.item(),
        _pvalues(statistic, null[0]).item(),
        null[0].to(given.weights),
        model.degrees,
        "points" if blocks is None else scheme,
        edge_statistics.view(shape).to(given.weights),
        _pvalues(edge_statistics, null[1]).view(shape).to(given.weights),
        effects.view(-1, *shape).to(given.points),
    )
