"""Batch normalisation under the metrics that make the matrices a group."""

from typing import Any

from torch import Tensor

from torchriem._runtime import never_compiled, refuse_recording, without_autocast
from torchriem.linalg import expm, powm
from torchriem.linalg.internal import cholesky_frames, congruence, eye_like, frobenius, whitened_log
from torchriem.manifolds import SPD, Manifold, PowerEuclideanSPD
from torchriem.manifolds.internal import Flat
from torchriem.nn._module import require_deformation, require_points
from torchriem.nn._normalisation import VARIANCE_EPS, BatchStatistics


class LieBatchNorm(BatchStatistics):
    """Moves the batch's mean to `bias`, and its root mean squared distance from it to `weight`.

    After Chen, Song, Liu and Sebe 2024. The `manifold` is `SPD()`, where the mean is carried by its
    Cholesky factor, or one with a flat metric, where all happens in its chart. Under
    `PowerEuclideanSPD` a result can leave the cone; it is then clamped back, with a warning.

    With a `power`, the layer works on X^power and undoes that afterwards. `momentum`, `bands`,
    `affine` and `detach_mean`, and on SPD `method` and `steps`, are as in SPDBatchNorm.

    Example:
        >>> import torch
        >>> from torchriem import manifolds, nn
        >>> space = manifolds.LogCholesky()
        >>> y = nn.LieBatchNorm(3, space)(space.random(16, 3, 3))
        >>> round(space.dist2(y, torch.eye(3)).mean().item(), 2)  # bias is I and weight 1
        1.0
    """

    manifold: Any

    def __init__(
        self,
        num_features: int,
        manifold: Manifold | None = None,
        momentum: float | None = 0.1,
        *,
        power: float = 1.0,
        **options: Any,
    ) -> None:
        manifold = SPD() if manifold is None else manifold
        if not isinstance(manifold, SPD | Flat):
            raise ValueError(
                f"LieBatchNorm takes SPD() or a flat metric on matrices, not {manifold!r}"
            )
        require_deformation(manifold, power)
        # Outside the module tree, and before the bias is made, which it belongs to.
        vars(self).update(manifold=manifold, _manifolds={"bias": manifold})
        super().__init__(num_features, momentum, dispersion=True, **options)
        self.power = power

    def _options(self) -> dict[str, object]:
        return {"manifold": self.manifold, "power": self.power} | super()._options()

    def _require_points(self, x: Tensor) -> None:
        require_points(self.manifold, x, "LieBatchNorm")

    def _towards(self, start: Tensor, end: Tensor, fraction: float | Tensor) -> Tensor:
        return self.manifold.geodesic(start, end, fraction)

    def _deformed(self, x: Tensor) -> Tensor:
        return x if self.power == 1 else powm(x, self.power)

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x = self._input(x)
        if self.training and x.numel():
            return self._normalise_batch(x)
        self._require_points(x)
        assert self.running_var is not None
        mean = self._running_mean_for(x)
        return self._rebuilt(self._centred(self._deformed(x), mean), mean, self.running_var)

    @never_compiled
    def _normalise_batch(self, x: Tensor) -> Tensor:
        refuse_recording("LieBatchNorm in training mode")
        cloud, x = self._cloud(x), self._deformed(x)
        assert cloud is not None
        cloud.points = self._by_band(x, 2).contiguous()
        if isinstance(self.manifold, SPD):
            mean = self._barycentres(cloud)
        else:
            mean = self.manifold._mean_guess(cloud)
            mean = mean.detach() if self.detach_mean else mean
        mean = mean.view(self.running_mean.shape)
        centred = self._centred(x, mean)
        is_curved = isinstance(self.manifold, SPD)
        squares = (self.manifold._inner_at_identity if is_curved else frobenius)(centred, centred)
        variance = cloud.average(self._by_band(squares, 0)).view(mean.shape[:-2]) / self.power**2
        result = self._rebuilt(centred, mean, variance)
        self._track(mean, variance)
        return result

    def _centred(self, x: Tensor, mean: Tensor) -> Tensor:
        """The tangent at the neutral element that leads to x, once the mean is moved there."""
        if isinstance(self.manifold, SPD):
            return whitened_log(x, cholesky_frames(mean)[1])
        return self.manifold._chart(x) - self.manifold._chart(mean)

    def _rebuilt(self, centred: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        if isinstance(self.manifold, PowerEuclideanSPD):  # whose distances have the data's unit
            unit = self.manifold._chart(mean).abs().amax((-2, -1))
            variance, centred = variance / unit / unit, centred / unit[..., None, None]
        factor = (variance.to(centred.real.dtype) + VARIANCE_EPS).rsqrt()
        factor = factor if self.weight is None else factor * self.weight.to(factor.dtype)
        bias = (
            eye_like(centred) if self.bias is None else self._deformed(self.bias.to(centred.dtype))
        )
        scaled = factor[..., None, None] * centred
        if isinstance(self.manifold, SPD):
            result = congruence(expm(scaled), cholesky_frames(bias)[0].mH)
        else:
            result = self.manifold._point_inside(scaled + self.manifold._chart(bias))
        return result if self.power == 1 else powm(result, 1 / self.power)
