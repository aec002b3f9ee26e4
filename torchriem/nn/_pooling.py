"""Layers that average matrices along a batch axis."""

from torch import Tensor, nn

from torchriem.linalg import expm, logm
from torchriem.linalg.internal import require_spd, square_matrices
from torchriem.manifolds import SPD
from torchriem.nn._step import Layer
from torchriem.stats import karcher_mean
from torchriem.stats.internal import choose_rule, sample_axis

_SPD = SPD()


class LogEuclideanPool(Layer):
    """exp of the mean of the logarithms along the batch axis `dim`.

    Arsigny, Fillard, Pennec and Ayache, "Geometric means in a novel vector space structure on
    symmetric positive-definite matrices", SIAM Journal on Matrix Analysis and Applications, 2007.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.diag_embed(torch.tensor([[1.0, 2.0], [4.0, 8.0]]))
        >>> nn.LogEuclideanPool(dim=0)(x).diagonal().round(decimals=3)  # geometric means
        tensor([2., 4.])
    """

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim

    def forward(self, x: Tensor) -> Tensor:
        require_spd(square_matrices(x, "LogEuclideanPool"), "LogEuclideanPool")
        return expm(logm(x).mean(sample_axis(x, _SPD, self.dim)))


class KarcherPool(nn.Module):
    """The affine-invariant `karcher_mean` along the batch axis `dim`.

    It is the M that minimises sum_i |log(M^-1/2 X_i M^-1/2)|^2, in the Frobenius norm.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.diag_embed(torch.tensor([[1.0, 2.0], [4.0, 8.0]]))
        >>> nn.KarcherPool(dim=0)(x).diagonal().round(decimals=3)  # geometric means
        tensor([2., 4.])
    """

    def __init__(self, dim: int, *, method: str = "auto") -> None:
        super().__init__()
        choose_rule(_SPD, method)
        self.dim, self.method = dim, method

    def extra_repr(self) -> str:
        return f"dim={self.dim}, method={self.method!r}"

    def forward(self, x: Tensor) -> Tensor:
        return karcher_mean(x, dim=self.dim, method=self.method)
