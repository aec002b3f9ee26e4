"""What the spaces of matrices of one rank share."""

import abc
import numbers

import torch
from torch import Tensor

from torchriem._errors import BadSampleError, first_index, name_sample
from torchriem.linalg.internal import at_least_float32, eye_like, newton_point
from torchriem.manifolds._base import Manifold, broadcast
from torchriem.manifolds._cloud import Cloud

# In epsilons of the largest singular value: what counts as zero, and what `projx` raises it to.
_ZERO, _FLOOR = 8, 32


def above_rounding(values: Tensor, rank: int) -> Tensor:
    """The first of the descending `values`, raised where need be so that they count as a rank."""
    largest = values.abs().amax(-1, keepdim=True)
    floor = _FLOOR * torch.finfo(values.dtype).eps * torch.where(largest > 0, largest, 1)
    return torch.maximum(values[..., :rank], floor)


def leading_frame(matrix: Tensor, values: Tensor, vectors: Tensor, rank: int) -> Tensor:
    """A frame of a Hermitian matrix's leading eigenspace, from its descending eigenpairs.

    It is differentiable in the matrix also where eigenvalues tie, inside that space or outside.
    """
    gaps = values[..., None, :rank] - values[..., rank:, None]
    gaps = torch.where(gaps > 0, gaps, torch.inf)

    def riccati_step(tilt: Tensor, a: Tensor) -> Tensor:
        image = a[..., :rank] + a[..., rank:] @ tilt
        return tilt + (image[..., rank:, :] - tilt @ image[..., :rank, :]) / gaps

    rotated = vectors.mH @ matrix @ vectors
    tilt = newton_point(riccati_step, torch.zeros_like(gaps, dtype=vectors.dtype), rotated)
    frame = vectors[..., :rank] + vectors[..., rank:] @ tilt
    return frame - frame @ (tilt.mH @ tilt) / 2


class LowRank(Manifold):
    """Points and tangents are whole matrices, so a cost reads as it would with no constraint."""

    ndim = 2
    locally_symmetric = False

    rank: int

    def __init__(self, rank: int) -> None:
        super().__init__()
        if isinstance(rank, bool) or not isinstance(rank, numbers.Integral) or rank < 1:
            raise ValueError(f"rank must be a positive whole number, not {rank!r}")
        self.rank = int(rank)

    def extra_repr(self) -> str:
        return f"rank={self.rank}"

    @abc.abstractmethod
    def _spectrum(self, x: Tensor) -> Tensor:
        """The descending values of which a point has `rank` positive ones, and zeros besides."""

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return broadcast(self.proju(y, v), x)

    def _moved(self, x: Tensor, u: Tensor) -> Tensor:
        return self.retr(x, u)

    def _origin(self, zeros: Tensor) -> Tensor:
        return zeros + eye_like(zeros.mT)[:, : self.rank] @ eye_like(zeros)[: self.rank]

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        return self.projx(cloud.average(cloud.points))

    def _defect(self, x: Tensor) -> Tensor:
        values = self._spectrum(x.detach())
        values = values / values.abs().amax(-1, keepdim=True)
        excess = torch.nn.functional.pad(values[..., self.rank :].abs(), (0, 1)).amax(-1)
        return torch.where(values[..., self.rank - 1] > _ZERO * torch.finfo(x.dtype).eps, excess, 1)

    def _require_points(self, x: Tensor, caller: str, noun: str = "point") -> None:
        try:
            super()._require_points(x, caller, noun)
        except BadSampleError as error:
            if not x.isfinite().all():
                raise
            values = self._spectrum(at_least_float32(x.detach())).abs()
            zero = _ZERO * torch.finfo(values.dtype).eps * values.amax(-1, keepdim=True)
            ranks = (values > zero).sum(-1)
            if not (is_short := ranks < self.rank).any():
                raise
            raise BadSampleError(
                f"{caller}: {name_sample(is_short, noun)} has rank {ranks[first_index(is_short)]}, "
                f"not {self.rank}; {self.name}.random and {self.name}.projx give valid points"
            ) from error
