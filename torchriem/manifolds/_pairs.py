"""Tables of distances, in blocks that the backward pass computes again instead of keeping."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchriem._runtime import has_values, is_transformed
from torchriem.linalg.internal import widened
from torchriem.manifolds._verdict import trusting

_ENTRIES_IN_A_BLOCK = 1 << 20
Squared = Callable[[Tensor, Tensor], Tensor]


def of_pairs(squared: Squared, x: Tensor, y: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """(B, pairs) for x[:, rows] and y[:, columns], of (B, N, *point) and (B, M, *point)."""

    @trusting
    def block(x: Tensor, y: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        return squared(x[:, rows], y[:, columns])

    size = max(1, _ENTRIES_IN_A_BLOCK // max(1, x[:, :1].numel()))
    if len(rows) <= size:
        return block(x, y, rows, columns)
    is_kept = (
        torch.is_grad_enabled() and (x.requires_grad or y.requires_grad) and not is_transformed()
    )
    compute = functools.partial(checkpoint, block, use_reentrant=False) if is_kept else block
    return torch.cat(
        [compute(x, y, *pair) for pair in zip(rows.split(size), columns.split(size), strict=True)],
        1,
    )


def filled_in(
    squared: Squared,
    x: Tensor,
    y: Tensor | None,
    table: Tensor | None = None,
    missing: Tensor | None = None,
) -> Tensor:
    """The table (B, N, M) with its `missing` (N, M) entries, by default all, computed pair by pair.

    With no y, the part above the diagonal is mirrored.
    """
    other = x if y is None else y
    shape = (x.shape[1], other.shape[1])
    if missing is not None:
        pairs = (missing.triu(1) if y is None else missing).nonzero().unbind(1)
    elif y is None:
        pairs = torch.triu_indices(*shape, 1, device=x.device).unbind()
    else:
        places = torch.arange(shape[0] * shape[1], device=x.device)
        pairs = (places // max(1, shape[1]), places % max(1, shape[1]))
    if table is None or len(pairs[0]):
        values = of_pairs(squared, x, other, *pairs)
        table = values.new_zeros(len(x), *shape) if table is None else table
        table = (
            table.flatten(1)
            .index_copy(1, pairs[0] * shape[1] + pairs[1], values.to(table.dtype))
            .view_as(table)
        )
    return table.triu(1) + table.triu(1).mT if y is None else table


def of_vectors(x: Tensor, y: Tensor | None) -> Tensor:
    """Squared Euclidean distances of (B, N, d): by one product, but exactly where that cancels."""

    def squared(a: Tensor, b: Tensor) -> Tensor:
        return (a - b).square().sum(-1)

    if x.is_complex():
        x, y = _as_real(x), None if y is None else _as_real(y)
    if is_transformed() or not has_values(x) or not x.numel():
        return filled_in(squared, x, y)
    centre = widened(x.detach()).mean(1, keepdim=True)
    a, b = (widened(z) - centre for z in (x, x if y is None else y))
    sizes = a.square().sum(-1).unsqueeze(2) + b.square().sum(-1).unsqueeze(1)
    table = torch.baddbmm(sizes, a, b.mT, alpha=-2)
    return filled_in(squared, a, None if y is None else b, table, (table < 1e-4 * sizes).any(0))


def _as_real(z: Tensor) -> Tensor:
    return torch.cat([z.real, z.imag], -1)
