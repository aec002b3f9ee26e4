"""The covariance behind `LearnedFilters`, from moments that do not depend on the filters.

Over all times at which a filter overlaps the mirrored trial, the products of the outputs f and g
sum to that of h_f[k] h_g[l] R[k - l], with R the trial's lagged products. The outputs that hang
over its ends, and the mean, are then taken away. The cost no longer grows with the trial's length.
"""

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchriem.nn._signals import real_signals

# Time points are set side by side up to this width, at which matrix products run at full speed.
_WIDTH = 96


def _lagged_products(x: Tensor, taps: int) -> Tensor:
    """(N, time, channels) to (N, channels, lags, channels): the sums of x[t + lag] x[t]^T."""
    trials, length, channels = x.shape
    stride = max(1, min(_WIDTH // channels, taps // 3))
    blocks, shifts = -(-length // stride), (taps + stride - 2) // stride + 1
    x = pad(x, (0, 0, 0, blocks * stride - length)).reshape(trials, blocks, stride * channels)
    grams = torch.cat([x[:, shift:].mT @ x[:, : blocks - shift] for shift in range(shifts)], 1)
    grams = grams.view(trials, shifts * stride, channels, stride, channels)
    phases = (grams[:, phase : phase + taps, :, phase] for phase in range(stride))
    return functools.reduce(torch.add, phases).transpose(1, 2)


def lagged_moments(x: Tensor, taps: int) -> Tensor:
    """(N, channels, time) to (N, rows, channels): R, the two ends, and each tap's mean."""
    x = real_signals(x, f"a filter of {taps} taps", span=max(2, taps))
    length, reach = x.shape[-1], taps - 1
    x = pad(x / math.sqrt(length - 1), (reach // 2, taps // 2), "reflect").mT.contiguous()
    head, tail = x[:, :reach], x[:, length:]
    sums = x[:, :length].sum(1, keepdim=True) + pad((tail - head).cumsum(1), (0, 0, 1, 0))
    products = _lagged_products(x, taps).flatten(1, 2)
    return torch.cat([products, tail, head, sums / math.sqrt(length)], 1)


def _for_each(matrix: Tensor, batch: Tensor) -> Tensor:
    """matrix @ batch, without the transposed copy of the batch that `matmul` would make."""
    return torch.bmm(matrix.expand(batch.shape[0], *matrix.shape), batch)


def filtered_covariance(moments: Tensor, filters: Tensor, mixing: Tensor) -> Tensor:
    """That of `mixing` (size, count * channels) times the outputs of `filters` (count, taps)."""
    (count, taps), (trials, _, channels) = filters.shape, moments.shape
    width, reach = count * channels, taps - 1
    lagged, *rest = moments.split([channels * taps, reach, reach, taps], 1)
    later = pad(filters, (0, taps - 1)).unfold(1, taps, 1)  # [f, lag, l] is h_f[l + lag]
    pairs = (later @ filters.T).mT.reshape(count**2, taps)
    pairs = torch.cat([pairs[:, :1] / 2, pairs[:, 1:]], 1)  # adding the transpose doubles lag 0
    blocks = _for_each(pairs, lagged.reshape(trials * channels, taps, channels))
    by_channel = mixing.unflatten(1, (count, channels)).mT.flatten(1)  # as the blocks' rows are
    half = _for_each(by_channel, blocks.view(trials, width, width) @ mixing.T)

    # Row i is the filter as it starts taps - 1 - i points before the data that it meets.
    band = pad(filters, (taps - 1, taps - 1)).unfold(1, taps, 1).flip(1).transpose(0, 1)[..., :-1]
    overhangs = band[reach:-1].flatten(0, 1), band[:reach].flatten(0, 1), filters
    outputs = torch.cat([*map(_for_each, overhangs, rest, strict=True)], 1)
    excess = outputs.view(trials, 2 * reach + 1, width) @ mixing.T
    half = torch.baddbmm(half, excess.mT, excess, alpha=-0.5)
    return half + half.mT
