"""Matrices whose channels are in different units.

X = D C D is as well determined as its correlation matrix C, whatever the diagonal D. An ordinary
eigensolver works to the precision of the largest entry instead, and loses the small channels.
"""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchriem.linalg._eigenpairs import eigenpairs
from torchriem.linalg._matrices import sym, variances


def deviations(x: Tensor) -> Tensor:
    """Each channel's size. A flat channel has none, and takes that of the matrix."""
    own, largest = variances(x), x.abs().amax((-2, -1)).unsqueeze(-1)
    return torch.where(own > 0, own, torch.where(largest > 0, largest / x.shape[-1], 1)).sqrt()


def divide_channels(x: Tensor, sizes: Tensor) -> Tensor:
    return x / sizes.unsqueeze(-1) / sizes.unsqueeze(-2)


def standardised(x: Tensor) -> Tensor:
    """The correlation matrix."""
    return divide_channels(x, deviations(x))


def widest_plain_ratio(dtype: torch.dtype) -> float:
    """The ratio of two channels' variances up to which an ordinary eigensolver serves."""
    return 2.0**20 if torch.finfo(dtype).bits == 64 else 2.0**9


def smallest_variance(x: Tensor) -> Tensor:
    """Of the channels that are not flat."""
    own = variances(x)
    return torch.where(own > 0, own, torch.inf).amin(-1)


def is_graded(x: Tensor) -> Tensor:
    return smallest_variance(x) < variances(x).amax(-1) / widest_plain_ratio(x.dtype)


def widened(x: Tensor) -> Tensor:
    """x in double precision; on the CPU if its device has none."""
    return (x.cpu() if x.device.type == "mps" else x).to(
        torch.promote_types(x.dtype, torch.float64)
    )


def gram_eigenpairs(factors: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenpairs of F F^H for F (N, n, n), without forming it.

    With F's rows sorted by size and made triangular, the SVD by QR iteration keeps the relative
    accuracy of small singular values (Demmel and Kahan 1990). Torch's divides and conquers.
    """
    order = factors.abs().amax(-1).argsort(-1, descending=True)
    lower = torch.linalg.qr(factors.take_along_dim(order.unsqueeze(-1), -2).mH, mode="r")[1].mH
    parts = [scipy.linalg.svd(one, lapack_driver="gesvd")[:2] for one in lower.numpy(force=True)]
    vectors, singular = (
        torch.from_numpy(np.stack(part)).to(factors.device) for part in zip(*parts, strict=True)
    )
    return singular.square(), vectors.mH.take_along_dim(order.argsort(-1).unsqueeze(-2), -1)


def accurate_eigenpairs(x: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenpairs of (N, n, n) in which, unless it is indefinite, no channel is lost to another."""
    wide = sym(widened(x))
    values, rows, _ = eigenpairs(wide)
    hard = (is_graded(wide) | (values.amin(-1) <= 0)).nonzero()[:, 0]
    if len(hard):
        sizes = deviations(wide[hard])
        spectrum, axes, _ = eigenpairs(divide_channels(wide[hard], sizes))
        factors = sizes.unsqueeze(-1) * axes.mH * spectrum.clamp_min(0).sqrt().unsqueeze(-2)
        semidefinite = spectrum.amin(-1) >= -(torch.finfo(x.dtype).eps ** 0.5)
        if semidefinite.any():
            hard, rows = hard[semidefinite], rows.resolve_conj()
            values[hard], rows[hard] = gram_eigenpairs(factors[semidefinite])
    return values.to(x.real.dtype).to(x.device), rows.to(x.dtype).to(x.device)
