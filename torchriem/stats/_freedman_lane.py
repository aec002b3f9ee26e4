"""A linear model's F statistics under Freedman and Lane's permutations, in exchangeable blocks."""

import warnings

import torch
from torch import Tensor

# What is left of a unit column below this length is rounding, in float32 too.
_DEPENDENT = 1e-6


def _basis(columns: Tensor) -> Tensor:
    left, sizes, _ = torch.linalg.svd(columns, full_matrices=False)
    return left[:, sizes > _DEPENDENT]


def _less(values: Tensor, basis: Tensor) -> Tensor:
    return values - basis @ (basis.T @ values)


def _unit_columns(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Centred and of unit length, with the lengths that they had."""
    columns = columns - columns[0]  # a constant becomes exactly zero
    columns = columns - columns.mean(0)
    lengths = columns.norm(dim=0)
    lengths = torch.where(lengths > 0, lengths, 1)
    return columns / lengths, lengths


class FreedmanLane:
    """Tests the columns y (N, q) given confounds (N, c) and block numbers (N,), all in float64.

    If y varies within blocks, each block has its own intercept and rows move within it. If not,
    each block's mean is one row, weighted by the precision that the responses `pilot` (N, d) show
    for its size. Moving the design's rows stands for moving the residuals the other way.
    """

    def __init__(self, y: Tensor, confounds: Tensor, blocks: Tensor, pilot: Tensor) -> None:
        self.blocks, self.sizes = blocks, blocks.bincount().to(y.dtype).unsqueeze(1)
        (y, lengths), confounds = _unit_columns(y), _unit_columns(confounds)[0]
        self.is_between = self._is_between_blocks(y)
        self.scales = torch.ones_like(self.sizes)
        self.strata = blocks.new_zeros(len(self.sizes)) if self.is_between else blocks
        self.confounds = _basis(self._rows(confounds))
        tested = _basis(_less(self._rows(y), self.confounds))
        self.design = torch.cat([self.confounds, tested], 1)
        spare = len(self.strata) - int(self.strata.max()) - 1 - self.design.shape[1]
        self.degrees = tested.shape[1], spare
        self._require_degrees()
        self.is_weighted = self.is_between and bool((self.sizes != self.sizes[0]).any())
        if self.is_weighted:
            self.scales = self._precisions(pilot).sqrt()
            self.confounds = self._reweighted(self.design)[:, : self.confounds.shape[1]]
        self.to_effects = torch.linalg.pinv(
            _less(self._rows(y), self.confounds), atol=_DEPENDENT
        ) / lengths.unsqueeze(1)

    def _block_means(self, values: Tensor) -> Tensor:
        sums = values.new_zeros(len(self.sizes), values.shape[1]).index_add_(0, self.blocks, values)
        return sums / self.sizes

    def _rows(self, values: Tensor) -> Tensor:
        """The rows that the model is fitted to, with the intercepts removed."""
        means = self._block_means(values)
        if not self.is_between:
            return values - means[self.blocks]
        return _less(self.scales * means, self.scales / self.scales.norm())

    def _is_between_blocks(self, y: Tensor) -> bool:
        within = y - self._block_means(y)[self.blocks]
        rank, rank_within = _basis(y).shape[1], _basis(within).shape[1]
        if not rank:
            raise ValueError("permutation_test: y is constant, so there is nothing to test")
        if 0 < rank_within < rank:
            raise ValueError(
                "permutation_test: part of y varies within blocks and part only between them, so "
                "no one way of permuting tests both. Test each part, with the other as a confound"
            )
        idle = int((self._block_means(within.abs()).amax(1) < 1e-12)[self.blocks].sum())
        if rank_within and 2 * idle > len(y):
            warnings.warn(
                f"permutation_test: y varies within some blocks, so only that variation is tested, "
                f"but {idle} of the {len(y)} points are in blocks where it is constant",
                stacklevel=6,
            )
        return not rank_within

    def _require_degrees(self) -> None:
        if not self.degrees[0]:
            raise ValueError(
                "permutation_test: the confounds determine y, so its effect cannot be told from "
                "theirs. Subjects that were measured repeatedly belong in blocks"
            )
        if self.degrees[1] < 1:
            rows = f"{len(self.strata)} {'blocks' if self.is_between else 'points'}"
            raise ValueError(
                f"permutation_test: {rows} leave no degrees of freedom beside the intercepts and "
                f"{self.design.shape[1]} columns of y and confounds. Labels take a column for each "
                "level, so give quantities as floats"
            )

    def _precisions(self, pilot: Tensor) -> Tensor:
        """Fit a block mean's variance as a + b / size, without y, from the squared residuals."""
        from scipy.optimize import nnls

        squares = self.residuals(pilot).square().sum(1)
        if not squares.any():
            return torch.ones_like(self.sizes)
        terms = torch.cat([torch.ones_like(self.sizes), 1 / self.sizes], 1)
        basis = torch.cat([self.scales / self.scales.norm(), self.confounds], 1)
        # A residual mixes all blocks' variances, by the squared entries of I - basis basis^T.
        mixed = [((basis @ (basis.T * term @ basis)) * basis).sum(1) for term in terms.T]
        expected = (1 - 2 * basis.square().sum(1, keepdim=True)) * terms + torch.stack(mixed, 1)
        parts = nnls(expected.numpy(force=True), (squares / squares.max()).numpy(force=True))[0]
        variances = terms @ torch.from_numpy(parts).to(terms).unsqueeze(1)
        return variances.mean() / variances

    def _reweighted(self, designs: Tensor) -> Tensor:
        """Orthonormal again, and orthogonal to the intercept, with each row at its scale."""
        columns = torch.cat([torch.ones_like(designs[..., :1]), designs], -1)
        return torch.linalg.qr(self.scales * columns).Q[..., 1:]

    def residuals(self, responses: Tensor) -> Tensor:
        """What the confounds leave of responses (N, ...); zero where that is rounding."""
        flat = responses.flatten(1)
        rest = _less(self._rows(flat), self.confounds)
        rest = rest * (rest.norm(dim=0) > 1e-13 * flat.norm(dim=0))
        return rest.view(-1, *responses.shape[1:])

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Permuted designs (count, rows, columns)."""
        device = "cpu" if generator is None else generator.device
        shape = count, len(self.strata)
        keys = torch.rand(shape, dtype=torch.float64, device=device, generator=generator)
        places = self.strata.argsort(stable=True).argsort()
        return self.design[(self.strata + keys.to(self.strata.device)).argsort(1)[:, places]]

    def statistics(self, designs: Tensor, *residuals: Tensor) -> list[Tensor]:
        """F (designs, tests) for each set of residuals (rows, tests, responses pooled in a test).

        The residuals lack the confounds' span, which a permuted design overlaps by chance. Sums of
        squares are divided by the degrees of freedom that remain; otherwise the overlap would widen
        the null distribution of many pooled responses.
        """
        columns = (self._reweighted(designs) if self.is_weighted else designs).mT.contiguous()
        count = self.confounds.shape[1]

        def squares(values: Tensor) -> tuple[Tensor, Tensor]:
            """Those that y explains, and those that the whole design does."""
            parts = (columns @ values.flatten(1)).square_()
            parts = parts.view(*columns.shape[:2], *values.shape[1:])
            tested = parts[:, count:].sum((1, 3))
            return tested, tested + parts[:, :count].sum((1, 3)) if count else tested

        lost, all_lost = squares(self.confounds.unsqueeze(1))
        degrees = (self.degrees[0] - lost).clamp_min(1e-9)
        ratio = (self.degrees[1] - count + all_lost) / degrees
        results = []
        for values in residuals:
            (tested, fitted), total = squares(values), values.square().sum((0, 2))
            floor = torch.where(total > 0, 1e-15 * total, 1)
            results.append(ratio * tested / (total - fitted).maximum(floor))
        return results
