"""Layers that let a covariance see what it would forget: delays, the mean, time and pose."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchriem.nn._module import require_positive
from torchriem.nn._signals import checked_signals
from torchriem.nn._step import Layer


def cosines(count: int, like: Tensor) -> Tensor:
    """(count, time): a constant, then 1, 2, ... half periods. Each has a mean square of one."""
    length, dtype = like.shape[-1], like.real.dtype
    times, orders = (torch.arange(n, dtype=dtype, device=like.device) for n in (length, count))
    waves = (orders.unsqueeze(1) * (times + 0.5) * (math.pi / length)).cos()
    return waves * (1 + (orders > 0).to(dtype)).sqrt().unsqueeze(1)


def cosine_coefficients(x: Tensor, count: int) -> Tensor:
    """Those of signals (..., time) on the `count` slowest `cosines`."""
    return x @ cosines(count, x).T / x.shape[-1]


class DelayEmbedding(nn.Module):
    """Stacks `copies` of the channels, delayed by 0, lag, 2 lag, ... samples.

    (..., channels, time) becomes (..., copies * channels, time - (copies - 1) * lag), whose
    covariance holds the spectrum and the phases between the channels.

    Its covariance is the augmented one of Carrara and Papadopoulo, "Classification of BCI-EEG based
    on the augmented covariance matrix", IEEE Transactions on Biomedical Engineering, 2024.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.DelayEmbedding(copies=2, lag=2)(torch.arange(6.0)[None])
        tensor([[2., 3., 4., 5.],
                [0., 1., 2., 3.]])
    """

    def __init__(self, copies: int, lag: int = 1) -> None:
        super().__init__()
        require_positive(copies=copies, lag=lag)
        self.copies, self.lag = copies, lag

    def extra_repr(self) -> str:
        return f"copies={self.copies}, lag={self.lag}"

    def forward(self, x: Tensor) -> Tensor:
        reach = (self.copies - 1) * self.lag
        x = checked_signals(x, f"DelayEmbedding({self.extra_repr()})", span=reach + 2)
        starts = range(reach, -1, -self.lag)
        return torch.cat([x.narrow(-1, start, x.shape[-1] - reach) for start in starts], -2)


class TimeBasis(nn.Module):
    """Appends a constant and `count - 1` slow cosines: (..., channels + count, time).

    The uncentred covariance then holds the trial's mean and its course in time. `count=1` is the
    mean embedding. The cosines stretch with the trial, so lengths may differ.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.TimeBasis(count=1)(torch.tensor([[3.0, 5.0, 4.0]]))
        tensor([[3., 5., 4.],
                [1., 1., 1.]])
    """

    def __init__(self, count: int = 1) -> None:
        super().__init__()
        require_positive(count=count)
        self.count = count

    def extra_repr(self) -> str:
        return f"count={self.count}"

    def forward(self, x: Tensor) -> Tensor:
        x = checked_signals(x, f"TimeBasis({self.count})", span=max(2, self.count))
        return torch.cat([x, cosines(self.count, x).expand(*x.shape[:-2], -1, -1)], -2)


class TimeWindows(nn.Module):
    """`count` windows of one length that span the trial: (..., count, channels, length).

    Neighbours share the fraction `overlap` of their time points.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.TimeWindows(count=2, overlap=0.5)(torch.arange(6.0)[None])[:, 0]
        tensor([[0., 1., 2., 3.],
                [2., 3., 4., 5.]])
    """

    def __init__(self, count: int, overlap: float = 0.0) -> None:
        super().__init__()
        require_positive(count=count)
        if not 0 <= overlap < 1:
            raise ValueError(f"overlap must be at least 0 and below 1, not {overlap}")
        self.count, self.overlap = count, overlap

    def extra_repr(self) -> str:
        return f"count={self.count}, overlap={self.overlap}"

    def forward(self, x: Tensor) -> Tensor:
        lengths = self.count - (self.count - 1) * self.overlap
        x = checked_signals(x, f"TimeWindows({self.count})", span=math.ceil(2 * lengths))
        length = math.ceil(x.shape[-1] / lengths - 1e-9)
        starts = ((x.shape[-1] - length) * k // max(1, self.count - 1) for k in range(self.count))
        return torch.stack([x.narrow(-1, start, length) for start in starts], -3)


class RelativeJoints(Layer):
    """Some joints of a skeleton as seen from the joint `origin`, and that joint's own path.

    The channels of (..., 3 * all joints, time) are x, y and z of each joint in turn, in one unit.
    The result is (..., 3 * len(joints) + 3, time), and ends with the path less its mean. With
    `apart`, each joint has its own copy of the path: (..., len(joints), 6, time). `dims` is 2 for
    key points in an image.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> hands = torch.randn(8, 66, 40)  # 22 joints
        >>> nn.RelativeJoints([5, 9, 17], origin=1)(hands).shape
        torch.Size([8, 12, 40])
    """

    def __init__(
        self, joints: Sequence[int], origin: int, *, apart: bool = False, dims: int = 3
    ) -> None:
        super().__init__()
        require_positive(dims=dims)
        if not len(joints) or min(*joints, origin) < 0 or origin in joints:
            raise ValueError("joints are counted from 0, and must not be empty or hold the origin")
        self.joints, self.origin = [int(joint) for joint in joints], int(origin)
        self.apart, self.dims = apart, dims

    def forward(self, x: Tensor) -> Tensor:
        x, last = checked_signals(x, "RelativeJoints"), max(*self.joints, self.origin)
        if x.shape[-2] % self.dims or x.shape[-2] <= self.dims * last:
            raise ValueError(
                f"RelativeJoints needs {self.dims} channels for each of at least {last + 1} "
                f"joints, and gets {x.shape[-2]}"
            )
        points = x.unflatten(-2, (x.shape[-2] // self.dims, self.dims))
        origin = points.narrow(-3, self.origin, 1)
        relative = torch.stack([points.select(-3, joint) for joint in self.joints], -3) - origin
        path = origin - origin.mean(-1, keepdim=True)
        if self.apart:
            return torch.cat([relative, path.expand_as(relative)], -2)
        return torch.cat([relative, path], -3).flatten(-3, -2)
