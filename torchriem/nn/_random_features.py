"""A kernel as features, which hold no training sample."""

import numpy as np
import torch
from torch import Tensor, nn

from torchriem._errors import require_choice
from torchriem._runtime import without_autocast
from torchriem.linalg.internal import at_least_float32, require_finite
from torchriem.nn._module import require_positive
from torchriem.nn._ridge import KERNELS, KernelRidgeHead
from torchriem.nn._step import Layer


class RandomFeatures(Layer):
    """Random cosines (N, out_features), whose inner products estimate a `KernelRidgeHead`'s kernel.

    Put it behind `FeatureScale`, which sets the kernel's width, and before a linear head.

    Rahimi and Recht, "Random features for large-scale kernel machines", NeurIPS 2007.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> a, b = nn.RandomFeatures(2, 20_000)(torch.eye(2))
        >>> round(float(a @ b), 1)  # exp(-1)
        0.4
    """

    frequencies: Tensor
    phases: Tensor

    def __init__(
        self, in_features: int, out_features: int = 2048, kernel: str = "gaussian", seed: int = 0
    ) -> None:
        super().__init__()
        require_positive(in_features=in_features, out_features=out_features)
        require_choice("kernel", kernel, tuple(KERNELS))
        self.in_features, self.out_features = in_features, out_features
        self.kernel, self.seed = kernel, seed
        random, column = np.random.default_rng(seed), np.arange(out_features)
        normal = random.normal(size=(in_features + 1, out_features))[:, column // 2]
        one = np.ones(out_features)
        width = {"gaussian": one, "narrow gaussian": one / 2, "laplacian": 2**0.5 * abs(normal[0])}
        # Each frequency is used twice, a quarter of a turn apart, which lowers the variance.
        values = {"frequencies": normal[1:] / width[kernel], "phases": column % 2 * np.pi / 2}
        for name, value in values.items():
            self.register_buffer(name, torch.from_numpy(value).float().contiguous())

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < 2 or x.is_complex() or x.shape[1:].numel() != self.in_features:
            raise ValueError(
                f"RandomFeatures takes real features (N, {self.in_features}), not {tuple(x.shape)}"
            )
        return _cosines(at_least_float32(x).flatten(1), self.frequencies, self.phases)


def _cosines(x: Tensor, frequencies: Tensor, phases: Tensor) -> Tensor:
    return torch.addmm(phases.to(x), x, frequencies.to(x)).cos() * (2 / len(phases)) ** 0.5


class RandomFeatureHead(KernelRidgeHead):
    """A hidden layer of `width` cosines and a skip connection: (N, ...) to (N, outputs).

    The cosines start as `RandomFeatures` for the `kernel`, and the input stands beside them,
    times the root of `skip`. `fit` solves the last layer by ridge regression, also from `sums`.
    That comes close to a `KernelRidgeHead`, but keeps no samples and takes any number of them.
    Gradient descent can then train the `frequencies` too. Put it behind `FeatureScale`.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.tensor([[0.0, 0.0], [1.0, 1.0], [0.0, 1.0], [1.0, 0.0]])
        >>> head = nn.RandomFeatureHead(2, penalty=0.1).fit(x, torch.tensor([0, 0, 1, 1]))
        >>> head(x).argmax(1)
        tensor([0, 0, 1, 1])
    """

    phases: Tensor
    _keeps_samples = False

    def __init__(
        self,
        in_features: int,
        kernel: str = "gaussian",
        penalty: float = 0.3,
        *,
        width: int = 2048,
        skip: float = 0.2,
        outputs: int | None = None,
        seed: int = 0,
    ) -> None:
        require_positive(width=width)
        if not 0 <= skip < torch.inf:
            raise ValueError(f"skip must be finite and not negative, not {skip}")
        start = RandomFeatures(in_features, width, kernel, seed)
        super().__init__(kernel, penalty, outputs=outputs)
        self.in_features, self.width, self.skip, self.seed = in_features, width, skip, seed
        self.frequencies = nn.Parameter(start.frequencies / self._unit)
        self.register_buffer("phases", start.phases)

    @property
    def _unit(self) -> float:
        """That of `frequencies`, in which Adam's rate for the last layer suits them too."""
        return 30 / self.in_features**0.5

    def _features(self, x: Tensor) -> Tensor:
        z = super()._features(x)
        if z.shape[1] != self.in_features:
            raise ValueError(
                f"RandomFeatureHead takes features (N, {self.in_features}), not {tuple(x.shape)}"
            )
        hidden = _cosines(self._unit * z, self.frequencies, self.phases)
        return torch.cat([hidden, self.skip**0.5 * z], 1)

    def _fit(self, x: Tensor, y: Tensor | None, weight: Tensor) -> None:
        if y is None or len(x) <= self.width + self.in_features:
            return super()._fit(x, y, weight)
        require_finite(x.flatten(1), "RandomFeatureHead.fit", 1, "sample")
        self._store(scale=at_least_float32(x).new_ones(()))  # which sets the weights' precision
        self.finish(self.sums(x, y, weight))  # never all samples' cosines at once
