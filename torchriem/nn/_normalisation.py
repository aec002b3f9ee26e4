"""What the batch norms share: their statistics, and the map from a barycentre to the bias."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchriem._distributed import checked_total
from torchriem._errors import require_choice
from torchriem._runtime import has_values, is_transformed, peek, plain_values, without_autocast
from torchriem._torch_private import is_in_backward
from torchriem.linalg import expm, sqrtm
from torchriem.linalg.internal import (
    at_least_float32,
    congruence,
    eye_like,
    made_definite,
    require_spd,
    singular_mask,
    square_matrices,
)
from torchriem.manifolds import SPD, Manifold
from torchriem.manifolds.internal import Cloud
from torchriem.nn._averaging import StatisticsHandle
from torchriem.nn._module import ManifoldModule, require_positive, working_dtype
from torchriem.stats.internal import barycentres, towards

VARIANCE_EPS = 1e-5


class Normalisation(ManifoldModule):
    _manifolds: ClassVar[dict[str, Manifold]] = {"bias": SPD()}
    bias: Tensor | None
    weight: Tensor | None
    running_mean: Tensor
    running_var: Tensor | None
    num_batches_tracked: Tensor
    bands: int | None = None  # also for layers that were pickled without it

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
        bands: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_positive(num_features=num_features, steps=1 if steps is None else steps)
        require_positive(bands=1 if bands is None else bands)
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
        self.bands, stack = bands, () if bands is None else (bands,)
        matrix = torch.empty(*stack, num_features, num_features, device=device, dtype=dtype)
        scalar = matrix.real.new_empty(stack)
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
            yield f"{prefix}._statistics" if prefix else "_statistics", self._statistics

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
        names: tuple[str, ...] = (
            "momentum",
            "method",
            "steps",
            "detach_mean",
            "dispersion",
            "affine",
        )
        names += () if self.bands is None else ("bands",)
        return {name: getattr(self, name) for name in names}

    def extra_repr(self) -> str:
        options = (f"{k}={v!r}" for k, v in self._options().items())
        return ", ".join([str(self.num_features), *options])

    def _input(self, x: Tensor) -> Tensor:
        x = square_matrices(x, type(self).__name__, self.num_features)
        if self.bands is not None and x.shape[-3:-2] != (self.bands,):
            raise ValueError(
                f"this {type(self).__name__} takes (..., {self.bands} bands, n, n), "
                f"not {tuple(x.shape)}"
            )
        if x.is_complex() and not self.running_mean.is_complex():
            raise ValueError(f"Hermitian input needs a {type(self).__name__} with a complex dtype")
        return x.to(working_dtype(x, self.running_mean))

    def _running_mean_for(self, x: Tensor) -> Tensor:
        """In x's precision. A wider one would take what rounding left for a valid point."""
        stored = self.running_mean
        if torch.finfo(stored.dtype).bits < torch.finfo(x.dtype).bits and has_values(stored):
            with peek(stored) as values:
                if singular_mask(values) is not None:
                    raise ValueError(
                        f"this {type(self).__name__} keeps its running mean in {stored.dtype}, "
                        f"where it is singular or out of range; train it with dtype={x.dtype}"
                    )
        return stored.to(x.dtype)

    def _barycentres(self, cloud: Cloud) -> Tensor:
        return barycentres(cloud, type(self).__name__, self.method, self.steps, self.detach_mean)

    def _require_points(self, x: Tensor) -> None:
        require_spd(x, type(self).__name__)

    def _towards(self, start: Tensor, end: Tensor, fraction: float | Tensor) -> Tensor:
        return towards(start, end, fraction)

    def _tracked(
        self, old: Tensor, mean: Tensor, old_var: Tensor | None, var: Tensor | None, count: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The running statistics after their `count`-th batch."""
        rate = 1 / count.to(mean.dtype.to_real()) if self.momentum is None else self.momentum
        if old_var is not None and var is not None:
            var = old_var + rate * (var - old_var)
        return self._towards(old.to(mean.dtype), mean, rate), var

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

    def _standardised(self, logs: Tensor, variance: Tensor) -> Tensor:
        factor = (variance.to(logs.real.dtype) + VARIANCE_EPS).rsqrt()
        if self.weight is not None:
            factor = factor * self.weight.to(factor.dtype)
        return factor[..., None, None] * logs

    def _rescale(self, logs: Tensor, variance: Tensor) -> Tensor:
        return self._rebias(expm(self._standardised(logs, variance)))


class BatchStatistics(Normalisation):
    """A normalisation with one running mean, or one for each band."""

    def _group(self) -> Any:
        return None

    def _by_band(self, x: Tensor, axes: int) -> Tensor:
        """(bands, samples, *the last `axes` axes)."""
        return x.reshape(-1, self.bands or 1, *x.shape[x.ndim - axes :]).transpose(0, 1)

    def _cloud(self, x: Tensor) -> Cloud | None:
        """The checked batch, or None if it is empty on all ranks."""
        points, group, name = self._by_band(x, 2), self._group(), type(self).__name__
        count = points.shape[1]
        if group is None:
            self._require_points(x)
        else:
            local = points.real.new_full((), count, dtype=torch.float32)
            count = int(checked_total(lambda: self._require_points(x), local, group, name))
        if count == 1:
            raise ValueError(
                f"Expected more than 1 matrix when training, got input size {tuple(x.shape)}; "
                "drop or merge the last batch, or call eval()"
            )
        if count == 0:
            return None
        return Cloud(points.contiguous(), points.real.new_full(points.shape[:2], 1 / count), group)

    def _track(self, mean: Tensor, variance: Tensor | None) -> None:
        """Take in a batch's statistics. vmap's samples count in turn, unless each has buffers."""
        if not has_values(mean) or is_in_backward():  # a checkpoint's repeat is no new batch
            return
        buffers = [self.running_mean, self.num_batches_tracked]
        buffers += [] if self.running_var is None else [self.running_var]
        if not is_transformed():
            spread = None if variance is None else variance.detach()
            return self._take_in(mean.detach(), spread, *buffers)
        variance = mean.real[..., 0, 0] if variance is None else variance
        with torch.no_grad(), plain_values(mean, variance, *buffers) as (means, spreads, *buffers):
            shape = buffers[0].shape
            if means.ndim < len(shape):
                means, spreads = means.expand(shape), spreads.expand(shape[:-2])
            for pair in zip(
                means.reshape(-1, *shape), spreads.reshape(-1, *shape[:-2]), strict=True
            ):
                self._take_in(*pair, *buffers)

    def _take_in(
        self,
        mean: Tensor,
        variance: Tensor | None,
        old: Tensor,
        count: Tensor,
        old_var: Tensor | None = None,
    ) -> None:
        count.add_(1)
        seen = int(count.max() if count.ndim else count)
        # The first batch replaces the initial statistics, which know nothing of its units.
        if seen > 1 or self.momentum == 0 or (old != eye_like(old)).any():
            counts = count if self.bands is None else count.unsqueeze(-1)
            mean, variance = self._tracked(old, mean, old_var, variance, counts)
        old.copy_(mean)
        if old_var is not None and variance is not None:
            old_var.copy_(variance)
