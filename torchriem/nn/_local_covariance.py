"""Several matrices for one trial, which keep when and where something happened."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchriem._errors import require_choice
from torchriem._runtime import without_autocast
from torchriem.linalg.internal import sym
from torchriem.nn._module import require_positive
from torchriem.nn._signals import checked_signals, without_offset
from torchriem.nn._step import Layer


class LocalCovariance(Layer):
    """The second moments of stretches of a trial: (N, channels, time) to (N, parts, n, n).

    Each number in `windows` cuts the trial into that many stretches of equal duration, so the
    default gives four parts: the whole and its thirds. Trials may differ in length.

    A part is the mean of z z^H over its stretch. z holds the channels, then with `velocity` their
    derivatives in a time that runs from 0 to 1, and then a constant 1, which keeps the means.
    `centre="trial"` first subtracts the trial's mean. `centre="window"` subtracts each stretch's
    own means and leaves the constant out, which gives ordinary covariances.

    With `groups`, lists of equally many channels such as the joints of each finger, every group
    has its own parts, group after group.

    After Hussein, Torki, Gowayyed and El-Saban, "Human action recognition using a temporal
    hierarchy of covariance descriptors on 3D joint locations", IJCAI 2013.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.LocalCovariance()(torch.randn(8, 3, 50)).shape  # n = 3 + 3 + 1
        torch.Size([8, 4, 7, 7])
        >>> step = torch.tensor([[[1.0, 1.0, 3.0, 3.0]]])
        >>> nn.LocalCovariance([2], velocity=False)(step)[0, :, 0]  # mean square, and mean
        tensor([[1., 1.],
                [9., 3.]])
    """

    def __init__(
        self,
        windows: Sequence[int] = (1, 3),
        *,
        velocity: bool = True,
        centre: str | None = None,
        groups: Sequence[Sequence[int]] | None = None,
    ) -> None:
        super().__init__()
        self.windows = tuple(np.atleast_1d(windows).tolist())
        for count in self.windows or (0,):
            require_positive(windows=count)
        require_choice("centre", centre, (None, "trial", "window"))
        self.velocity, self.centre = velocity, centre
        self.groups = None if groups is None else [[int(k) for k in group] for group in groups]
        if self.groups is not None:
            sizes = {len(group) for group in self.groups}
            if len(sizes) != 1 or 0 in sizes or min(itertools.chain(*self.groups)) < 0:
                raise ValueError("groups must be lists of equally many channels, counted from 0")

    def _shares(self, x: Tensor) -> Tensor:
        """(stretches, time): each time point's share. One on a border counts in both stretches."""
        ends = [(k / count, (k + 1) / count) for count in self.windows for k in range(count)]
        start, end = (x.real.new_tensor(ends) * x.shape[-1]).T.unsqueeze(-1)
        times = torch.arange(x.shape[-1], dtype=start.dtype, device=x.device)
        return (end.minimum(times + 1) - start.maximum(times)).clamp_min(0) / (end - start)

    def _in_groups(self, x: Tensor) -> Tensor:
        if self.groups is None:
            return x.unsqueeze(-3)
        if (last := max(itertools.chain(*self.groups))) >= x.shape[-2]:
            raise ValueError(f"groups names the channel {last}, but there are {x.shape[-2]}")
        return x[..., torch.tensor(self.groups, device=x.device), :]

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x = self._in_groups(checked_signals(x, "LocalCovariance"))
        rows = [x if self.centre is None else without_offset(x)]
        if self.velocity:
            steps = x.diff() * (x.shape[-1] - 1)
            steps = torch.cat([steps[..., :1], steps, steps[..., -1:]], -1)
            rows.append((steps[..., 1:] + steps[..., :-1]) / 2)
        if self.centre != "window":
            rows.append(torch.ones_like(x[..., :1, :]))
        z, shares = torch.cat(rows, -2).unsqueeze(-3), self._shares(x).unsqueeze(1)
        if self.centre == "window":
            z = z - (z * shares).sum(-1, keepdim=True)
        return sym((z * shares) @ z.mH).flatten(-4, -3)
