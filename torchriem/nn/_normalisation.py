"""What the batch norms share: barycentres, and the map from a barycentre to the bias."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchriem._errors import require_choice
from torchriem._runtime import anywhere, has_values, without_autocast
from torchriem.linalg import expm, invsqrtm, sqrtm
from torchriem.linalg._checks import at_least_float32, square_matrices
from torchriem.linalg._congruence import congruence
from torchriem.linalg._floor import made_definite
from torchriem.linalg._fused_mean import fused_means
from torchriem.linalg._scalar_functions import Log
from torchriem.linalg._twins import eye_like, trace
from torchriem.linalg._units import widened
from torchriem.linalg._whitened import whitened_function
from torchriem.manifolds import SPD, Manifold
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._spd_mean_model import SPDMeanModel
from torchriem.nn._averaging import StatisticsHandle
from torchriem.nn._module import ManifoldModule, require_positive, working_dtype
from torchriem.stats._mean import choose_rule
from torchriem.stats._mean_autograd import mean_of_cloud
from torchriem.stats._mean_solver import Settings, solve

SPACE = SPD()
_VARIANCE_EPS = 1e-5


def _detached_flow(cloud: Cloud, steps: int) -> Tensor:
    if cloud.group is None:
        fused = fused_means(cloud.points, cloud.weights, None, "unit", steps)
        if fused is not None and not fused.given_up:
            return fused.mean
    frame = SPDMeanModel.frame_of(cloud.average(cloud.points))
    for _ in range(steps):
        model = SPDMeanModel(SPACE, cloud, frame)
        is_single = cloud.weights.dtype == torch.float32 and has_values(frame)
        if is_single and anywhere(~model.cost.isfinite()):
            # Whitening can take a valid float32 matrix past what float32 resolves.
            wide = Cloud(widened(cloud.points), widened(cloud.weights), cloud.group)
            return _detached_flow(wide, steps).to(cloud.points)
        frame = model.moved(frame, model.descent)
    return SPDMeanModel.point_of(frame)


def centred_logs(x: Tensor, whitener: Tensor) -> Tensor:
    return whitened_function(x, whitener, Log()).to(x)


def _unrolled_flow(cloud: Cloud, steps: int) -> Tensor:
    mean = cloud.average(cloud.points)
    for _ in range(steps):
        whitener = inverse_root(mean)
        root = mean @ whitener
        logs = centred_logs(cloud.points, whitener.unsqueeze(1))
        mean = root @ expm(cloud.average(logs)) @ root.mH
    return mean


def _towards(start: Tensor, end: Tensor, fraction: float | Tensor) -> Tensor:
    """A point of the geodesic, which is one unit step of the flow to `end` at that weight."""
    if start.ndim == 2 and not isinstance(fraction, Tensor):
        fused = fused_means(end[None, None], end.new_full((1, 1), fraction), start[None], "unit", 1)
        if fused is not None and not fused.given_up:
            return fused.mean[0]
    return SPACE.geodesic(start, end, fraction)


def inverse_root(mean: Tensor) -> Tensor:
    """invsqrtm, whose derivative would overflow float32 in very small units."""
    if not mean.requires_grad:
        return invsqrtm(mean)
    # A power of two rescales exactly, so both ways give the same result.
    root = (trace(mean.detach()).log2() / 2).round().exp2()[..., None, None]
    return invsqrtm(mean / root.square()) / root


def squared_norms(logs: Tensor) -> Tensor:
    return (logs * logs.conj()).real.sum((-2, -1))


class Normalisation(ManifoldModule):
    _manifolds: ClassVar[dict[str, Manifold]] = {"bias": SPACE}
    bias: Tensor | None
    weight: Tensor | None
    running_mean: Tensor
    running_var: Tensor | None
    num_batches_tracked: Tensor

    def __init__(
        self,
        num_features: int,
        momentum: float | None = 0.1,
        *,
        method: str = "flow",
        steps: int | None = None,
        detach_mean: bool = False,
        dispersion: bool = False,
        affine: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_positive(num_features=num_features, steps=1 if steps is None else steps)
        require_choice("method", method, ("flow", "newton"))
        if momentum is not None and not 0 <= momentum <= 1:
            raise ValueError(f"momentum must be between 0 and 1, or None, not {momentum}")
        if method == "newton" and steps is not None and not detach_mean:
            raise ValueError("a truncated Newton mean has no gradient: pass detach_mean=True")
        self.num_features = num_features
        self.momentum = momentum
        self.method = method
        self.steps = steps
        self.detach_mean, self.dispersion, self.affine = detach_mean, dispersion, affine
        matrix = torch.empty(num_features, num_features, device=device, dtype=dtype)
        scalar = matrix.real.new_empty(())
        self.register_parameter("bias", nn.Parameter(matrix) if affine else None)
        self.register_parameter("weight", nn.Parameter(scalar) if affine and dispersion else None)
        self.register_buffer("running_mean", at_least_float32(matrix).clone())
        self.register_buffer(
            "running_var", at_least_float32(scalar).clone() if dispersion else None
        )
        self.register_buffer("num_batches_tracked", scalar.new_empty((), dtype=torch.long))
        self.reset_parameters()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Statistics stay in float32 or better: half precision holds neither units nor spread."""
        before = dict(self._buffers)
        super()._apply(fn, recurse)
        for name, new in self._buffers.items():
            old = before[name]
            if new is not None and old is not None and new.dtype in (torch.half, torch.bfloat16):
                self._buffers[name] = (new if old.is_meta else old).to(new.device, torch.float32)
        return self

    @property
    def _statistics(self) -> StatisticsHandle:
        return StatisticsHandle(self)

    def named_modules(
        self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        is_new = memo is None or self not in memo
        yield from super().named_modules(memo, prefix, remove_duplicate)
        if is_new and not torch.compiler.is_compiling():
            yield f"{prefix}{'.' * bool(prefix)}_statistics", self._statistics

    def reset_running_stats(self) -> None:
        self.running_mean.copy_(eye_like(self.running_mean))
        self.num_batches_tracked.zero_()
        if self.running_var is not None:
            self.running_var.fill_(1)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.reset_running_stats()
        if self.bias is not None:
            self.bias.copy_(eye_like(self.bias))
        if self.weight is not None:
            self.weight.fill_(1)

    def _options(self) -> dict[str, object]:
        names = ("momentum", "method", "steps", "detach_mean", "dispersion", "affine")
        return {name: getattr(self, name) for name in names}

    def extra_repr(self) -> str:
        return ", ".join(
            [str(self.num_features), *(f"{k}={v!r}" for k, v in self._options().items())]
        )

    def _input(self, x: Tensor) -> Tensor:
        x = square_matrices(x, type(self).__name__, self.num_features)
        if x.is_complex() and not self.running_mean.is_complex():
            raise ValueError(f"Hermitian input needs a {type(self).__name__} with a complex dtype")
        return x.to(working_dtype(x, self.running_mean))

    def _barycentres(self, cloud: Cloud) -> Tensor:
        if self.detach_mean:
            cloud = Cloud(cloud.points.detach(), cloud.weights, cloud.group)
        if self.steps is not None and self.method == "flow":
            return (_detached_flow if self.detach_mean else _unrolled_flow)(cloud, self.steps)
        settings = Settings(SPACE, choose_rule(SPACE, self.method), max_iter=self.steps)
        if self.steps is not None and has_values(cloud.points):
            return solve(cloud, None, settings).points(SPACE).to(cloud.points.dtype)
        return mean_of_cloud(cloud, None, settings, cloud.weights.shape[:1], type(self).__name__)[0]

    def _tracked(
        self,
        old_mean: Tensor,
        mean: Tensor,
        old_var: Tensor | None,
        var: Tensor | None,
        count: Tensor,
    ) -> tuple[Tensor, Tensor | None]:
        """The running statistics after their `count`-th batch."""
        rate = 1 / count.to(mean.real.dtype) if self.momentum is None else self.momentum
        mean = _towards(old_mean.to(mean.dtype), mean.detach(), rate)
        return mean, None if old_var is None or var is None else old_var + rate * (
            var.detach() - old_var
        )

    @without_autocast
    def _rebias(self, x: Tensor, whitener: Tensor | None = None) -> Tensor:
        """Carry x, after its whitener if it has one, from I to the bias."""
        if self.bias is not None:
            root = sqrtm(self.bias.to(x.dtype))
            whitener = root if whitener is None else whitener @ root
        if whitener is None:
            return x
        # A sample far from the barycentre can come out too ill-conditioned for its precision.
        result = congruence(x, whitener)
        return made_definite(result) if has_values(result) else result

    def _rescale(self, logs: Tensor, variance: Tensor) -> Tensor:
        factor = (variance.to(logs.real.dtype) + _VARIANCE_EPS).rsqrt()
        if self.weight is not None:
            factor = factor * self.weight.to(factor.dtype)
        return self._rebias(expm(factor[..., None, None] * logs))
