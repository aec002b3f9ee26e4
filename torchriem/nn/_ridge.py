"""Ridge regression in closed form, with or without a kernel."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchriem._errors import require_choice
from torchriem._runtime import without_autocast
from torchriem.linalg.internal import at_least_float32, require_finite, widened
from torchriem.nn._batches import batches_of, some_of
from torchriem.nn._module import require_positive
from torchriem.nn._step import Step, Sums, weighted_sum

# Functions of half the squared distance, which is 1 for a typical pair. Stored models name them.
KERNELS: dict[str, Callable[[Tensor], Tensor]] = {
    "gaussian": lambda d: (-d).exp(),
    "narrow gaussian": lambda d: (-4 * d).exp(),
    "laplacian": lambda d: (-(d + 1e-4).sqrt()).exp(),  # the offset keeps the slope finite at 0
}
# Added to the landmarks' own Gram matrix, so that close landmarks get no huge, opposite weights.
_JITTER = 1e-3
_STRIPS = 4


def half_squares(x: Tensor, y: Tensor) -> Tensor:
    """Half the squared distance between each row of x and each of y."""
    x_squares, y_squares = (torch.linalg.vecdot(z, z) / 2 for z in (x, y))
    return (x_squares.unsqueeze(1) + y_squares - x @ y.T).clamp_min(0)


def factor(gram: Tensor, penalty: float, weight: Tensor) -> Tensor:
    """The Cholesky factor of gram + penalty / weight, in the least precision that has one."""
    noise = penalty / weight.clamp_min(1e-12)
    # A far outlier's row is rounded by more than the penalty.
    rounding = 16 * torch.finfo(gram.dtype).eps * gram.diagonal()
    for in_precision in (at_least_float32, widened):
        system = in_precision(gram).clone()
        system.diagonal().add_(noise.to(system).maximum(rounding.to(system)))
        lower, failed = torch.linalg.cholesky_ex(system)
        if not failed:
            return lower
    system.diagonal().add_(len(gram) * rounding.to(system))
    return torch.linalg.cholesky(system)


def target_table(y: Tensor, outputs: int | None = None) -> Tensor:
    """(N, outputs) in double precision, in which a class is a one among zeros."""
    if y.is_floating_point():
        table = widened(y).reshape(len(y), -1)
        require_finite(table, "fit", 1, "target")
        return table
    if y.ndim != 1 or y.min() < 0 or y.max() >= (outputs or torch.inf):
        raise ValueError("labels must be N whole numbers from 0 up; pass a quantity as floats")
    return widened(nn.functional.one_hot(y.long(), outputs or -1).float())


class KernelRidgeHead(Step):
    """Ridge regression from features (N, ...) to targets or class scores (N, outputs).

    `fit` minimises sum_i w_i |y_i - f(x_i)|^2 + penalty |f|^2, with a free intercept. Whole-number
    labels count from 0 and become rows of the identity; `outputs` says how many classes there are,
    if some may be absent. `weight` and `bias` are parameters, so gradient descent can go on.

    The "linear" kernel keeps no samples, and can be fitted from `sums`. The others are
    exp(-d) ("gaussian"), exp(-4 d) ("narrow gaussian") and exp(-sqrt(d)) ("laplacian"), where d is
    the squared distance over its mean among the training samples. They keep up to `landmarks` of
    those (Nystrom's method). With `band`, the head sees only that index of axis 1.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.tensor([[0.0, 0.0], [1.0, 1.0], [0.0, 1.0], [1.0, 0.0]])
        >>> head = nn.KernelRidgeHead("gaussian", penalty=0.1).fit(x, torch.tensor([0, 0, 1, 1]))
        >>> head(x).argmax(1)
        tensor([0, 0, 1, 1])
    """

    weight: Tensor
    bias: Tensor
    centres: Tensor  # the landmarks, less `mean` and over `scale`
    mean: Tensor
    scale: Tensor

    def __init__(
        self,
        kernel: str = "linear",
        penalty: float = 1.0,
        *,
        outputs: int | None = None,
        landmarks: int = 4000,
        band: int | None = None,
    ) -> None:
        super().__init__("centres", "mean", "scale")
        require_choice("kernel", kernel, ("linear", *KERNELS))
        require_positive(landmarks=landmarks)
        if not 0 < penalty < torch.inf:
            raise ValueError(f"penalty must be positive and finite, not {penalty}")
        self.kernel, self.penalty, self.outputs = kernel, penalty, outputs
        self.landmarks, self.band = landmarks, band
        self.weight, self.bias = (nn.Parameter(self.mean.clone()) for _ in range(2))

    @property
    def is_fitted(self) -> bool:
        return bool(self.weight.numel())

    @property
    def _keeps_samples(self) -> bool:
        return self.kernel != "linear"

    def _features(self, x: Tensor) -> Tensor:
        if x.ndim < 2 + (self.band is not None) or x.is_complex():
            name = type(self).__name__
            raise ValueError(f"{name} takes real features (N, ...), not {tuple(x.shape)}")
        return at_least_float32(x if self.band is None else x[:, self.band]).flatten(1)

    def _basis(self, z: Tensor) -> Tensor:
        """What `weight` multiplies: the features, or their kernel with each landmark."""
        if not self._keeps_samples:
            return z
        z = (z - self.mean.to(z)) / self.scale.to(z)
        return KERNELS[self.kernel](half_squares(z, self.centres.to(z)))

    def sums(self, x: Tensor, y: Tensor, weight: Tensor) -> Sums:
        if self._keeps_samples and not self.centres.numel():
            raise ValueError(
                f"the {self.kernel} kernel keeps training samples, so sums cannot fit it; use "
                "RandomFeatureHead"
            )
        table, total = target_table(y, self.outputs), dict[str, Tensor]()
        for rows in batches_of(x):
            basis = widened(self._basis(self._features(x[rows])))
            batch_weight = weight[rows].to(basis)
            weighted, step = basis * batch_weight.unsqueeze(1), -(-basis.shape[1] // _STRIPS)
            squares = total.setdefault("squares", basis.new_zeros(2 * basis.shape[1:]))
            for top in range(0, basis.shape[1], step):  # only the lower triangle is read
                end = top + step
                squares[top:end, :end].addmm_(weighted[:, top:end].T, basis[:, :end])
            terms = {"products": weighted.T @ table[rows], "features": weighted.sum(0)}
            terms |= {"targets": batch_weight @ table[rows], "weight": batch_weight.sum()}
            total |= {key: total.get(key, 0) + value for key, value in terms.items()}
        return total | {"squares": total["squares"].tril()}

    def finish(self, total: Sums) -> None:
        mean, target_mean = (total[key] / total["weight"] for key in ("features", "targets"))
        left = total["squares"] + total["squares"].tril(-1).T - total["features"].outer(mean)
        if not self._keeps_samples:
            left.diagonal().add_(self.penalty)
        else:
            centres = widened(self.centres)
            left += self.penalty * KERNELS[self.kernel](half_squares(centres, centres))
            left.diagonal().add_(self.penalty * _JITTER)
        slopes = torch.linalg.solve(left, total["products"] - total["features"].outer(target_mean))
        bias = target_mean - mean @ slopes
        self._store(weight=slopes.T.to(self.scale), bias=bias.to(self.scale))

    def _fit(self, x: Tensor, y: Tensor | None, weight: Tensor) -> None:
        if y is None:
            raise ValueError(f"{type(self).__name__}.fit needs labels or targets y")
        z, fractions = self._features(x), weight / weight.sum()
        require_finite(z, f"{type(self).__name__}.fit", 1, "sample")
        mean, is_linear = weighted_sum(z, fractions), not self._keeps_samples
        z = z - mean
        scale = weighted_sum(torch.linalg.vecdot(z, z), fractions).sqrt().clamp_min(1e-20)
        self._store(scale=scale)
        if not is_linear:
            self._store(mean=mean, centres=z[some_of(len(z), self.landmarks)] / scale)
        if len(z) > (z.shape[1] if is_linear else self.landmarks):
            return self.finish(self.sums(x, y, weight))
        # With few samples, solve for one coefficient a sample. A constant stands for the bias.
        table = target_table(y, self.outputs)
        target_mean = weighted_sum(table, fractions)
        gram = z @ z.T if is_linear else self._basis(self._features(x))
        lower = factor(gram + (scale.square() if is_linear else 1), self.penalty, weight)
        dual = torch.cholesky_solve((table - target_mean).to(lower), lower).to(z)
        slopes = dual.T @ z if is_linear else dual.T
        offset = -slopes @ mean if is_linear else dual.sum(0)
        self._store(weight=slopes, bias=target_mean.to(z) + offset)

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        z = self._features(x)
        shape = self.mean.shape if self._keeps_samples else self.weight.shape[1:]
        self._require_shape(z, shape)
        return nn.functional.linear(self._basis(z), self.weight.to(z), self.bias.to(z))
