"""TSMNet's batch normalisation."""

from typing import Any

import torch
from torch import Tensor

from torchriem._runtime import (
    has_values,
    never_compiled,
    peek,
    refuse_recording,
    without_autocast,
)
from torchriem.linalg.internal import frobenius, inverse_root, require_finite, whitened_log
from torchriem.manifolds import SPD
from torchriem.manifolds.internal import trusting
from torchriem.nn._domain_batch_norm import DomainSPDBatchNorm
from torchriem.nn._replay import as_first_read

_FALLING_EPOCHS, _LEAST_MOMENTUM = 40, 0.2
_geodesic = trusting(SPD().geodesic)


class MomentumSPDBatchNorm(DomainSPDBatchNorm):
    """Y = (M^-1/2 X M^-1/2)^(weight / sqrt(v)), with a mean M and a variance v for each domain.

    In training, M and v move by `training_momentum` towards the batch's, and these running values
    normalise it, with the gradient through the batch's part (Kobler et al. 2022). A few trials of
    a domain in a batch are then enough. Eval mode has statistics of its own, which move by
    `momentum`; it is called and fitted as `DomainSPDBatchNorm` is.

    The authors' code differs: it approximates v in the tangent space at the arithmetic mean,
    starts M at I, and also schedules `momentum`.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.tensor([1.0, 4.0, 100.0, 900.0]).view(4, 1, 1)  # 1 x 1 matrices
        >>> y = nn.MomentumSPDBatchNorm(1)(x, torch.tensor([0, 0, 1, 1]))
        >>> y.detach().log().flatten().round(decimals=2)  # each domain is standardised
        tensor([-1.,  1., -1.,  1.])
    """

    def __init__(
        self,
        num_features: int,
        momentum: float | None = 0.1,
        *,
        training_momentum: float = _LEAST_MOMENTUM,
        method: str = "flow",
        steps: int | None = 1,
        detach_mean: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not 0 < training_momentum <= 1:
            raise ValueError(f"training_momentum must be in (0, 1], not {training_momentum}")
        shared: dict[str, Any] = {"dispersion": True, "device": device, "dtype": dtype}
        super().__init__(
            num_features, momentum, method=method, steps=steps, detach_mean=detach_mean, **shared
        )
        self.bias, self.training_momentum = None, training_momentum
        self.while_training = DomainSPDBatchNorm(num_features, 1.0, affine=False, **shared)

    def _options(self) -> dict[str, object]:
        names = ("momentum", "training_momentum", "method", "steps", "detach_mean")
        return {name: getattr(self, name) for name in names}

    def set_epoch(self, epoch: int) -> None:
        """`training_momentum` falls from 1 in epoch 0 to 0.2 in epoch 39, as in TSMNet's code."""
        left = max(_FALLING_EPOCHS - 1 - epoch, 0) / (_FALLING_EPOCHS - 1)
        self.training_momentum = 1 + _LEAST_MOMENTUM - _LEAST_MOMENTUM**left

    @never_compiled
    @without_autocast
    def _normalise_batch(self, x: Tensor, labels: Tensor) -> Tensor:
        refuse_recording("MomentumSPDBatchNorm in training mode")
        return self._rescale(*self._centred_logs(x, labels)) if has_values(x) and len(x) else x

    @never_compiled
    def _training_logs(self, x: Tensor, domains: Tensor | int) -> Tensor:
        """The logarithms of a training call's output, without an exponential to undo."""
        logs = self._standardised(*self._centred_logs(*self._flatten(x, domains)))
        with peek(logs) as values:
            require_finite(values, "MomentumSPDBatchNorm", noun="output")
        return logs

    def _centred_logs(self, x: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The centred logarithms and each sample's domain variance. Updates the statistics."""
        tables = self.while_training
        present, cluster, sizes = labels.unique(return_inverse=True, return_counts=True)
        batch_mean = self._means(x, cluster, self._barycentres)
        (is_known, old, usual), rate = as_first_read(
            self, x, labels, lambda: (tables._known(present, batch_mean), self.training_momentum)
        )
        # A lone trial is its own mean, and would leave nothing to classify.
        lone = is_known & (sizes == 1)
        batch_mean = torch.where(lone.view(-1, 1, 1), old, batch_mean)
        mean = torch.where(is_known.view(-1, 1, 1), _geodesic(old, batch_mean, rate), batch_mean)
        logs = whitened_log(x, inverse_root(mean)[cluster])
        squares = frobenius(logs, logs)
        spread = squares.new_zeros(len(present)).index_add(0, cluster, squares) / sizes
        spread = torch.where(sizes == 1, usual, spread)
        variance = torch.where(is_known, usual.lerp(spread, rate), spread)
        tables._track(present, lone, mean, variance)
        self._track(present, lone & self._rows(present)[1], batch_mean, spread)
        return logs, variance[cluster]
