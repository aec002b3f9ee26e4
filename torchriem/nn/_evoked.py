"""Layers that set a trial beside each class's mean waveform, for event-related potentials."""

from typing import Self

import torch
from torch import Tensor, nn

from torchriem._runtime import anywhere, has_values, never_compiled, without_autocast
from torchriem.linalg import eigh, invsqrtm
from torchriem.linalg.internal import as_tensor, divide_channels, eye_like, variances
from torchriem.nn._batches import as_samples
from torchriem.nn._module import require_positive
from torchriem.nn._signals import real_signals, without_offset
from torchriem.nn._step import checked_weight, weighted_sum

# Of each channel's variance. An average reference leaves the noise singular.
_RIDGE = 1e-4


class Prototypes(nn.Module):
    """Puts the classes' mean trials above the channels: (..., (num_classes + 1) * channels, time).

    The covariance then holds a trial's likeness to each (Barachant and Congedo 2014).
    Call `fit` first, on training trials alone.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> trials = torch.tensor([[[1.0, 0.0]], [[3.0, 0.0]], [[0.0, 5.0]]])
        >>> layer = nn.Prototypes(1, length=2, num_classes=2).fit(trials, torch.tensor([0, 0, 1]))
        >>> layer(trials[0])  # the two classes' means, and then the trial
        tensor([[2., 0.],
                [0., 5.],
                [1., 0.]])
    """

    prototypes: Tensor

    def __init__(
        self,
        channels: int,
        length: int,
        num_classes: int,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_positive(channels=channels, length=length, num_classes=num_classes)
        self.channels, self.length, self.num_classes = channels, length, num_classes
        shape = (num_classes * channels, length)
        self.register_buffer("prototypes", torch.zeros(shape, device=device, dtype=dtype))

    def extra_repr(self) -> str:
        return f"channels={self.channels}, length={self.length}, num_classes={self.num_classes}"

    def reset_parameters(self) -> None:
        self.prototypes.zero_()

    @property
    def is_fitted(self) -> bool:
        return anywhere(self.prototypes != 0)

    def _input(self, x: Tensor) -> Tensor:
        if isinstance(x, list):
            raise ValueError(f"{type(self).__name__} needs trials of one length")
        x = real_signals(x, type(self).__name__, self.channels)
        if x.shape[-1] != self.length:
            raise ValueError(
                f"{type(self).__name__} compares waveforms of {self.length} time points, and "
                f"these trials have {x.shape[-1]}"
            )
        return x

    def _class_means(self, x: Tensor, labels: Tensor, weight: Tensor | None) -> Tensor:
        labels = as_tensor(labels).to(x.device)
        is_code = not labels.is_floating_point() and labels.shape == x.shape[:-2] == (len(x),)
        if not (is_code and len(x) and labels.min() >= 0 and labels.max() < self.num_classes):
            raise ValueError(
                f"fit takes trials (N, channels, time) and N labels, each a whole number from 0 "
                f"to {self.num_classes - 1}"
            )
        members = nn.functional.one_hot(labels.long(), self.num_classes).T.to(x.dtype)
        members = members * checked_weight(weight, len(x)).to(x)
        return torch.tensordot(members / members.sum(1, keepdim=True).clamp_min(1e-30), x, 1)

    @never_compiled
    @without_autocast
    @torch.no_grad()
    def fit(self, x: Tensor, labels: Tensor, *, weight: Tensor | None = None) -> Self:
        """From trials (N, channels, time), whose labels count from 0."""
        means = self._class_means(self._input(as_samples(x)), labels, weight)
        self.prototypes.copy_(means.flatten(0, 1))
        return self

    def _trial_rows(self, x: Tensor) -> Tensor:
        return x

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x = self._input(x)
        if has_values(x) and not self.is_fitted:
            raise ValueError(f"{type(self).__name__} has no prototypes: call fit(x, labels) first")
        prototypes = self.prototypes.to(x.dtype).expand(*x.shape[:-2], -1, -1)
        return torch.cat([prototypes, self._trial_rows(x)], -2)


class Xdawn(Prototypes):
    """`Prototypes` behind each class's spatial filters: (..., 2 * num_classes * filters, time).

    The filters maximise the mean trial's power against that of all trials (Rivet et al. 2009).

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> trials, labels = torch.randn(20, 8, 50), torch.arange(20) % 2
        >>> layer = nn.Xdawn(channels=8, length=50, num_classes=2, filters=3).fit(trials, labels)
        >>> layer(trials).shape
        torch.Size([20, 12, 50])
    """

    weight: Tensor

    def __init__(
        self,
        channels: int,
        length: int,
        num_classes: int,
        filters: int = 3,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(channels, length, num_classes, device=device, dtype=dtype)
        require_positive(filters=filters)
        if filters > channels:
            raise ValueError(f"{channels} channels cannot give {filters} xDAWN filters")
        self.filters, self.prototypes = filters, self.prototypes[: num_classes * filters].clone()
        self.register_buffer("weight", self.prototypes.new_zeros(len(self.prototypes), channels))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, filters={self.filters}"

    @never_compiled
    @without_autocast
    @torch.no_grad()
    def fit(self, x: Tensor, labels: Tensor, *, weight: Tensor | None = None) -> Self:
        x = without_offset(self._input(as_samples(x)))
        weights = checked_weight(weight, len(x))
        means = self._class_means(x, labels, weight)
        noise = weighted_sum(x @ x.mT, weights / weights.sum()) / self.length
        sizes = torch.where(variances(noise) > 0, variances(noise), 1).sqrt()
        whitener = invsqrtm(divide_channels(noise, sizes) + _RIDGE * eye_like(noise)) / sizes
        evoked = whitener @ means
        filters = eigh(evoked @ evoked.mT)[1][..., -self.filters :].flip(-1).mT @ whitener
        self.weight.copy_(filters.flatten(0, 1))
        self.prototypes.copy_((filters @ means).flatten(0, 1))
        return self

    def _trial_rows(self, x: Tensor) -> Tensor:
        return self.weight.to(x.dtype) @ x
