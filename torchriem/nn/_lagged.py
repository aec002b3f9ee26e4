"""The covariance behind `LearnedFilters`, from moments that do not depend on the filters.

Over all times at which a filter overlaps the mirrored trial, the products of the outputs f and g
sum to that of h_f[k] h_g[l] R[k - l], with R the trial's lagged products. The outputs that hang
over its ends, and the mean, are then taken away. The cost no longer grows with the trial's length.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchriem.nn._signals import real_signals


def lagged_moments(x: Tensor, taps: int) -> Tensor:
    """(N, channels, time) to (N, rows, channels): R by lag, the two ends, and each tap's mean."""
    x = real_signals(x, f"a filter of {taps} taps", span=max(2, taps))
    length, reach = x.shape[-1], taps - 1
    x = pad(x / math.sqrt(length - 1), (reach // 2, taps // 2), "reflect").mT.contiguous()
    products = [x[:, lag:].mT @ x[:, : length + reach - lag] for lag in range(taps)]
    products[0] = products[0] / 2  # it is its own transpose's twin
    head, tail = x[:, :reach], x[:, length:]
    sums = x[:, :length].sum(1, keepdim=True) + pad((tail - head).cumsum(1), (0, 0, 1, 0))
    return torch.cat([*products, tail, head, sums / math.sqrt(length)], 1)


def filtered_covariance(moments: Tensor, filters: Tensor, mixing: Tensor) -> Tensor:
    """That of `mixing` (size, count * channels) times the outputs of `filters` (count, taps)."""
    (count, taps), channels = filters.shape, moments.shape[-1]
    lagged, ends, sums = moments.split([taps * channels, 2 * (taps - 1), taps], 1)
    later = pad(filters, (0, taps - 1)).unfold(1, taps, 1)  # [f, lag, l] is h_f[l + lag]
    pairs = (later @ filters.T).mT.reshape(count**2, taps)
    blocks = pairs @ lagged.unflatten(1, (taps, channels)).flatten(2)
    blocks = blocks.view(-1, count, count, channels, channels).transpose(2, 3)
    half = (blocks.reshape(-1, *[count * channels] * 2) @ mixing.T).mT @ mixing.T

    # Row i is the filter as it starts taps - 1 - i points before the data that it meets.
    band = pad(filters, (taps - 1, taps - 1)).unfold(1, taps, 1).flip(1)
    tail, head = ends.unsqueeze(1).tensor_split(2, 2)
    parts: tuple[Tensor, ...] = (
        band[:, taps - 1 : -1, :-1] @ tail,
        band[:, : taps - 1, :-1] @ head,
    )
    parts = (*parts, filters.unsqueeze(1) @ sums.unsqueeze(1))
    excess = torch.cat(parts, 2).transpose(1, 2).flatten(2) @ mixing.T
    half = half - excess.mT @ excess / 2
    return half + half.mT
